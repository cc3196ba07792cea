"""Shifts each histogram to its own time zero."""

import math

import numpy as np

from slct_jax._calibrate.bounce import Bounce
from slct_jax._calibrate.peaks import Counts, window
from slct_jax._capture import MIN_BINS
from slct_jax._errors import InputError

_BOUNCE_REACH = 6  # Widths either side of a direct peak. The gate finds the rest of its tail.
_END_SHARE, _ALIKE = 1 / 64, 2.0  # So much of a period's two ends holds light within this factor.
_SLAB_VALUES = 2**22


def aligned(counts: Counts, bounce: Bounce) -> tuple[Counts, int]:
    """The bins after the bounce, and how many after time zero the first of them begins.

    Whole counts are shared between two bins at random, photon by photon, so that they stay whole
    and keep Poisson's law. A point with no time zero becomes NaN.
    """
    known, period = np.isfinite(bounce.time), counts.shape[1]
    zero = np.where(known, bounce.time, np.nanmin(bounce.time))
    first = math.ceil(_BOUNCE_REACH * bounce.width + bounce.apart.max() / 2)
    bins = period - 2 * first if _is_period(counts, zero) else int(period - zero.max()) - first - 1
    if bins < MIN_BINS:
        raise InputError("The recording ends just after the direct bounce; record more bins.")
    out, random = np.empty((len(counts), bins), np.float32), np.random.default_rng(0)
    for slab in np.array_split(np.arange(len(counts)), counts.size // _SLAB_VALUES + 1):
        values = window(counts[slab], zero[slab] + first, bins - 1)[1]
        share = np.broadcast_to((zero[slab] % 1)[:, None], values.shape)
        early, lit = values * share, values > 0
        if values.min() >= 0 and not (values % 1).any():
            early[lit] = random.binomial(values[lit].astype(np.int64), share[lit])
        out[slab] = (values - early)[:, :-1] + early[:, 1:]
    out[~known] = np.nan
    return out, first


def _is_period(counts: Counts, zero: np.ndarray) -> bool:
    """Whether the end of a histogram runs on into its start, as in one period of the sync."""
    length = max(int(_END_SHARE * counts.shape[1]), 1)
    start, end = (float(part.sum()) for part in (counts[:, :length], counts[:, -length:]))
    return bool(zero.max() >= counts.shape[1] or _ALIKE * start >= end)
