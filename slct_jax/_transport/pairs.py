"""The pairs operator: the exact ellipsoidal sum, for any laser and sensor points.

    tau[t, p] = sum_x u(x) leg(r_laser) leg(r_sensor) h_t((r_laser + r_sensor) / 2)

h_t is the response of sample t to an echo at that range. Echoes are gathered in cells much finer
than h_t, so that one scatter-add per voxel is as accurate as interpolation and half the work.
Distances are computed as they are needed, so memory does not grow with points x voxels.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._transport.base import (
    Falloff,
    Scalar,
    Timing,
    Transient,
    Volume,
    Voxels,
    matmul,
    on_device,
    round_up,
)

# Cells per period of the highest frequency: rounding to one costs under 1 % in the band.
_CELLS_PER_PERIOD = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pairs:
    """Transport from a list of voxels to a list of (laser, sensor) pairs. Lengths are in metres."""

    ends: Float[Array, "point 2 3"]
    index: Int[Array, " voxel"]
    position: Float[Array, "3 voxel"]
    gain: Float[Array, " voxel"]
    response: Float[Array, "time cell"]
    first_cell: Scalar
    cell_size: Scalar
    shape: tuple[int, int, int] = dataclasses.field(metadata={"static": True})
    falloff: Falloff = dataclasses.field(metadata={"static": True})
    confocal: bool = dataclasses.field(metadata={"static": True})

    def forward(self, volume: Volume) -> Transient:
        """A u."""
        albedo = volume.ravel()[self.index] * self.gain

        def histogram(ends: Float[Array, "2 3"]) -> Float[Array, " cell"]:
            cell, weight = self._echoes(ends)
            empty = jnp.zeros(self.response.shape[1], volume.dtype)
            return empty.at[cell].add(weight * albedo, mode="promise_in_bounds")

        return matmul(self.response, jax.lax.map(jax.checkpoint(histogram), self.ends).T)

    def adjoint(self, transient: Transient) -> Volume:
        """A^T tau."""

        @jax.checkpoint
        def gathered(
            ends: Float[Array, "2 3"], row: Float[Array, " cell"]
        ) -> Float[Array, " voxel"]:
            cell, weight = self._echoes(ends)
            return weight * row.at[cell].get(mode="promise_in_bounds")

        total, _ = jax.lax.scan(
            lambda total, pair: (total + gathered(*pair), None),
            jnp.zeros(len(self.index), transient.dtype),
            (self.ends, matmul(transient.T, self.response)),
        )
        empty = jnp.zeros(math.prod(self.shape), transient.dtype)
        return empty.at[self.index].add(total * self.gain).reshape(self.shape)

    def _echoes(
        self, ends: Float[Array, "2 3"]
    ) -> tuple[Int[Array, " voxel"], Float[Array, " voxel"]]:
        """Each voxel's cell and weight for one pair."""
        out, out_weight = self._leg(ends[0])
        back, back_weight = (out, out_weight) if self.confocal else self._leg(ends[1])
        cell = ((out + back) / 2 - self.first_cell) / self.cell_size
        return jnp.clip(cell, 0, self.response.shape[1] - 1).astype(
            jnp.uint32
        ), out_weight * back_weight

    def _leg(
        self, point: Float[Array, " 3"]
    ) -> tuple[Float[Array, " voxel"], Float[Array, " voxel"]]:
        x, y, z = (self.position[axis] - point[axis] for axis in range(3))
        height = jnp.maximum(z, 1e-3)
        distance = jnp.sqrt(x * x + y * y + height * height)
        power, cosines = (round(exponent / 2) for exponent in self.falloff)
        return distance, height**cosines / distance ** (power + cosines)


def build_pairs(
    laser: Float[np.ndarray, "point 3"],
    sensor: Float[np.ndarray, "point 3"],
    voxels: Voxels,
    timing: Timing,
    falloff: Falloff,
    gain: Float[np.ndarray, " z"],
    support: Bool[np.ndarray, "z x y"] | None = None,
) -> Pairs:
    """The operator for these pairs.

    `gain` multiplies each depth of the volume first. Voxels outside `support` cost nothing and
    return no light.
    """
    margin = timing.step + 4 * timing.jitter
    last = timing.ranges[-1] + margin
    split = math.ceil(_CELLS_PER_PERIOD * timing.cutoff * timing.step)
    size = timing.step / split
    first = timing.ranges[0] - timing.step / 2 - math.ceil(margin / size) * size
    cells = round_up((last - first) / size, 256)
    # Cell edges meet bin edges, so one bin's response is every other's, shifted.
    offset = np.arange(cells) - split * np.arange(len(timing.ranges))[:, None]
    centres = first + (np.arange(offset.min(), cells) + 0.5) * size - timing.ranges[0]
    scale = math.sqrt(2) * max(timing.jitter, 1e-3 * size)
    erf = np.vectorize(math.erf)
    profile = (
        erf((centres + timing.step / 2) / scale) - erf((centres - timing.step / 2) / scale)
    ) / 2
    response = timing.filter @ profile[offset - offset.min()]
    response[:, [0, -1]] = 0  # These two cells collect every echo outside the record.

    used = np.flatnonzero(np.ones(voxels.shape) if support is None else support)
    index = np.pad(used, (0, round_up(len(used), 2048) - len(used)))
    k, i, j = np.unravel_index(index, voxels.shape)
    return Pairs(
        ends=on_device(np.stack([laser, sensor], axis=1)),
        index=jax.device_put(index.astype(np.int32)),
        position=on_device([voxels.x[i], voxels.y[j], voxels.z[k]]),
        gain=on_device(gain[k] * (np.arange(len(index)) < len(used))),
        response=on_device(response),
        first_cell=on_device(first),
        cell_size=on_device(size),
        shape=voxels.shape,
        falloff=falloff,
        confocal=bool(np.abs(laser - sensor).max() < size),
    )
