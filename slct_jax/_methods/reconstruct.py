"""The one call: a capture in, a result out."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from slct_jax._capture import Capture, check_capture, fixed_spot, is_flat
from slct_jax._errors import InputError, check_choice, check_count
from slct_jax._methods.method import Job, Takes
from slct_jax._methods.registry import METHODS
from slct_jax._prepare.plan import Plan, make_plan, split_options, warn
from slct_jax._prepare.regrid import to_confocal
from slct_jax._results.result import Result
from slct_jax._solver.params import make_params
from slct_jax._solver.solve import MAX_ITERATIONS

# With the right geometry, the default explains more than this of every capture tried.
_POOR_FIT = 0.85


def reconstruct(
    capture: Capture,
    method: str = "slct",
    *,
    iterations: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Result:
    """Reconstructs the hidden surface, choosing whatever is not given.

    Args:
        capture: from `load`, `simulate` or `Capture`.
        method: "slct", "slct-paper", "lasso", "fbp", "lct", "fk", "dlct", "phasor", "spiral",
            "cnlos" or "sscr".
        iterations: of an iterative method.
        progress: called now and then with the iterations done and their total.
        **settings: any keyword of `prepare`, such as `depth`, `material` and `resolution`, and
            any parameter of the method, such as `lam`. An unknown one is an error.

    Raises:
        InputError: the capture or a setting cannot be used.

    Warns:
        InputWarning: the capture was repaired, holds only noise, or is poorly explained.
    """
    chosen = METHODS[check_choice("method", method, METHODS)]
    options, values = split_options(settings)
    params = make_params(chosen.params, values)
    if iterations is not None and not chosen.iterations:
        raise InputError(f"{method} is a direct method and takes no iterations; leave them out.")
    count = (
        chosen.iterations
        if iterations is None
        else check_count("iterations", iterations, 0, MAX_ITERATIONS)
    )
    plan = make_plan(suited_to(method, check_capture(capture)), options)
    result = _empty(plan) if plan.is_empty else chosen.run(Job(plan, params, count, progress))
    volume = np.asarray(result.volume)
    if not np.isfinite(volume).all():
        raise InputError(
            f"{method} diverged with these parameters; move them towards the defaults."
        )

    notes = list(plan.notes)
    if not plan.is_empty and not volume.any():
        notes.append(warn("These parameters leave the volume empty; lower the L1 weight."))
    elif method == "slct" and result.fit and _fits_poorly(result):
        doubt = (
            f"The result explains only {float(result.fit['explained']):.0%} of the echo. The wall "
            "size, the bin width or time zero may be wrong, or the depth window misses an object."
        )
        notes.append(warn(doubt))
    used = {
        **plan.settings(),
        **{k: v for k, v in params._asdict().items() if v is not None},
        **result.settings,
    }
    plain = {
        name: value if isinstance(value, str) else np.asarray(value).item()
        for name, value in used.items()
    }
    return dataclasses.replace(result, method=method, settings=plain, notes=tuple(notes))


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


def _fits_poorly(result: Result) -> bool:
    """Whether much of the echo is left, and more than the noise's own uncertainty."""
    fit = {name: float(value) for name, value in result.fit.items()}
    return fit["explained"] < _POOR_FIT and fit["residual_over_noise"] > 1.02


def _empty(plan: Plan) -> Result:
    plane = np.zeros((len(plan.x), len(plan.y)), np.float32)
    arrays = {
        "x": plan.x,
        "y": plan.y,
        "z": np.array(plan.depth),
        "volume": np.stack([plane, plane], axis=-1),
    }
    arrays |= {
        "albedo": plane,
        "depth": plane + np.nan,
        "normal": np.stack([plane, plane, plane - 1], axis=-1),
    }
    return Result(**jax.device_put({name: np.float32(values) for name, values in arrays.items()}))
