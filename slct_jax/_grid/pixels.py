"""Chooses the pixels of a result."""

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import grid_axes
from slct_jax._capture.options import Options
from slct_jax._numerics.front_surface import USUAL_SIDE

_MAX_RESOLUTION = 4096  # No machine holds a finer volume.
_SPARSE_SIDE = 32  # A scan with fewer points a side is reconstructed on a finer grid.
_COARSE_SIDE = 48  # In a room, or with an array, so is one with fewer than this.
THINNEST = 0.01  # A scan or a window whose width is under this share of its length is a line.


def result_axes(
    capture: Capture, options: Options, fine: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of pixels that span the scanned wall, or the user's window, in metres.

    They are `fine` in a room, where the objects are small beside the wall.
    """
    resolution = options.resolution
    if capture.full_axes is not None or capture.is_grid:
        lines = capture.full_axes or grid_axes(capture)
        counts = [
            len(line)
            if len(line) >= (_COARSE_SIDE if fine or not capture.is_confocal else _SPARSE_SIDE)
            else USUAL_SIDE
            for line in lines
        ]
    else:
        points = np.concatenate([capture.laser, capture.sensor])
        lines, counts = (points[:, 0], points[:, 1]), [USUAL_SIDE] * 2
    size = max(map(np.ptp, lines))
    for name, line, span in zip("xy", lines, (options.x, options.y), strict=True):
        if np.ptp(line) < THINNEST * size:
            _check_one_side(capture, name, line.mean(), span)
    if (resolution or 0) > _MAX_RESOLUTION:
        raise InputError(f"{resolution} pixels a side cannot fit; give --resolution=256 or less.")
    spans = [
        span or (line.min(), line.max())
        for span, line in zip((options.x, options.y), lines, strict=True)
    ]
    sizes = np.ptp(spans, axis=1)
    if sizes.min() < THINNEST * max(*sizes, *map(np.ptp, lines)):
        raise InputError("The window is too thin for this scan; give --x and --y in metres.")
    if options.x or options.y:  # Square pixels, as many on the longer side as there would be.
        counts = (
            np.maximum(np.rint((max(counts) - 1) * sizes / sizes.max()) + 1, 8).astype(int).tolist()
        )
    x, y = (np.linspace(spans[k][0], spans[k][1], resolution or counts[k]) for k in (0, 1))
    return x, y


def _check_one_side(
    capture: Capture, flat: str, level: float, span: tuple[float, float] | None
) -> None:
    """For points that all lie at one `level` of x or y, and so see both sides of it alike."""
    points = np.concatenate([capture.laser, capture.sensor]).reshape(-1, 3)
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if sizes[1] < THINNEST * sizes[0]:
        raise InputError("The scan points lie on a line, which gives no image; scan an area.")
    if span is None or span[0] < level < span[1]:
        raise InputError(
            f"The points span {'xy'.replace(flat, '')} and z but not {flat}, so the echoes cannot "
            f"tell +{flat} from -{flat}. If they lie on a wall, give its two axes as x and y. If a "
            f"stage moved the object, give a --{flat} window on one side of {flat} = {level:.3g} m."
        )


def overhang(capture: Capture, axes: tuple[np.ndarray, np.ndarray]) -> float:
    """How far the pixels reach beyond the scanned points, in metres."""
    points = np.concatenate([capture.laser, capture.sensor]).reshape(-1, 3)[:, :2]
    first, last = np.array([axis[[0, -1]] for axis in axes]).T
    beyond = np.maximum(points.min(axis=0) - first, last - points.max(axis=0))
    return float(np.linalg.norm(np.maximum(beyond, 0)))
