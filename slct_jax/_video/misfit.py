"""A frame's residual, and how it changes as the patches move or brighten."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._fit.transport import Arrivals, Facets, Jacobian, Optics, Sight, linearised
from slct_jax._lattice.patches import Lattice, Shape
from slct_jax._numerics.arrays import Real, circulant, matmul
from slct_jax._video.footage import Footage
from slct_jax._video.noise import Noise, measure_noise

# For each axis along which the patches may move, so many metres; and last their log brightness.
Rows: TypeAlias = Float[Array, "way patch"]
DARKEST = 1e-4  # This is added to each cover, so that its logarithm stays finite.


class Misfit(NamedTuple):
    """The linearised model of a frame.

    Attributes:
        echo: the mean counts of the patches.
        residual: the counts less their whole mean.
        noise: its inverse covariance.
        jacobian: of the light that arrives.
        response: as in `Footage`.
        gain: how many histograms each point sums.
    """

    echo: Arrivals
    residual: Arrivals
    noise: Noise
    jacobian: Jacobian
    response: Float[Array, "bin bin"]
    gain: Float[Array, "point 1"]

    def adjoint(self, histograms: Arrivals) -> Rows:
        """J^T."""
        return self.jacobian.adjoint(matmul(self.gain * histograms, self.response.T))

    def pull(self) -> Rows:
        """The downhill gradient of chi-squared / 2."""
        return self.adjoint(self.noise.weighted(self.residual))

    def curvature(self, change: Rows) -> Rows:
        """The product with J^T C^-1 J."""
        mean = self.gain * matmul(self.jacobian.forward(change), self.response)
        return self.adjoint(self.noise.weighted(mean))

    def quick_curvature(self) -> Callable[[Rows], Rows]:
        """About the same, by one filter in place of three.

        The weights are blurred and applied to the light as it arrives, before the response.
        """
        noise, spread = self.noise, self.response**2 / jnp.sum(self.response[0] ** 2)
        weight = self.gain * jnp.sqrt(matmul(noise.weight**2, spread.T))
        smooth, rough = (power / self._passed() for power in (noise.smooth, noise.rough))
        early = Noise(weight, noise.modes, smooth, rough, circulant(1 / rough))
        return lambda change: self.jacobian.adjoint(early.weighted(self.jacobian.forward(change)))

    def own_curvature(self) -> tuple[Float[Array, " patch"], Float[Array, " patch"]]:
        """About the diagonal of J^T C^-1 J, for a move and for the log brightness."""
        # The overlap of two blurred pulses that lie in one bin, and of two that lie a bin apart.
        same, apart = jnp.fft.irfft(self._passed() / self.noise.rough)[:2]
        light, moved = self.jacobian.energies((self.gain * self.noise.weight) ** 2)
        return 2 * (same - apart) * moved, (2 * same + apart) / 3 * light

    def _passed(self) -> Float[Array, " frequency"]:
        """The share of the power that the response leaves."""
        return jnp.abs(jnp.fft.rfft(self.response[0])) ** 2


def misfit_of(
    frame: Footage,
    lattice: Lattice,
    shape: Shape,
    motion: Float[Array, "3 patch"],
    wall_cosine: Real,
    axes: tuple[int, ...],
) -> Misfit:
    """For patches that have moved by so many metres, and may go on along these axes.

    They are matte or retroreflective, and cast no shadows.
    """
    scan, area = frame.scan, lattice.pixels.pitch.prod() / shape.facing
    patches = Facets(
        centre=lattice.centres(shape) + motion,
        normal=jnp.stack([shape.lean_x, shape.lean_y, -shape.facing]),
        brightness=(shape.cover + DARKEST) * jnp.exp(shape.log_albedo) * area * lattice.live,
    )
    seen = jnp.ones((len(scan.first), len(area)), area.dtype)
    sight = Sight(scan, seen, lattice.live.sum(dtype=np.int32))
    optics = Optics(frame.falloff, 0.0, 1.0, wall_cosine, 1.0, jnp.zeros((4, 6), area.dtype))
    none = Facets(*map(jnp.zeros_like, patches))
    ways = [none._replace(centre=none.centre.at[axis].set(1)) for axis in axes]
    jacobian, gain = linearised(sight, patches, optics, ways), scan.members[:, None]
    echo, room = (gain * matmul(v, frame.response) for v in (jacobian.arrivals(), scan.room))
    mean = echo + room + scan.background
    noise = measure_noise(scan, frame.modes, mean)
    return Misfit(echo, scan.counts - mean, noise, jacobian, frame.response, gain)
