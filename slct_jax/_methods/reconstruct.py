"""The one call: a capture in, a result out."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError, check_choice, warn
from slct_jax._base.options import make_options, recorded
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import fixed_spot, is_flat
from slct_jax._capture.midpoints import to_confocal
from slct_jax._capture.options import Options, checked_options
from slct_jax._grid.choices import Choices, make_choices
from slct_jax._grid.diagnosis import diagnosed
from slct_jax._methods.method import Job, Takes
from slct_jax._methods.refine import refined
from slct_jax._methods.registry import METHODS
from slct_jax._operators.selection import operator_name
from slct_jax._photons.histograms import clean_histograms
from slct_jax._results.result import Result, with_model
from slct_jax._solver.driver import checked_iterations
from slct_jax._solver.params import FIT_WEIGHTS, Params


def reconstruct(
    capture: Capture,
    method: str = "slct",
    *,
    iterations: int | None = None,
    refine: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Result:
    """Reconstructs the hidden surface, choosing whatever is not given.

    Args:
        capture: from `load`, `simulate` or `Capture`.
        method: "slct", "slct-paper", "lasso", "fbp", "lct", "fk", "dlct", "phasor", "spiral",
            "cnlos" or "sscr".
        iterations: of an iterative method.
        refine: whether to go on and fit the whole surface, as `refine` does.
        progress: called now and then with the iterations done and their total; and then from 0
            again, with the refinement's rounds.
        **settings: any keyword of `prepare`, such as `depth`, `material` and `resolution`, and
            any parameter of the method, such as `lam`. An unknown one is an error.

    Raises:
        InputError: the capture or a setting cannot be used.

    Warns:
        InputWarning: the capture was repaired, holds only noise, or is poorly explained.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> result = slct_jax.reconstruct(capture)
        >>> print(f"{np.nanmedian(result.depth):.2f} m")
        0.50 m
    """
    options, params, count = checked_settings(method, iterations, settings, refine)
    choices = make_choices(suited_to(method, check_capture(capture)), options)
    job = Job(choices, params, count, progress, iterations is not None)
    result = _empty(choices) if choices.is_empty else METHODS[method].run(job)
    volume = np.asarray(result.volume)
    if not np.isfinite(volume).all():
        raise InputError(f"{method} diverged with these parameters; move towards the defaults.")

    if choices.capture is capture:  # The midpoint conversion has a misfit of its own.
        fitted = method == "slct" and volume.any()
        choices = diagnosed(
            choices, {k: float(v) for k, v in result.fit.items()} if fitted else None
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
    if not refine:
        return result
    converted = choices.capture is not capture
    histograms = clean_histograms(capture, options) if converted else choices.histograms
    options = options._replace(jitter_seconds=float(plain["jitter_seconds"]))
    weights = make_options(
        Params, {name: settings[name] for name in FIT_WEIGHTS if name in settings}
    )
    return refined(capture, histograms, result, options, weights, progress)


def checked_settings(
    method: str, iterations: int | None, settings: dict[str, Any], refine: bool = False
) -> tuple[Options, Any, int]:
    """The options of `prepare`, the method's parameters and its iterations, if all can be used."""
    chosen = METHODS[check_choice("method", method, METHODS)]
    if iterations is not None and not chosen.iterations:
        raise InputError(f"{method} is a direct method and takes no iterations; leave them out.")
    options = {name: value for name, value in settings.items() if name in Options._fields}
    values = {name: value for name, value in settings.items() if name not in options}
    if refine:  # The fit takes its weights after any method.
        make_options(Params, {name: values[name] for name in FIT_WEIGHTS if name in values})
        values = {
            k: v for k, v in values.items() if k in chosen.params._fields or k not in FIT_WEIGHTS
        }
    params = make_options(chosen.params, values, f"a parameter of {method}")
    return checked_options(options), params, checked_iterations(iterations, chosen.iterations)


def suited_to(method: str, capture: Capture) -> Capture:
    """The capture in a layout that the method's model covers."""
    takes = METHODS[method].takes
    if takes is Takes.ANY:
        return capture
    if not is_flat(capture):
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
