"""Converts pairs of wall points to confocal ones, for the methods that need those."""

import dataclasses

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import SAME_POINT, bin_ranges, grid_axes, is_flat, is_scanned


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
