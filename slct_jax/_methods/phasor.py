"""The phasor field (Liu et al. 2019): confocal, or by Rayleigh-Sommerfeld diffraction (2020)."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from slct_jax._base.errors import InputError
from slct_jax._base.options import About
from slct_jax._capture.geometry import fixed_spot, scanned_points
from slct_jax._methods.method import Job, Method, Takes
from slct_jax._numerics.arrays import matmul, on_device
from slct_jax._numerics.loops import mapped
from slct_jax._problems.light_cone import ConeScan, light_cone_scan
from slct_jax._results.result import Result
from slct_jax._transport.chirp import phasor
from slct_jax._transport.light_cone import back_project

# The authors' two wavelengths, in pixels. An interpolated scan would alias the shorter.
_SHORT, _LONG = 4, 6
_SIGMA_PER_LENGTH = 0.15  # The authors' envelope, against the pulse's length.
_PULSE_DEVIATIONS = 6  # The whole length of that envelope.
_HALF_BAND = 0.342  # Over sigma: where that envelope's spectrum falls to the authors' 0.1.
_SHORTEST_BINS = 4  # The shortest wave that the histograms carry well.


class PhasorParams(NamedTuple):
    """The virtual pulse."""

    wavelength: Annotated[
        float | None,
        About("of path", "m", "4 or 6 pixels, or what the scan samples", positive=True),
    ] = None
    cycles: Annotated[float, About("wavelengths in the virtual pulse", positive=True)] = 5.0


def _confocal(scan: ConeScan, wavelength: float, cycles: float) -> Float[Array, "x y z"]:
    """u = R^T |h correlated with R (p * tau)|, with p = Gaussian * exp(2 pi i l / wavelength)."""
    lag = 2 * (scan.grid.ranges - scan.grid.ranges[:, None])
    envelope = np.exp(-0.5 * (lag / (_SIGMA_PER_LENGTH * cycles * wavelength)) ** 2)
    pulse = envelope * (np.abs(lag) <= cycles * wavelength / 2)
    pulse = pulse * phasor(2 * np.pi * lag / wavelength)
    resampling = scan.grid.resampling()
    real, imaginary = (
        back_project(scan.values, on_device(part @ resampling.T), scan.grid.lags())
        for part in (pulse.real, pulse.imag)
    )
    return matmul(jnp.hypot(real, imaginary), on_device(resampling[:, scan.window]))


def _diffracted(
    scan: ConeScan, spot: np.ndarray, wavelength: float, cycles: float
) -> Float[Array, "x y z"]:
    """The spectrum T(f) W(f) over the band where the pulse's W is at least 0.1, propagated."""
    grid, sigma = scan.grid, _SIGMA_PER_LENGTH * cycles * wavelength
    path = 2 * grid.ranges
    # The field repeats with a period of one over the frequency step, so that spans every path.
    step = 1 / (path[-1] + np.hypot(np.ptp(grid.x), np.ptp(grid.y)) + _PULSE_DEVIATIONS * sigma)
    half = int(_HALF_BAND / sigma / step)
    frequency = 1 / wavelength + step * np.arange(-half, half + 1)
    frequency = frequency[frequency > 0]
    weight = np.exp(-2 * (np.pi * sigma * (frequency - 1 / wavelength)) ** 2)
    analysis = np.complex64(weight * phasor(-2 * np.pi * path[:, None] * frequency))
    across, up = grid.offsets()
    from_spot = (grid.x[:, None] - spot[0]) ** 2 + (grid.y - spot[1]) ** 2
    geometry = frequency, across**2 + up**2, from_spot, grid.ranges[scan.window]
    return _propagate(scan.values, analysis, *map(on_device, geometry))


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
    spectrum = jnp.moveaxis(matmul(values.astype(analysis.dtype), analysis), -1, 0)
    field = jnp.fft.fft2(spectrum, offset_squared.shape)
    wavenumber = 2j * np.pi * frequency[:, None, None]

    def plane(z: Float[Array, ""]) -> Float[Array, "x y"]:
        r = jnp.sqrt(offset_squared + z**2)[None]
        arrived = jnp.fft.ifft2(jnp.fft.fft2(z / r * jnp.exp(wavenumber * r)) * field)
        lit = jnp.exp(wavenumber * jnp.sqrt(spot_squared + z**2)[None])
        return jnp.abs((arrived[:, :rows, :columns] * lit).sum(axis=0))

    return jnp.moveaxis(mapped(plane, depths, 2 * field.size), 0, -1)


def _run(job: Job) -> Result:
    scan, spot = light_cone_scan(job.choices), fixed_spot(job.choices.capture)
    shortest = _SHORTEST_BINS * 2 * scan.grid.step
    full = (
        spot is None
        and job.choices.histograms.scanned.sum() > len(job.choices.x) * len(job.choices.y) / 2
    )
    usual = (_SHORT if full else _LONG) * job.choices.pitch
    area = np.ptp(scanned_points(job.choices.capture).reshape(-1, 3)[:, :2], axis=0).prod()
    scan_pitch = np.sqrt(area) / max(np.sqrt(job.choices.histograms.scanned.sum()) - 1, 1)
    # A shorter wave is not sampled. Its path changes twice as fast if both ends move.
    sampled = (2 if spot is None else 1) * scan_pitch
    wavelength = job.params.wavelength or max(usual, sampled, shortest)
    if wavelength < shortest / 2:
        raise InputError(
            f"A wavelength of {wavelength:g} m is under two bins; give at least {shortest / 2:.3g}."
        )
    pulse = wavelength, job.params.cycles
    volume = _confocal(scan, *pulse) if spot is None else _diffracted(scan, spot, *pulse)
    return scan.result(volume, wavelength=wavelength)


PHASOR = Method(_run, PhasorParams, Takes.CONFOCAL_OR_FIXED_SPOT)
