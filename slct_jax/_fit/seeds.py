"""Finds where the residual still holds an echo, far from any surface that could grow there."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._fit import instrument
from slct_jax._fit.energy import Chart
from slct_jax._fit.scan import BINS, Scan
from slct_jax._fit.task import Setting
from slct_jax._fit.transport import Arrivals
from slct_jax._mesh.quads import centres, dot
from slct_jax._model.planes import clearance
from slct_jax._numerics.arrays import Real, largest
from slct_jax._numerics.loops import summed
from slct_jax._numerics.proximal import safe_divide
from slct_jax._photons.noise import SIGNIFICANT

SEEDS = 4  # The brightest go first, since the others may be their sidelobes.
_CELLS = (32, 32, 64)  # The search's lattice.
_PEAKS = 32  # So many of its peaks are looked at.
_APART = 3  # Within so many cells, a peak belongs to a brighter one or to the surface.


def find_seeds(
    task: Setting, chart: Chart, residual: Arrivals
) -> tuple[Float[Array, "3 seed"], Bool[Array, " seed"]]:
    """Places in metres, and whether a residual in standard deviations shows an echo from each."""
    x, y, z = axes = [jnp.linspace(a, b, n) for (a, b), n in zip(task.bounds, _CELLS, strict=True)]
    cell = jnp.max(jnp.stack([axis[1] - axis[0] for axis in axes]))
    gap = clearance(task.planes, x[:, None, None], y[:, None], z)
    score = back_projected(task.scan, residual, x, y, z, cell)
    peak = score
    for window in 1 + 2 * _APART * np.eye(3, dtype=int):
        peak = jax.lax.reduce_window(peak, -np.inf, jax.lax.max, tuple(window), (1, 1, 1), "SAME")
    # A peak on a plane is that plane's error, and so are its flanks.
    score = jnp.where((score == peak) & (gap > 2 * cell), score.clip(0), 0)
    score, index = largest(score.ravel(), _PEAKS)
    places = jnp.stack([a[k] for a, k in zip(axes, jnp.unravel_index(index, _CELLS), strict=True)])
    way = (
        places[..., None]
        - chart.frame.metres(centres(chart.mesh.at_corners(chart.mesh.rest)))[:, None]
    )
    apart = jnp.min(dot(way, way), axis=1, where=chart.mesh.live, initial=np.inf)
    score, index = jax.lax.top_k(score * (apart > (_APART * cell) ** 2), SEEDS)
    return places[:, index], score > SIGNIFICANT


def back_projected(
    scan: Scan,
    residual: Arrivals,
    x: Float[Array, " x"],
    y: Float[Array, " y"],
    z: Float[Array, " z"],
    cell: Real,
) -> Float[Array, "x y z"]:
    """The residual's detail of about a `cell`, summed over the echoes of each place.

    It is counted in standard deviations, which are taken from that detail's own power.
    """
    fine, coarse = (instrument.smoothed(residual, k * cell / scan.step) for k in (0.7, 2))
    echo = (fine - coarse) * scan.measured  # Its ends are 0, and stand for all beyond the window.

    def seen(point: tuple[Array, ...]) -> Float[Array, "x y z"]:
        *ends, first, own = point
        out, back = ([x[:, None, None] - end[0], y[:, None] - end[1], z - end[2]] for end in ends)
        time = (jnp.sqrt(dot(out, out)) + jnp.sqrt(dot(back, back)) - first) / scan.step
        index = jnp.clip(time + 0.5, 0, BINS - 1).astype(np.int32).astype(np.uint32)
        return own.at[index].get(mode="promise_in_bounds")

    dark = jnp.zeros((len(x), len(y), len(z)), echo.dtype)
    volume = summed(seen, (scan.laser, scan.sensor, scan.first, echo), dark)
    variance = jnp.sum(safe_divide(jnp.sum(echo**2, axis=1), 1.0 * scan.measured.sum(axis=1)))
    return safe_divide(volume, jnp.sqrt(variance))
