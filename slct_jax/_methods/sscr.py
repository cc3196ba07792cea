"""An SSCR-style method: priors on the signal, the volume and a surface, after Liu et al. 2023.

The authors' program is not public. The three priors are theirs; the weights, the fixed DCT, the
high-pass on the residual and the FISTA inner solver are ours.
"""

import dataclasses
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._methods.block_matching import match_blocks
from slct_jax._methods.method import Job, Method, Takes
from slct_jax._prepare.direct import choose_band, direct_problem
from slct_jax._results.result import Result
from slct_jax._solver.loop import Algorithm, repeat
from slct_jax._solver.params import About, Sparsity
from slct_jax._solver.problem import Problem
from slct_jax._solver.projection import lift
from slct_jax._solver.proximal import Momentum, Real, relative_change, safe_divide
from slct_jax._solver.readout import read_volume
from slct_jax._solver.solve import run_to_result
from slct_jax._solver.sparse import measure_fit, measure_scales, relative_residual, sparse_volume
from slct_jax._solver.steps import volume_step
from slct_jax._transport.base import Scalar, Transient, Transport, Volume, matmul, on_device

_INNER_ITERATIONS, _SURFACE_SWEEPS, _FOREGROUND = 20, 30, 0.1


class SscrParams(NamedTuple):
    """The two pulls are relative to |SA|^2."""

    sparsity: Sparsity = 0.03
    block_weight: Annotated[Real, About("pull towards the block-matched volume")] = 0.1
    surface_weight: Annotated[Real, About("pull towards the smoothed surface")] = 0.02
    block_threshold: Annotated[
        Real, About("hard threshold on a group's coefficients, on a scale of 255")
    ] = 104.0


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


class State(NamedTuple):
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
        padded = jnp.pad(values * there[None], [(0, 0), (1, 1), (1, 1)])
        return (
            padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]
        )

    maps = jnp.stack([peak, volume.argmax(axis=0).astype(volume.dtype) + 1])
    diagonal = omega[None] + around(there[None])
    albedo, depth = repeat(
        _SURFACE_SWEEPS, lambda _, m: safe_divide(omega[None] * maps + around(m), diagonal), maps
    )
    return lift(albedo * there, depth, len(volume))


def _init(problem: Problem, params: SscrParams) -> State:
    scales = measure_scales(problem)
    gamma = scales.gamma(params.sparsity, 1.0)
    return State(sparse_volume(problem, scales, gamma, _INNER_ITERATIONS), gamma, scales.norm)


def _step(problem: Problem, params: SscrParams, state: State) -> tuple[State, dict[str, Array]]:
    operator: HighPassed = problem.operator  # type: ignore[assignment]
    counts, echo = (
        jnp.maximum(operator.counts * operator.photons, 0),
        operator.counting.forward(state.volume) * operator.photons,
    )
    background = (counts - echo).mean(axis=0, keepdims=True)
    weight = (counts > 0).sum() / (2 * counts.sum())
    signal = matmul(
        operator.filter, signal_step(echo + background, counts, weight) / operator.photons
    )

    pull = params.block_weight + params.surface_weight
    prior = params.block_weight * match_blocks(state.volume, params.block_threshold)
    prior = safe_divide(
        prior + params.surface_weight * surface_step(state.volume), jnp.asarray(pull)
    )

    def inner(_: int, volume: Momentum) -> Momentum:
        descent = operator.adjoint(
            problem.weight**2 * (operator.forward(volume.extrapolated) - signal)
        )
        return volume_step(
            volume,
            descent,
            prior,
            gamma=state.gamma,
            lam=pull * state.norm,
            norm=state.norm,
            nonnegative=True,
        )

    volume = repeat(_INNER_ITERATIONS, inner, Momentum.at(state.volume)).current
    record = {
        "change": relative_change(volume, state.volume),
        "residual": relative_residual(problem, operator.forward(volume)),
    }
    return state._replace(volume=volume), record


def _finish(problem: Problem, _: SscrParams, state: State) -> Result:
    fit = measure_fit(problem, problem.operator.forward(state.volume))
    return dataclasses.replace(read_volume(state.volume, problem.frame), fit=fit)


def _run(job: Job) -> Result:
    import scipy.fft  # Late, so that the default method does not wait for it.

    band = choose_band(job.plan)
    problem = direct_problem(job.plan, band._replace(slope=0.0))
    # The last rows only pad the shape; the filter mirrors at the true end.
    rows, used = (
        len(problem.data),
        int(np.flatnonzero(np.asarray(problem.data).any(axis=1))[-1]) + 1,
    )
    basis = scipy.fft.dct(np.eye(used), norm="ortho", axis=0)
    high_pass = np.pad((basis.T * (np.arange(used) / used) ** band.slope) @ basis, (0, rows - used))
    operator = HighPassed(
        problem.operator,
        on_device(high_pass),
        problem.data,
        on_device(problem.settings["data_unit"]),
    )
    data, noise = (
        on_device(high_pass @ np.asarray(values)) for values in (problem.data, problem.noise)
    )
    problem = dataclasses.replace(problem, operator=operator, data=data, noise=noise)
    return run_to_result(Algorithm(_init, _step, _finish), problem, *job[1:])


SSCR = Method(_run, SscrParams, Takes.ANY, 3)
