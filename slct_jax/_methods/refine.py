"""The surface fit after any linear method, and the search for the rig that makes it sharp."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from slct_jax._base.errors import InputError, InputWarning, check_choice, warn
from slct_jax._base.options import make_options
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import SIGMA_PER_SECOND
from slct_jax._capture.misalignment import TARGET, Misalignment, is_corrected
from slct_jax._capture.options import Options, checked_options
from slct_jax._fit.autofocus import Probe, autofocus, probe_of
from slct_jax._fit.constants import PROBE_ROUNDS, ROUNDS
from slct_jax._fit.refinement import REFINEMENT
from slct_jax._fit.task import make_task
from slct_jax._methods.fit_stage import maps_of, merged, with_rig_error
from slct_jax._methods.linear import Plan, run_linear
from slct_jax._model.rig import Rig
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._photons.spectrum import fit_spectrum
from slct_jax._results.maps import WALL, check_single
from slct_jax._results.result import Result
from slct_jax._results.rig_notes import rig_notes
from slct_jax._solver.loop import Pieces, Progress
from slct_jax._solver.params import FIT_WEIGHTS, Params

_OPTIONS = ("material", "gate", "jitter_seconds", "ambient", "photon_value", "autofocus", "trust")
_MAPS = ("x", "y", "normal", "depth_sd")
_START_KEPT = "The refined surface predicts left-out wall points worse, so the start is kept."


class Start(NamedTuple):
    """A linear result, its capture's cleaned histograms, and options that give the jitter."""

    result: Result
    histograms: Histograms
    options: Options


class Attempt(NamedTuple):
    """The fit with one rig: its result, and the warnings that go with keeping it."""

    result: Result
    warnings: list[warnings.WarningMessage]


def refine(
    capture: Capture, result: Result, *, progress: Progress | None = None, **options: Any
) -> Result:
    """Fits a whole surface with its cosines and shadows, starting from any method's result.

    `depth`, `normal`, `albedo`, `surface` and `rig` are replaced, `depth_sd` is added, and `volume`
    stays. The albedo is then reflectance, free of shading. If the echoes contradict the stated time
    zero or wall, that is corrected, and the fit starts anew from the default method. The maps are
    then in corrected metres, which `volume` is not.

    Args:
        capture: the one that `result` was made from.
        result: where to start.
        progress: called now and then with the rounds done and their total.
        **options: `material`, `gate`, `jitter_seconds`, `ambient`, `photon_value`, `autofocus` or
            `trust`, as for `prepare`; and the weights of the fit, as in `Params`. The material and
            the jitter are the result's by default.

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

    def first(capture: Capture) -> Start:
        histograms = clean_histograms(capture, given)
        jitter = capture.jitter_seconds if given.jitter_seconds is None else given.jitter_seconds
        jitter = fit_spectrum(histograms).jitter / SIGMA_PER_SECOND if jitter is None else jitter
        repairs = [warn(text) for text in histograms.warnings if text not in result.notes]
        start = dataclasses.replace(result, notes=(*result.notes, *repairs))
        return Start(start, histograms, given._replace(jitter_seconds=jitter))

    def again(capture: Capture) -> Start:
        x, y = ((float(axis[0]), float(axis[-1])) for axis in jax.device_get((result.x, result.y)))
        start = linear_start(capture, Plan("slct", given._replace(x=x, y=y), Params()), progress)
        return start._replace(result=_with_maps_of(start.result, result))

    return refined(check_capture(capture), first, again, weights, progress)


def linear_start(capture: Capture, plan: Plan, progress: Progress | None) -> Start:
    """Runs the plan's method."""
    result, choices = run_linear(capture, plan, progress)
    converted = choices.capture is not capture
    histograms = clean_histograms(capture, plan.options) if converted else choices.histograms
    jitter = float(result.settings["jitter_seconds"])
    return Start(result, histograms, plan.options._replace(jitter_seconds=jitter))


