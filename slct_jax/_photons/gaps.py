"""Finds bins within a record that were zeroed at every point, as people do to hide a reflection."""

import numpy as np
from jaxtyping import Float, Int

from slct_jax._photons.gate import MISSING_PHOTONS, lights_everywhere

_BESIDE = 4  # The level at a gap's end is the mean of this many bins.


def bridge_gaps(photons: Float[np.ndarray, "point bin"]) -> Int[np.ndarray, "gap 2"]:
    """Each gap's first bin and the one after its last. It is filled, so that no filter rings.

    Darkness between two echoes is data. It fades in and out, and does so at a few points first.
    """
    lit = np.flatnonzero(photons.any(axis=0))
    runs, gaps = np.column_stack([lit[:-1] + 1, lit[1:]])[np.diff(lit) > 1], []
    live = photons.any(axis=1)
    for first, end in runs:
        sides = photons[live, max(first - _BESIDE, 0) : first], photons[live, end : end + _BESIDE]
        if all(
            np.median(s.sum(axis=0)) > 2 * MISSING_PHOTONS and lights_everywhere(s) for s in sides
        ):
            before, after = (side.mean(axis=1, keepdims=True) for side in sides)
            share = (np.arange(end - first) + 0.5) / (end - first)
            photons[live, first:end] = before + share * (after - before)
            gaps.append((first, end))
    return np.array(gaps, np.int64).reshape(-1, 2)
