"""Algorithm 1 as printed, on the light-cone operator."""

from typing import NamedTuple

import jax.numpy as jnp

from slct_jax._numerics.arrays import Scalar, Transient, Volume
from slct_jax._numerics.programs import THOROUGH
from slct_jax._numerics.projection import lift, project
from slct_jax._numerics.proximal import Momentum
from slct_jax._numerics.pytrees import pytree
from slct_jax._results.result import Result
from slct_jax._solver import steps
from slct_jax._solver.loop import Algorithm, Scalars
from slct_jax._solver.params import PaperParams
from slct_jax._solver.problem import Problem, apply_prior, back_project
from slct_jax._solver.readout import read_result
from slct_jax._solver.sparse import iteration_history
from slct_jax._solver.steps import AlbedoState, DepthState
from slct_jax._transport.base import squared_norm

ITERATIONS = 120
# The paper does not give the length of its FISTA start.
START_ITERATIONS = 50
_POWER_ITERATIONS, _NORM_MARGIN = 4, 1.02  # Enough to come within that margin of the norm.


@pytree
class PaperState(NamedTuple):
    """u, D and I. A u and A u-bar are kept too, since by linearity one product gives both."""

    volume: Momentum
    predicted: Momentum
    depth: DepthState
    albedo: AlbedoState
    norm: Scalar


def cone_norm(problem: Problem, weight: Transient | float) -> Scalar:
    """|W A|^2. The cone has no negative entry, so power iteration from a constant is quick."""
    start = cone_volume(problem) + 1
    return _NORM_MARGIN * squared_norm(problem.operator, weight, start, _POWER_ITERATIONS)


def cone_volume(problem: Problem) -> Volume:
    """An empty unknown."""
    grid = problem.grid
    return jnp.zeros((grid.to_depth.shape[1], len(grid.x), len(grid.y)), problem.data.dtype)


def init(problem: Problem, params: PaperParams) -> PaperState:
    """u^0 by FISTA on the scanned points, and I^0 = D^0 = 0."""
    operator, empty = problem.operator, cone_volume(problem)
    volume = steps.fista_start(
        lambda u: back_project(problem, operator.forward(u) - problem.data),
        empty,
        params.sigma * problem.data.sum(),
        cone_norm(problem, problem.weight),
        START_ITERATIONS,
        nonnegative=False,
    )
    volumes = Momentum.at(volume), Momentum.at(operator.forward(volume))
    maps = DepthState.at(empty[0]), AlbedoState.at(empty[0])
    return PaperState(*volumes, *maps, cone_norm(problem, 1.0))


def step(problem: Problem, params: PaperParams, state: PaperState) -> tuple[PaperState, Scalars]:
    """One iteration: tau, D, I, u."""
    volume, scanned = state.volume.current, problem.weight > 0
    transient = steps.transient_step(state.predicted.current, problem.data, scanned, params.rho)
    projected_albedo, projected_depth = project(volume, params.p)
    depth = steps.depth_step(state.depth, projected_depth, params.r1, params.r2)
    albedo = steps.albedo_step(state.albedo, projected_albedo, params.eta, params.r3)
    descent = problem.operator.adjoint(state.predicted.extrapolated - transient)
    gamma = params.sigma * problem.data.sum()
    surface = lift(albedo.albedo, depth.depth, len(volume))
    new = steps.volume_step(state.volume, descent, gamma, state.norm, (params.lam, surface), False)
    new = apply_prior(problem, new)
    predicted = state.predicted.moved_to(problem.operator.forward(new))
    history = iteration_history(problem, new, volume, predicted.current)
    return PaperState(state.volume.moved_to(new), predicted, depth, albedo, state.norm), history


def finish(problem: Problem, _: PaperParams, state: PaperState) -> Result:
    """The output is u, mapped from z^2 to depth."""
    return read_result(problem, state.volume.current)


PAPER = Algorithm(init, step, finish, effort=THOROUGH)
