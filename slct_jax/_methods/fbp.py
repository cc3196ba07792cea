"""Filtered back-projection (Velten et al. 2012), with the filter of Lindell et al. 2019."""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._methods.method import Job, Method, Takes, direct_result
from slct_jax._prepare.cone import cone_scan, full_scan
from slct_jax._prepare.direct import choose_band, direct_problem
from slct_jax._prepare.system import operator_name
from slct_jax._results.result import Result
from slct_jax._solver.params import About
from slct_jax._solver.problem import Problem, bare
from slct_jax._solver.readout import read_volume
from slct_jax._transport.base import matmul, on_device
from slct_jax._transport.light_cone import back_project


class FbpParams(NamedTuple):
    """The filter's width."""

    smoothing: Annotated[
        float, About("width of the Laplacian of Gaussian in voxels; 0 filters along depth only")
    ] = 1.0


@jax.jit
def sharpen(volume: Float[Array, "x y z"], smoothing: float) -> Float[Array, "x y z"]:
    """Minus the Laplacian of Gaussian, or for a width of 0 minus the second difference along z.

    The edges are repeated. The other sign would move surfaces.
    """
    laplacian, width = jnp.zeros_like(volume), jnp.maximum(smoothing, 1e-3)
    for axis, size in enumerate(volume.shape):
        index = jnp.arange(size, dtype=volume.dtype)
        blur = jnp.exp(-0.5 * ((index[:, None] - index[None]) / width) ** 2)
        blurred = matmul(jnp.moveaxis(volume, axis, -1), blur / blur.sum(axis=0, keepdims=True))
        volume = jnp.moveaxis(blurred, -1, axis)
    for axis in range(3):
        padded = jnp.pad(volume, [(int(a == axis),) * 2 for a in range(3)], mode="edge")
        laplacian += jnp.where((axis == 2) | (smoothing > 0), jnp.diff(padded, 2, axis=axis), 0)
    return -laplacian


@jax.jit
def _exact(problem: Problem, smoothing: float) -> Result:
    echo = problem.operator.adjoint(problem.weight**2 * problem.data)
    volume = jnp.moveaxis(sharpen(jnp.moveaxis(echo, 0, -1), smoothing), -1, 0)
    return read_volume(volume.at[0].set(0).at[-1].set(0), problem.frame)


def _run(job: Job) -> Result:
    plan, smoothing = job.plan, float(job.params.smoothing)
    if operator_name(plan.capture) != "chirp":
        uncropped = plan._replace(options=dataclasses.replace(plan.options, crop=False))
        # No slope, since the filter follows, and finer depths, since nothing is fitted.
        band = choose_band(plan)
        band = band._replace(slope=0.0, width=max(band.width / 2, plan.finest, plan.record.step))
        return _exact(bare(direct_problem(uncropped, band)), smoothing)
    scan = cone_scan(plan)
    resampling = scan.grid.resampling()
    into = on_device((resampling * scan.grid.zeta**plan.optics.falloff.power).T)
    cells = back_project(on_device(full_scan(plan, scan)), into, scan.grid.lags())
    # Each depth as the mean of its cells: R^T alone leaves a ripple that the filter would magnify.
    back = on_device(resampling / np.maximum(resampling.sum(axis=0), 1e-30))
    return direct_result(sharpen(matmul(cells, back), smoothing)[..., scan.window], scan)


FBP = Method(_run, FbpParams, Takes.ANY)
