"""Finds new surface where the residual holds an echo."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._fit import constants
from slct_jax._fit.lattice import NEW_COVER, Pixels, Shape
from slct_jax._fit.misfit import Misfit
from slct_jax._model.planes import Planes, clearance
from slct_jax._model.rig import Rig
from slct_jax._numerics.arrays import Scalar, filtered
from slct_jax._numerics.proximal import safe_divide


def find_seeds(
    rig: Rig,
    planes: Planes,
    misfit: Misfit,
    pixels: Pixels,
    span: Float[Array, " 2"],
    log_albedo: Scalar,
) -> Shape:
    """Faint patches where the band-passed residual back-projects far above noise, else zeros.

    The search has coarse columns, and looks between the two depths of `span`, before the planes.
    """
    stride = max(len(pixels.x) // constants.SEARCH_SIDE, 1)
    x, y = (axis[::stride] + (stride - 1) / 2 * (axis[1] - axis[0]) for axis in pixels)
    z = jnp.linspace(span[0], span[1], 2 * constants.SEARCH_SIDE)
    path = LIGHT_SPEED * rig.bin_seconds
    width = constants.SEARCH_BAND * stride * pixels.pitch.max() * 2 / path
    angle = 2 * np.pi * np.fft.rfftfreq(rig.bins).astype(np.float32) * width
    echo = filtered(misfit.noise.weight * misfit.residual, angle * jnp.exp(-(angle**2) / 2))
    echo = echo.at[:, 0].set(0).at[:, -1].set(0)  # These two stand for all that was not recorded.

    def length(point: Float[Array, " 3"]) -> Float[Array, "z x y"]:
        across = (x - point[0])[:, None] ** 2 + (y - point[1]) ** 2
        return jnp.sqrt(across + (z - point[2])[:, None, None] ** 2) / path

    def add(point: Array, total: Float[Array, "z x y"]) -> Float[Array, "z x y"]:
        back = length(rig.sensor[point])
        out = back if rig.laser is rig.sensor else length(rig.laser[point % len(rig.laser)])
        time = out + back + (rig.delay[point] - rig.start_seconds) / rig.bin_seconds
        index = jnp.clip(time, 0, rig.bins - 1).astype(np.int32).astype(np.uint32)
        return total + echo[point].at[index].get(mode="promise_in_bounds")

    volume = jax.lax.fori_loop(0, len(echo), add, jnp.zeros((len(z), len(x), len(y)), echo.dtype))
    gap = clearance(planes, x[:, None], y, z[:, None, None])
    volume *= gap > (constants.CLEARANCE + stride) * pixels.pitch.max()
    variance = len(echo) * jnp.sum(echo**2) / jnp.maximum(jnp.sum(misfit.noise.weight > 0), 1)
    score = safe_divide(volume.max(axis=0), jnp.sqrt(variance))
    least = jax.lax.top_k(score.ravel(), min(constants.MOST_SEEDS, score.size))[0][-1]
    sown = score >= jnp.maximum(least, constants.SEED_DEVIATIONS)
    depth, cover = z[volume.argmax(axis=0)], jnp.where(sown, NEW_COVER, 0 * score)
    columns = jnp.stack(Shape(depth, 0 * depth, 0 * depth, cover, 0 * depth + log_albedo))
    fine = columns.repeat(stride, 1).repeat(stride, 2)[:, : len(pixels.x), : len(pixels.y)]
    return Shape(*fine.reshape(len(columns), -1))
