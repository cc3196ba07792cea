"""SPIRAL-TAP (Harmany et al. 2012) with an L1 penalty, as applied to NLOS by Ye et al. 2021."""

import functools
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._base.options import About
from slct_jax._methods.method import Job, Method, Takes
from slct_jax._numerics.arrays import Real, Scalar, Transient, Volume
from slct_jax._numerics.proximal import soft_threshold
from slct_jax._numerics.pytrees import pytree
from slct_jax._problems.light_cone import light_cone_problem
from slct_jax._results.result import Result
from slct_jax._solver.driver import run_to_result
from slct_jax._solver.loop import Algorithm, Scalars
from slct_jax._solver.paper import cone_volume
from slct_jax._solver.problem import Problem
from slct_jax._solver.readout import read_result
from slct_jax._solver.sparse import iteration_history

_MEMORY, _DECREASE, _TOLERANCE = 11, 0.1, 1e-6  # The authors' acceptance and stopping tests.
# The cut is no proximal step and can defeat the acceptance test, so the doublings are bounded.
_MOST_DOUBLINGS = 12


@pytree
class SpiralParams(NamedTuple):
    """The NLOS variant that Ding et al. 2024 compare with.

    Theirs has sigma = 2e-8 and 200 iterations, which fit the noise of measured captures.
    """

    sigma: Annotated[Real, About("L1 weight, as a multiple of the sum of the data")] = 4e-6
    cut: Annotated[Real, About("share of the brightest below which each step zeroes")] = 0.05
    likelihood: Annotated[str, About("noise model", choices=("gaussian", "poisson"))] = "gaussian"


@pytree
class SpiralState(NamedTuple):
    """x, B x, the curvature alpha, the L1 weight, the last objectives, and whether it stopped."""

    volume: Volume
    predicted: Transient
    alpha: Scalar
    gamma: Scalar
    recent: Float[Array, " memory"]
    stopped: Array


def misfit(
    problem: Problem, predicted: Transient, poisson: bool
) -> tuple[Scalar, Transient, Transient]:
    """The data term f, and its first and second derivative with respect to each sample of B x."""
    if not poisson:
        residual = problem.weight * (predicted - problem.data)
        return jnp.sum(residual**2) / 2, residual, jnp.ones_like(residual)
    background = problem.noise + 1e-6 * problem.data.max()
    counts, mean = jnp.maximum(problem.data + background, 0), jnp.maximum(predicted, 0) + background
    # Less its value at mean = counts, which float32 could not carry along.
    deviance = mean - counts + jax.scipy.special.xlogy(counts, counts / mean)
    slope = problem.weight * (1 - counts / mean)
    return jnp.sum(problem.weight * deviance), slope, counts / mean**2


def _init(poisson: bool, problem: Problem, params: SpiralParams) -> SpiralState:
    operator, volume = problem.operator, cone_volume(problem)
    gamma = params.sigma * problem.data.sum()
    echo = jnp.maximum(operator.adjoint(problem.data), 0)
    if poisson:  # At zero the gradient is of the order counts / background.
        sensitivity = operator.adjoint(problem.weight * jnp.ones_like(problem.data))
        volume = echo * jnp.maximum(problem.data, 0).sum() / jnp.sum(echo * sensitivity)
        gamma = gamma * sensitivity.max() / echo.max()
    predicted = problem.weight * operator.forward(volume)
    objective, _, bend = misfit(problem, predicted, poisson)
    # The curvature along the first step, in place of a start at 1 and a run of doublings.
    direction = echo / echo.max()
    alpha = jnp.sum(problem.weight * bend * operator.forward(direction) ** 2)
    recent = jnp.full(_MEMORY, objective + gamma * volume.sum())
    return SpiralState(
        volume, predicted, alpha / jnp.sum(direction**2), gamma, recent, jnp.array(False)
    )


def _advance(
    poisson: bool, problem: Problem, params: SpiralParams, state: SpiralState
) -> SpiralState:
    descent = problem.operator.adjoint(misfit(problem, state.predicted, poisson)[1])

    def attempt(carry: Any) -> Any:
        doublings = carry[0] + 1
        alpha = state.alpha * 2.0**doublings
        trial = state.volume - descent / alpha
        trial = soft_threshold(trial, state.gamma / alpha, nonnegative=True)
        trial = jnp.where(trial > params.cut * trial.max(), trial, 0)
        predicted = problem.weight * problem.operator.forward(trial)
        objective = misfit(problem, predicted, poisson)[0] + state.gamma * trial.sum()
        bound = state.recent.max() - _DECREASE * alpha / 2 * jnp.sum((trial - state.volume) ** 2)
        return doublings, objective <= bound, trial, predicted, objective

    start = jnp.float32(-1), jnp.array(False), state.volume, state.predicted, state.recent[0]
    _, accepted, trial, predicted, objective = jax.lax.while_loop(
        lambda c: ~c[1] & (c[0] < _MOST_DOUBLINGS), attempt, start
    )
    moved = jnp.sum((trial - state.volume) ** 2)
    bend = misfit(problem, predicted, poisson)[2]
    curvature = jnp.sum(bend * (predicted - state.predicted) ** 2) / moved
    level = jnp.abs(objective - state.recent[-1]) <= _TOLERANCE * jnp.abs(objective)
    settled = (moved == 0) | ~(curvature > 0) | level
    recent = jnp.append(state.recent[1:], objective)
    new = SpiralState(trial, predicted, curvature, state.gamma, recent, settled)
    return jax.lax.cond(accepted, lambda: new, lambda: state._replace(stopped=jnp.array(True)))


def _step(
    poisson: bool, problem: Problem, params: SpiralParams, state: SpiralState
) -> tuple[SpiralState, Scalars]:
    advance = functools.partial(_advance, poisson, problem, params)
    new = jax.lax.cond(state.stopped, lambda same: same, advance, state)
    history = iteration_history(problem, new.volume, state.volume, new.predicted)
    return new, history | {"objective": new.recent[-1]}


def _finish(problem: Problem, _: SpiralParams, state: SpiralState) -> Result:
    return read_result(problem, state.volume)


ALGORITHMS = {
    name: Algorithm(
        functools.partial(_init, poisson),
        functools.partial(_step, poisson),
        _finish,
        ("change", "residual", "objective"),
    )
    for name, poisson in (("gaussian", False), ("poisson", True))
}


def _run(job: Job) -> Result:
    problem = light_cone_problem(job.choices, raw=job.params.likelihood == "poisson")
    return run_to_result(ALGORITHMS[job.params.likelihood], problem, *job[1:4])


SPIRAL = Method(_run, SpiralParams, Takes.CONFOCAL, 20)
