"""The paper's equation 1 for each patch and wall point. `render` and the fit both use it."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Real
from slct_jax._numerics.pytrees import pytree

DARK = 1e-12  # This keeps the logarithms finite where no light passes.
USUAL_ROUGHNESS = 0.3  # That of satin paint, or of brushed metal.
PerPair: TypeAlias = Float[Array, "point patch"]
_Axes: TypeAlias = Float[Array, "3 patch"] | Sequence[Float[Array, " patch"]]


@pytree
class Reflectance(NamedTuple):
    """How a whole scene reflects, as in `Surface`."""

    falloff: Real
    gloss: Real
    roughness: Real


class Leg(NamedTuple):
    """The way from a patch to a wall point, in metres, and its cosines at those two ends."""

    way: list[PerPair]
    length: PerPair
    inverse: PerPair
    cosine: PerPair
    wall_cosine: PerPair

    @staticmethod
    def of(centre: _Axes, normal: _Axes, wall: Float[Array, "point 3"]) -> "Leg":
        """The normals have a length of 1, and point towards the light."""
        x, y, z = way = [wall[:, k, None] - centre[k] for k in range(3)]
        squared = x * x + y * y + z * z + DARK
        length = jnp.sqrt(squared)
        inverse = length / squared  # A CPU takes `rsqrt` value by value.
        cosine = jnp.maximum(x * normal[0] + y * normal[1] + z * normal[2], 0) * inverse
        return Leg(way, length, inverse, cosine, jnp.maximum(-z, 0) * inverse)


def returned(
    out: Leg,
    back: Leg,
    apart: Float[Array, "point 1"],
    reflectance: Reflectance,
    wall_cosine: Real,
    distance: Real = 1.0,
) -> PerPair:
    """A patch's light without shadows, where a matte one that faces a point at `distance` gives 1.

    `apart` is the squared distance between the legs' two wall points. For legs of lengths r, in
    units of `distance`, and with cosines c at the patch and w at the wall, the light is

        (c_l c_d)^(falloff / 4) (w_l w_d)^(wall_cosine + falloff / 4 - 1) / (r_l r_d)^(falloff / 2)

    times 1 - gloss + gloss `_lobe`. So a retroreflector's tilt only changes what it intercepts.
    """
    matte, cosines = reflectance.falloff / 4, out.cosine * back.cosine
    exponent = matte * jnp.log(cosines * (out.inverse * back.inverse * distance**2) ** 2 + DARK)
    exponent += (wall_cosine + matte - 1) * jnp.log(out.wall_cosine * back.wall_cosine + DARK)
    shine = 1 + reflectance.gloss * (_lobe(out, back, apart, reflectance.roughness**2) - 1)
    return jnp.where(cosines > 0, jnp.exp(exponent) * shine, 0)


def _lobe(out: Leg, back: Leg, apart: Float[Array, "point 1"], square: Real) -> PerPair:
    """The GGX reflectance over Lambert's, pi D G / (4 c_l c_d), with Smith's masking G.

    `square` is that of the roughness.
    """
    halfway = out.length * back.length / ((out.length + back.length) ** 2 - apart)
    half = jnp.minimum((out.cosine + back.cosine) ** 2 * halfway, 1)
    masked = [c + jnp.sqrt(square + (1 - square) * c**2) for c in (out.cosine, back.cosine)]
    return square / ((1 + (square - 1) * half) ** 2 * masked[0] * masked[1])
