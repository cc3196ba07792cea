"""Which patches a wall point sees, by a depth buffer over the directions from that point."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._model.rig import Rig
from slct_jax._model.surface import Patches

OPAQUE = 0.5  # A patch that covers more of its pixel than this is surface, and casts a shadow.
SIDE = 96  # The buffer's cells a side. More would not stay in the processor's cache.
GAP = 3.0  # The patches of one steep surface lie up to this many cell widths behind each other.


def visibility(
    patches: Patches, cover: Float[Array, " patch"], rig: Rig
) -> Bool[Array, "point patch"]:
    """Whether both legs are free. It has no derivative."""
    position, pitch = jax.lax.stop_gradient((jnp.stack(patches[:3]), patches.pitch.max()))
    opaque = cover > OPAQUE
    middle = jnp.sum(position * opaque, axis=1) / jnp.maximum(opaque.sum(), 1)
    radius = jnp.max(jnp.abs(position[:2] - middle[:2, None]) * opaque)
    # The nearest patches' shadows are the largest, and must still leave no gap between them.
    magnified = middle[2] / jnp.min(position[2], where=opaque, initial=jnp.inf)
    cell = jnp.maximum(pitch * jnp.maximum(magnified, 1), 3 * radius / SIDE)

    def seen_from(point: Float[Array, " 3"]) -> Bool[Array, " patch"]:
        height = jnp.maximum(position[2] - point[2], 1e-3)
        # Where each ray crosses the plane through the scene's middle.
        crossing = (position[:2] - point[:2, None]) * (middle[2] - point[2]) / height
        i, j = jnp.clip((crossing + (point - middle)[:2, None]) / cell + SIDE / 2, 0, SIDE - 1)
        index = (i.astype(np.int32) * SIDE + j.astype(np.int32)).astype(np.uint32)
        cells = jnp.full(SIDE**2, jnp.inf, height.dtype).at[index]
        nearest = cells.min(jnp.where(opaque, height, jnp.inf), mode="promise_in_bounds")
        return height < nearest.at[index].get(mode="promise_in_bounds") + GAP * cell

    seen = jax.lax.map(seen_from, jax.lax.stop_gradient(rig.sensor))
    if rig.laser is rig.sensor:
        return seen
    return seen & jax.lax.map(seen_from, jax.lax.stop_gradient(rig.laser))
