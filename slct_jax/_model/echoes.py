"""The echoes of a surface's pixels: how much light each returns, when, and into which bins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._model.reflection import DARK, Leg, PerPair, returned
from slct_jax._model.rig import Rig
from slct_jax._model.surface import Patches
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.pytrees import pytree


class Echoes(NamedTuple):
    """Each echo's photons, and its mean and standard deviation in bins. Bin k is centred on k."""

    light: PerPair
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


def echoes(patches: Patches, rig: Rig) -> Echoes:
    """Without shadows, for a rig whose points form a list."""
    slopes, pixel = (patches.slope_x, patches.slope_y), patches.pitch.prod()
    facing = jax.lax.rsqrt(1 + slopes[0] ** 2 + slopes[1] ** 2)
    normal = [slopes[0] * facing, slopes[1] * facing, -facing]
    out, back = legs = [Leg.of(patches[:3], normal, wall) for wall in (rig.laser, rig.sensor)]
    # A narrower lobe than a patch's own angle would fall between the patches.
    widest = jnp.maximum(patches.reflectance.roughness**2, pixel * out.inverse * back.inverse)
    reflectance = patches.reflectance._replace(roughness=jnp.sqrt(widest))
    apart = jnp.sum((rig.laser - rig.sensor) ** 2, axis=1, keepdims=True)
    light = returned(out, back, apart, reflectance, rig.wall_cosine)
    across, up = (
        sum((leg.way[k] + slopes[k] * leg.way[2]) * leg.inverse for leg in legs) * patches.pitch[k]
        for k in range(2)
    )
    bins_per_metre = 1 / (LIGHT_SPEED * rig.bin_seconds)
    offset = (rig.delay - rig.start_seconds) / rig.bin_seconds - 0.5
    return Echoes(
        light=light * (patches.brightness * pixel / facing),
        centre=(out.length + back.length) * bins_per_metre + offset[:, None],
        spread=jnp.sqrt((across**2 + up**2) / 12 + DARK) * bins_per_metre,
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
    flat, late = jnp.zeros(len(light) * bins, light.dtype), light * taps.share
    for index, part in ((taps.early, light - late), (taps.late, late)):
        flat = flat.at[index].add(part, mode="promise_in_bounds")
    return flat.reshape(-1, bins)
