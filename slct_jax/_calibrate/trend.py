"""A smooth function over the wall, which stands in where a point's own measurement is weak."""

import numpy as np
from jaxtyping import Float

from slct_jax._calibrate.peaks import Each

_DEGREE, _POINTS_PER_TERM = 5, 4  # Enough for a scanner as near as the wall is wide.
_ROUNDS, _KNEE = 12, 2.0  # Of reweighting; beyond so many deviations a point counts less and less.


def trend(points: Float[np.ndarray, "point 2"], values: Each, known: Each) -> tuple[Each, float]:
    """A robust polynomial through the `known` values, and their scatter about it."""
    u, v = (2 * (points - points.mean(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9)).T
    degree = int(np.clip(np.sqrt(2 * known.sum() / _POINTS_PER_TERM) - 1.5, 0, _DEGREE))
    terms = np.stack([u**i * v ** (n - i) for n in range(degree + 1) for i in range(n + 1)], 1)
    design, wanted = terms[known], values[known]
    weight = np.ones(len(wanted))
    for _ in range(_ROUNDS):
        weighted = design.T * weight
        factors = np.linalg.lstsq(weighted @ design, weighted @ wanted, rcond=1e-12)[0]
        error = np.abs(design @ factors - wanted)
        scatter = 1.48 * float(np.median(error)) + 1e-9
        weight = 1 / (1 + (error / (_KNEE * scatter)) ** 2) ** 2
    return terms @ factors, scatter


def blended(own: Each, variance: Each, smooth: Each, scatter: float) -> Each:
    """Each point's own value, as far as the scatter about the trend exceeds its `variance`."""
    true = max(scatter**2 - float(np.median(variance)), scatter**2 / 10)
    return smooth + (own - smooth) * true / (true + variance)
