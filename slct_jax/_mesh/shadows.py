"""How much of each quad a viewpoint sees, by a depth buffer over the directions from there."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._mesh.quads import dot, unit
from slct_jax._numerics.loops import mapped, unfused

_CELLS = 80  # A side of the buffer.
_CELL = 1.25  # In voxels. Quads lie up to about this far apart, and must leave no cell empty.


def visibility(
    viewpoints: Float[Array, "view 3"],
    centre: Float[Array, "3 quad"],
    normal: Float[Array, "3 quad"],
    live: Bool[Array, " quad"],
    casts: Bool[Array, " quad"],
) -> Float[Array, "view quad"]:
    """From 0 in a shadow to 1. All lengths are in voxels.

    A ray that is blocked must leave the solid again before it reaches a quad. So only quads that
    face away cast shadows, if `casts` lets them, and no surface shades itself.
    """
    middle = jnp.sum(centre * live, axis=1) / jnp.maximum(live.sum(), 1)

    def seen_from(point: Float[Array, " 3"]) -> Float[Array, " quad"]:
        ahead = unit(middle - point)
        # x and y, turned the shortest way with z, so that neither is favoured.
        halfway = unit(ahead.at[2].add(jnp.copysign(1, ahead[2])))
        axes = *(np.eye(2, 3, dtype=np.float32) - 2 * halfway[:2, None] * halfway), ahead

        def projected(places: Array) -> tuple[Array, Array]:
            x, y, z = (dot(places - point[:, None], axis) for axis in axes)
            return jnp.stack([x, y]) / jnp.maximum(z, 1), z

        slope, depth = projected(centre)
        nearest = jnp.maximum(jnp.min(depth, where=live, initial=np.inf), 1)
        cell = jnp.maximum(_CELL / nearest, 2 * jnp.max(jnp.abs(slope) * live) / (_CELLS - 3))

        def cells(slope: Array) -> tuple[Array, Array]:
            place = jnp.clip(slope / cell + (_CELLS - 1) / 2, 0, _CELLS - 2)
            first = jnp.floor(place)
            return (first[0] * _CELLS + first[1]).astype(np.int32).astype(np.uint32), place - first

        def casting(centre: Array) -> tuple[Array, Array]:
            # A cell is dark as a whole, which would widen each shadow by half of one.
            slope, own = projected(centre - normal * depth * cell / 2)
            away = live & casts & (dot(normal, centre - point[:, None]) > 0)
            return cells(slope + cell / 2)[0], jnp.where(away, own, np.inf)

        index, own = unfused(casting, centre, cell > 0)
        buffer = (
            jnp.full(_CELLS**2, np.inf, depth.dtype).at[index].min(own, mode="promise_in_bounds")
        )
        index, (u, v) = unfused(cells, slope, cell > 0)
        a, b, c, d = (
            jnp.clip(2 - (depth - buffer.at[index + k].get(mode="promise_in_bounds")) / _CELL, 0, 1)
            for k in (0, 1, _CELLS, _CELLS + 1)
        )
        return (1 - u) * (a + v * (b - a)) + u * (c + v * (d - c))

    return mapped(seen_from, viewpoints, len(live)) * live
