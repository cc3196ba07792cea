"""Mends bins that the timer overfills. Both functions work in place, and return how many."""

import numpy as np
from jaxtyping import Float

from slct_jax._photons.gate import BOUNCE_RANGE

_COMMON_EXCESS = 1.5  # A bin is suspect if it is this many times as high as its neighbours.
_COMMON_SHARE = 0.75  # It is hot if this share of the points agrees: no echo keeps one range.
_LONE_EXCESS = 3  # A bin that is hot at one point is this many times as high as its neighbours,
_LONE_PHOTONS = 10  # and this many photons above twice the usual peak.
_POINTS_PER_OUTLIER = 25  # The usual peak leaves out the highest two points, and one in this many.


def repair_common(counts: Float[np.ndarray, "point bin"], ranges: Float[np.ndarray, " bin"]) -> int:
    """Mends each bin that is hot at most points."""
    total = counts.sum(axis=0)
    suspects = 1 + np.flatnonzero(total[1:-1] > _COMMON_EXCESS * np.maximum(total[:-2], total[2:]))
    repaired = 0
    for k in suspects[ranges[suspects] > BOUNCE_RANGE]:
        beside = counts[:, [k - 1, k + 1]]
        if np.mean(counts[:, k] > _COMMON_EXCESS * beside.max(axis=1)) > _COMMON_SHARE:
            counts[:, k] = beside.mean(axis=1)
            repaired += len(counts)
    return repaired


def repair_lone(photons: Float[np.ndarray, "point bin"]) -> int:
    """Mends bins far above their neighbours, and above what other points ever reach."""
    peaks = np.sort(photons.max(axis=1))[::-1]
    usual = peaks[min(2 + len(peaks) // _POINTS_PER_OUTLIER, len(peaks) - 1)]
    point, k = np.nonzero(photons > 2 * usual + _LONE_PHOTONS)
    end = photons.shape[1] - 1
    before, after = photons[point, np.abs(k - 1)], photons[point, end - np.abs(end - k - 1)]
    lone = photons[point, k] > _LONE_EXCESS * np.maximum(before, after)
    photons[point[lone], k[lone]] = (before + after)[lone] / 2
    return int(lone.sum())
