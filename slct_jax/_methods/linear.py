"""The first stage: any of the methods on a capture, with the settings that it was given."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from slct_jax._base.errors import InputError, warn
from slct_jax._base.options import recorded
from slct_jax._base.threads import one_blas_thread
from slct_jax._calibrate.rig import levelled
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import fixed_spot, is_flat
from slct_jax._capture.midpoints import to_confocal
from slct_jax._capture.options import Options
from slct_jax._grid.choices import Choices, make_choices
from slct_jax._methods.diagnosis import diagnosed
from slct_jax._methods.method import Job, Takes
from slct_jax._methods.registry import METHODS
from slct_jax._operators.selection import operator_name
from slct_jax._results.result import Result, with_model, with_room
from slct_jax._solver.driver import checked_iterations
from slct_jax._solver.loop import Progress


class Plan(NamedTuple):
    """A method with its checked settings.

    `iterations` is None for the method's own. `remedies` says whether a poor fit sets off trials.
    """

    method: str
    options: Options
    params: Any
    iterations: int | None = None
    remedies: bool = True


@one_blas_thread()
def run_linear(capture: Capture, plan: Plan, progress: Progress | None) -> tuple[Result, Choices]:
    """The method's result, and the choices behind it."""
    method, options, params, iterations, remedies = plan
    count = checked_iterations(iterations, METHODS[method].iterations)
    choices = make_choices(suited_to(method, capture), options)
    job = Job(choices, params, count, progress, iterations is not None)
    result = _empty(choices) if choices.is_empty else METHODS[method].run(job)
    volume = np.asarray(result.volume)
    if not np.isfinite(volume).all():
        raise InputError(f"{method} diverged with these parameters; move towards the defaults.")

    if choices.capture is capture:  # The midpoint conversion has a misfit of its own.
        fitted = method == "slct" and volume.any()
        choices = diagnosed(
            choices, {k: float(v) for k, v in result.fit.items()} if fitted else None, remedies
        )
    notes = list(choices.notes)
    for name in unused_options(method, capture):
        if getattr(options, name) != Options._field_defaults[name]:
            notes.append(warn(f"{name} has no effect on {method} here; leave it out."))
    if not choices.is_empty and not volume.any():
        notes.append(warn("These parameters leave the volume empty; lower the L1 weight."))
    used = choices.settings() | recorded(params) | result.settings
    plain = {k: v if isinstance(v, str) else np.asarray(v).item() for k, v in used.items()}
    result = dataclasses.replace(result, method=method, settings=plain, notes=tuple(notes))
    result = with_model(result, choices.rig(), options.material)
    return with_room(result, choices.room.fields(choices.histograms.photon)), choices


def suited_to(method: str, capture: Capture) -> Capture:
    """The capture in a layout that the method's model covers."""
    takes = METHODS[method].takes
    if takes is Takes.ANY:
        return capture
    if not is_flat(capture := levelled(capture)):
        able = ", ".join(name for name, other in METHODS.items() if other.takes is Takes.ANY)
        raise InputError(f"{method} needs a flat wall, and this one is curved; use one of {able}.")
    if takes is Takes.CONFOCAL_OR_FIXED_SPOT and fixed_spot(capture) is not None:
        return capture
    return to_confocal(capture)


def unused_options(method: str, capture: Capture) -> tuple[str, ...]:
    """The options of the exact operators, if the method works on the light cone instead."""
    cone = METHODS[method].takes is not Takes.ANY
    if cone or (method == "fbp" and operator_name(capture) == "chirp"):
        return ("band", "crop", "shard")
    return ("crop",) if method == "fbp" else ()


def _empty(choices: Choices) -> Result:
    volume = np.zeros((len(choices.x), len(choices.y), 2), np.float32)
    return Result.from_volume(volume, choices.x, choices.y, np.array(choices.depth))
