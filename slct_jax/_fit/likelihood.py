"""How much each part of the residual counts.

Poisson's negative log likelihood has the gradient (mu - y) / mu, which is that of a squared
residual over a variance mu that is held fixed. Light that no patch explains, such as that from an
object's sides or between two objects, counts as more noise. Its spectrum along time is measured
from the residual, once for what is smooth over the wall and once for the rest.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._fit import constants
from slct_jax._fit.measurement import Measurement
from slct_jax._numerics.arrays import circulant, filtered, matmul
from slct_jax._numerics.pytrees import pytree

_Histograms: TypeAlias = Float[Array, "point bin"]
_SOME_POINTS = 32  # These are enough for a preconditioner.
_OCTAVES = 0.36  # The spectra are smoothed over this many octaves.


@pytree
class Noise(NamedTuple):
    """The residual's inverse covariance.

    Attributes:
        weight: one over each bin's standard deviation; 0 where nothing was measured.
        modes: the functions that are smooth over the wall.
        smooth: the weighted residual's power in those, where photon noise gives 1.
        rough: its power in all else.
        rough_inverse: the filter 1 / rough, as a matrix.
    """

    weight: _Histograms
    modes: Float[Array, "mode point"]
    smooth: Float[Array, " frequency"]
    rough: Float[Array, " frequency"]
    rough_inverse: Float[Array, "bin bin"]

    def weighted(self, residual: _Histograms) -> _Histograms:
        """The inverse covariance times `residual`, which is the gradient of chi-squared / 2."""
        residual = self.weight * residual
        smooth = filtered(matmul(self.modes, residual), 1 / self.smooth - 1 / self.rough)
        return self.weight * (matmul(residual, self.rough_inverse) + matmul(self.modes.T, smooth))

    def root(self, white: _Histograms) -> _Histograms:
        """From white noise to noise whose covariance is the inverse covariance."""
        rough = self.rough**-0.5
        smooth = filtered(matmul(self.modes, white), self.smooth**-0.5 - rough)
        return self.weight * (filtered(white, rough) + matmul(self.modes.T, smooth))

    def overlaps(self, changes: Float[Array, "n point bin"]) -> Float[Array, "n n"]:
        """About changes^T C^-1 changes. Some points stand for all in what is not smooth."""
        stride = max(len(self.weight) // _SOME_POINTS, 1)
        smooth = matmul(
            jnp.broadcast_to(self.modes, (len(changes), *self.modes.shape)), self.weight * changes
        )
        rough = self.weight[::stride] * changes[:, ::stride] - matmul(
            self.modes[:, ::stride].T, smooth
        )
        parts = filtered(smooth, self.smooth**-0.5), filtered(rough, (stride / self.rough) ** 0.5)
        white = jnp.concatenate(parts, axis=1).swapaxes(0, 1)
        return matmul(white, white.mT).sum(axis=0)

    def own_information(self, change: _Histograms) -> Float[Array, " point"]:
        """Chi-squared for each point's part of this change, if no other point changed."""
        change = self.weight * change
        return jnp.sum(change * matmul(change, self.rough_inverse), axis=1)


def measure_noise(data: Measurement, mean: _Histograms, groups: int = 1) -> Noise:
    """For one of so many groups. They all see the same stray light, so it does not average out."""
    # Counts far above the mean raise it, or a missing object would have a huge weight.
    angle = 2 * np.pi * np.fft.rfftfreq(mean.shape[1]).astype(np.float32)
    nearby = filtered(data.counts, jnp.exp(-((angle * constants.NEARBY_BINS) ** 2) / 2))
    # Weights that followed the noise itself would favour its troughs, and so dim all faint light.
    surely = jnp.maximum(jnp.sqrt(jnp.abs(nearby)) - constants.NEARBY_DOUBT, 0) ** 2
    variance = jnp.maximum(jnp.maximum(mean, surely / 2), constants.LEAST_VARIANCE)
    variance += (constants.ROOM_DOUBT * data.room) ** 2
    weight = data.measured * jax.lax.rsqrt(variance)
    residual = weight * (data.counts - mean)
    bins, modes = (
        jnp.maximum(data.measured.sum(axis=1, dtype=mean.dtype).mean(), 1),
        jnp.sum(data.modes**2),
    )
    whole, smooth = (_power(part) / bins for part in (residual, matmul(data.modes, residual)))
    rough = jnp.maximum((whole - smooth) / (len(mean) - modes), 1)
    smooth = rough + groups * jnp.maximum(smooth / modes - rough, 0)
    return Noise(weight, data.modes, smooth, rough, circulant(1 / rough))


def _power(values: _Histograms) -> Float[Array, " frequency"]:
    """The rows' summed power, averaged over nearby frequencies."""
    spectrum = jnp.fft.rfft(values)
    octave = np.log2(np.arange(spectrum.shape[1]) + 2.0)
    nearby = np.exp(-(((octave[:, None] - octave) / _OCTAVES) ** 2))
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    return matmul(power, jnp.asarray(nearby / nearby.sum(axis=0), power.dtype))
