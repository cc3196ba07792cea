"""From the fitted patches to a `Surface`, and to the maps of its front."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants
from slct_jax._fit.lattice import LAYERS, NEW_COVER, Lattice, Shape, slip
from slct_jax._model.shadows import OPAQUE
from slct_jax._model.surface import Surface
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.proximal import safe_divide

_INSIDE_REACH = 4  # A surface lies within this many links of a patch that has three solid links.
_ALBEDO_SWEEPS = 100  # These carry the albedo about ten pixels.


def in_counts(shape: Shape, photon: Real) -> Shape:
    """The albedo in the capture's own units, and no light from the rim that was not yet fitted."""
    cover = jnp.where(shape.cover == NEW_COVER, 0, shape.cover)
    return shape._replace(cover=cover, log_albedo=shape.log_albedo + jnp.log(photon))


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


def read_albedo(
    lattice: Lattice, shape: Shape, solid: Bool[Array, " patch"]
) -> Float[Array, " patch"]:
    """The brightness inside a surface, denoised by total variation and carried to its edge.

    The fit's own albedo is too stiff to follow stripes. This one minimises
    sum w (a - log brightness)^2 / 2 + ALBEDO_TV |a - a_link| by reweighted Jacobi sweeps.
    """
    joined = lattice.around(solid) & lattice.linked
    weight = (
        joined.all(axis=0) * lattice.around(joined.all(axis=0)).mean(axis=0) ** 2 * shape.facing**2
    )
    wanted = shape.log_albedo + jnp.log(jnp.maximum(shape.cover, constants.PARENT_COVER))

    def sweep(_: int, albedo: Float[Array, " patch"]) -> Float[Array, " patch"]:
        step = lattice.around(albedo) - albedo
        pull = joined * constants.ALBEDO_TV / jnp.hypot(step, constants.SHAPE_KNEE)
        change = weight * (wanted - albedo) + jnp.sum(pull * step, axis=0)
        return albedo + change / (weight + pull.sum(axis=0) + 1)

    return jnp.exp(jax.lax.fori_loop(0, _ALBEDO_SWEEPS, sweep, shape.log_albedo))


def depth_deviation(
    lattice: Lattice, shape: Shape, solid: Bool[Array, " patch"], variance: Float[Array, " patch"]
) -> Float[Array, " patch"]:
    """The standard deviation of each patch's depth in metres, given its variance by the photons.

    Three errors of the model are added to that. A patch may lie off its neighbours' planes. One
    near an edge may belong to either side of it. A steep one returns little light of its own.
    """
    pitch, linked = lattice.pixels.pitch, lattice.linked
    slips = jnp.sum(slip(shape, lattice.around(shape), pitch) ** 2 * linked, axis=0)
    edge = lattice.around(1 - (lattice.around(solid) & linked).mean(axis=0)).mean(axis=0)
    along_normal = slips / jnp.maximum(linked.sum(axis=0), 1) + (constants.EDGE_ERROR * edge) ** 2
    steep = constants.STEEP_ERROR * (shape.facing**-2 - 1)
    model = pitch.max() ** 2 * (along_normal / shape.facing**2 + steep**2)
    return jnp.sqrt(constants.PHOTON_ERROR**2 * variance + model)


def read_surface(
    lattice: Lattice, shape: Shape, albedo: Array, solid: Array, falloff: Real, other: Any = None
) -> tuple[Surface, Any]:
    """Two layers, of which the first holds the nearest solid patch. `other` is sorted alike.

    A patch's cover is over a half exactly if it is solid. Its albedo makes up for that, so that
    the surface still renders as it was fitted.
    """
    brightness = shape.cover * jnp.exp(shape.log_albedo)
    cover = brightness / albedo
    cover = jnp.where(solid, jnp.maximum(cover, OPAQUE + 1e-3), jnp.minimum(cover, OPAQUE))
    tables = lattice.as_table((shape._replace(cover=cover), safe_divide(brightness, cover), other))
    rank = jnp.where(lattice.as_table(solid), tables[0].depth, jnp.inf)
    size = (LAYERS, len(lattice.pixels.x), len(lattice.pixels.y))
    table, albedo, other = jax.tree.map(
        lambda a: jnp.where(rank[1] < rank[0], a[::-1], a).reshape(size), tables
    )
    surface = Surface(
        x=lattice.pixels.x,
        y=lattice.pixels.y,
        depth=jnp.where(table.cover > 0, table.depth, jnp.nan),
        albedo=albedo,
        normal=jnp.stack([table.lean_x, table.lean_y, -table.facing], axis=-1),
        cover=table.cover,
        falloff=falloff,
    )
    return surface, other


def front_maps(surface: Surface, albedo: Float[Array, "x y"]) -> FrontMaps:
    """The first layer where it is solid, with this albedo."""
    there = jnp.asarray(surface.cover)[0] > OPAQUE
    normal = jnp.where(
        there[..., None], jnp.asarray(surface.normal)[0], np.array([0, 0, -1], np.float32)
    )
    return FrontMaps(albedo * there, jnp.where(there, surface.depth[0], jnp.nan), normal)