def refined(
    capture: Capture,
    first: Callable[[Capture], Start],
    again: Callable[[Capture], Start],
    weights: Params,
    progress: Progress | None,
) -> Result:
    """The fit from the `first` start. For each corrected capture it starts `again`."""
    progress = progress or (lambda *_: None)
    kept, probe = _attempt(capture, Misalignment(), first, weights, progress)
    report: dict[str, Any] = {}
    if probe is not None:

        def corrected(errors: Misalignment, target: np.ndarray) -> Probe[Attempt] | None:
            known = {**capture.calibration, **dict(zip(TARGET, target.tolist(), strict=True))}
            aimed = dataclasses.replace(capture, calibration=known)
            return _attempt(aimed, errors, again, weights, progress)[1]

        kept, report = autofocus(capture, corrected, probe, kept.result.settings.get("trust"))
    for each in kept.warnings:
        warnings.warn(each.message, stacklevel=3)
    settings = kept.result.settings | report
    notes = (*kept.result.notes, *rig_notes(settings))
    result = dataclasses.replace(kept.result, settings=settings, notes=notes)
    on_host = dataclasses.replace(result, **jax.device_get({k: getattr(result, k) for k in _MAPS}))
    depth_sd = with_rig_error(on_host, {**capture.calibration, **report}).depth_sd
    return dataclasses.replace(result, depth_sd=jax.device_put(depth_sd))


def _attempt(
    stated: Capture,
    errors: Misalignment,
    starting: Callable[[Capture], Start],
    weights: Params,
    progress: Progress,
) -> tuple[Attempt, Probe[Attempt] | None]:
    """The fit with these errors mended, and its probe if there is a rig to look for."""
    capture = errors.applied(stated)
    # A poor fit's warning is held back, since a better rig may yet mend it.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        start, histograms, options = starting(capture)
        if not np.isfinite(start.depth).any():
            return Attempt(dataclasses.replace(start, depth_sd=start.depth), caught), None
        task = make_task(capture, histograms, start, options, errors.late_seconds)
        progress(0, ROUNDS)
        pieces = Pieces(REFINEMENT, (task, maps_of(start)), weights)
        state, history = pieces.advance((task, maps_of(start)), pieces.start, ROUNDS, progress)
        found = pieces.finish(state)
        searching = options.autofocus and not is_corrected(stated)
        if searching:
            free = dataclasses.replace(task, held=task.held | {"focus": jax.device_put(np.False_)})
            state, _ = pieces.advance((free, maps_of(start)), state, PROBE_ROUNDS, lambda *_: None)
        used = {name: value.item() for name, value in jax.device_get(found.settings).items()}
        used |= {name: getattr(weights, name) for name in FIT_WEIGHTS}
        used |= {"autofocus": options.autofocus} | (
            {"trust": options.trust} if options.trust else {}
        )
        own, rigs = jax.device_get((task, (found.rig, Rig.from_capture(capture))))
        rig = jax.device_put(own.restated(*rigs))
        result = merged(start, found._replace(rig=rig, settings=used), history)
        if not used["refined"]:
            result = dataclasses.replace(result, notes=(*result.notes, warn(_START_KEPT)))
    attempt = Attempt(result, caught)
    if not (searching and used["refined"]):
        return attempt, None
    return attempt, probe_of(attempt, result, np.asarray(state.corrections["focus"], float))


def _with_maps_of(new: Result, old: Result) -> Result:
    """The old result, with the new one's nearest pixels as its maps and its record of the wall."""
    i, j = (
        np.abs(np.asarray(getattr(old, k))[:, None] - np.asarray(getattr(new, k))).argmin(1)
        for k in "xy"
    )
    maps = {k: np.asarray(values)[i][:, j] for k, values in maps_of(new)._asdict().items()}
    settings = {k: v for k, v in old.settings.items() if k != "doubt"}
    settings |= {k: new.settings[k] for k in (*WALL, "doubt") if k in new.settings}
    return dataclasses.replace(old, **jax.device_put(maps), settings=settings, notes=new.notes)
