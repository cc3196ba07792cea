"""Shifts each histogram to its own time zero."""

import math

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._calibrate.bounce import Bounce
from slct_jax._calibrate.peaks import Counts, Each, some, window
from slct_jax._capture.capture import MIN_BINS

_BOUNCE_REACH = 6  # Widths either side of a direct peak. The gate finds the rest of its tail.
_END_SHARE, _ALIKE = 1 / 64, 2.0  # So much of a period's two ends holds light within this factor.
_STEP = 6  # It changes across them by at most this many times what it does beside them.
_NEARLY_ALL, _GLINT_DEVIATIONS = 0.8, 3.0  # So many points see a glint, by so many deviations.
_SLAB_VALUES = 2**22


def kept_bins(counts: Counts, bounce: Bounce) -> tuple[int, int]:
    """How many bins after time zero the bounce has passed, and how many follow."""
    zero, period = bounce.time[np.isfinite(bounce.time)], counts.shape[1]
    first = math.ceil(_BOUNCE_REACH * bounce.width + bounce.apart.max() / 2)
    before = counts[:, : max(int(zero.min()) - first, 0)]
    wraps = _is_period(counts, zero) and (zero.max() > period / 2 or not _holds_glint(before))
    bins = period - 2 * first if wraps else int(period - zero.max()) - first - 1
    if bins < MIN_BINS:
        raise InputError("The recording ends just after the direct bounce; record more bins.")
    return first, bins


def aligned(counts: Counts, time: Each, first: int, bins: int) -> Counts:
    """So many bins, from `first` after each point's `time`. A point with none becomes NaN.

    Whole counts are shared between two bins at random, photon by photon, so that they stay whole
    and keep Poisson's law.
    """
    known, zero = np.isfinite(time), np.nan_to_num(time)
    out, random = np.empty((len(counts), bins), np.float32), np.random.default_rng(0)
    for slab in np.array_split(np.arange(len(counts)), counts.size // _SLAB_VALUES + 1):
        values = window(counts[slab], zero[slab] + first, bins - 1)[1]
        share = np.broadcast_to((zero[slab] % 1)[:, None], values.shape)
        early, lit = values * share, values > 0
        if values.min() >= 0 and not (values % 1).any():
            early[lit] = random.binomial(values[lit].astype(np.int64), share[lit])
        out[slab] = (values - early)[:, :-1] + early[:, 1:]
    out[~known] = np.nan
    return out


def _is_period(counts: Counts, zero: np.ndarray) -> bool:
    """Whether the end of a histogram runs on into its start, as in one period of the sync."""
    length = max(int(_END_SHARE * counts.shape[1]), 1)
    mean = np.roll(counts.mean(axis=0, dtype=np.float64), 2 * length)[: 4 * length]
    earlier, end, start, later = mean.reshape(4, length).mean(axis=1)
    usual = max(abs(end - earlier), abs(later - start), np.sqrt(end / length / len(counts)))
    is_smooth = _ALIKE * start >= end and abs(start - end) <= _STEP * usual
    return bool(zero.max() >= counts.shape[1] or is_smooth)


def _holds_glint(counts: Counts) -> bool:
    """Whether nearly all points share a peak, as from a cover glass. It would wrap into the echo.

    Beside the bounce it can be too faint for `find_glints`.
    """
    if not (sample := some(counts)).size:
        return False
    level = np.median(sample, axis=1, keepdims=True)
    height = np.quantile((sample - level) / np.sqrt(np.abs(level) + 1), 1 - _NEARLY_ALL, axis=0)
    return bool(height.max() > _GLINT_DEVIATIONS)
