"""f-k migration (Lindell et al. 2019)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from slct_jax._methods.method import Job, Method, Takes
from slct_jax._numerics.arrays import matmul, on_device
from slct_jax._problems.light_cone import light_cone_scan
from slct_jax._results.result import Result
from slct_jax._transport.chirp import phasor


class FkParams(NamedTuple):
    """f-k migration has no parameter."""


@jax.jit
def _migrate(
    values: Float[Array, "x y bin"],
    lateral: Float[Array, "2*x 2*y"],
    synthesis: Complex[Array, "bin z"],
) -> Float[Array, "x y z"]:
    """u = |F^-1 Phi|^2, with Phi(f_z) = f_z / f * Psi(f) at f = sqrt(f_x^2 + f_y^2 + f_z^2).

    Psi is the spectrum of sqrt(zeta^2 tau). `lateral` is f_x^2 + f_y^2 in steps of f, and
    `synthesis` is the inverse transform along z, for the depths that are wanted.
    """
    rows, columns, bins = values.shape
    amplitude = jnp.sqrt(jnp.maximum(values, 0)) * jnp.linspace(0, 1, bins)[None, None]
    spectrum = jnp.fft.rfftn(amplitude, (2 * rows, 2 * columns, 2 * bins), axes=(0, 1, 2))
    along = jnp.arange(bins, dtype=values.dtype)[None, None]
    source = jnp.sqrt(lateral[..., None] + along**2)
    below = jnp.minimum(source, bins - 1).astype(jnp.int32)
    low, high = (jnp.take_along_axis(spectrum, below + k, axis=2, mode="clip") for k in (0, 1))
    share, jacobian = source % 1, jnp.where(source < bins - 1, along / jnp.maximum(source, 1), 0)
    field = matmul((low + (high - low) * share) * jacobian, synthesis)
    return jnp.abs(jnp.fft.ifft2(field, axes=(0, 1))[:rows, :columns]) ** 2


def _run(job: Job) -> Result:
    scan = light_cone_scan(job.choices)
    grid, index = scan.grid, np.arange(scan.grid.bins)
    length = 2 * grid.bins
    across, up = (np.fft.fftfreq(2 * len(v), v[1] - v[0]) * length * grid.step for v in grid[:2])
    synthesis = phasor(np.pi * index[:, None] * index[scan.window] / grid.bins) / np.float32(length)
    return scan.result(_migrate(scan.values, on_device(across[:, None] ** 2 + up**2), synthesis))


FK = Method(_run, FkParams, Takes.CONFOCAL)
