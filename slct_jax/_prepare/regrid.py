"""Puts any flat scan on an even confocal grid, for the methods that need one."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._capture import SAME_POINT, Capture, bin_ranges, grid_axes, is_flat, is_scanned
from slct_jax._errors import InputError


def to_confocal(capture: Capture) -> Capture:
    """The midpoint approximation of Lindell et al. 2019: tau_c(m, l) = tau(sqrt(l^2 + e^2)).

    Each pair, with separation e, becomes a confocal point at its midpoint m; pairs that share one
    are averaged. This is exact for a point straight above m, and the error grows with e / z. With
    one fixed spot, the new wall is half as wide.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8, laser_spot=(0, 0))
        >>> capture.is_confocal, slct_jax.to_confocal(capture).is_confocal
        (False, True)
    """
    if capture.is_confocal:
        return capture
    if not is_flat(capture):
        raise InputError("The midpoint conversion needs a flat wall; use the method slct.")
    ranges, scanned = bin_ranges(capture), is_scanned(capture).ravel()
    laser, sensor = capture.laser.reshape(-1, 3), capture.sensor.reshape(-1, 3)
    step = ranges[1] - ranges[0]
    # A late start leaves room for the echoes that now come earlier.
    half = np.linalg.norm(laser - sensor, axis=1) / 2
    earliest = np.sqrt(max(ranges[0] ** 2 - half.max() ** 2, 0))
    lead = max(int((ranges[0] - earliest) / step), 0)
    wanted = ranges[0] + step * np.arange(-lead, len(ranges))
    middle = (laser + sensor) / 2
    rounded = np.rint(middle / (SAME_POINT / 10))
    _, first, group = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    total = np.zeros((len(first), len(wanted)), np.float32)
    histograms = capture.histograms.reshape(len(laser), -1)
    for pair in np.flatnonzero(scanned):
        measured_at = np.hypot(wanted, half[pair])
        total[group[pair]] += np.interp(measured_at, ranges, histograms[pair], 0, 0)
    count = np.bincount(group, scanned)[:, None]
    full_axes = capture.full_axes
    if full_axes is not None:
        corner, (x, y) = middle.min(axis=0), full_axes
        scale = np.ptp(middle, axis=0)[:2] / [np.ptp(v) for v in grid_axes(capture)]
        full_axes = corner[0] + (x - x[0]) * scale[0], corner[1] + (y - y[0]) * scale[1]
    return dataclasses.replace(
        capture,
        histograms=np.where(count > 0, total / np.maximum(count, 1), np.nan),
        sensor=middle[first],
        laser=middle[first],
        start_seconds=capture.start_seconds - lead * capture.bin_seconds,
        full_axes=full_axes,
        notes=(*capture.notes, "Converted to confocal by the midpoint approximation."),
    )


def interpolated(
    values: Float[np.ndarray, "point bin"],
    points: Float[np.ndarray, "*points 3"],
    scanned: Bool[np.ndarray, " point"],
    x: Float[np.ndarray, " x"],
    y: Float[np.ndarray, " y"],
) -> Float[np.ndarray, "x y bin"]:
    """The scan at every grid point, bin by bin: bilinear, or linear on triangles if it has gaps."""
    if points.ndim == 3 and scanned.all():
        across = _linear(points[:, :, 0].mean(axis=1), x)
        up = _linear(points[:, :, 1].mean(axis=0), y)
        rows = (across @ values.reshape(len(points), -1)).reshape(len(x), points.shape[1], -1)
        return np.asarray(up @ rows)
    from scipy.spatial import Delaunay, KDTree, QhullError

    known, values = points.reshape(-1, 3)[scanned, :2], values[scanned]
    wanted = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    out = values[KDTree(known).query(wanted)[1]]
    try:
        mesh = Delaunay(known)
    except QhullError:  # Too few points for a triangle, so the nearest will have to do.
        return out.reshape(len(x), len(y), -1)
    triangle = mesh.find_simplex(wanted)
    inside = triangle >= 0
    affine = mesh.transform[triangle[inside]]
    share = np.einsum("nij,nj->ni", affine[:, :2], wanted[inside] - affine[:, 2])
    share = np.float32(np.column_stack([share, 1 - share.sum(axis=1)]))
    corners = mesh.simplices[triangle[inside]]
    out[inside] = sum(share[:, k, None] * values[corners[:, k]] for k in range(3))  # type: ignore[index]
    return out.reshape(len(x), len(y), -1)


def snapped(
    values: Float[np.ndarray, "point bin"],
    points: Float[np.ndarray, "*points 3"],
    scanned: Bool[np.ndarray, " point"],
    x: Float[np.ndarray, " x"],
    y: Float[np.ndarray, " y"],
) -> tuple[Float[np.ndarray, "x y bin"], Bool[np.ndarray, "x y"]]:
    """Each histogram at its nearest grid point, zeros elsewhere, and the mask S."""
    i, j = (
        np.abs(points.reshape(-1, 3)[scanned, k, None] - v).argmin(axis=1)
        for k, v in enumerate((x, y))
    )
    total = np.zeros((len(x), len(y), values.shape[1]), np.float32)
    count = np.zeros_like(total[..., 0])
    np.add.at(total, (i, j), values[scanned])
    np.add.at(count, (i, j), 1)
    return total / np.maximum(count, 1)[..., None], count > 0


def _linear(known: np.ndarray, wanted: np.ndarray) -> Float[np.ndarray, "wanted known"]:
    return np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))], np.float32).T
