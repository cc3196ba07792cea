"""Finds how far a serpentine scan's two directions are shifted against each other."""

import collections
import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

_LARGEST, _TRIALS = 0.25, 81  # Of a run's length, either way.
_SMALLEST = 0.4  # Points. Less blurs little, and a true grid is quicker to reconstruct.
_BETTER = 0.8  # The lag must leave this share of the zigzag.
_OUTLYING = 4  # Medians, beyond which a zigzag is a wrong value.
_LEAST_SIDE = 6
# In a video, so many frames are judged together, and the lag moves in steps of this many points.
_REMEMBERED, _STEP, _MOST_STEPS = 3, 0.1, 8
_WORTH_MOVING = 0.9  # A new lag must leave this share of the zigzag, or noise would move it.
_Features: TypeAlias = Float[np.ndarray, "run point feature"]


def directions(runs: int) -> Float[np.ndarray, " run"]:
    """1 and -1 in turn."""
    return 1.0 - 2 * (np.arange(runs) % 2)


def find_lag(features: _Features) -> float:
    """The lag in points: point j of run i lies at j + directions[i] * lag / 2. It is 0 if unsure.

    The features are smooth over the wall. At the true lag, each run's lie between its neighbours'.
    """
    if min(features.shape[:2]) < _LEAST_SIDE:
        return 0.0
    cost, reach = _zigzag(features), _LARGEST * features.shape[1]
    coarse = min(np.linspace(-reach, reach, _TRIALS // 2 + 1), key=cost)
    lag = float(min(coarse + np.linspace(-4, 4, _TRIALS // 2 + 1) * reach / _TRIALS, key=cost))
    return lag if abs(lag) > _SMALLEST and cost(lag) < _BETTER * cost(0.0) else 0.0


class LagFollower:
    """The `lag` of a video's frames, which may grow as the scanner warms up."""

    def __init__(self, lag: float) -> None:
        """Starts from the first frame's."""
        self.lag, self._recent = (
            lag,
            collections.deque[Callable[[float], float]](maxlen=_REMEMBERED),
        )

    def add(self, features: _Features) -> None:
        """Moves to the lag that suits the last few frames, if it does so clearly better."""
        if min(features.shape[:2]) < _LEAST_SIDE or not np.ptp(features):
            return
        self._recent.append(functools.cache(_zigzag(features)))

        def cost(lag: float) -> float:
            return sum(each(lag) * (k + 1) for k, each in enumerate(self._recent))

        near = _STEP * (round(self.lag / _STEP) + np.arange(-_MOST_STEPS, _MOST_STEPS + 1))
        best = float(min(near[np.abs(near) <= _LARGEST * features.shape[1]], key=cost, default=0))
        if cost(best) < _WORTH_MOVING * cost(self.lag):
            self.lag = best


def _zigzag(features: _Features) -> Callable[[float], float]:
    """How far the runs disagree with their neighbours, for any lag."""
    from scipy.interpolate import make_interp_spline

    runs, length, _ = features.shape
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

    return cost
