"""A timing response as a Gaussian core, which operators model as jitter, and a tail beside it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

FWHM_PER_SIGMA = 2.3548
_WIDTHS = 200  # This many widths are tried for the core, about 3 % apart.
_NARROWEST = 0.2  # The narrowest has this standard deviation in bins.


class Core(NamedTuple):
    """The core's full width at half maximum in bins, its share of the light, and what is left."""

    fwhm: float
    share: float
    tail: Float[np.ndarray, " lag"]


def core_of(response: Float[np.ndarray, " lag"]) -> Core:
    """Fits a Gaussian to the rising side of a response whose middle sample is time zero."""
    lag = np.arange(len(response)) - len(response) // 2
    widths = np.geomspace(_NARROWEST, len(response) / 4 + 1, _WIDTHS)
    shapes, rising = np.exp(-0.5 * (lag / widths[:, None]) ** 2), lag <= 0
    overlap, size = shapes[:, rising] @ response[rising], (shapes[:, rising] ** 2).sum(axis=1)
    best = np.argmax(overlap**2 / size)
    tail = np.maximum(response - shapes[best] * overlap[best] / size[best], 0) * (lag > 0)
    tail /= response.sum()
    # The bin's own width is part of what was measured, and the operators add it again.
    width = np.sqrt(max(widths[best] ** 2 - 1 / 12, _NARROWEST**2))
    return Core(float(FWHM_PER_SIGMA * width), float(1 - tail.sum()), tail[lag >= 0])


def trailing(response: Float[np.ndarray, " lag"] | None) -> Float[np.ndarray, " late"]:
    """The share of an echo that comes 0, 1, 2... bins late, apart from the core's blur."""
    if response is None:
        return np.ones(1)
    core = core_of(response)
    return core.tail + core.share * (np.arange(len(core.tail)) == 0)


def with_tail(
    matrix: Float[np.ndarray, "time bin"],
    response: Float[np.ndarray, " lag"] | None,
    pooling: float,
) -> Float[np.ndarray, "time bin"]:
    """A matrix over bins of `pooling` old ones each, for echoes that first pass the tail."""
    if response is None:
        return matrix
    shares, bins = trailing(response), np.arange(matrix.shape[1])
    late = np.arange(len(shares)) / pooling
    kernel, lag = np.maximum(1 - np.abs(bins[:, None] - late), 0) @ shares, bins[:, None] - bins
    return matrix @ (kernel[lag] * (lag >= 0))
