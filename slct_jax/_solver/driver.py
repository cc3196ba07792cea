"""Runs a method's algorithm on a problem, and records in the result how that came about."""

import dataclasses
from typing import Any

from slct_jax._base.errors import check_count
from slct_jax._results.result import Result, with_model, with_room
from slct_jax._solver.loop import Algorithm, Progress, run
from slct_jax._solver.problem import Problem, bare

MAX_ITERATIONS = 1_000_000


def checked_iterations(given: int | None, usual: int) -> int:
    """The user's count of iterations, or else the method's."""
    return usual if given is None else check_count("iterations", given, 0, MAX_ITERATIONS)


def run_to_result(
    algorithm: Algorithm,
    problem: Problem,
    params: Any,
    iterations: int,
    progress: Progress | None = None,
) -> Result:
    """The result of so many iterations."""
    result, history = run(algorithm, bare(problem), params, iterations, progress)
    result = dataclasses.replace(result, history=result.history | history)
    return labelled(result, problem, params._asdict() | {"iterations": iterations})


def labelled(result: Result, problem: Problem, given: dict[str, Any]) -> Result:
    """The result with the problem's method, settings, notes, rig and room."""
    used = problem.settings | given | result.settings
    result = dataclasses.replace(result, method=problem.method, settings=used, notes=problem.notes)
    return with_room(with_model(result, problem.rig, used.get("material", "diffuse")), problem.room)
