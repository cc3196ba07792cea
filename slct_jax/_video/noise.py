"""How much each part of a frame's residual counts.

Poisson's negative log likelihood has the gradient (mu - y) / mu, which is that of a squared
residual over a variance mu that is held fixed. A frame has no time to model all of its light, so
what no patch explains counts as more noise. The spectrum of that along time is measured from the
residual, once for what is smooth over the wall and once for the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._fit.scan import BINS, WAVES, Scan
from slct_jax._fit.transport import Arrivals
from slct_jax._numerics.arrays import circulant, filtered, matmul
from slct_jax._video import constants

_OCTAVES = 0.36  # The spectra are smoothed over this many octaves.


class Noise(NamedTuple):
    """The residual's inverse covariance.

    Attributes:
        weight: one over each bin's standard deviation; 0 where nothing was measured.
        modes: the functions that are smooth over the wall.
        smooth: the weighted residual's power in those, where photon noise gives 1.
        rough: its power in all else.
        rough_inverse: the filter 1 / rough, as a matrix.
    """

    weight: Arrivals
    modes: Float[Array, "mode point"]
    smooth: Float[Array, " frequency"]
    rough: Float[Array, " frequency"]
    rough_inverse: Float[Array, "bin bin"]

    def weighted(self, residual: Arrivals) -> Arrivals:
        """The inverse covariance times `residual`, which is the gradient of chi-squared / 2."""
        residual = self.weight * residual
        smooth = filtered(matmul(self.modes, residual), 1 / self.smooth - 1 / self.rough)
        return self.weight * (matmul(residual, self.rough_inverse) + matmul(self.modes.T, smooth))


def measure_noise(scan: Scan, modes: Float[Array, "mode point"], mean: Arrivals) -> Noise:
    """For counts that are predicted to have this mean."""
    # Counts far above the mean raise it, or a missing object would have a huge weight.
    angle = 2 * np.pi * np.fft.rfftfreq(BINS).astype(np.float32)
    nearby = filtered(scan.counts, jnp.exp(-((angle * constants.NEARBY_BINS) ** 2) / 2))
    # Weights that followed the noise itself would favour its troughs, and so dim all faint light.
    surely = jnp.maximum(jnp.sqrt(jnp.abs(nearby)) - constants.NEARBY_DOUBT, 0) ** 2
    variance = jnp.maximum(jnp.maximum(mean, surely / 2), constants.LEAST_VARIANCE)
    variance += (constants.ROOM_DOUBT * scan.room * scan.members[:, None]) ** 2
    weight = scan.measured * jax.lax.rsqrt(variance)
    residual, points = weight * (scan.counts - mean), jnp.sum(scan.members > 0, dtype=mean.dtype)
    bins, count = jnp.maximum(scan.measured.sum(dtype=mean.dtype) / points, 1), jnp.sum(modes**2)
    whole, smooth = (_power(part) / bins for part in (residual, matmul(modes, residual)))
    rough = jnp.maximum((whole - smooth) / (points - count), 1)
    return Noise(weight, modes, jnp.maximum(smooth / count, rough), rough, circulant(1 / rough))


def smooth_modes(scan: Scan, aperture: float) -> Float[np.ndarray, "mode point"]:
    """The scan's coarser waves, made orthonormal; then zeros. A narrow aperture has fewer."""
    order, points = round(WAVES.max() * aperture), int(np.sum(scan.members > 0))
    count = min((order + 1) * (order + 2) // 2, max(points // 4, 1))
    modes = np.zeros(scan.waves.T.shape)
    used = np.linalg.qr(scan.waves[:points, :count])[0].T
    modes[: len(used), :points] = used
    return modes


def _power(values: Arrivals) -> Float[Array, " frequency"]:
    """The rows' summed power, averaged over nearby frequencies."""
    spectrum = jnp.fft.rfft(values)
    octave = np.log2(np.arange(spectrum.shape[1]) + 2.0)
    nearby = np.exp(-(((octave[:, None] - octave) / _OCTAVES) ** 2))
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    return matmul(power, jnp.asarray(nearby / nearby.sum(axis=0), power.dtype))
