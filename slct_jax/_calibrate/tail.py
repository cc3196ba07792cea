"""The slow tail of a direct bounce that is so bright that it reaches into the echo."""

from typing import NamedTuple

import numpy as np

from slct_jax._calibrate.peaks import Counts
from slct_jax._photons.noise import moving_mean

_LEAST_BINS = 12  # A shorter tail has died away before the echo, and the gate removes it.
_PLAIN = 100.0  # Where it is measured, each point's tail holds at least so many photons.
_MATTERS = 0.05  # What is left of it where the echo begins, as a share of that echo's rise.
_KEPT = 2.0  # Bins are dropped until it is under this many times the light that lies under it.


class Tail(NamedTuple):
    """Its `light` at each point from the bin `first` on. Earlier bins hold little but its noise."""

    first: int
    light: Counts

    def removed(self, counts: Counts) -> Counts:
        """Those bins without it."""
        return np.maximum(counts[:, self.first :] - self.light, 0)


def find_tail(counts: Counts) -> Tail | None:
    """An exponential for each point, from histograms that start just behind the bounce.

    It is fitted to the middle third of the fall before the echo, where it outshines all else.
    """
    there = np.isfinite(counts).all(axis=1) & counts.any(axis=1)
    mean = moving_mean(counts[there].mean(axis=0), 1)
    rise = mean - np.minimum.accumulate(mean)
    valley = int(np.argmin(mean[: np.argmax(rise) + 1]))
    if valley < _LEAST_BINS:
        return None
    bins, fall = np.arange(counts.shape[1]), slice(valley // 3, 2 * valley // 3)
    floor = np.quantile(counts[there][:, valley:], 0.25, axis=1, keepdims=True)
    excess = counts[there][:, fall] - floor
    if excess.min() <= 0 or excess.sum(axis=1).min() < _PLAIN:
        return None
    slope, level = np.polyfit(bins[fall], np.log(excess.T), 1)[..., None]
    light = np.zeros(counts.shape, np.float32)
    light[there] = np.exp(level + np.minimum(slope, 0) * bins)
    usual = light[there].mean(axis=0)
    if slope.max() >= 0 or usual[valley] < _MATTERS * rise.max():
        return None
    first = min(int(np.argmax(usual < _KEPT * floor.mean())), valley) or fall.stop
    return Tail(first, light[:, first:])
