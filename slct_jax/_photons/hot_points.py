"""Finds the pixels of an array that count far more in the dark than the others."""

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._photons.noise import SIGNIFICANT

_PARTS = 16  # Levels are compared in this many parts of a histogram. A hot point is high in all.
_HOT = 3.0  # Up to this many times the usual level, the fit finds a point's background by itself.
_DARK_SHARE = 0.25  # This quantile of the parts holds no echo.


def hot_points(
    photons: Float[np.ndarray, "point bin"], scanned: Bool[np.ndarray, " point"]
) -> Float[np.ndarray, " point"]:
    """Each hot point's photons per bin above the usual background; 0 for the others."""
    length = max(photons.shape[1] // _PARTS, 1)
    parts = photons[:, : photons.shape[1] // length * length].reshape(len(photons), -1, length)
    levels = np.sort(parts.mean(axis=2), axis=1)
    dark, middle = (levels[:, int(share * levels.shape[1])] for share in (_DARK_SHARE, 0.5))
    limit = _HOT * max(np.median(middle[scanned]), 1 / length)
    hot = levels[:, 0] > limit + SIGNIFICANT * np.sqrt(limit / length)
    return np.asarray(hot * (dark - np.median(dark[scanned])), np.float32)


def trust_of(
    photons: Float[np.ndarray, "point bin"],
    scanned: Bool[np.ndarray, " point"],
    excess: Float[np.ndarray, " point"],
) -> Float[np.ndarray, " point"]:
    """The usual deviation of a bin that holds an echo, over that with each point's excess."""
    if not excess.any():
        return np.ones_like(excess)
    mean = np.maximum(photons[scanned].mean(axis=0), 0)
    return np.asarray((1 + excess * mean.sum() / (mean @ mean)) ** -0.5)
