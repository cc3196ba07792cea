"""Curvature-regularised NLOS (Ding et al. 2024), in the object domain or in both domains."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._base.options import About
from slct_jax._methods.method import Job, Method, Takes
from slct_jax._numerics.arrays import Real, Scalar, Transient, Volume
from slct_jax._numerics.proximal import Momentum, length, safe_divide, shrink
from slct_jax._numerics.pytrees import pytree
from slct_jax._numerics.stencils import divergence, fft_solve, gradient, laplacian_symbol
from slct_jax._problems.light_cone import light_cone_problem
from slct_jax._results.result import Result
from slct_jax._solver.driver import run_to_result
from slct_jax._solver.loop import Algorithm, Scalars, repeat
from slct_jax._solver.paper import cone_norm, cone_volume
from slct_jax._solver.problem import Problem, back_project
from slct_jax._solver.readout import read_result
from slct_jax._solver.sparse import iteration_history

# The authors' weights suppose data with this maximum.
DATA_PEAK = 0.45
# Their start for the dual form, and their ADMM penalties.
_START_ITERATIONS = 150
_MU_OBJECT, _MU_VOLUME, _MU_SIGNAL, _MU_DATA = 0.1, 1.0, 800.0, 2.0


@pytree
class CnlosParams(NamedTuple):
    """Each regulariser is (a + b curvature^2) |gradient|. The defaults are the authors'."""

    domain: Annotated[str, About("dual adds the signal", choices=("object", "dual"))] = "object"
    a0: Annotated[Real, About("object domain: weight of the area")] = 1e-5
    b0: Annotated[Real, About("object domain: weight of the curvature")] = 1e-5
    a_u: Annotated[Real, About("dual domain: weight of the object's area")] = 6e-4
    b_u: Annotated[Real, About("dual domain: weight of the object's curvature")] = 3e-4
    a_d: Annotated[Real, About("dual domain: weight of the signal's area")] = 1e-4
    b_d: Annotated[Real, About("dual domain: weight of the signal's curvature")] = 1.2e-2
    lam_d: Annotated[Real, About("dual domain: weight of the measured histograms")] = 300.0


@pytree
class Field(NamedTuple):
    """A regularised 3-D array, and the multiplier on its gradient."""

    values: Momentum
    multiplier: Float[Array, "3 a b c"]

    @classmethod
    def at(cls, values: Float[Array, "a b c"]) -> "Field":
        """At rest, with a zero multiplier."""
        return cls(Momentum.at(values), jnp.zeros((3, *values.shape), values.dtype))


@pytree
class ObjectState(NamedTuple):
    """x, and the step constant 2 |SA|^2."""

    volume: Field
    alpha: Scalar


@pytree
class DualState(NamedTuple):
    """x, the step constant 2 |A|^2, the completed signal d, Lambda_3, and e = A x-bar."""

    volume: Field
    alpha: Scalar
    signal: Field
    multiplier: Float[Array, "time x y"]
    predicted: Float[Array, "time x y"]


def elastica(values: Float[Array, "a b c"], a: Real, b: Real) -> Float[Array, "a b c"]:
    """phi = a + b kappa^2, with kappa = div(grad x / |grad x|), and 0 for the quotient 0 / 0."""
    slope = gradient(values)
    return a + b * divergence(safe_divide(slope, length(slope)[None])) ** 2


def _field_step(field: Field, right: Volume, diagonal: Real, mu: float, a: Real, b: Real) -> Field:
    """One ADMM sweep.

    p = shrink(grad x - L / mu, phi / mu), x = max(0, (diagonal + mu K)^-1 (right - div(mu p + L))),
    and L += mu (p - grad x).
    """
    current = field.values.current
    split = shrink(gradient(current) - field.multiplier / mu, elastica(current, a, b) / mu)
    symbol = diagonal + mu * jnp.asarray(laplacian_symbol(current.shape))
    new = jnp.maximum(fft_solve(right - divergence(mu * split + field.multiplier), symbol), 0)
    return Field(field.values.moved_to(new), field.multiplier + mu * (split - gradient(new)))


def _record(problem: Problem, new: Field, old: Field, predicted: Transient) -> Scalars:
    return iteration_history(problem, new.values.current, old.values.current, predicted)


def _object_init(problem: Problem, _: CnlosParams) -> ObjectState:
    return ObjectState(Field.at(cone_volume(problem)), 2 * cone_norm(problem, problem.weight))


def _object_step(
    problem: Problem, params: CnlosParams, state: ObjectState
) -> tuple[ObjectState, Scalars]:
    ahead = state.volume.values.extrapolated
    predicted = problem.operator.forward(ahead)
    right = state.alpha * ahead - back_project(problem, predicted - problem.data)
    volume = _field_step(state.volume, right, state.alpha, _MU_OBJECT, params.a0, params.b0)
    return state._replace(volume=volume), _record(problem, volume, state.volume, predicted)


def _on_wall(problem: Problem, values: Transient) -> Float[Array, "time x y"]:
    return values.reshape(len(values), len(problem.grid.x), -1)


def _dual_init(problem: Problem, params: CnlosParams) -> DualState:
    start = _object_init(problem, params)
    start = repeat(_START_ITERATIONS, lambda _, old: _object_step(problem, params, old)[0], start)
    predicted = problem.operator.forward(start.volume.values.current)
    trust = params.lam_d * problem.weight
    signal = _on_wall(problem, (trust * problem.data + predicted) / (trust + 1))
    empty, alpha = Field.at(cone_volume(problem)), 2 * cone_norm(problem, 1.0)
    return DualState(empty, alpha, Field.at(signal), 0 * signal, _on_wall(problem, predicted))


def _dual_step(
    problem: Problem, params: CnlosParams, state: DualState
) -> tuple[DualState, Scalars]:
    trust, data = _on_wall(problem, params.lam_d * problem.weight), _on_wall(problem, problem.data)
    current, ahead, _ = state.signal.values
    fitted = (trust * data + _MU_DATA * current - state.multiplier) / (trust + _MU_DATA)
    right = ahead + state.predicted + _MU_DATA * fitted + state.multiplier
    signal = _field_step(state.signal, right, 2 + _MU_DATA, _MU_SIGNAL, params.a_d, params.b_d)
    residual = (state.predicted - signal.values.current).reshape(problem.data.shape)
    right = state.alpha * state.volume.values.extrapolated - problem.operator.adjoint(residual)
    volume = _field_step(state.volume, right, state.alpha, _MU_VOLUME, params.a_u, params.b_u)
    predicted = problem.operator.forward(volume.values.extrapolated)
    multiplier = state.multiplier + _MU_DATA * (fitted - signal.values.current)
    new = DualState(volume, state.alpha, signal, multiplier, _on_wall(problem, predicted))
    return new, _record(problem, volume, state.volume, predicted)


def _finish(problem: Problem, _: CnlosParams, state: ObjectState | DualState) -> Result:
    return read_result(problem, state.volume.values.current)


ALGORITHMS = {
    "object": Algorithm(_object_init, _object_step, _finish),
    "dual": Algorithm(_dual_init, _dual_step, _finish),
}


def _run(job: Job) -> Result:
    problem = light_cone_problem(job.choices, peak=DATA_PEAK)
    return run_to_result(ALGORITHMS[job.params.domain], problem, *job[1:4])


CNLOS = Method(_run, CnlosParams, Takes.CONFOCAL, 200)
