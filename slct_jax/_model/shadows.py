"""Which patches a wall point sees, by a depth buffer over the directions from that point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._model.rig import Rig
from slct_jax._model.surface import Patches
from slct_jax._numerics.loops import mapped, unfused
from slct_jax._numerics.pytrees import pytree

OPAQUE = 0.5  # A patch that covers more of its pixel than this is surface, and casts a shadow.
SIDE = 96  # The buffer's cells a side. More would not stay in the processor's cache.
GAP = 3.0  # The patches of one steep surface lie up to this many cell widths behind each other.


@pytree
class Screen(NamedTuple):
    """What casts shadows: patches, of which some are opaque. Lengths are in metres.

    Attributes:
        position: of each patch.
        opaque: which of them are.
        middle: of those. The buffer lies at its depth.
        cell: the width of one of the buffer's.
    """

    position: Float[Array, "3 patch"]
    opaque: Bool[Array, " patch"]
    middle: Float[Array, " 3"]
    cell: Float[Array, ""]

    @staticmethod
    def of(patches: Patches, cover: Float[Array, " patch"]) -> "Screen":
        """Those that have this cover. It has no derivative."""
        position, pitch = jax.lax.stop_gradient((jnp.stack(patches[:3]), patches.pitch.max()))
        opaque = cover > OPAQUE
        middle = jnp.sum(position * opaque, axis=1) / jnp.maximum(opaque.sum(), 1)
        radius = jnp.max(jnp.abs(position[:2] - middle[:2, None]) * opaque)
        # The nearest patches' shadows are the largest, and must still leave no gap between them.
        magnified = middle[2] / jnp.min(position[2], where=opaque, initial=jnp.inf)
        cell = jnp.maximum(pitch * jnp.maximum(magnified, 1), 3 * radius / SIDE)
        return Screen(position, opaque, middle, cell)

    def seen_from(
        self, point: Float[Array, " 3"], places: Float[Array, "3 *place"] | None = None
    ) -> Bool[Array, "*place"]:
        """Whether a wall point sees these places, or else each of the patches."""
        position, opaque, middle, cell = self

        def projected(places: Array) -> tuple[Array, Array]:
            """The cell in which each ray crosses the scene's middle depth, and its own z."""
            height = jnp.maximum(places[2] - point[2], 1e-3)
            i, j = (
                (places[k] - point[k]) * (middle[2] - point[2]) / height + (point - middle)[k]
                for k in (0, 1)
            )
            i, j = (jnp.clip(v / cell + SIDE / 2, 0, SIDE - 1).astype(np.int32) for v in (i, j))
            return (i * SIDE + j).astype(np.uint32), height

        index, height = projected(position)
        cells = jnp.full(SIDE**2, jnp.inf, height.dtype).at[index]
        nearest = cells.min(jnp.where(opaque, height, jnp.inf), mode="promise_in_bounds")
        index, height = (index, height) if places is None else unfused(projected, places, cell > 0)
        return height < nearest.at[index].get(mode="promise_in_bounds") + GAP * cell

    def visibility(self, rig: Rig) -> Bool[Array, "point patch"]:
        """Whether both legs to each patch are free."""
        values = max(len(self.opaque), SIDE**2)
        seen = mapped(self.seen_from, jax.lax.stop_gradient(rig.sensor), values)
        if rig.laser is rig.sensor:
            return seen
        return seen & mapped(self.seen_from, jax.lax.stop_gradient(rig.laser), values)
