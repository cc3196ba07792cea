"""Between maps over the wall and solids: the solid behind a depth map, and a mesh's front view."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._mesh.quads import Corners
from slct_jax._mesh.voxels import Distance, Frame, closed
from slct_jax._numerics.loops import for_all

_TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])
_NONE = np.int32(2**31 - 1)
_ROUNDING = 1e-4  # A pixel on the edge between two triangles must not miss both.


class Hits(NamedTuple):
    """Where rays along z meet a mesh: whether at all, in which quad, and its corners' weights."""

    found: Bool[Array, "layer x y"]
    quad: Int[Array, "layer x y"]
    weights: Float[Array, "4 layer x y"]

    def interpolated(self, values: Float[Array, "*row 4 quad"]) -> Float[Array, "*row layer x y"]:
        """Values at the corners, there."""
        return jnp.sum(values[..., self.quad] * self.weights, axis=-4)


def solid_behind(
    frame: Frame,
    x: Float[Array, " x"],
    y: Float[Array, " y"],
    depth: Float[Array, "x y"],
    thickness: Float[Array, "x y"],
) -> Distance:
    """The solid that reaches so many voxels back from a depth map, which may hold NaN."""
    across, up, z = frame.axes()
    maps, total = jnp.stack([depth, thickness]), jnp.float32(0)
    padded = jnp.pad(maps, [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    i, j = (
        jnp.clip((own - axis[0]) / (axis[1] - axis[0]) + 1, 0, len(axis) + 0.999)
        for own, axis in ((across[:, None], x), (up, y))
    )
    for row in (jnp.floor(i), jnp.floor(i) + 1):
        for column in (jnp.floor(j), jnp.floor(j) + 1):
            front, thick = padded[:, row.astype(np.int32), column.astype(np.int32)]
            before = (front[..., None] - z) / frame.spacing[2]
            own = jnp.nan_to_num(jnp.maximum(before, -before - thick[..., None]), nan=1).clip(-1, 1)
            total += own * ((1 - jnp.abs(i - row)) * (1 - jnp.abs(j - column)))[..., None]
    return closed(total)


def first_hits(corners: Corners, x: Float[Array, " x"], y: Float[Array, " y"], layers: int) -> Hits:
    """The nearest so many quads that face the wall behind each pixel's centre."""
    u, v, z = (values[_TRIANGLES.T].reshape(3, -1) for values in corners)
    u, v = ((own - axis[0]) / (axis[1] - axis[0]) for own, axis in ((u, x), (v, y)))
    twice = (u[1] - u[0]) * (v[2] - v[0]) - (u[2] - u[0]) * (v[1] - v[0])
    facing, number = twice < 0, np.arange(len(twice), dtype=np.int32)
    first = [jnp.ceil(own.min(axis=0) - _ROUNDING).clip(0).astype(np.int32) for own in (u, v)]
    across, up = (
        jnp.max(jnp.minimum(own.max(axis=0) + 1, len(axis)) - low, where=facing, initial=1)
        for own, low, axis in zip((u, v), first, (x, y), strict=True)
    )
    across, up = (for_all(count.astype(np.int32)) for count in (across + _ROUNDING, up + _ROUNDING))
    # A triangle's depth and its number share one key, so that one minimum finds both.
    bits, span = (len(twice) - 1).bit_length(), jnp.ptp(z) + 1e-9
    level = ((z.mean(axis=0) - z.min()) / span * (2 ** (30 - bits) - 1)).astype(np.int32)
    keys, apart = level << bits | number, jnp.max(jnp.ptp(z, axis=0) * facing) / span * 2**30

    def shares(i: Array, j: Array, own: Array | np.ndarray) -> Float[Array, "3 *place"]:
        a, b = u[:, own] - i, v[:, own] - j
        parts = jnp.stack([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])
        return parts / jnp.minimum(twice[own], -1e-20)

    def next_layer(before: Int[Array, "x y"], _: None) -> tuple[Array, Array]:
        def drawn(k: Array, nearest: Int[Array, "x y"]) -> Int[Array, "x y"]:
            i, j = first[0] + k // up, first[1] + k % up
            hit = facing & (shares(i, j, number).min(axis=0) > -_ROUNDING)
            hit &= keys - apart > before[i, j]
            return nearest.at[i, j].min(jnp.where(hit, keys, _NONE), mode="drop")

        found = jax.lax.fori_loop(0 * up, across * up, drawn, jnp.full_like(before, _NONE))
        return found, found

    found = jax.lax.scan(next_layer, jnp.full((len(x), len(y)), -_NONE), length=layers)[1]
    triangle = jnp.minimum(found & (2**bits - 1), len(twice) - 1)
    i, j = jnp.indices(found.shape[1:])
    a, b, c = jnp.where(found < _NONE, shares(i, j, triangle), 0)
    second, quad = jnp.divmod(triangle, corners.shape[-1])
    weights = jnp.where(second, jnp.stack([a, 0 * a, b, c]), jnp.stack([a, b, c, 0 * a]))
    return Hits(found < _NONE, quad, weights)
