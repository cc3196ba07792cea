"""SLCT in its two forms, and its FISTA start as a method of its own."""

from typing import NamedTuple

from slct_jax._methods.method import Job, Method, Takes
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.proximal import Momentum
from slct_jax._numerics.pytrees import pytree
from slct_jax._problems.exact import exact_problem
from slct_jax._problems.light_cone import light_cone_problem
from slct_jax._results.result import Result
from slct_jax._solver import paper, slct
from slct_jax._solver.driver import run_to_result
from slct_jax._solver.loop import Algorithm, Scalars
from slct_jax._solver.params import NoiseWeight, PaperParams, Params, Sparsity
from slct_jax._solver.poisson import Whitening, whitened
from slct_jax._solver.problem import Problem, back_project
from slct_jax._solver.readout import read_result
from slct_jax._solver.sparse import iteration_history
from slct_jax._solver.steps import volume_step


@pytree
class LassoParams(NamedTuple):
    """The L1 weight's two parts, as in the default method."""

    sparsity: Sparsity = Params().sparsity
    noise_weight: NoiseWeight = 1.0


@pytree
class _LassoState(NamedTuple):
    volume: Momentum
    gamma: Real
    norm: Real
    whitening: Whitening | None


def _lasso_init(problem: Problem, params: LassoParams) -> _LassoState:
    poisson = slct.find_whitening(problem, *params)
    empty, scales, gamma = slct.start(whitened(problem, poisson), *params, iterations=0)
    return _LassoState(Momentum.at(empty), gamma, scales.norm, poisson)


def _lasso_step(problem: Problem, _: LassoParams, old: _LassoState) -> tuple[_LassoState, Scalars]:
    problem = whitened(problem, old.whitening)
    predicted = problem.operator.forward(old.volume.extrapolated)
    descent = back_project(problem, predicted - problem.data)
    new = volume_step(old.volume, descent, old.gamma, old.norm)
    history = iteration_history(problem, new, old.volume.current, predicted)
    return old._replace(volume=old.volume.moved_to(new)), history


def _lasso_finish(problem: Problem, _: LassoParams, state: _LassoState) -> Result:
    return read_result(whitened(problem, state.whitening), state.volume.current)


def _run_default(job: Job) -> Result:
    problem = exact_problem(job.choices)
    count = job.iterations if job.is_given else slct.usual_iterations(problem)
    return run_to_result(slct.SLCT, problem, job.params, count, job.progress)


def _run_paper(job: Job) -> Result:
    return run_to_result(paper.PAPER, light_cone_problem(job.choices), *job[1:4])


def _run_lasso(job: Job) -> Result:
    lasso = Algorithm(_lasso_init, _lasso_step, _lasso_finish)
    return run_to_result(lasso, exact_problem(job.choices), *job[1:4])


DEFAULT = Method(_run_default, Params, Takes.ANY, slct.ITERATIONS)
PAPER = Method(_run_paper, PaperParams, Takes.CONFOCAL, paper.ITERATIONS)
LASSO = Method(_run_lasso, LassoParams, Takes.ANY, slct.START_ITERATIONS)
