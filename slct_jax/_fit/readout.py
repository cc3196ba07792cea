"""From the fitted patches to a `Surface`, and to the maps of its front."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants
from slct_jax._fit.lattice import LAYERS, NEW_COVER, Lattice, Pixels, Shape
from slct_jax._fit.zoom import regridded
from slct_jax._model.shadows import OPAQUE
from slct_jax._model.surface import Reflectance, Surface
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.proximal import safe_divide

_INSIDE_REACH = 4  # A surface lies within this many links of a patch that has three solid links.
_APART, _LEAST_STOPPED = 4, 4  # Three surfaces lie so many pixels apart, along so many pixels.
_ALBEDO_SWEEPS = 100  # These carry the albedo about ten pixels.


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


def is_crowded(lattice: Lattice, shape: Shape, solid: Bool[Array, " patch"]) -> Bool[Array, ""]:
    """Whether the list of patches is full, or a surface ends where two others take both layers."""
    table = lattice.as_table((shape.depth, solid))
    depth, taken = (
        jnp.pad(values, [(0, 0), (0, 1)])[:, lattice.pixels.neighbours()[:, lattice.pixel]]
        for values in table
    )
    gaps = jnp.abs(jnp.stack([*(depth - shape.depth), depth[0] - depth[1]]))
    apart = gaps.min(axis=0) > _APART * lattice.pixels.pitch.max()
    stopped = solid & (taken.all(axis=0) & apart).any(axis=0)
    return (shape.cover > 0).all() | (stopped.sum() >= _LEAST_STOPPED)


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


def read_surface(
    lattice: Lattice, shape: Shape, albedo: Array, solid: Array, reflectance: Reflectance
) -> Surface:
    """Two layers, of which the first holds the nearest solid patch.

    A patch's cover is over a half exactly if it is solid. Its albedo makes up for that, so that
    the surface still renders as it was fitted.
    """
    brightness = shape.cover * jnp.exp(shape.log_albedo)
    cover = brightness / albedo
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
        **{name: value for name, value in reflectance._asdict().items() if value is not None},
    )


def front_maps(surface: Surface, albedo: Float[Array, "x y"]) -> FrontMaps:
    """The first layer where it is solid, with this albedo."""
    there = jnp.asarray(surface.cover)[0] > OPAQUE
    normal = jnp.where(
        there[..., None], jnp.asarray(surface.normal)[0], np.array([0, 0, -1], np.float32)
    )
    return FrontMaps(albedo * there, jnp.where(there, surface.depth[0], jnp.nan), normal)


def maps_on(
    pixels: Pixels, lattice: Lattice, shape: Shape, solid: Array, albedo: Array, other: Array
) -> tuple[FrontMaps, Float[Array, "x y"]]:
    """The nearest solid surface behind the centres of any pixels, and a map of `other` on it."""
    own = shape._replace(cover=solid.astype(shape.cover.dtype)), (albedo, other)
    tables = regridded(*lattice.as_table(own), lattice.pixels, pixels)
    cover, depth = tables[0].cover, tables[0].depth
    second = (cover[1] > OPAQUE) & ((cover[0] <= OPAQUE) | (depth[1] < depth[0]))
    there = (cover.sum(axis=0) > OPAQUE).reshape(len(pixels.x), -1)
    front, (albedo, other) = jax.tree.map(
        lambda a: jnp.where(second, a[1], a[0]).reshape(there.shape) * there, tables
    )
    normal = jnp.stack([front.lean_x, front.lean_y, -front.facing], axis=-1)
    depth, other = (jnp.where(there, values, jnp.nan) for values in (front.depth, other))
    return FrontMaps(albedo, depth, normal), other
