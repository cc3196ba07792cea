"""Reflections in the optics: narrow peaks that come at the same time for every point."""

import numpy as np
from jaxtyping import Float

from slct_jax._calibrate.peaks import Counts, sharpened, smoothed, some

_MOST_POINTS, _SHARED = 0.2, 0.4  # All but this share of the points have so much of its mean.
_NARROW = 0.35  # Of its height stands above its surroundings. An edge or an echo has less.
_DEVIATIONS = 12  # Of the mean histogram's ripple, which the echoes add to.
_RISE, _LONGEST_TAIL = 5, 80  # Widths, before and after the peak.
_DROWNED = 4  # A bin with this many times the light beside the glint holds only the glint's noise.


def find_glints(counts: Counts, width: float) -> Float[np.ndarray, " glint"]:
    """Their times in bins."""
    sample = some(counts)
    height, level = sharpened(sample, width), smoothed(sample.mean(axis=0), width)
    mean = height.mean(axis=0)
    found = (mean >= np.roll(mean, 1)) & (mean > np.roll(mean, -1))
    found &= mean > np.maximum(_DEVIATIONS * np.median(np.abs(mean)), 1e-4 * mean.max())
    found &= mean > _NARROW * (level - np.median(level))
    found &= np.quantile(height, _MOST_POINTS, axis=0) > _SHARED * mean
    return np.flatnonzero(found) + 0.5


def without_glints(counts: Counts, glints: Float[np.ndarray, " glint"], width: float) -> Counts:
    """Each glint's brightest bins become copies of those before it, and its tail is subtracted."""
    counts, bins = counts.copy(), counts.shape[1]
    for time in glints:
        rise = round(_RISE * width)
        index = (int(time) + np.arange(-rise, min(round(_LONGEST_TAIL * width), bins // 4))) % bins
        before = (index[0] - 1 - np.arange(rise)) % bins
        usual, floor = np.median(some(counts)[:, index], axis=0), some(counts)[:, before].mean()
        usual[rise:] = np.minimum.accumulate(usual[rise:])  # What rises again is not the glint.
        excess = np.maximum(usual - max(floor, usual[-1]), 0)
        whole = not (counts[:, index] % 1).any()
        tail = np.floor(excess) if whole else excess
        counts[:, index] = np.maximum(counts[:, index] - tail, 0)
        drowned = index[excess > _DROWNED * max(floor, usual[-1])]
        counts[:, drowned] = counts[:, np.resize(before, len(drowned))]
    return counts
