"""What is fitted of a mesh.

A solid's outline is where its mesh turns away. A plate's could then move only by dragging a rim
along, which no photon shows. So a plate's mesh is wider than the plate, and a cover says how much
of each quad is there. The outline then moves, and holes open, as freely as an albedo changes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._mesh.quads import Mesh, areas, size
from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.pytrees import pytree

BARE = 1e-4  # A quad with no cover keeps this share of its light, so that it has a derivative.


@pytree
class Skin(NamedTuple):
    """The unknowns of a surface.

    Attributes:
        offset: how far each vertex slides outwards, in voxels.
        log_albedo: of each quad.
        cover: of each, from 0 to 1. A solid's is 1.
    """

    offset: Float[Array, " vertex"]
    log_albedo: Float[Array, " quad"]
    cover: Float[Array, " quad"]

    @property
    def log_light(self) -> Float[Array, " quad"]:
        """Of the albedo times the cover."""
        return self.log_albedo + jnp.log(self.cover + BARE)


def fullness(mesh: Mesh, skin: Skin) -> Scalar:
    """The mean cover of what is covered: 1 within a crisp outline, and less for a grey haze."""
    covered = size(areas(mesh.at_corners(mesh.rest))) * mesh.live * skin.cover
    return (jnp.sum(covered * skin.cover) + 1) / (covered.sum() + 1)
