"""The paper's equation 1 for each patch and wall point: how much light comes back, and when."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._model.rig import Rig
from slct_jax._model.surface import Patches
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.pytrees import pytree

_DARK = 1e-12  # This keeps the logarithms finite where no light passes.
PerPair: TypeAlias = Float[Array, "point patch"]


class Echoes(NamedTuple):
    """Each echo's photons, and its mean and standard deviation in bins. Bin k is centred on k.

    The derivative of `log_light` costs only the terms that change, where that of `light` costs all.
    """

    light: PerPair
    log_light: PerPair
    centre: PerPair
    spread: PerPair


@pytree
class Taps(NamedTuple):
    """Two bins that stand for an echo, as flat indices into all the histograms.

    Attributes:
        early: the first bin.
        late: the second bin.
        share: the second bin's share of the light.
        inside: whether both were recorded.
    """

    early: Int[Array, "point patch"]
    late: Int[Array, "point patch"]
    share: PerPair
    inside: Bool[Array, "point patch"]


class _Leg(NamedTuple):
    """The way between a wall point and a patch."""

    length: PerPair
    coupling: PerPair  # The cosine at the patch, over the length squared and over -n_z.
    wall_cosine: PerPair
    across: PerPair  # How much the length grows across the patch along x; likewise `up`.
    up: PerPair


def echoes(patches: Patches, rig: Rig) -> Echoes:
    """Without shadows, for a rig whose points form a list.

    A patch of area A, with legs of lengths r and cosines c at the patch and w at the wall, returns

        brightness A (c_l c_d)^(falloff / 4) (w_l w_d)^(wall_cosine + falloff / 4 - 1)
        / (r_l r_d)^(falloff / 2)

    times 1 - gloss + gloss `_lobe`. So a retroreflector's tilt only changes what it intercepts.

    A rig whose laser *is* its sensor, or that has one laser point in all, saves the second leg.
    """
    back = _leg(patches, rig.sensor)
    out = back if rig.laser is rig.sensor else _leg(patches, rig.laser)
    facing = jax.lax.rsqrt(1 + patches.slope_x**2 + patches.slope_y**2)
    coupling = out.coupling * back.coupling * facing**2
    lengths, matte = out.length * back.length, patches.reflectance.falloff / 4
    exponent = matte * jnp.log(coupling * lengths + _DARK) + (1 - matte) * jnp.log(lengths)
    wall = rig.wall_cosine + matte - 1
    exponent += wall * jnp.log(out.wall_cosine * back.wall_cosine + _DARK)
    factor = patches.brightness * patches.pitch.prod() / facing / lengths
    shine: Real = 1.0
    if patches.reflectance.gloss is not None:
        # A narrower lobe than a patch's own angle would fall between the patches.
        widest = jnp.maximum(patches.reflectance.roughness**2, patches.pitch.prod() / lengths)
        lobe = _lobe(out, back, facing, rig, widest)
        shine = 1 + patches.reflectance.gloss * (lobe - 1)
    bins_per_metre = 1 / (LIGHT_SPEED * rig.bin_seconds)
    offset = (rig.delay - rig.start_seconds) / rig.bin_seconds - 0.5
    variance = ((out.across + back.across) ** 2 + (out.up + back.up) ** 2) / 12
    return Echoes(
        light=jnp.where(coupling > 0, factor * shine * jnp.exp(exponent), 0),
        log_light=exponent + jnp.log(jnp.where(factor > 0, factor, 1)) + jnp.log(shine + _DARK),
        centre=(out.length + back.length) * bins_per_metre + offset[:, None],
        spread=jnp.sqrt(variance + _DARK) * bins_per_metre,
    )


def place(centre: PerPair, spread: Real, bins: int) -> Taps:
    """Two bins about a standard deviation either side of the centre, with exactly that centre.

    With no spread this is linear interpolation, which adds a variance of 1 / 6.
    """
    reach = jnp.sqrt(spread**2 + 0.25)
    early = jnp.floor(centre - reach + 0.5)
    late = jnp.maximum(jnp.floor(centre + reach + 0.5), early + 1)
    rows = np.arange(len(centre), dtype=np.int32)[:, None] * np.int32(bins)
    # Unsigned, so that no gather or scatter has to look for negative indices.
    flat = [
        (jnp.clip(k, 0, bins - 1).astype(np.int32) + rows).astype(np.uint32) for k in (early, late)
    ]
    return Taps(flat[0], flat[1], (centre - early) / (late - early), (early >= 0) & (late < bins))


def deposit(taps: Taps, light: PerPair, bins: int) -> Float[Array, "point bin"]:
    """Adds each echo to its two bins."""
    return added(jnp.zeros((len(light), bins), light.dtype), taps, shared_out(taps, light))


def shared_out(taps: Taps, light: PerPair, moved: Real = 0.0) -> tuple[PerPair, PerPair]:
    """The light in each echo's two bins, with so much more moved from the first to the second."""
    late = light * taps.share + moved
    return light - late, late


def added(
    arrivals: Float[Array, "point bin"], taps: Taps, parts: tuple[PerPair, PerPair]
) -> Float[Array, "point bin"]:
    """The histograms with these parts added to their bins."""
    flat = arrivals.ravel()
    for index, part in zip(taps[:2], parts, strict=True):
        flat = flat.at[index].add(part, mode="promise_in_bounds")
    return flat.reshape(arrivals.shape)


def _lobe(out: _Leg, back: _Leg, facing: Array, rig: Rig, square: PerPair) -> PerPair:
    """The GGX reflectance over Lambert's, pi D G / (4 c_l c_d), with Smith's masking G.

    `square` is that of the roughness.
    """

    def cosine(leg: _Leg) -> tuple[PerPair, PerPair]:
        """At the patch; and 2 c / G for this leg."""
        value = leg.coupling * leg.length**2 * facing
        return value, value + jnp.sqrt(square + (1 - square) * value**2)

    half, masked = cosine(back)
    if out is back:
        return square / ((1 + (square - 1) * half**2) * masked) ** 2
    other, also_masked = cosine(out)
    apart = jnp.sum((rig.laser - rig.sensor) ** 2, axis=1, keepdims=True)
    halfway = out.length * back.length / ((out.length + back.length) ** 2 - apart)
    facets = 1 + (square - 1) * jnp.minimum((half + other) ** 2 * halfway, 1)
    return square / (facets**2 * masked * also_masked)


def _leg(patches: Patches, wall: Float[Array, "point 3"]) -> _Leg:
    x, y, z = (centre - wall[:, k, None] for k, centre in enumerate(patches[:3]))
    squared = x * x + y * y + z * z + _DARK
    inverse = jax.lax.rsqrt(squared)
    return _Leg(
        length=squared * inverse,
        coupling=jnp.maximum(z - patches.slope_x * x - patches.slope_y * y, 0) * inverse**3,
        wall_cosine=jnp.maximum(z, 0) * inverse,
        across=(x + patches.slope_x * z) * inverse * patches.pitch[0],
        up=(y + patches.slope_y * z) * inverse * patches.pitch[1],
    )
