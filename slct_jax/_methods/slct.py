"""SLCT in its two forms, and its FISTA start as a method of its own."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Array

from slct_jax._methods.method import Job, Method, Takes
from slct_jax._prepare.cone import cone_problem
from slct_jax._prepare.direct import direct_problem
from slct_jax._results.result import Result
from slct_jax._solver import paper, slct
from slct_jax._solver.loop import Algorithm
from slct_jax._solver.params import NoiseWeight, PaperParams, Params, Sparsity
from slct_jax._solver.problem import Problem
from slct_jax._solver.proximal import Momentum, Real, relative_change
from slct_jax._solver.readout import read_volume
from slct_jax._solver.solve import run_to_result
from slct_jax._solver.sparse import measure_fit, measure_scales, relative_residual
from slct_jax._solver.steps import volume_step


class LassoParams(NamedTuple):
    """The L1 weight's two parts, as in the default method."""

    sparsity: Sparsity = 0.03
    noise_weight: NoiseWeight = 1.0


class _LassoState(NamedTuple):
    volume: Momentum
    gamma: Real
    norm: Real


def _lasso_init(problem: Problem, params: LassoParams) -> _LassoState:
    scales = measure_scales(problem)
    return _LassoState(Momentum.at(0 * scales.echo), scales.gamma(*params), scales.norm)


def _lasso_step(
    problem: Problem, _: LassoParams, state: _LassoState
) -> tuple[_LassoState, dict[str, Array]]:
    predicted = problem.operator.forward(state.volume.extrapolated)
    descent = problem.operator.adjoint(problem.weight**2 * (predicted - problem.data))
    moved = volume_step(
        state.volume, descent, 0.0, gamma=state.gamma, lam=0.0, norm=state.norm, nonnegative=True
    )
    change = relative_change(moved.current, state.volume.current)
    return state._replace(volume=moved), {
        "change": change,
        "residual": relative_residual(problem, predicted),
    }


def _lasso_finish(problem: Problem, _: LassoParams, state: _LassoState) -> Result:
    fit = measure_fit(problem, problem.operator.forward(state.volume.current))
    return dataclasses.replace(read_volume(state.volume.current, problem.frame), fit=fit)


def _run_default(job: Job) -> Result:
    return run_to_result(slct.SLCT, direct_problem(job.plan), *job[1:])


def _run_paper(job: Job) -> Result:
    return run_to_result(paper.PAPER, cone_problem(job.plan), *job[1:])


def _run_lasso(job: Job) -> Result:
    return run_to_result(
        Algorithm(_lasso_init, _lasso_step, _lasso_finish), direct_problem(job.plan), *job[1:]
    )


DEFAULT = Method(_run_default, Params, Takes.ANY, slct.ITERATIONS)
PAPER = Method(_run_paper, PaperParams, Takes.CONFOCAL, paper.ITERATIONS)
LASSO = Method(_run_lasso, LassoParams, Takes.ANY, 20)
