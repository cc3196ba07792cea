"""What every transport operator shares: the protocol, the voxels, the optics and the norm."""

from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

Volume: TypeAlias = Float[Array, "z x y"]
Transient: TypeAlias = Float[Array, "time point"]
Scalar: TypeAlias = Float[Array, ""]

# GPUs and TPUs multiply in less than float32 by default, which scrambles the chirps' phases.
PRECISION = jax.lax.Precision.HIGHEST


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


def matmul(
    left: Float[Array, "... i k"], right: Float[Array, "... k j"]
) -> Float[Array, "... i j"]:
    """A matrix product in full float32 on every device."""
    return jnp.matmul(left, right, precision=PRECISION)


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


def on_device(values: ArrayLike) -> Array:
    """Host values as a float32 device array, with nothing compiled for the conversion."""
    return jax.device_put(np.array(values, dtype=np.float32, order="C"))


def round_up(count: float, multiple: int) -> int:
    """The next multiple. Rounded shapes let similar captures share a compiled program."""
    return max(int(np.ceil(count / multiple)), 1) * multiple
