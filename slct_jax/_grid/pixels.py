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
    if min(map(np.ptp, lines)) < THINNEST * max(map(np.ptp, lines)):
        raise InputError(_not_an_area(capture))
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


def _not_an_area(capture: Capture) -> str:
    """What is wrong with points that do not span both x and y."""
    points = np.concatenate([capture.laser, capture.sensor]).reshape(-1, 3)
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if sizes[1] < THINNEST * sizes[0]:
        return "The scan points lie on a line, which gives no image; scan an area."
    spanned, flat = "xy" if np.ptp(points[:, 0]) > np.ptp(points[:, 1]) else "yx"
    return (
        f"The points span {spanned} and z but not {flat}, so the echoes cannot tell +{flat} from "
        f"-{flat}. If they lie on a wall, give its two axes as x and y; if a stage moved the "
        f"object, move it along {flat} too."
    )


def overhang(capture: Capture, axes: tuple[np.ndarray, np.ndarray]) -> float:
    """How far the pixels reach beyond the scanned points, in metres."""
    points = np.concatenate([capture.laser, capture.sensor]).reshape(-1, 3)[:, :2]
    first, last = np.array([axis[[0, -1]] for axis in axes]).T
    beyond = np.maximum(points.min(axis=0) - first, last - points.max(axis=0))
    return float(np.linalg.norm(np.maximum(beyond, 0)))
