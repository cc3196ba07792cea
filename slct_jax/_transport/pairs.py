"""The pairs operator: the exact ellipsoidal sum, for any laser and sensor points.

    tau[t, p] = sum_x u(x) leg(r_laser) leg(r_sensor) h_t((r_laser + r_sensor) / 2)

h_t is the response of sample t to an echo at that range. Echoes are gathered in cells much finer
than h_t, so that one scatter-add per voxel is as accurate as interpolation and half the work.
Distances are computed as they are needed, so memory does not grow with points x voxels. Where
many pairs share a few spots, as with a detector array, each spot's are computed once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._capture.geometry import SAME_POINT
from slct_jax._numerics.arrays import (
    Scalar,
    Transient,
    Volume,
    largest,
    matmul,
    on_device,
    round_up,
)
from slct_jax._numerics.device import on_accelerator
from slct_jax._numerics.linear_maps import apply_linear
from slct_jax._numerics.loops import mapped, summed, unfused
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._transport.base import BLUR_REACH, Falloff, Timing, Voxels

# Cells per period of the highest frequency: rounding to one costs under 1 % in the band.
_CELLS_PER_PERIOD = 32
_LEAST_HEIGHT = 1e-3  # Metres. A voxel behind a curved wall sends it almost no light.
_SHARING, _MOST_TABLE = 4, 2**24  # Pairs to a spot, from which its legs are kept; and their size.
_PARTS = 4  # A sparse volume seldom fills more than one in so many of its voxels.
_Values = Float[Array, " voxel"]
_Pair = list[Array]


@pytree
@dataclasses.dataclass(frozen=True)
class Pairs:
    """Transport from a list of voxels to a list of (laser, sensor) pairs. Lengths are in metres."""

    spots: tuple[
        Float[Array, "spot 3"], ...
    ]  # The laser's and the sensor's; one of them if confocal.
    which: tuple[Int[Array, " point"] | None, ...]  # Each pair's spot; None if each has its own.
    index: Int[Array, " voxel"]
    position: Float[Array, "3 voxel"]
    gain: Float[Array, " voxel"]
    response: Float[Array, "time cell"]
    first_cell: Scalar
    cell_size: Scalar
    shape: tuple[int, int, int] = static()
    falloff: tuple[float, float] = static()
    scatters: ClassVar[bool] = True  # For `_numerics/programs.py`.

    def forward(self, volume: Volume) -> Transient:
        """A u."""
        return apply_linear(Pairs._forward, Pairs._adjoint, self, volume)

    def adjoint(self, transient: Transient) -> Volume:
        """A^T tau."""
        return apply_linear(Pairs._adjoint, Pairs._forward, self, transient)

    def narrowed(self, merit: Volume, parts: int) -> "Pairs":
        """The operator on the one voxel in so many that has the most `merit`, from 0 up."""
        own = merit.ravel()[self.index] * (self.gain != 0)
        kept = jnp.sort(largest(own, len(own) // parts)[1])  # In the list's own random order.
        return dataclasses.replace(
            self, index=self.index[kept], position=self.position[:, kept], gain=self.gain[kept]
        )

    def _forward(self, volume: Volume) -> Transient:
        """A CPU lists the voxels that hold anything first, and skips the parts without one."""
        albedo = volume.ravel()[self.index] * self.gain
        if on_accelerator():
            return matmul(self.response, self._cells(albedo).T)
        count, size = jnp.count_nonzero(albedo), len(albedo) // _PARTS
        order = jnp.nonzero(albedo, size=len(albedo))[0].astype(np.int32).reshape(_PARTS, size)
        listed = jnp.arange(len(albedo), dtype=np.int32).reshape(order.shape) < count

        def add(total: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
            some = dataclasses.replace(self, position=self.position[:, part[0]])
            light = albedo[part[0]] * part[1]
            return jax.lax.cond(part[1][0], lambda: total + some._cells(light), lambda: total), None

        dark = jnp.zeros((len(self._pairs()[0]), self.response.shape[1]), albedo.dtype)
        return matmul(self.response, jax.lax.scan(add, dark, (order, listed))[0].T)

    def _cells(self, albedo: _Values) -> Float[Array, "point cell"]:
        def histogram(pair: _Pair) -> Float[Array, " cell"]:
            cell, weight = echoes(pair)
            return _deposit(self.response.shape[1], cell, weight * albedo)

        echoes = self._echoes()
        return jnp.asarray(mapped(jax.checkpoint(histogram), self._pairs(), len(albedo)))

    def _adjoint(self, transient: Transient) -> Volume:
        @jax.checkpoint
        def gathered(pair: _Pair, row: Float[Array, " cell"]) -> _Values:
            cell, weight = unfused(echoes, pair, self.cell_size > 0)
            return weight * _sample(cell, row)

        echoes, rows = self._echoes(), matmul(transient.T, self.response)
        none, each = jnp.zeros(len(self.index), transient.dtype), (self._pairs(), rows)
        total = summed(lambda one: gathered(*one), each, none)
        empty = jnp.zeros(math.prod(self.shape), transient.dtype)
        return empty.at[self.index].add(total * self.gain).reshape(self.shape)

    def _pairs(self) -> _Pair:
        """What to loop over: for each end, its points or their indices among the spots."""
        ends = zip(self.spots, self.which, strict=True)
        return [spots if which is None else which for spots, which in ends]

    def _echoes(self) -> Callable[[_Pair], tuple[_Values, _Values]]:
        """From one of the pairs to each voxel's cell and weight."""
        tables = [
            None if which is None else jax.vmap(self._leg)(spots)
            for spots, which in zip(self.spots, self.which, strict=True)
        ]

        def echoes(pair: _Pair) -> tuple[_Values, _Values]:
            legs = [
                self._leg(end) if table is None else (table[0][end], table[1][end])
                for end, table in zip(pair, tables, strict=True)
            ]
            (out, out_weight), (back, back_weight) = legs[0], legs[-1]
            cell = ((out + back) / 2 - self.first_cell) * (1 / self.cell_size)
            return jnp.clip(cell, 0, self.response.shape[1] - 1), out_weight * back_weight

        return echoes

    def _leg(self, point: Float[Array, " 3"]) -> tuple[_Values, _Values]:
        x, y, z = (self.position[axis] - point[axis] for axis in range(3))
        height = jnp.maximum(z, _LEAST_HEIGHT)
        distance = jnp.sqrt(x * x + y * y + height * height)
        power, cosines = (round(exponent / 2) for exponent in self.falloff)
        return distance, height**cosines / distance ** (power + cosines)


