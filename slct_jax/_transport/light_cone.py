"""The light cone of the paper's resample-and-convolve form, A x = J R^T (h * x).

The unknown x lives on cells of v = z^2, where a confocal scan is a convolution with a cone h. R
rebins range to v, and J is the jitter. The scaling is that of Ding et al. 2024 (CNLOS), which the
paper's weights suppose: h is 0 or 1, and the data are multiplied by their fall-off.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from slct_jax._numerics.arrays import matmul
from slct_jax._numerics.pytrees import pytree


@pytree
class ConeGrid(NamedTuple):
    """An even wall grid, and `bins` bins of `step` metres of range that start at the wall."""

    x: Float[np.ndarray, " x"]
    y: Float[np.ndarray, " y"]
    bins: int
    step: float

    @property
    def ranges(self) -> Float[np.ndarray, " bin"]:
        """Each bin's range, and each output voxel's depth, in metres."""
        return (np.arange(self.bins) + 0.5) * self.step

    @property
    def zeta(self) -> Float[np.ndarray, " bin"]:
        """Range on a scale of 0 to 1, of which the field's fall-off weights are powers."""
        return np.linspace(0, 1, self.bins)

    def offsets(self) -> tuple[Float[np.ndarray, "2*x 1"], Float[np.ndarray, "1 2*y"]]:
        """Lateral offsets in metres, in the order of a padded FFT."""
        a, b = (np.fft.fftfreq(2 * len(v)) * 2 * len(v) * (v[1] - v[0]) for v in (self.x, self.y))
        return a[:, None], b[None, :]

    def lags(self) -> Int[np.ndarray, "2*x 2*y"]:
        """The cell of v at which the cone h is 1, for each offset."""
        a, b = self.offsets()
        return np.rint((a**2 + b**2) / (self.bins * self.step**2)).astype(np.int32)

    def resampling(self) -> Float[np.ndarray, "cell bin"]:
        """R[j, k] = 2 / M times the length of [sqrt(j M), sqrt((j + 1) M)] within [k, k + 1]."""
        k = np.arange(self.bins + 1.0)
        edges = np.sqrt(k * self.bins)[:, None]
        overlap = np.minimum(edges[1:], k[1:]) - np.maximum(edges[:-1], k[:-1])
        return np.asarray(2 / self.bins * np.maximum(overlap, 0))

    def cells(self, bins: slice) -> slice:
        """The cells of v that these bins touch."""
        return slice(bins.start**2 // self.bins, -(-(bins.stop**2) // self.bins))


@functools.partial(jax.jit, static_argnums=1)
def unit_cone(
    lags: Int[Array, "2*x 2*y"], cells: int, weight: Float[Array, "2*x 2*y"] | None = None
) -> Complex[Array, "2*x 2*y frequency"]:
    """H, the spectrum of h / 2N, to which the direct methods' published constants refer."""
    cone = (lags[..., None] == jnp.arange(cells)[None, None]).astype(jnp.float32)
    cone = cone if weight is None else cone * weight[..., None]
    return jnp.fft.rfftn(cone, (*lags.shape, 2 * cells), axes=(0, 1, 2)) / math.sqrt(lags.size)


@jax.jit
def back_project(
    values: Float[Array, "x y bin"], into: Float[Array, "bin cell"], lags: Int[Array, "2*x 2*y"]
) -> Float[Array, "x y cell"]:
    """Maps histograms to cells of v by `into`, and correlates them with the cone."""
    cells = into.shape[1]
    return convolve(matmul(values, into), unit_cone(lags, cells).conj(), cells)


def convolve(
    values: Float[Array, "x y cell"], kernel: Complex[Array, "2*x 2*y frequency"], length: int
) -> Float[Array, "x y length"]:
    """Zero-padded convolution by FFT; the first `length` cells are kept."""
    shape = (*kernel.shape[:2], 2 * (kernel.shape[2] - 1))
    product = jnp.fft.rfftn(values, shape, axes=(0, 1, 2)) * kernel
    return jnp.fft.irfftn(product, shape, axes=(0, 1, 2))[: len(values), : values.shape[1], :length]
