"""From the fitted patches to a `Surface`, and to the maps of its front."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._lattice import constants
from slct_jax._lattice.patches import LAYERS, NEW_COVER, Lattice, Shape
from slct_jax._model.shadows import OPAQUE
from slct_jax._model.surface import Surface
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.proximal import safe_divide

_INSIDE_REACH = 4  # A surface lies within this many links of a patch that has three solid links.


def without_new_rim(shape: Shape) -> Shape:
    """With no light from the rim that was grown, but not yet fitted."""
    return shape._replace(cover=jnp.where(shape.cover == NEW_COVER, 0, shape.cover))


def in_counts(shape: Shape, photon: Real) -> Shape:
    """With the albedo in the capture's own units."""
    return shape._replace(log_albedo=shape.log_albedo + jnp.log(photon))


def solid_patches(lattice: Lattice, cover: Float[Array, " patch"]) -> Bool[Array, " patch"]:
    """The patches that fill their pixel and belong to a surface, rather than to a speck."""
    solid = cover > constants.SOLID
    inside = solid & ((lattice.around(solid) & lattice.linked).sum(axis=0) >= 3)

    def grown(_: int, kept: Bool[Array, " patch"]) -> Bool[Array, " patch"]:
        return solid & (kept | lattice.around(kept).any(axis=0))

    solid = jax.lax.fori_loop(0, _INSIDE_REACH, grown, inside)
    # An empty pixel with surface on three sides is a crease, not a hole.
    filled = jnp.append(lattice.as_table(solid).any(axis=0), False)
    crease = ~filled[:-1] & (filled[lattice.pixels.neighbours()].sum(axis=0) >= 3)
    return solid | (lattice.live & crease[lattice.pixel] & (lattice.layer == 0))


def read_surface(lattice: Lattice, shape: Shape, falloff: Real) -> Surface:
    """Two layers, of which the first holds the nearest solid patch.

    A patch's cover is over a half exactly if it is solid. Its albedo makes up for that, so that
    the surface still renders as it was fitted.
    """
    brightness = shape.cover * jnp.exp(shape.log_albedo)
    solid, cover = solid_patches(lattice, shape.cover), shape.cover
    cover = jnp.where(solid, jnp.maximum(cover, OPAQUE + 1e-3), jnp.minimum(cover, OPAQUE))
    tables = lattice.as_table((shape._replace(cover=cover), safe_divide(brightness, cover)))
    rank = jnp.where(lattice.as_table(solid), tables[0].depth, jnp.inf)
    size = (LAYERS, len(lattice.pixels.x), len(lattice.pixels.y))
    table, albedo = jax.tree.map(
        lambda a: jnp.where(rank[1] < rank[0], a[::-1], a).reshape(size), tables
    )
    return Surface(
        x=lattice.pixels.x,
        y=lattice.pixels.y,
        depth=jnp.where(table.cover > 0, table.depth, jnp.nan),
        albedo=albedo,
        normal=jnp.stack([table.lean_x, table.lean_y, -table.facing], axis=-1),
        cover=table.cover,
        falloff=falloff,
    )


def front_maps(surface: Surface, albedo: Float[Array, "x y"]) -> FrontMaps:
    """The first layer where it is solid, with this albedo."""
    there = jnp.asarray(surface.cover)[0] > OPAQUE
    normal = jnp.where(
        there[..., None], jnp.asarray(surface.normal)[0], np.array([0, 0, -1], np.float32)
    )
    return FrontMaps(albedo * there, jnp.where(there, surface.depth[0], jnp.nan), normal)
