"""Undoes pile-up: a detector counts only the first photon of each pulse."""

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._calibrate.peaks import Counts


def without_pile_up(counts: Counts, pulses: float) -> Counts:
    """Coates' correction: the photons in bin k are -N ln(1 - h_k / (N - sum_{j<k} h_j))."""
    most = float(counts.sum(axis=1, dtype=np.float64).max())
    if most >= pulses:
        raise InputError(
            f"A point has {most:,.0f} counts, from {pulses:,.0f} pulses; give --pulses for each "
            "point, over all frames."
        )
    armed = pulses - (np.cumsum(counts, axis=1, dtype=np.float64) - counts)
    return (-pulses * np.log1p(-counts / armed)).astype(np.float32)
