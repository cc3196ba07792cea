"""The pure entry point."""

import dataclasses
from typing import Any

from slct_jax._errors import InputError, check_count
from slct_jax._results.result import Result
from slct_jax._solver import paper, slct
from slct_jax._solver.loop import Algorithm, Progress, run
from slct_jax._solver.params import PaperParams, Params, check_params
from slct_jax._solver.problem import Problem, bare

MAX_ITERATIONS = 1_000_000
FORMS: dict[str, tuple[Algorithm, Any, int]] = {
    "slct": (slct.SLCT, Params, slct.ITERATIONS),
    "slct-paper": (paper.PAPER, PaperParams, paper.ITERATIONS),
}


def solve(
    problem: Problem, params: Params | PaperParams | None = None, *, iterations: int | None = None
) -> Result:
    """Runs SLCT as one compiled graph. It is pure: `jit`, `vmap`, `grad` and `export` work on it.

    Args:
        problem: from `prepare`.
        params: `Params`, or `PaperParams` for a problem prepared with method="slct-paper". A new
            value never recompiles.
        iterations: static; 50 by default, or the paper's 120.
    """
    algorithm, params, count = checked_form(problem, params, iterations)
    return run_to_result(algorithm, problem, params, count)


def checked_form(
    problem: Problem, params: Any, iterations: int | None
) -> tuple[Algorithm, Any, int]:
    """The problem's algorithm, with checked parameters and iterations or else their defaults."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not a {type(problem).__name__}; call prepare first.")
    algorithm, kind, usual = FORMS[problem.method]
    params = kind() if params is None else params
    if not isinstance(params, kind):
        raise InputError(
            f"The method {problem.method} takes {kind.__name__}, not {type(params).__name__}."
        )
    count = (
        usual if iterations is None else check_count("iterations", iterations, 0, MAX_ITERATIONS)
    )
    return algorithm, check_params(params), count


def run_to_result(
    algorithm: Algorithm,
    problem: Problem,
    params: Any,
    iterations: int,
    progress: Progress | None = None,
) -> Result:
    """Runs any algorithm, and records in its result how that came about."""
    numbers = params._replace(
        **{k: None for k, v in params._asdict().items() if isinstance(v, str)}
    )
    result, history = run(algorithm, bare(problem), numbers, iterations, progress)
    settings = {**problem.settings, **params._asdict(), "iterations": iterations, **result.settings}
    return dataclasses.replace(
        result, history=history, method=problem.method, settings=settings, notes=problem.notes
    )
