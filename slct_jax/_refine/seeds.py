"""Finds new surface where the residual holds an echo."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.proximal import safe_divide
from slct_jax._refine import tuning
from slct_jax._refine.patches import BRIGHTNESS, DEPTH, FIELDS
from slct_jax._refine.render import Histograms, Scan, angular_frequencies


def find_seeds(
    scan: Scan, residual: Histograms, depths: Float[Array, " z"]
) -> Float[Array, "field pixel"]:
    """Faint patches where the band-passed residual back-projects far above noise, else zeros."""
    grid, stride = scan.grid, max(len(scan.grid.x) // tuning.SEED_SIDE, 1)
    x, y = (axis[::stride] + (stride - 1) / 2 * (axis[1] - axis[0]) for axis in grid)
    angle = angular_frequencies(scan) * tuning.SEED_BAND * stride / scan.step
    echo = jnp.fft.irfft(jnp.fft.rfft(residual) * angle * jnp.exp(-(angle**2) / 2))
    echo = echo.at[:, 0].set(0).at[:, -1].set(0)  # These two stand for all outside the record.

    def add(total: Float[Array, "z x y"], point: tuple[Array, Array]) -> tuple[Array, None]:
        ends, row = point
        legs = [
            jnp.sqrt((depths - c)[:, None, None] ** 2 + (x - a)[:, None] ** 2 + (y - b) ** 2)
            for a, b, c in ends
        ]
        cell = jnp.clip(((legs[0] + legs[-1]) / 2 - scan.first) / scan.step, 0, len(row) - 1)
        return total + row.at[cell.astype(jnp.uint32)].get(mode="promise_in_bounds"), None

    volume, _ = jax.lax.scan(add, jnp.zeros((len(depths), len(x), len(y))), (scan.ends, echo))
    deviation = jnp.sqrt(safe_divide(len(echo) * jnp.sum(echo**2), scan.measured.sum()))
    score = safe_divide(volume.max(axis=0), deviation)
    least = jax.lax.top_k(score.ravel(), tuning.MOST_SEEDS)[0][-1]
    sown = score >= jnp.maximum(least, tuning.SEED_DEVIATIONS)
    columns = jnp.zeros((FIELDS, *sown.shape)).at[DEPTH].set(depths[volume.argmax(axis=0)])
    columns = columns.at[BRIGHTNESS].set(sown * tuning.SEED_COVER)
    pixels = columns.repeat(stride, 1).repeat(stride, 2)[:, : len(grid.x), : len(grid.y)]
    return pixels.reshape(FIELDS, -1)
