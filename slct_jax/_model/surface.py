"""The hidden scene as maps of depth and albedo, and as the list of patches that is rendered."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from slct_jax._base.errors import check_choice, check_shape
from slct_jax._model.reflection import USUAL_ROUGHNESS, Reflectance
from slct_jax._numerics.arrays import Real, check_even
from slct_jax._numerics.front_surface import depth_normals
from slct_jax._numerics.pytrees import pytree

FALLOFF = {"diffuse": 4.0, "retro": 2.0}
LEAST_FACING = 0.1  # A steeper patch than this cosine would stand for over ten pixels of area.


@pytree
class Patches(NamedTuple):
    """Flat pieces of surface, each as large as a pixel when seen from the wall. Lengths in metres.

    Attributes:
        x: each one's centre; likewise `y` and `depth`.
        slope_x: d depth / dx; likewise `slope_y`.
        brightness: its albedo, times the share of the pixel that it fills.
        pitch: a pixel's width and height.
        reflectance: of them all.
    """

    x: Float[Array, " patch"]
    y: Float[Array, " patch"]
    depth: Float[Array, " patch"]
    slope_x: Float[Array, " patch"]
    slope_y: Float[Array, " patch"]
    brightness: Float[Array, " patch"]
    pitch: Float[Array, " 2"]
    reflectance: Reflectance


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Surface:
    """A hidden scene, as maps over the wall. It is a pytree, so `jax.grad` returns one.

    The maps may have a leading axis of layers, for one object that goes on behind another.

    Attributes:
        x: pixel centres across the wall in metres, evenly spaced and ascending.
        y: pixel centres up the wall.
        depth: the surface's z in metres; NaN where there is none.
        albedo: the photons that a square metre returns, if it faces the wall from a metre away.
        normal: its unit normal, towards the wall. If it is None, it follows from `depth`.
        cover: the share of its pixel that the surface fills. Over a half casts a shadow.
        falloff: the power of the distance by which echoes dim: 4 if matte, 2 if retroreflective.
        gloss: the share of the albedo that is glossy: 0 if matte, 1 for a metal.
        roughness: the width of the glossy lobe, which is GGX's alpha.
        planes: the room's walls, floor and ceiling. Each is a unit normal n that faces the room,
            and d in metres, with n.p + d = 0. They are matte, and end where they meet.
        plane_albedo: each one's albedo, on the scale of `albedo`.
        glow: the weights of two smooth shapes, which stand for the light between the planes.
    """

    x: Float[Array, " x"]
    y: Float[Array, " y"]
    depth: Float[Array, "*layer x y"]
    albedo: Real = 1.0
    normal: Float[Array, "*layer x y 3"] | None = None
    cover: Real = 1.0
    falloff: Real = FALLOFF["diffuse"]
    gloss: Real = 0.0
    roughness: Real = USUAL_ROUGHNESS
    planes: Float[Array, "plane 4"] | None = None
    plane_albedo: Real = 1.0
    glow: Real = 0.0

    @staticmethod
    def from_maps(
        x: ArrayLike,
        y: ArrayLike,
        depth: ArrayLike,
        albedo: ArrayLike = 1.0,
        normal: ArrayLike | None = None,
        *,
        material: str = "diffuse",
    ) -> "Surface":
        """Checks the maps' shapes, and makes a surface of a "diffuse" or "retro" material.

        Example:
            >>> axis = np.linspace(-0.1, 0.1, 16)
            >>> slct_jax.Surface.from_maps(axis, axis, np.full((16, 16), 0.5))
            Surface(16 x 16)
        """
        check_even(x=x, y=y)
        x, y, depth, albedo = (1.0 * jnp.asarray(values) for values in (x, y, depth, albedo))
        shape = (*depth.shape[:-2][-1:], len(x), len(y))
        check_shape("depth", depth, shape)
        check_shape("albedo", albedo, shape if albedo.ndim else ())
        if normal is not None:
            check_shape("normal", normal := jnp.asarray(normal), (*shape, 3))
        falloff = FALLOFF[check_choice("material", material, FALLOFF)]
        albedo = jnp.broadcast_to(albedo, shape)
        return Surface(x=x, y=y, depth=depth, albedo=albedo, normal=normal, falloff=falloff)

    def __repr__(self) -> str:
        return f"Surface({' x '.join(map(str, getattr(self.depth, 'shape', '?')))})"


def as_patches(surface: Surface) -> tuple[Patches, Float[Array, " patch"]]:
    """A patch for each pixel and layer, and its cover. An empty pixel's patch is dark."""
    x, y, there = surface.x, surface.y, jnp.isfinite(surface.depth)
    normal = surface.normal
    if normal is None:
        normal = jnp.vectorize(lambda d: depth_normals(d, x, y), signature="(x,y)->(x,y,3)")(
            surface.depth
        )
    depth, cover, albedo, *normal_xyz = (
        jnp.where(there, values, empty).ravel()
        for values, empty in zip(
            (surface.depth, surface.cover, surface.albedo, *jnp.moveaxis(normal, -1, 0)),
            (1, 0, 0, 0, 0, -1),
            strict=True,
        )
    )
    slope_x, slope_y = (lean / jnp.maximum(-normal_xyz[2], LEAST_FACING) for lean in normal_xyz[:2])
    pitch = jnp.stack([x[1] - x[0], y[1] - y[0]])
    x, y = (jnp.broadcast_to(axis, there.shape).ravel() for axis in (x[:, None], y))
    reflectance = Reflectance(surface.falloff, surface.gloss, surface.roughness)
    return Patches(x, y, depth, slope_x, slope_y, cover * albedo, pitch, reflectance), cover
