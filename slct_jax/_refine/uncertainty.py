"""How far each patch's depth may lie from the truth."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._refine import tuning
from slct_jax._refine.likelihood import Noise, inverse_deviation
from slct_jax._refine.patches import BRIGHTNESS, DEPTH, Patches, cover, facing, slip
from slct_jax._refine.render import Instrument, Scan, echoes, visibility


def depth_deviation(
    scan: Scan, patches: Patches, solid: Bool[Array, " patch"], instrument: Instrument, noise: Noise
) -> Float[Array, " patch"]:
    """A standard deviation in pitches.

    These add in squares, each with its tuned factor:
    - 1 / sqrt(information), for the photons;
    - slope^2, since a steep patch returns no first echo and is placed by its neighbours;
    - and over n_z, its slip from them, the share of edges nearby, and the cover that it lacks.
    """
    values, upright, linked = patches.values, facing(patches.values), patches.linked
    slips = slip(values, patches.around(values), scan.grid.offsets) ** 2 * linked
    edge = 1 - (solid[patches.link] & linked).mean(axis=0)
    along_normal = (
        tuning.SLIP_ERROR**2 * slips.sum(axis=0) / jnp.maximum(linked.sum(axis=0), 1)
        + (tuning.EDGE_ERROR * edge[patches.link].mean(axis=0)) ** 2
        + (tuning.COVER_ERROR * jnp.maximum(1 - cover(values), 0)) ** 2
    )
    information = depth_information(scan, patches, instrument, noise)
    # With no light at all, a patch is still tied to its links.
    photons = tuning.PHOTON_ERROR**2 / (information + tuning.SAME_SURFACE**-2)
    steep = (tuning.STEEP_ERROR * (upright**-2 - 1)) ** 2
    return jnp.sqrt(photons + steep + along_normal / upright**2)


def depth_information(
    scan: Scan, patches: Patches, instrument: Instrument, noise: Noise
) -> Float[Array, " patch"]:
    """The Gauss-Newton curvature of the misfit in each patch's own depth, in 1 / pitch^2.

    An echo of L photons and deviation s bins, on a variance v, gives its own time the curvature
    L^2 / (4 sqrt(pi) s^3 v). Most of that comes from waves of about 1 / s radians a bin.
    """
    values, centres = patches.values, scan.grid.centres(patches.pixel)
    part = scan.at(jnp.arange(min(len(scan.ends), tuning.ROUND_POINTS)))
    light, middle, width = echoes(part, centres, values, instrument)
    light *= visibility(part.ends, centres, values) * values[BRIGHTNESS]
    weight = inverse_deviation(part, part.smoothed - part.ambient)
    weight = jnp.take_along_axis(weight, middle.astype(jnp.int32), 1, mode="clip")
    blur = jnp.sqrt(jnp.exp(2 * instrument.log_jitter) + (width**2 + 1) / 12)
    bins_per_depth = values[DEPTH] / (scan.first + middle * scan.step) / scan.step
    each = (light * weight * bins_per_depth) ** 2 / (4 * np.sqrt(np.pi) * blur**3)
    wave = (len(noise.spectrum) / np.pi / blur.mean()).astype(jnp.int32)
    return each.mean(axis=0) * len(scan.ends) / noise.variance.at[wave].get(mode="clip")
