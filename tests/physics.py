"""Explicit sums that share nothing with the package."""

import numpy as np
from scipy.special import ndtr

C = 299_792_458.0


def wall(width, height, rows, columns):
    x, y = np.linspace(-width / 2, width / 2, rows), np.linspace(-height / 2, height / 2, columns)
    return np.stack(np.broadcast_arrays(x[:, None], y, 0.0), axis=-1)


def echoes(positions, albedo, laser, sensor, edges, jitter, power=4, cosines=0):
    """Histograms (..., bin) of point scatterers; `edges` and `jitter` are metres of range."""
    total = 0
    for position, strength in zip(np.atleast_2d(positions), np.atleast_1d(albedo), strict=True):
        out, back = (np.linalg.norm(position - p, axis=-1) for p in (laser, sensor))
        slant = (position[2] - laser[..., 2]) * (position[2] - sensor[..., 2]) / (out * back)
        weight = strength * slant ** (cosines / 2) / (out * back) ** (power / 2)
        share = np.diff(ndtr((edges - ((out + back) / 2)[..., None]) / jitter), axis=-1)
        total = total + weight[..., None] * share
    return total


def peak_of(result):
    volume = np.asarray(result.volume)
    i, j, k = np.unravel_index(volume.argmax(), volume.shape)
    return np.array([result.x[i], result.y[j], result.z[k]])


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def relative_error(value, wanted):
    return np.linalg.norm(np.asarray(value) - wanted) / np.linalg.norm(wanted)
