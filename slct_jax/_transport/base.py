"""What every transport operator shares: the protocol, the voxels, the optics and the norm."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from slct_jax._numerics.arrays import Scalar, Transient, Volume

BLUR_REACH = 4  # Deviations, beyond which a Gaussian blur leaves no light.
_CUTOFF = 2.6  # Deviations of its spectrum, beyond which 0.2 % of its energy is left.


class Transport(Protocol):
    """A linear map A from albedo to histograms. Every operator is a pytree."""

    def forward(self, volume: Volume) -> Transient:
        """A u."""

    def adjoint(self, transient: Transient) -> Volume:
        """A^T tau."""


class Voxels(NamedTuple):
    """Evenly spaced voxel centres in metres."""

    x: Float[np.ndarray, " x"]
    y: Float[np.ndarray, " y"]
    z: Float[np.ndarray, " z"]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of a `Volume`."""
        return len(self.z), len(self.x), len(self.y)


class Falloff(NamedTuple):
    """A voxel at depth z and range r returns (z / r)^cosines / r^power of its albedo.

    Non-confocal paths take half of each exponent on either leg.
    """

    power: float
    cosines: float = 0.0


class Timing(NamedTuple):
    """How echoes become samples: a Gaussian blur, binning, then a linear filter.

    Attributes:
        ranges: the centre of each bin in metres of range (half the path).
        jitter: the blur's standard deviation in metres of range.
        filter: from bins to samples.
        cutoff: the highest frequency that the samples carry, in cycles per metre of range.
    """

    ranges: Float[np.ndarray, " bin"]
    jitter: float
    filter: Float[np.ndarray, "time bin"]
    cutoff: float

    @property
    def step(self) -> float:
        """Metres of range per bin."""
        return float(self.ranges[1] - self.ranges[0])

    def transfer(self, omega: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """What the bins and the blur leave of a wave of `omega` radians per metre of range."""
        return np.sinc(omega * self.step / (2 * np.pi)) * np.exp(-((omega * self.jitter) ** 2) / 2)


def band_limit(blur: float, step: float) -> float:
    """The highest frequency (1 / m) that a Gaussian blur and bins of this `step` (m) leave."""
    return 1 / max(2 * np.pi * blur / _CUTOFF, 2 * step)


def squared_norm(
    operator: Transport, weight: Transient | float, start: Volume, iterations: int
) -> Scalar:
    """|W A|^2, from below, by power iteration from `start`; W is the diagonal `weight`."""

    def step(_: int, state: tuple[Volume, Scalar]) -> tuple[Volume, Scalar]:
        image = operator.adjoint(weight**2 * operator.forward(state[0]))
        size = jnp.linalg.norm(image)
        return image / jnp.maximum(size, 1e-30), size

    unit = start / jnp.linalg.norm(start)
    return jax.lax.fori_loop(0, iterations, step, (unit, jnp.zeros((), unit.dtype)))[1]
