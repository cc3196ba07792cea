"""Filtered back-projection (Velten et al. 2012), with the filter of Lindell et al. 2019."""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._base.options import About
from slct_jax._methods.method import Job, Method, Takes
from slct_jax._numerics.arrays import matmul, on_device
from slct_jax._operators.band import Band
from slct_jax._operators.selection import operator_name
from slct_jax._problems.exact import choose_band, exact_problem
from slct_jax._problems.light_cone import light_cone_scan
from slct_jax._results.result import Result
from slct_jax._solver.problem import Problem, bare
from slct_jax._solver.readout import read_result
from slct_jax._transport.light_cone import back_project


class FbpParams(NamedTuple):
    """The filter's width."""

    smoothing: Annotated[float, About("of the Laplacian, in voxels; 0 filters depth only")] = 1.0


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
    result = read_result(problem, jnp.maximum(volume, 0).at[0].set(0).at[-1].set(0))
    return dataclasses.replace(result, fit={})  # Nothing was fitted.


def _run(job: Job) -> Result:
    choices, smoothing = job.choices, float(job.params.smoothing)
    if operator_name(choices.capture) != "chirp" or choices.options.x or choices.options.y:
        uncropped = choices._replace(options=choices.options._replace(crop=False))
        # No slope, since the filter follows, and finer depths, since nothing is fitted.
        band = choose_band(choices)
        width = max(band.width / 2, choices.optics.finest, choices.histograms.step)
        return _exact(bare(exact_problem(uncropped, Band(width, 0.0, band.tilt))), smoothing)
    scan = light_cone_scan(choices)
    resampling = scan.grid.resampling()
    into = on_device((resampling * scan.grid.zeta**choices.optics.falloff.power).T)
    cells = back_project(scan.values, into, scan.grid.lags())
    # Each depth as the mean of its cells: R^T alone leaves a ripple that the filter would magnify.
    back = on_device(resampling / np.maximum(resampling.sum(axis=0), 1e-30))
    return scan.result(sharpen(matmul(cells, back), smoothing)[..., scan.window])


FBP = Method(_run, FbpParams, Takes.ANY)
