"""How far predicted photons lie from the counted ones, allowing for light that no surface explains.

Poisson's negative log likelihood has the gradient (mu - y) / mu, which is that of a squared
residual over a variance mu that is held fixed. Two things that the model lacks are taken as more
noise, whose size is measured from the residual: an uneven laser, which gives each point a gain of
its own, and stray light, which has a spectrum along time. On a capture without them, both vanish.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Real, Scalar, matmul
from slct_jax._numerics.pytrees import pytree
from slct_jax._refine import tuning
from slct_jax._refine.render import Histograms, Scan


@pytree
class Noise(NamedTuple):
    """What the residual holds beyond the surface.

    Attributes:
        spectrum: its power at each frequency along time, where photon noise gives 1.
        gain_variance: of the points' gains.
        crowding: how many points see the same stray light, which then does not average out.
    """

    spectrum: Float[Array, " frequency"]
    gain_variance: Scalar
    crowding: Real = 1.0

    @property
    def variance(self) -> Float[Array, " frequency"]:
        """What each frequency is weighted against: photon noise, and the excess over it."""
        return 1 + self.crowding * jnp.maximum(self.spectrum - 1, 0)

    @property
    def stray(self) -> Scalar:
        """The mean power of the slowest waves, and at least 1."""
        return jnp.maximum(self.spectrum[: tuning.SLOW_WAVES].mean(), 1)


def inverse_deviation(scan: Scan, echo: Histograms) -> Histograms:
    """1 / sqrt(mu + (MODEL_ERROR mu)^2). Where the counts lie far above mu, they raise it."""
    mean = jnp.maximum(jnp.maximum(echo + scan.ambient, scan.smoothed / 2), tuning.LEAST_VARIANCE)
    weight = scan.measured * jax.lax.rsqrt(mean + (tuning.MODEL_ERROR * mean) ** 2)
    return jax.lax.stop_gradient(weight)


def misfit(
    scan: Scan, echo: Histograms, weight: Histograms, noise: Noise
) -> tuple[Scalar, tuple[Noise, Histograms]]:
    """Half of chi-squared for the mean point; the noise that these points show; and the residual.

    With e and y the weighted spectra of the echo and of the counts, each point gives
    sum |g e - y|^2 / variance. Its gain g is the best under a prior of `gain_variance` about 1.
    """
    bins, counted = echo.shape[1], weight * (scan.counts - scan.ambient)
    predicted, wanted = jnp.fft.rfft(jnp.stack([weight * echo, counted]))
    fixed, scale = jax.lax.stop_gradient(predicted), 2 / bins / noise.variance
    information = matmul((fixed * fixed.conj()).real, scale) + 1e-6
    pull = matmul((fixed.conj() * (wanted - fixed)).real, scale)
    pull -= information * pull.sum() / information.sum()  # The mean gain is the albedo's to fit.
    gain = 1 + pull / (information + 1 / noise.gain_variance)
    error = gain[:, None] * predicted - wanted
    power = (error.real**2 + error.imag**2).mean(axis=0) / bins
    scatter = jnp.sum(pull**2 / information - (information > 1e-3)) / information.sum()
    seen = Noise(
        matmul(power, _octaves(len(power))) / jnp.maximum(jnp.mean(scan.measured**2), 1e-6),
        jnp.clip(scatter * tuning.GAIN_SHARE, 1e-6, 1),
        noise.crowding,
    )
    residual = counted - gain[:, None] * weight * echo
    return jnp.sum(power / noise.variance), jax.lax.stop_gradient((seen, residual))


def _octaves(count: int) -> Float[Array, "frequency frequency"]:
    """A mean over nearby frequencies, which widens with the frequency."""
    index = np.log2(np.arange(count) + 2.0)
    nearby = np.exp(-(((index[:, None] - index) / tuning.SPECTRUM_OCTAVES) ** 2))
    return jnp.asarray(nearby / nearby.sum(axis=0), jnp.float32)
