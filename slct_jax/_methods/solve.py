"""The pure entry points: `solve`, and the three functions that it is made of."""

import dataclasses
from typing import Any

import jax

from slct_jax._base.errors import InputError
from slct_jax._fit.stages import ROUNDS
from slct_jax._methods.fit_stage import refining_after, with_rig_error
from slct_jax._results.result import Result
from slct_jax._solver import paper, slct
from slct_jax._solver.driver import checked_iterations, labelled, run_to_result
from slct_jax._solver.loop import Algorithm, as_float32, compiled
from slct_jax._solver.params import AnyParams, PaperParams, Params, check_params
from slct_jax._solver.problem import Prior, Problem, bare

FORMS: dict[str, tuple[Algorithm, Any, int]] = {
    "slct": (slct.SLCT, Params, slct.ITERATIONS),
    "slct-paper": (paper.PAPER, PaperParams, paper.ITERATIONS),
}


def solve(
    problem: Problem,
    params: AnyParams = None,
    *,
    iterations: int | None = None,
    prior: Prior | None = None,
) -> Result:
    """Runs SLCT as one compiled graph. It is pure: `jit`, `vmap`, `grad` and `export` work on it.

    Args:
        problem: from `prepare`.
        params: `Params`, or `PaperParams` for a problem prepared with method="slct-paper". A new
            value never recompiles.
        iterations: static; by default 40, 24 to 30 from 600 fitted points on, or the paper's 120.
            For a problem prepared with `refine=True` these are the surface fit's rounds, 26.
        prior: a pure function (volume, x, y, z) -> volume, applied after each u step. The volume
            has the axes (x, y, z) and the scale of the result's; x, y and z are in metres.

    Example:
        >>> problem = slct_jax.prepare(slct_jax.simulate(scan=8)[0])
        >>> def depth(lam):
        ...     return slct_jax.solve(problem, slct_jax.Params(lam=lam)).depth
        >>> jax.vmap(depth)(np.array([0.03, 0.1])).shape
        (2, 64, 64)
    """
    algorithm, params, count = checked_form(problem, params, iterations)
    result = run_to_result(algorithm, _with_prior(problem, prior), params, count)
    return with_rig_error(result, problem.settings)


def init(problem: Problem, params: AnyParams = None) -> Any:
    """The state that `solve` starts from: a pytree for `step` and `finish`, and else private.

    Example:
        >>> problem = slct_jax.prepare(slct_jax.simulate(scan=8)[0])
        >>> state = slct_jax.init(problem, slct_jax.Params())
    """
    algorithm, params, _ = checked_form(problem, params)
    return compiled(algorithm.init, bare(problem), as_float32(params, problem))


def step(problem: Problem, params: AnyParams, state: Any, *, prior: Prior | None = None) -> Any:
    """The state after one more iteration of `solve`: tau, D, I, u, and then `prior`.

    Example:
        >>> problem = slct_jax.prepare(slct_jax.simulate(scan=8)[0])
        >>> params = slct_jax.Params()
        >>> state = slct_jax.step(problem, params, slct_jax.init(problem, params))
    """
    algorithm, params, _ = checked_form(problem, params)
    return compiled(
        algorithm.step, bare(_with_prior(problem, prior)), as_float32(params, problem), state
    )[0]


def finish(problem: Problem, params: AnyParams, state: Any) -> Result:
    """The result for any state. It is `solve`'s, without the history.

    Example:
        >>> problem = slct_jax.prepare(slct_jax.simulate(scan=8)[0])
        >>> params = slct_jax.Params()
        >>> slct_jax.finish(problem, params, slct_jax.init(problem, params)).depth.shape
        (64, 64)
    """
    algorithm, params, _ = checked_form(problem, params)
    result = compiled(algorithm.finish, bare(problem), as_float32(params, problem), state)
    return with_rig_error(labelled(result, problem, params._asdict()), problem.settings)


def checked_form(
    problem: Problem, params: Any, iterations: int | None = None
) -> tuple[Algorithm, Any, int]:
    """The problem's algorithm, with checked parameters and iterations or else their defaults."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not a {type(problem).__name__}; call prepare first.")
    algorithm, kind, usual = FORMS[problem.method]
    usual = slct.usual_iterations(problem) if problem.method == "slct" else usual
    if problem.task is not None:
        algorithm, usual = refining_after(algorithm, usual), ROUNDS
    params = kind() if params is None else params
    if not isinstance(params, kind):
        raise InputError(f"{problem.method} takes {kind.__name__}, not {type(params).__name__}.")
    return algorithm, check_params(params), checked_iterations(iterations, usual)


def _with_prior(problem: Problem, prior: Prior | None) -> Problem:
    """As a pytree, so that the same function, with any bound arrays, is compiled once."""
    if prior is None:
        return problem
    if not callable(prior):
        raise InputError(f"prior is a {type(prior).__name__}; give a function (volume, x, y, z).")
    bound = isinstance(prior, jax.tree_util.Partial)
    return dataclasses.replace(problem, prior=prior if bound else jax.tree_util.Partial(prior))
