"""Undoes the scaling of each histogram to its own peak or sum, as programs do for display."""

import numpy as np
from jaxtyping import Float

from slct_jax._photons.noise import photon_values

_SAME, _NEARLY_ALL = 1e-4, 0.9  # So many points' peaks or sums agree to within this share.
_LEAST_POINTS = 9  # Fewer may agree by symmetry.
_WHOLE = 0.02  # Whole counts lie within this share of a step of its multiples.


def own_scales(counts: Float[np.ndarray, "point bin"]) -> Float[np.ndarray, "point 1"] | None:
    """The factor on each point, with a median of 1; None unless they were scaled apart.

    It is the value of one photon: the step between the counts, or else what their noise shows.
    """
    peaks = counts.max(axis=1)
    lit = peaks > 0
    if lit.sum() < _LEAST_POINTS or not (_agree(peaks[lit]) or _agree(counts.sum(axis=1)[lit])):
        return None
    values = counts[lit]
    if np.median((values == peaks[lit, None]).sum(axis=1)) > 1:  # They were clipped, not scaled.
        return None
    gaps = np.diff(np.sort(values, axis=1), axis=1)
    step = gaps.min(axis=1, where=gaps > 1e-6 * peaks[lit, None], initial=peaks.max())
    whole = np.abs((gaps / step[:, None] + 0.5) % 1 - 0.5).max(axis=1) < _WHOLE
    photon = step if whole.mean() > _NEARLY_ALL else photon_values(values)
    if _agree(photon) or not photon.all():
        return None
    scales = np.ones((len(counts), 1), np.float32)
    scales[lit, 0] = photon / np.median(photon)
    return scales


def _agree(values: Float[np.ndarray, " point"]) -> bool:
    usual = np.median(values)
    return bool(np.mean(np.abs(values - usual) <= _SAME * usual) > _NEARLY_ALL)
