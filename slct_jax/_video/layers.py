"""The scene as two layers of maps, and what moves and sorts them. Lengths are in pitches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Real, matmul
from slct_jax._numerics.pytrees import pytree
from slct_jax._video import tuning

Maps = Float[Array, "*layer x y"]
_LEVELS = 64  # Of depth, among which the gap between the layers is sought.
TINY = 1e-20
_REACH = 6  # Deviations, beyond which a blur is cut off so that no number becomes denormal.
_WIDE, _WIDE_SHARE = 4.0, 1e-3  # A second blur takes over where the first has run out.
_EMPTY = 0.01  # Of the fullest level's photons.


@pytree
class Layers(NamedTuple):
    """A near layer and a far one. Around a surface, all but its albedo carry on.

    Attributes:
        albedo: 0 where there is no surface.
        depth: its z.
        velocity: its way in one frame, in pixels along x and y and in pitches along z.
        age: the frames for which it has been followed.
    """

    albedo: Float[Array, "layer x y"]
    depth: Float[Array, "layer x y"]
    velocity: Float[Array, "3 layer x y"]
    age: Float[Array, "layer x y"]


def blurred(values: Maps, width: Real) -> Maps:
    """A Gaussian blur of this deviation in pixels, zero outside."""

    def matrix(size: int) -> Float[Array, "size size"]:
        gap = (jnp.arange(size)[:, None] - jnp.arange(size)) / width
        return jnp.where(jnp.abs(gap) < _REACH, jnp.exp(-0.5 * gap**2), 0) / (
            width * (2 * jnp.pi) ** 0.5
        )

    return matmul(matrix(values.shape[-2]), matmul(values, matrix(values.shape[-1])))


def pooled(values: Maps, weight: Maps, width: Real) -> Maps:
    """The weighted mean nearby."""
    return blurred(values * weight, width) / (blurred(weight, width) + TINY)


def nearby_albedo(albedo: Maps) -> Maps:
    """The albedo of the surface that a pixel lies on or beside."""
    return pooled(albedo, albedo, tuning.NEARBY_WIDTH)


def slopes(values: Maps) -> Float[Array, "2 *layer x y"]:
    """Central differences along x and y."""
    return jnp.stack([jnp.asarray(jnp.gradient(values, axis=axis)) for axis in (-2, -1)])


def shifted(albedo: Float[Array, "layer x y"], flow: Float[Array, "2 layer x y"]) -> Maps:
    """The albedo after each pixel has come `flow` from where it was.

    The interpolation is Catmull and Rom's, since a linear one would blur with every frame.
    """
    layers, rows, columns = albedo.shape
    taps = jnp.arange(-1, 3)[:, None, None, None]

    def along(source: Maps, size: int) -> tuple[Array, Array]:
        index = jnp.floor(source).astype(jnp.int32) + taps
        gap = jnp.abs(index - source)
        near, far = (1.5 * gap - 2.5) * gap**2 + 1, ((2.5 - 0.5 * gap) * gap - 4) * gap + 2
        return jnp.clip(index, 0, size - 1), jnp.where(gap < 1, near, far)

    i, across = along(jnp.arange(rows)[:, None] - flow[0], rows)
    j, up = along(jnp.arange(columns) - flow[1], columns)
    i = (jnp.arange(layers)[:, None, None] * rows + i) * columns
    i, j, across, up = jax.lax.optimization_barrier((i, j, across, up))
    parts = [
        albedo.ravel().at[(i[a] + j[b]).astype(jnp.uint32)].get(mode="promise_in_bounds")
        * across[a]
        * up[b]
        for a, b in np.ndindex(len(taps), len(taps))
    ]
    return jnp.maximum(sum(parts[1:], parts[0]), 0)


def carried_on(layers: Layers) -> Layers:
    """With the depth, the velocity and the age of each surface spread to the pixels around it."""
    weight = (layers.albedo / (layers.albedo.max() + TINY)) ** 2
    fields = jnp.concatenate([layers.depth[None], layers.velocity, layers.age[None]])
    near, wide = (
        blurred(jnp.concatenate([fields * weight, weight[None]]), w) for w in (1.0, _WIDE)
    )
    both = near + _WIDE_SHARE * wide
    spread = both[:-1] / (both[-1] + TINY)
    own = jnp.clip(2 * layers.albedo / (nearby_albedo(layers.albedo) + TINY), 0, 1)
    depth = spread[0] + own * (layers.depth - spread[0])
    return Layers(layers.albedo, jnp.maximum(depth, 1), spread[1:4], spread[4])


def sorted_in_two(layers: Layers, light: Maps) -> Layers:
    """Any number of layers as two, parted at the widest gap in depth. `light` is in photons."""
    there = light > tuning.LEAST_PHOTONS
    near = jnp.min(layers.depth, where=there, initial=1e9)
    span = jnp.maximum(jnp.max(layers.depth, where=there, initial=0) - near, 1)
    level = jnp.clip((layers.depth - near) / span * _LEVELS, 0, _LEVELS - 1).astype(jnp.int32)
    photons = jnp.zeros(_LEVELS).at[level].add(light * there)
    index, filled = jnp.arange(_LEVELS), photons > _EMPTY * photons.max()
    latest = jax.lax.cummax(jnp.where(filled, index, -1))
    gap = jnp.where(
        filled & (jnp.roll(latest, 1) >= 0) & (index > 0), index - jnp.roll(latest, 1), 0
    )
    parting = near + (jnp.argmax(gap) + (1 - gap.max()) / 2) * span / _LEVELS
    parting = jnp.where(gap.max() * span / _LEVELS > tuning.LAYER_GAP, parting, jnp.inf)
    light = jnp.stack([light * (layers.depth < parting), light * (layers.depth >= parting)])
    chosen = (light == light.max(axis=1, keepdims=True)) & (light > 0)
    share = chosen / jnp.maximum(chosen.sum(axis=1, keepdims=True), 1)
    return jax.tree.map(lambda maps: (maps[..., None, :, :, :] * share).sum(axis=-3), layers)


def joined(old: Layers, albedo: Maps, depth: Maps) -> Layers:
    """The old layers, and after them those parts of the new ones that lie on no old surface."""
    near = blurred(old.albedo, tuning.RIM_WIDTH) > tuning.RIM * nearby_albedo(old.albedo) + TINY
    known = near[:, None] & (jnp.abs(old.depth[:, None] - depth) < tuning.LAYER_GAP)
    new = Layers(albedo * ~known.any(axis=0), depth, 0 * old.velocity, 0 * depth)
    return jax.tree.map(lambda *maps: jnp.concatenate(maps, axis=-3), old, new)
