"""Moves the histograms of any flat scan to an even grid, for the methods that need one."""

import numpy as np
from jaxtyping import Bool, Float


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
