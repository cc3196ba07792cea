"""The public way from a first result to a refined one."""

import dataclasses
from typing import Any

import jax
import numpy as np

from slct_jax._base.errors import InputError, check_choice, warn
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import SIGMA_PER_SECOND
from slct_jax._capture.options import Options, checked_options
from slct_jax._numerics.programs import THOROUGH
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._photons.spectrum import fit_spectrum
from slct_jax._refine import fit, readout, tuning
from slct_jax._refine.task import make_task
from slct_jax._results.maps import check_single
from slct_jax._results.result import Result
from slct_jax._solver.loop import Algorithm, Progress, run

REFINEMENT = Algorithm(fit.init, fit.step, readout.finish, ("refine_residual",), effort=THOROUGH)
_OPTIONS = ("material", "gate", "jitter_seconds", "ambient", "photon_value")
_LEAST_POINTS = 4  # One is held out, and three fix a point in space.


def refine(
    capture: Capture, result: Result, *, progress: Progress | None = None, **options: Any
) -> Result:
    """Fits a whole surface with its cosines and shadows, starting from any method's result.

    `depth`, `normal` and `albedo` are replaced, `depth_sd` is added, and `volume` stays. The albedo
    is then reflectance, free of shading.

    Args:
        capture: the one that `result` was made from.
        result: where to start.
        progress: called now and then with the rounds done and their total.
        **options: `material`, `gate`, `jitter_seconds`, `ambient` or `photon_value`, as for
            `prepare`. The material and the jitter are the result's by default.

    Warns:
        InputWarning: the refined surface predicts left-out wall points worse, so the start is kept.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> result = slct_jax.refine(capture, slct_jax.reconstruct(capture))
        >>> bool(np.nanmedian(result.depth_sd) < 0.005)
        True
    """
    if not isinstance(result, Result):
        raise InputError(f"Expected a Result, not a {type(result).__name__}; reconstruct first.")
    check_single(result)
    for name in options:
        check_choice("The option", name, _OPTIONS)
    known = {k: result.settings[k] for k in ("material", "jitter_seconds") if k in result.settings}
    given = checked_options(known | {k: v for k, v in options.items() if v is not None})
    record = clean_histograms(check_capture(capture), given)
    repairs = [warn(text) for text in record.warnings if text not in result.notes]
    start = dataclasses.replace(result, notes=(*result.notes, *repairs))
    return refined(capture, record, start, given, progress)


def refined(
    capture: Capture, record: Histograms, start: Result, options: Options, progress: Progress | None
) -> Result:
    """`refine`, for a capture that has been gated already."""
    depth = np.asarray(start.depth)
    if not np.isfinite(depth).any():
        return dataclasses.replace(start, depth_sd=start.depth)
    if record.scanned.sum() < _LEAST_POINTS:
        raise InputError(
            f"Refinement needs {_LEAST_POINTS} scan points; use more, or leave it out."
        )
    seconds = capture.jitter_seconds if options.jitter_seconds is None else options.jitter_seconds
    jitter = fit_spectrum(record).jitter if seconds is None else seconds * SIGMA_PER_SECOND
    task, units = make_task(capture, record, start, options.material == "retro", jitter)
    found, history = run(REFINEMENT, task, None, tuning.ROUNDS, progress)
    found, step = jax.device_get(found), float(task.scan.step) * units.pitch
    ratio = float(found.held_out[1] / max(found.held_out[0], 1e-30))
    kept = not (ratio <= tuning.START_ADVANTAGE and np.isfinite(found.depth).any())
    settings = {
        "refined": not kept,
        "refine_held_out": ratio,
        "refine_jitter_seconds": float(np.exp(found.instrument.log_jitter))
        * step
        / SIGMA_PER_SECOND,
        "refine_tail": float(found.instrument.tail),
        "refine_wall": float(found.instrument.wall),
        "refine_stray": float(found.stray),
    }
    maps = {
        "albedo": found.albedo * units.albedo,
        "depth": found.depth * units.pitch,
        "normal": found.normal,
        "depth_sd": found.depth_sd * units.pitch,
    }
    notes = start.notes
    if kept:  # The start is then as unsure as the two surfaces disagree, or else by a whole pixel.
        gap = np.hypot(maps["depth_sd"], maps["depth"] - depth)
        maps = {"depth_sd": np.where(np.isfinite(gap), gap, units.pitch + 0 * depth)}
        text = "The refined surface predicts left-out wall points worse, so the start is kept."
        notes = (*notes, warn(text))
    return dataclasses.replace(
        start,
        **jax.device_put({name: np.float32(values) for name, values in maps.items()}),
        history=start.history | history,
        settings=start.settings | settings,
        notes=notes,
    )
