"""Finds a flat wall from a mirror's angles and the times of the direct bounce."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError
from slct_jax._calibrate.peaks import Each

_NEAREST, _FARTHEST, _TRIALS = 0.05, 200.0, 200  # Metres to the wall, for the first guess.
_LEAST_POINTS = 9
_UNSURE = 0.05  # Of the wall's distance, and so of its size. A tape measure does better.


class Wall(NamedTuple):
    """The fit, in metres and in the wall's frame, which is centred on the points' bounding box.

    Attributes:
        points: where the beam lands.
        scanner: where it starts.
        delay: the path that the cables add.
        residual: the RMS of the bounce's path about the fit.
        size_error: the deviation of the wall's size, as a share of it.
    """

    points: Float[np.ndarray, "point 3"]
    scanner: Float[np.ndarray, " 3"]
    delay: float
    residual: float
    size_error: float


def fit_wall(angles: Float[np.ndarray, "point 2"], path: Each, step: float) -> Wall:
    """Fits path = delay + 2 / (w . d), for unit beams d along (tan a_x, tan a_y, -1).

    The wall is the plane w . p = 1. `angles` are in radians; `path`, which is NaN where no bounce
    was seen, and a bin's `step` are in metres.
    """
    from scipy.optimize import least_squares

    beams = np.column_stack([np.tan(angles), -np.ones(len(angles))])
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    seen, path = beams[np.isfinite(path)], path[np.isfinite(path)]
    if len(path) < _LEAST_POINTS:
        raise InputError(f"The wall needs {_LEAST_POINTS} points with a bounce; give --wall_size.")

    def error(unknown: Float[np.ndarray, " 4"]) -> Each:
        return unknown[3] + 2 / (seen @ unknown[:3]) - path

    # For any one delay, w follows linearly.
    delays = path.min() - 2 * np.geomspace(_NEAREST, _FARTHEST, _TRIALS)
    planes = np.linalg.lstsq(seen, 2 / (path[:, None] - delays))[0]
    guess = min(np.vstack([planes, delays]).T, key=lambda trial: np.abs(error(trial)).mean())
    fit = least_squares(error, guess, loss="soft_l1", f_scale=step / 2, x_scale="jac")
    plane, residual = fit.x[:3], float(np.sqrt(np.mean(fit.fun**2)))
    normal = -plane / np.linalg.norm(plane)
    variance = normal @ np.linalg.pinv(fit.jac.T @ fit.jac)[:3, :3] @ normal
    size_error = residual * float(np.sqrt(variance) / np.linalg.norm(plane))
    if not (
        size_error < _UNSURE and (beams @ plane > 0).all() and np.linalg.norm(plane) > 1 / _FARTHEST
    ):
        raise InputError(
            f"The bounce's times fix no flat wall (residual {residual * 1e3:.2g} mm); check "
            "--mirror_degrees, --bin_ps and --serpentine, or give --wall_size or --points instead."
        )
    up = np.eye(3)[1] - normal[1] * normal
    up /= np.linalg.norm(up)
    points = beams / (beams @ plane)[:, None] @ np.stack([np.cross(up, normal), up, normal], axis=1)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return Wall((points - middle) * [1, 1, 0], -middle, float(fit.x[3]), residual, size_error)
