"""Sows new patches where a frame's residual holds an echo."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._fit.seeds import back_projected
from slct_jax._lattice.constants import CLEARANCE
from slct_jax._lattice.patches import NEW_COVER, Shape
from slct_jax._model.planes import clearance
from slct_jax._model.shadows import OPAQUE
from slct_jax._photons.noise import SIGNIFICANT
from slct_jax._video import constants
from slct_jax._video.footage import Footage
from slct_jax._video.misfit import Misfit


def find_seeds(frame: Footage, misfit: Misfit, shape: Shape) -> Shape:
    """For each pixel, a faint patch where a coarse column shows one before the planes, or zeros.

    It is as bright as the surface, or else as a first object would have to be.
    """
    pixels, pitch = frame.pixels, frame.pixels.pitch.max()
    stride = max(len(pixels.x) // constants.SEARCH_SIDE, 1)
    x, y = (axis[::stride] + (stride - 1) / 2 * (axis[1] - axis[0]) for axis in pixels)
    z, residual = (
        jnp.linspace(frame.span[0], frame.span[1], 2 * constants.SEARCH_SIDE),
        misfit.residual,
    )
    volume = back_projected(frame.scan, misfit.noise.weight * residual, x, y, z, stride * pitch)
    gap = clearance(frame.planes, x[:, None, None], y[:, None], z)
    volume *= gap > (CLEARANCE + stride) * pitch
    score, depth = volume.max(axis=2), z[volume.argmax(axis=2)]
    least = jax.lax.top_k(score.ravel(), min(constants.MOST_SEEDS, score.size))[0][-1]
    sown, none = score >= jnp.maximum(least, SIGNIFICANT), 0 * depth

    area = constants.FIRST_AREA * pixels.size * pixels.pitch.prod()
    light = residual.sum(axis=1, where=frame.scan.measured) / jnp.maximum(frame.scan.members, 1)
    guess = jnp.log(jnp.maximum(light.max(), 1) * depth.mean(where=sown) ** frame.falloff / area)
    level = jnp.where((shape.cover > OPAQUE).any(), shape.usual_log_albedo, jnp.nan_to_num(guess))

    def on_pixels(values: Float[Array, "x y"]) -> Float[Array, " pixel"]:
        return values.repeat(stride, 0).repeat(stride, 1)[: len(pixels.x), : len(pixels.y)].ravel()

    return Shape(*map(on_pixels, (depth, none, none, none + NEW_COVER * sown, none + level)))
