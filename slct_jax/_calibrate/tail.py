"""The slow tail of a direct bounce that is so bright that it reaches into the echo."""

from typing import NamedTuple

import numpy as np

from slct_jax._calibrate.peaks import Counts

_FALL = (0.25, 0.04)  # It is measured while it falls between these shares of its first bin,
# if that takes so many bins, and each point has so many photons there.
_LEAST_BINS, _PLAIN = 5, 100.0
_MATTERS = 0.05  # What is left of it where the echo outgrows it, as a share of that echo's height.
_KEPT = 2.0  # Bins are dropped until it is under this many times the light that lies under it,
_LEAD = 8  # but so many are kept before the echo.


class Tail(NamedTuple):
    """Its `light` at each point from the bin `first` on. Earlier bins hold little but its noise."""

    first: int
    light: Counts

    def removed(self, counts: Counts) -> Counts:
        """Those bins without it."""
        return np.maximum(counts[:, self.first :] - self.light, 0)


def find_tail(counts: Counts) -> Tail | None:
    """An exponential for each point, from histograms that start just behind the bounce.

    It is None if the tail has died away before the echo, since the gate then removes it.
    """
    there, bins = np.isfinite(counts).all(axis=1) & counts.any(axis=1), np.arange(counts.shape[1])
    floor = np.quantile(counts[there], 0.25, axis=1, keepdims=True)
    mean = (counts[there] - floor).mean(axis=0)
    fall = slice(*(int(np.argmax(mean < share * mean[0])) for share in _FALL))
    excess = counts[there][:, fall] - floor
    if excess.shape[1] < _LEAST_BINS or excess.min() <= 0 or excess.sum(axis=1).min() < _PLAIN:
        return None
    slope, level = np.polyfit(bins[fall], np.log(excess.T), 1)[..., None]
    light = np.zeros(counts.shape, np.float32)
    light[there] = np.exp(level + np.minimum(slope, 0) * bins)
    usual = light[there].mean(axis=0)
    echo = (mean - usual) * (bins >= fall.stop)
    onset = int(np.argmax(echo > usual))
    if slope.max() >= 0 or not onset or usual[onset] < _MATTERS * echo.max():
        return None
    first = min(
        int(np.argmax(usual < _KEPT * floor.mean())) or onset, max(onset - _LEAD, fall.stop)
    )
    return Tail(first, light[:, first:])
