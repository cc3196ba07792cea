"""The light-cone transform (O'Toole et al. 2018) and its directional form (Young et al. 2020)."""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._base.options import About
from slct_jax._methods.method import Job, Method, Takes
from slct_jax._numerics.arrays import matmul, on_device
from slct_jax._numerics.proximal import safe_divide
from slct_jax._problems.light_cone import ConeScan, light_cone_scan
from slct_jax._results.result import Result
from slct_jax._transport.light_cone import convolve, unit_cone

_SNR = {"diffuse": 0.08, "retro": 0.8}  # The authors' values.


class LctParams(NamedTuple):
    """The Wiener filter's one parameter."""

    snr: Annotated[
        float | None, About("Wiener SNR", unset="0.08 if diffuse, 0.8 if retro", positive=True)
    ] = None


class DlctParams(NamedTuple):
    """The Cholesky-Wiener filter's one parameter."""

    lam: Annotated[float, About("Tikhonov weight, in the role of 1 / snr", positive=True)] = 1.0


def directional_filters(spectra: list[Array], lam: float) -> list[Array]:
    """conj(H_c) / (sum |H|^2 + lam): the solution of (conj(H) H^T + lam I) x = conj(H)."""
    power = sum((jnp.abs(spectrum) ** 2 for spectrum in spectra), jnp.asarray(lam))
    return [spectrum.conj() / power.astype(spectrum.dtype) for spectrum in spectra]


@jax.jit
def _lct(
    values: Float[Array, "x y bin"],
    into: Float[Array, "bin cell"],
    back: Float[Array, "cell z"],
    lags: Int[Array, "2*x 2*y"],
    snr: float,
) -> Float[Array, "x y z"]:
    """u = R^T F^-1 [conj(H) F(R zeta^g tau) / (|H|^2 + 1 / snr)]."""
    (wiener,) = directional_filters([unit_cone(lags, len(back))], 1 / snr)
    return matmul(convolve(matmul(values, into), wiener, len(back)), back)


@jax.jit
def _dlct(
    values: Float[Array, "x y bin"],
    into: Float[Array, "bin cell"],
    back: Float[Array, "3 cell z"],
    lags: Int[Array, "2*x 2*y"],
    slants: Float[Array, "2 2*x 2*y"],
    lam: float,
) -> Float[Array, "x y z 3"]:
    """q = -albedo * normal, through the kernels (-a h, -b h, h) for offsets (a, b) in metres."""
    cells, resampled = back.shape[1], matmul(values, into)
    filters = directional_filters([unit_cone(lags, cells, w) for w in (*slants, None)], lam)
    parts = [matmul(convolve(resampled, filters[k], cells), back[k]) for k in range(3)]
    return jnp.stack(parts, axis=-1)


def _inputs(job: Job, scan: ConeScan) -> tuple[Array, np.ndarray]:
    resampling = scan.grid.resampling()
    into = (resampling * scan.grid.zeta**job.choices.optics.falloff.power).T
    return on_device(into), resampling[:, scan.window]


def _run_lct(job: Job) -> Result:
    scan, snr = light_cone_scan(job.choices), job.params.snr or _SNR[job.choices.options.material]
    into, back = _inputs(job, scan)
    return scan.result(_lct(scan.values, into, on_device(back), scan.grid.lags(), snr), snr=snr)


def _run_dlct(job: Job) -> Result:
    scan = light_cone_scan(job.choices)
    into, back = _inputs(job, scan)
    z = scan.grid.ranges[scan.window]
    slants = on_device(-np.stack(np.broadcast_arrays(*scan.grid.offsets())))
    backs = on_device([back, back, back * z])
    q = _dlct(scan.values, into, backs, scan.grid.lags(), slants, job.params.lam)
    result = scan.result(q[..., 2])
    return dataclasses.replace(result, normal=_own_normals(q, result.depth, result.z))


@jax.jit
def _own_normals(
    q: Float[Array, "x y z 3"], depth: Float[Array, "x y"], z: Float[Array, " z"]
) -> Float[Array, "x y 3"]:
    """n = -q / |q| at each column's surface."""
    level = jnp.argmin(jnp.abs(z[None, None] - jnp.nan_to_num(depth)[..., None]), axis=-1)
    at = jnp.take_along_axis(q, level[..., None, None], axis=2)[:, :, 0]
    at = safe_divide(at, jnp.abs(at).max())
    valid = (jnp.isfinite(depth) & (at[..., 2] > 0))[..., None]
    normal = safe_divide(-at, jnp.linalg.norm(at, axis=-1, keepdims=True))
    return jnp.where(valid, normal, jnp.array([[[0.0, 0.0, -1.0]]]))


LCT = Method(_run_lct, LctParams, Takes.CONFOCAL)
DLCT = Method(_run_dlct, DlctParams, Takes.CONFOCAL)
