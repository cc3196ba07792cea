"""The phasor field (Liu et al. 2019): confocal, or by Rayleigh-Sommerfeld diffraction (2020)."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from slct_jax._capture import fixed_spot
from slct_jax._errors import InputError
from slct_jax._methods.method import Job, Method, Takes, direct_result
from slct_jax._prepare.cone import ConeScan, cone_scan, full_scan
from slct_jax._results.result import Result
from slct_jax._solver.params import About
from slct_jax._transport.base import matmul, on_device
from slct_jax._transport.chirp import phasor
from slct_jax._transport.light_cone import back_project

# The authors' two wavelengths, in pixels. An interpolated scan would alias the shorter.
_SHORT, _LONG = 4, 6
_SIGMA_PER_LENGTH = 0.15


class PhasorParams(NamedTuple):
    """The virtual pulse."""

    wavelength: Annotated[
        float | None,
        About("in m of path; 4 pixels on a full confocal scan, else 6", positive=True),
    ] = None
    cycles: Annotated[
        float, About("length of the virtual pulse, in wavelengths", positive=True)
    ] = 5.0


def _confocal(
    values: Array, scan: ConeScan, wavelength: float, cycles: float
) -> Float[Array, "x y z"]:
    """u = R^T |h correlated with R (p * tau)|, with p = Gaussian * exp(2 pi i l / wavelength)."""
    lag = 2 * (scan.grid.ranges - scan.grid.ranges[:, None])
    envelope = np.exp(-0.5 * (lag / (_SIGMA_PER_LENGTH * cycles * wavelength)) ** 2)
    pulse = (
        envelope * (np.abs(lag) <= cycles * wavelength / 2) * phasor(2 * np.pi * lag / wavelength)
    )
    resampling = scan.grid.resampling()
    real, imaginary = (
        back_project(values, on_device(part @ resampling.T), scan.grid.lags())
        for part in (pulse.real, pulse.imag)
    )
    return matmul(jnp.hypot(real, imaginary), on_device(resampling[:, scan.window]))


def _diffracted(
    values: Array, scan: ConeScan, spot: np.ndarray, wavelength: float, cycles: float
) -> Float[Array, "x y z"]:
    """The spectrum T(f) W(f) over the band where the pulse's W is at least 0.1, propagated."""
    grid, sigma = scan.grid, _SIGMA_PER_LENGTH * cycles * wavelength
    path = 2 * grid.ranges
    # The field repeats with a period of one over the frequency step, so that spans every path.
    step = 1 / (path[-1] + np.hypot(np.ptp(grid.x), np.ptp(grid.y)) + 6 * sigma)
    half = int(0.342 / sigma / step)
    frequency = 1 / wavelength + step * np.arange(-half, half + 1)
    frequency = frequency[frequency > 0]
    weight = np.exp(-2 * (np.pi * sigma * (frequency - 1 / wavelength)) ** 2)
    analysis = np.complex64(weight * phasor(-2 * np.pi * path[:, None] * frequency))
    across, up = grid.offsets()
    from_spot = (grid.x[:, None] - spot[0]) ** 2 + (grid.y - spot[1]) ** 2
    return _propagate(
        values,
        analysis,
        *map(on_device, (frequency, across**2 + up**2, from_spot, grid.ranges[scan.window])),
    )


@jax.jit
def _propagate(
    values: Float[Array, "x y bin"],
    analysis: Complex[Array, "bin frequency"],
    frequency: Float[Array, " frequency"],
    offset_squared: Float[Array, "2*x 2*y"],
    spot_squared: Float[Array, "x y"],
    depths: Float[Array, " z"],
) -> Float[Array, "x y z"]:
    """u = |sum_f exp(2 pi i f |x - spot|) (g * T W)|, with g = z / r exp(2 pi i f r)."""
    rows, columns, _ = values.shape
    field = jnp.fft.fft2(
        jnp.moveaxis(matmul(values.astype(analysis.dtype), analysis), -1, 0), offset_squared.shape
    )
    wavenumber = 2j * np.pi * frequency[:, None, None]

    def plane(z: Float[Array, ""]) -> Float[Array, "x y"]:
        r = jnp.sqrt(offset_squared + z**2)[None]
        arrived = jnp.fft.ifft2(jnp.fft.fft2(z / r * jnp.exp(wavenumber * r)) * field)[
            :, :rows, :columns
        ]
        return jnp.abs(
            (arrived * jnp.exp(wavenumber * jnp.sqrt(spot_squared + z**2)[None])).sum(axis=0)
        )

    return jnp.moveaxis(jax.lax.map(plane, depths), 0, -1)


def _run(job: Job) -> Result:
    scan, spot = cone_scan(job.plan), fixed_spot(job.plan.capture)
    # Four bins of path, the shortest wave that the histograms carry well.
    shortest = 8 * scan.grid.step
    full = spot is None and job.plan.record.scanned.sum() > len(job.plan.x) * len(job.plan.y) / 2
    usual = (_SHORT if full else _LONG) * job.plan.pitch
    wavelength = job.params.wavelength or max(usual, shortest)
    if wavelength < shortest / 2:
        raise InputError(
            f"A wavelength of {wavelength:g} m is under two bins; give at least {shortest / 2:.3g}."
        )
    values = on_device(full_scan(job.plan, scan))
    if spot is None:
        return direct_result(
            _confocal(values, scan, wavelength, job.params.cycles), scan, wavelength=wavelength
        )
    return direct_result(
        _diffracted(values, scan, spot, wavelength, job.params.cycles), scan, wavelength=wavelength
    )


PHASOR = Method(_run, PhasorParams, Takes.CONFOCAL_OR_FIXED_SPOT)
