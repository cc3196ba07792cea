"""The surface fit after a linear method: on the host for any of them, or as one graph."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from slct_jax._base.errors import InputError, check_choice, warn
from slct_jax._base.options import make_options
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import SIGMA_PER_SECOND
from slct_jax._capture.options import Options, checked_options
from slct_jax._fit.constants import ROUNDS
from slct_jax._fit.refinement import REFINEMENT, Refined
from slct_jax._fit.task import make_task
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._photons.spectrum import fit_spectrum
from slct_jax._results.maps import check_single
from slct_jax._results.result import Result
from slct_jax._solver.loop import Algorithm, History, Progress, Scalars, run
from slct_jax._solver.params import FIT_WEIGHTS, Params
from slct_jax._solver.problem import Problem

_OPTIONS = ("material", "gate", "jitter_seconds", "ambient", "photon_value")


def refine(
    capture: Capture, result: Result, *, progress: Progress | None = None, **options: Any
) -> Result:
    """Fits a whole surface with its cosines and shadows, starting from any method's result.

    `depth`, `normal`, `albedo`, `surface` and `rig` are replaced, `depth_sd` is added, and `volume`
    stays. The albedo is then reflectance, free of shading.

    Args:
        capture: the one that `result` was made from.
        result: where to start.
        progress: called now and then with the rounds done and their total.
        **options: `material`, `gate`, `jitter_seconds`, `ambient` or `photon_value`, as for
            `prepare`; and the weights of the fit, as in `Params`. The material and the jitter are
            the result's by default.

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
        check_choice("The option", name, (*_OPTIONS, *FIT_WEIGHTS))
    weights = make_options(Params, {k: options.pop(k) for k in FIT_WEIGHTS if k in options})
    known = {k: result.settings[k] for k in ("material", "jitter_seconds") if k in result.settings}
    given = checked_options(known | {k: v for k, v in options.items() if v is not None})
    histograms = clean_histograms(check_capture(capture), given)
    jitter = capture.jitter_seconds if given.jitter_seconds is None else given.jitter_seconds
    jitter = fit_spectrum(histograms).jitter / SIGMA_PER_SECOND if jitter is None else jitter
    repairs = [warn(text) for text in histograms.warnings if text not in result.notes]
    start = dataclasses.replace(result, notes=(*result.notes, *repairs))
    return refined(
        capture, histograms, start, given._replace(jitter_seconds=jitter), weights, progress
    )


def refined(
    capture: Capture,
    histograms: Histograms,
    start: Result,
    options: Options,
    weights: Params,
    progress: Progress | None,
) -> Result:
    """`refine`, for cleaned histograms and a known jitter."""
    if not np.isfinite(start.depth).any():
        return dataclasses.replace(start, depth_sd=start.depth)
    task = make_task(capture, histograms, start, options)
    found, history = run(REFINEMENT, (task, _maps(start)), weights, ROUNDS, progress)
    used = {name: value.item() for name, value in jax.device_get(found.settings).items()}
    used |= {name: getattr(weights, name) for name in FIT_WEIGHTS}
    result = _merged(start, found._replace(settings=used), history)
    if used["refined"]:
        return result
    text = "The refined surface predicts left-out wall points worse, so the start is kept."
    return dataclasses.replace(result, notes=(*result.notes, warn(text)))


@functools.cache
def refining_after(linear: Algorithm, iterations: int) -> Algorithm:
    """The fit as an algorithm on a `Problem`. Its start is the whole of the linear method."""

    def init(problem: Problem, params: Params) -> tuple[Result, Any]:
        start, history = run(linear, dataclasses.replace(problem, task=None), params, iterations)
        fit = REFINEMENT.init((problem.task, _maps(start)), params)
        return dataclasses.replace(start, history=history), fit

    def step(problem: Problem, params: Params, state: Any) -> tuple[Any, Scalars]:
        fit, history = REFINEMENT.step((problem.task, _maps(state[0])), params, state[1])
        return (state[0], fit), history

    def finish(problem: Problem, params: Params, state: Any) -> Result:
        found = REFINEMENT.finish((problem.task, _maps(state[0])), params, state[1])
        return _merged(state[0], found, {})

    return Algorithm(init, step, finish, REFINEMENT.recorded)


def _maps(result: Result) -> FrontMaps:
    return FrontMaps(result.albedo, result.depth, result.normal)


def _merged(start: Result, found: Refined, history: History) -> Result:
    both: dict[str, Any] = {
        "history": start.history | history,
        "settings": start.settings | found.settings,
    }
    return dataclasses.replace(start, **found._asdict() | both)
