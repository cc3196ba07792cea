"""Joins the surface fit to a linear method: its start from one result, and its own into another."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from slct_jax._capture.misalignment import TARGET
from slct_jax._fit import fit
from slct_jax._fit.findings import findings_of
from slct_jax._fit.restating import Restated, restated
from slct_jax._model.surface import LEAST_FACING
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.programs import THOROUGH
from slct_jax._results.result import Result
from slct_jax._solver.loop import Algorithm, History, Scalars, run
from slct_jax._solver.params import Params
from slct_jax._solver.problem import Problem


@functools.cache
def refining_after(linear: Algorithm, iterations: int) -> Algorithm:
    """The fit as an algorithm on a `Problem`. Its start is the whole of the linear method."""

    def init(problem: Problem, params: Params) -> tuple[Result, Any]:
        start, history = run(linear, dataclasses.replace(problem, task=None), params, iterations)
        course = fit.init(problem.task.task, start.x, start.y, maps_of(start))
        return dataclasses.replace(start, history=history), course

    def step(problem: Problem, params: Params, state: Any) -> tuple[Any, Scalars]:
        course, history = fit.step(problem.task.task, params, state[1])
        return (state[0], course), history

    def finish(problem: Problem, params: Params, state: Any) -> Result:
        (task, origin), (start, course) = problem.task, state
        found = findings_of(task, params, course)
        new = restated(found, task.scan, origin, problem.rig, start.x, start.y, maps_of(start))
        kept = {k: jnp.where(new.settings["refined"], new.fit[k], v) for k, v in start.fit.items()}
        return merged(start, new._replace(fit=new.fit | kept), {"refine_energy": course.energies})

    return Algorithm(init, step, finish, ("refine_change", "refine_residual"), THOROUGH)


def maps_of(result: Result) -> FrontMaps:
    """What the fit starts from."""
    return FrontMaps(result.albedo, result.depth, result.normal)


def merged(start: Result, found: Restated, history: History) -> Result:
    """The start with all that the fit replaces and adds."""
    both: dict[str, Any] = {
        "history": start.history | history,
        "settings": start.settings | found.settings,
    }
    return dataclasses.replace(start, **found._asdict() | both)


def with_rig_error(result: Result, settings: Mapping[str, Any]) -> Result:
    """The result with the rig's share added to its error bars, if the settings give one.

    An error of the rig moves the whole object in depth, and scales it about its centre. That moves
    a sloping surface sideways past its pixel. It takes NumPy's arrays, or JAX's.
    """
    if result.depth_sd is None or "rig_depth_sd" not in settings:
        return result
    x, y = result.x[:, None] - settings[TARGET[0]], result.y - settings[TARGET[1]]
    rise = x * result.normal[..., 0] + y * result.normal[..., 1]
    scaled = settings["rig_scale_sd"] * rise / (-result.normal[..., 2]).clip(LEAST_FACING)
    variance = result.depth_sd**2 + settings["rig_depth_sd"] ** 2 + scaled**2
    return dataclasses.replace(result, depth_sd=variance**0.5)