# Rounding to a cell has no derivative of its own, so these two give that of a smooth response.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _deposit(cells: int, cell: _Values, light: _Values) -> Float[Array, " cell"]:
    empty = jnp.zeros(cells, light.dtype)
    return empty.at[cell.astype(jnp.uint32)].add(light, mode="promise_in_bounds")


@jax.custom_jvp
def _sample(cell: _Values, row: Float[Array, " cell"]) -> _Values:
    return row.at[cell.astype(jnp.uint32)].get(mode="promise_in_bounds")


@_deposit.defjvp
def _deposit_jvp(cells: int, at: tuple[Array, Array], by: tuple[Array, Array]) -> Any:
    deposit = functools.partial(_deposit.fun, cells, at[0])
    return _deposit(cells, *at), deposit(by[1]) - _slope(deposit(at[1] * by[0]))


@_sample.defjvp
def _sample_jvp(at: tuple[Array, Array], by: tuple[Array, Array]) -> tuple[Array, Array]:
    return _sample(*at), _sample.fun(at[0], by[1]) + _sample(at[0], _slope(at[1])) * by[0]


def _slope(row: Float[Array, " cell"]) -> Float[Array, " cell"]:
    return (jnp.roll(row, -1) - jnp.roll(row, 1)) / 2


def build_pairs(
    laser: Float[np.ndarray, "point 3"],
    sensor: Float[np.ndarray, "point 3"],
    voxels: Voxels,
    timing: Timing,
    falloff: Falloff,
    gain: Float[np.ndarray, " z"],
    support: Bool[np.ndarray, "z x y"] | None = None,
) -> Pairs:
    """The operator for these pairs and the voxels in `support`; `gain` multiplies each depth."""
    margin = timing.step + BLUR_REACH * timing.jitter
    last = timing.ranges[-1] + margin
    split = math.ceil(_CELLS_PER_PERIOD * timing.cutoff * timing.step) if timing.jitter else 1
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
    used = np.random.default_rng(0).permutation(used)  # Neighbours would wait for one cell in turn.
    index = np.pad(used, (0, round_up(len(used), 2048) - len(used)))
    k, i, j = np.unravel_index(index, voxels.shape)
    ends = [laser] if np.abs(laser - sensor).max() < SAME_POINT else [laser, sensor]
    shared = [_shared(points, len(index)) for points in ends]
    return Pairs(
        spots=tuple(on_device(spots) for spots, _ in shared),
        which=tuple(jax.device_put(which) for _, which in shared),
        index=jax.device_put(index.astype(np.int32)),
        position=on_device([voxels.x[i], voxels.y[j], voxels.z[k]]),
        gain=on_device(gain[k] * (np.arange(len(index)) < len(used))),
        response=on_device(response),
        first_cell=on_device(first),
        cell_size=on_device(size),
        shape=voxels.shape,
        falloff=falloff,
    )


def _shared(
    points: Float[np.ndarray, "point 3"], voxels: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The distinct spots and each point's index among them, if they are few; else the points."""
    spots, which = np.unique(points, axis=0, return_inverse=True)
    few = len(spots) * _SHARING <= len(points) and len(spots) * voxels <= _MOST_TABLE
    return (spots, which.ravel().astype(np.int32)) if few else (points, None)
