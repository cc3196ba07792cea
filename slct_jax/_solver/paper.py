"""Algorithm 1 as printed, on the light-cone operator."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from slct_jax._results.result import Result
from slct_jax._solver.loop import Algorithm
from slct_jax._solver.params import PaperParams
from slct_jax._solver.problem import Problem
from slct_jax._solver.projection import lift, project
from slct_jax._solver.proximal import Momentum, relative_change
from slct_jax._solver.readout import read_volume
from slct_jax._solver.sparse import relative_residual
from slct_jax._solver.steps import (
    AlbedoState,
    DepthState,
    albedo_step,
    depth_step,
    fista_start,
    transient_step,
    volume_step,
)
from slct_jax._transport.base import Scalar, Transient, Volume, squared_norm

ITERATIONS = 120
# The paper does not give the length of its FISTA start.
START_ITERATIONS = 50


class State(NamedTuple):
    """u, D and I. A u and A u-bar are kept too, since by linearity one product gives both."""

    volume: Momentum
    predicted: Momentum
    depth: DepthState
    albedo: AlbedoState
    norm: Scalar


def cone_norm(problem: Problem, weight: Transient | float) -> Scalar:
    """|W A|^2. The cone has no negative entry, so power iteration from a constant is quick."""
    return 1.02 * squared_norm(problem.operator, weight, cone_volume(problem) + 1, 4)


def cone_volume(problem: Problem) -> Volume:
    """An empty unknown."""
    frame = problem.frame
    return jnp.zeros((frame.to_depth.shape[1], len(frame.x), len(frame.y)), problem.data.dtype)


def init(problem: Problem, params: PaperParams) -> State:
    """u^0 by FISTA on the scanned points, and I^0 = D^0 = 0."""
    operator, empty = problem.operator, cone_volume(problem)
    volume = fista_start(
        lambda u: operator.adjoint(problem.weight * (operator.forward(u) - problem.data)),
        empty,
        params.sigma * problem.data.sum(),
        cone_norm(problem, problem.weight),
        START_ITERATIONS,
        nonnegative=False,
    )
    return State(
        Momentum.at(volume),
        Momentum.at(operator.forward(volume)),
        DepthState.at(empty[0]),
        AlbedoState.at(empty[0]),
        cone_norm(problem, 1.0),
    )


def step(problem: Problem, params: PaperParams, state: State) -> tuple[State, dict[str, Array]]:
    """One iteration: tau, D, I, u."""
    volume = state.volume.current
    transient = transient_step(
        state.predicted.current, problem.data, problem.weight > 0, params.rho
    )
    projected_albedo, projected_depth = project(volume, params.p)
    depth = depth_step(state.depth, projected_depth, params.r1, params.r2)
    albedo = albedo_step(state.albedo, projected_albedo, params.eta, params.r3)
    moved = volume_step(
        state.volume,
        problem.operator.adjoint(state.predicted.extrapolated - transient),
        lift(albedo.albedo, depth.depth, len(volume)),
        gamma=params.sigma * problem.data.sum(),
        lam=params.lam,
        norm=state.norm,
        nonnegative=False,
    )
    predicted = state.predicted.moved_to(problem.operator.forward(moved.current))
    record = {
        "change": relative_change(moved.current, volume),
        "residual": relative_residual(problem, predicted.current),
    }
    return State(moved, predicted, depth, albedo, state.norm), record


def finish(problem: Problem, _: PaperParams, state: State) -> Result:
    """The output is u, mapped from z^2 to depth."""
    return read_volume(state.volume.current, problem.frame)


PAPER = Algorithm(init, step, finish)
