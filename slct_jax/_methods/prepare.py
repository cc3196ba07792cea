"""The public way from a capture to a problem."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np

from slct_jax._base.errors import InputError, InputWarning, check_choice
from slct_jax._base.memory import refusing_exhaustion
from slct_jax._base.options import takes_options
from slct_jax._base.threads import one_blas_thread
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.midpoints import to_confocal
from slct_jax._capture.misalignment import Misalignment
from slct_jax._capture.options import Options, checked_options
from slct_jax._fit.task import Fitting, Origin, in_room, make_task
from slct_jax._grid.choices import make_choices
from slct_jax._methods.diagnosis import diagnosed
from slct_jax._methods.linear import Plan
from slct_jax._methods.refining import linear_start, refined
from slct_jax._methods.solve import FORMS, solve
from slct_jax._model.shadows import Screen
from slct_jax._model.surface import as_patches
from slct_jax._problems.exact import exact_problem
from slct_jax._problems.light_cone import light_cone_problem
from slct_jax._results.result import Result
from slct_jax._results.rig_notes import rig_notes
from slct_jax._room.room import Room
from slct_jax._solver.params import Params
from slct_jax._solver.problem import Problem


@takes_options(Options)
@one_blas_thread()
@refusing_exhaustion()
def prepare(
    capture: Capture, method: str = "slct", *, refine: bool = False, **options: Any
) -> Problem:
    """Gates a capture, finds its objects and builds the operator.

    Args:
        capture: from `load`, `simulate` or `Capture`.
        method: "slct", or "slct-paper" for Algorithm 1 as printed.
        refine: whether `solve` goes on to fit the whole surface. The linear method is then run
            once here too, since its result fixes the shapes of the fit. With `autofocus`, or in a
            room, so is the fit, to find the rig and the planes, which `solve` then keeps.
        **options: the keywords below. Whatever is None is measured.

    Raises:
        InputError: the capture holds no signal, or a setting is out of range.

    Example:
        >>> problem = slct_jax.prepare(slct_jax.simulate(scan=8)[0], depth=(0.4, 0.6))
        >>> problem.settings["operator"]
        'chirp'
    """
    capture, checked = check_capture(capture), checked_options(options)
    if check_choice("method", method, FORMS) == "slct-paper":
        if refine:
            raise InputError("Only slct is refined within solve; call refine on this one's result.")
        choices = make_choices(to_confocal(capture), checked)
        return light_cone_problem(diagnosed(choices) if capture.is_confocal else choices)
    if not refine:
        return exact_problem(diagnosed(make_choices(capture, checked)))
    fitted = functools.cache(lambda: _refined(capture, checked))
    found = fitted().settings if checked.autofocus else {}
    report = {name: value for name, value in found.items() if name.startswith("rig_")}
    errors = Misalignment.from_settings(report)
    problem = exact_problem(choices := diagnosed(make_choices(errors.applied(capture), checked)))
    start = solve(problem)
    if not np.isfinite(start.depth).any():
        raise InputError("No surface is found, so there is none to refine; leave out refine.")
    checked = checked._replace(jitter_seconds=problem.settings["jitter_seconds"])
    task, pooling = make_task(choices.capture, choices.recorded, start, checked)
    photon = choices.recorded.photon
    if choices.room and (surface := fitted().surface) is not None:
        room = Room.of(surface, photon)
        task = in_room(task, choices.capture, pooling, room, Screen.of(*as_patches(surface)))
        problem = dataclasses.replace(problem, room=room.fields(photon))
    fitting = jax.device_put(Fitting(task, Origin(pooling, photon, errors.late_seconds)))
    settings = problem.settings | report
    notes = (*problem.notes, *rig_notes(settings))
    return dataclasses.replace(problem, task=fitting, settings=settings, notes=notes)


def _refined(capture: Capture, options: Options) -> Result:
    """A whole refinement, which finds the rig and the room."""
    start = functools.partial(
        linear_start, plan=Plan("slct", options, Params(), remedies=False), progress=None
    )
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return refined(capture, start, start, Params(), None)
