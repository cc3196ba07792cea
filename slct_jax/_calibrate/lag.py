"""Finds how far a serpentine scan's two directions are shifted against each other."""

import numpy as np
from jaxtyping import Float

_LARGEST, _TRIALS = 0.25, 81  # Of a run's length, either way.
_SMALLEST = 0.4  # Points. Less blurs little, and a true grid is quicker to reconstruct.
_BETTER = 0.8  # The lag must leave this share of the zigzag.
_OUTLYING = 4  # Medians, beyond which a zigzag is a wrong value.
_LEAST_SIDE = 6


def directions(runs: int) -> Float[np.ndarray, " run"]:
    """1 and -1 in turn."""
    return 1.0 - 2 * (np.arange(runs) % 2)


def find_lag(features: Float[np.ndarray, "run point feature"]) -> float:
    """The lag in points: point j of run i lies at j + directions[i] * lag / 2. It is 0 if unsure.

    The features are smooth over the wall. At the true lag, each run's lie between its neighbours'.
    """
    from scipy.interpolate import make_interp_spline

    runs, length, _ = features.shape
    if min(runs, length) < _LEAST_SIDE:
        return 0.0
    # The blur keeps noise from favouring a half.
    padded = np.pad(features, [(0, 0), (1, 1), (0, 0)], mode="reflect", reflect_type="odd")
    blurred = (padded[:, :-2] + 2 * features + padded[:, 2:]) / 4
    curves = make_interp_spline(np.arange(length), blurred, k=3, axis=1)
    reach = _LARGEST * length
    inside = np.arange(reach / 2, length - 1 - reach / 2, 0.5)

    def zigzag(lag: float) -> Float[np.ndarray, "run point feature"]:
        forward = directions(runs)[:, None, None] > 0
        moved = np.where(forward, curves(inside - lag / 2), curves(inside + lag / 2))
        return np.abs(np.diff(moved, 4, axis=0))

    scale = np.median(zigzag(0.0), axis=(0, 1)) + 1e-12

    def cost(lag: float) -> float:
        return float(np.minimum(zigzag(lag) / scale, _OUTLYING).mean())

    coarse = min(np.linspace(-reach, reach, _TRIALS // 2 + 1), key=cost)
    lag = float(min(coarse + np.linspace(-4, 4, _TRIALS // 2 + 1) * reach / _TRIALS, key=cost))
    return lag if abs(lag) > _SMALLEST and cost(lag) < _BETTER * cost(0.0) else 0.0
