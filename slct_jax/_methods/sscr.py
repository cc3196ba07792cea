"""An SSCR-style method: priors on the signal, the volume and a surface, after Liu et al. 2023.

The authors' program is not public. The three priors are theirs; the weights, the fixed DCT, the
high-pass on the residual and the FISTA inner solver are ours.
"""

import dataclasses
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._base.options import About
from slct_jax._methods.block_matching import match_blocks
from slct_jax._methods.method import Job, Method, Takes
from slct_jax._numerics.arrays import Real, Scalar, Transient, Volume, matmul, on_device
from slct_jax._numerics.front_surface import neighbours
from slct_jax._numerics.projection import lift
from slct_jax._numerics.proximal import Momentum, safe_divide
from slct_jax._numerics.pytrees import pytree
from slct_jax._numerics.stencils import dct_matrix
from slct_jax._problems.exact import choose_band, exact_problem
from slct_jax._results.result import Result
from slct_jax._solver.driver import run_to_result
from slct_jax._solver.loop import Algorithm, Scalars, repeat
from slct_jax._solver.params import Sparsity
from slct_jax._solver.problem import Problem, back_project
from slct_jax._solver.readout import read_result
from slct_jax._solver.sparse import iteration_history, measure_scales, sparse_volume
from slct_jax._solver.steps import volume_step
from slct_jax._transport.base import Transport

_INNER_ITERATIONS, _SURFACE_SWEEPS = 20, 30  # Enough for each subproblem to settle.
_FOREGROUND = 0.1  # Of the brightest column, as in the usual threshold for display.


@pytree
class SscrParams(NamedTuple):
    """The two pulls are relative to |SA|^2."""

    sparsity: Sparsity = 0.03
    block_weight: Annotated[Real, About("pull towards the block-matched volume")] = 0.1
    surface_weight: Annotated[Real, About("pull towards the smoothed surface")] = 0.02
    block_threshold: Annotated[Real, About("on a group's coefficients, out of 255")] = 104.0


@pytree
class HighPassed(NamedTuple):
    """An operator that predicts counts, then a filter; with the counts and their unit."""

    counting: Transport
    filter: Float[Array, "time time"]
    counts: Transient
    photons: Scalar

    def forward(self, volume: Volume) -> Transient:
        """A u."""
        return matmul(self.filter, self.counting.forward(volume))

    def adjoint(self, transient: Transient) -> Volume:
        """A^T tau."""
        return self.counting.adjoint(matmul(self.filter.T, transient))


@pytree
class SscrState(NamedTuple):
    """u, the L1 weight and |SA|^2."""

    volume: Volume
    gamma: Real
    norm: Scalar


def signal_step(predicted: Transient, counts: Transient, weight: Real) -> Transient:
    """argmin tau - d log(tau) + weight (tau - Au)^2, in photons.

    It is (c + sqrt(c^2 + 8 weight d)) / (4 weight), with c = 2 weight Au - 1.
    """
    c = 2 * weight * predicted - 1
    return (c + jnp.sqrt(c**2 + 8 * weight * counts)) / (4 * weight)


def surface_step(volume: Volume) -> Volume:
    """One voxel for each foreground column, from least-squares fits of its peak's depth and value.

    Each map m minimises sum omega (m - m_0)^2 + sum (m_i - m_j)^2 over foreground neighbours, with
    omega the peak over the brightest, by Jacobi sweeps.
    """
    peak = volume.max(axis=0)
    omega = safe_divide(peak, peak.max())
    there = (omega > _FOREGROUND).astype(volume.dtype)

    def around(values: Float[Array, "n x y"]) -> Float[Array, "n x y"]:
        return jnp.stack([neighbours(each * there, 0.0).sum(axis=0) for each in values])

    maps = jnp.stack([peak, volume.argmax(axis=0).astype(volume.dtype) + 1])
    diagonal = omega[None] + around(there[None])
    albedo, depth = repeat(
        _SURFACE_SWEEPS, lambda _, m: safe_divide(omega[None] * maps + around(m), diagonal), maps
    )
    return lift(albedo * there, depth, len(volume))


def _init(problem: Problem, params: SscrParams) -> SscrState:
    scales = measure_scales(problem)
    gamma = scales.gamma(params.sparsity, 1.0)
    return SscrState(sparse_volume(problem, scales, gamma, _INNER_ITERATIONS), gamma, scales.norm)


def _step(problem: Problem, params: SscrParams, state: SscrState) -> tuple[SscrState, Scalars]:
    operator: HighPassed = problem.operator  # type: ignore[assignment]
    counts = jnp.maximum(operator.counts * operator.photons, 0)
    echo = operator.counting.forward(state.volume) * operator.photons
    background = (counts - echo).mean(axis=0, keepdims=True)
    weight = (counts > 0).sum() / (2 * counts.sum())
    signal = matmul(operator.filter, signal_step(echo + background, counts, weight))
    signal /= operator.photons

    pull = params.block_weight + params.surface_weight
    prior = params.block_weight * match_blocks(state.volume, params.block_threshold)
    prior += params.surface_weight * surface_step(state.volume)
    towards = pull * state.norm, safe_divide(prior, jnp.asarray(pull))

    def inner(_: int, volume: Momentum) -> Momentum:
        descent = back_project(problem, operator.forward(volume.extrapolated) - signal)
        return volume.moved_to(volume_step(volume, descent, state.gamma, state.norm, towards))

    volume = repeat(_INNER_ITERATIONS, inner, Momentum.at(state.volume)).current
    history = iteration_history(problem, volume, state.volume, operator.forward(volume))
    return state._replace(volume=volume), history


def _finish(problem: Problem, _: SscrParams, state: SscrState) -> Result:
    return read_result(problem, state.volume)


def _run(job: Job) -> Result:
    band = choose_band(job.choices)
    problem = exact_problem(job.choices, band._replace(slope=0.0))
    # The last rows only pad the shape; the filter mirrors at the true end.
    used = int(np.flatnonzero(np.asarray(problem.data).any(axis=1))[-1]) + 1
    basis, response = dct_matrix(used), (np.arange(used) / used) ** band.slope
    high_pass = np.pad((basis.T * response) @ basis, (0, len(problem.data) - used))
    photons = on_device(problem.settings["data_unit"])
    operator = HighPassed(problem.operator, on_device(high_pass), problem.data, photons)
    data, noise = (on_device(high_pass @ np.asarray(v)) for v in (problem.data, problem.noise))
    problem = dataclasses.replace(problem, operator=operator, data=data, noise=noise)
    return run_to_result(Algorithm(_init, _step, _finish), problem, *job[1:4])


SSCR = Method(_run, SscrParams, Takes.ANY, 3)
