"""A whole refinement: the fit, and the verdict on the rig's time zero and wall."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.threads import one_blas_thread
from slct_jax._capture.capture import Capture
from slct_jax._capture.misalignment import TARGET, Misalignment, is_corrected
from slct_jax._fit import autofocus
from slct_jax._fit.causes import NONE, usual_faults
from slct_jax._fit.findings import Findings
from slct_jax._fit.focus import defocus
from slct_jax._fit.stages import FOCUSED, GLANCED, HELD, RIVALRY, STAGES
from slct_jax._methods.fit_run import Run, Start
from slct_jax._methods.fit_stage import with_rig_error
from slct_jax._methods.linear import Plan, run_linear
from slct_jax._photons.histograms import clean_histograms
from slct_jax._results.maps import wall_settings
from slct_jax._results.result import Result
from slct_jax._results.rig_notes import rig_notes
from slct_jax._solver.loop import Progress
from slct_jax._solver.params import Params

_MAPS = ("x", "y", "normal", "depth_sd")
_MOST_STARTS = 4  # A rig that is far out blurs the linear result, so that is made anew.


def linear_start(capture: Capture, plan: Plan, progress: Progress | None) -> Start:
    """Runs the plan's method."""
    result, choices = run_linear(capture, plan, progress)
    converted = choices.capture is not capture
    histograms = clean_histograms(capture, plan.options) if converted else choices.recorded
    jitter = float(result.settings["jitter_seconds"])
    return Start(result, histograms, plan.options._replace(jitter_seconds=jitter))


@one_blas_thread()
def refined(
    capture: Capture,
    first: Callable[[Capture], Start],
    again: Callable[[Capture], Start],
    weights: Params,
    progress: Progress | None,
) -> Result:
    """The fit from the `first` start. For a corrected capture it starts `again`."""
    run = Run(capture, Misalignment(), first, weights, progress or (lambda *_: None))
    report: dict[str, Any] = {}
    if run.is_empty:
        result = dataclasses.replace(run.start.result, depth_sd=run.start.result.depth)
    elif run.start.options.autofocus and not is_corrected(capture):
        run, found, report = _focused(capture, run, again)
        result = run.result(found)
    else:
        run.advance(len(STAGES))
        result = run.result(run.findings())
    for each in run.warnings:
        warnings.warn(each.message, stacklevel=3)
    settings = result.settings | report
    notes = (*result.notes, *rig_notes(settings))
    result = dataclasses.replace(result, settings=settings, notes=notes)
    on_host = dataclasses.replace(result, **jax.device_get({k: getattr(result, k) for k in _MAPS}))
    depth_sd = with_rig_error(on_host, {**capture.calibration, **report}).depth_sd
    return dataclasses.replace(result, depth_sd=jax.device_put(depth_sd))


def _focused(
    stated: Capture, first: Run, again: Callable[[Capture], Start]
) -> tuple[Run, Findings, dict[str, Any]]:
    """The finished fit with the likeliest rig, and the settings that report that rig."""
    run, trust = first, first.start.options.trust
    verdict = _verdict(stated, run)
    for _ in range(1, _MOST_STARTS):
        following = None if verdict.stands else _restarted(stated, run, verdict.errors, again)
        if following is None:
            break
        run, verdict = following, _verdict(stated, following)
    run = first if verdict.cause == NONE else run
    ways = autofocus.ways_for(stated, run.target, trust, verdict.cause)
    effect = defocus(stated, run.target, run.mended).focus
    run.free(ways)
    run.refocus(np.linalg.lstsq(effect @ ways, effect @ np.subtract(verdict.errors, run.mended))[0])
    run.advance(len(STAGES))
    found, (faults, cause, _) = run.findings(), verdict
    errors = run.mended.followed_by(Misalignment(*np.asarray(found.errors, float)))
    if not found.settings["refined"]:  # A surface that was rejected is no evidence about the rig.
        run, faults, cause, errors = first, usual_faults(stated, trust), NONE, Misalignment()
    report = autofocus.report(stated, run.target, faults, cause, errors)
    return run, found, report | wall_settings(errors.applied(stated))


def _verdict(stated: Capture, run: Run) -> autofocus.Verdict:
    """Fits with a free focus, until it is clear what that says of the rig."""
    trust = run.start.options.trust

    def judged(gain: float) -> autofocus.Verdict:
        found = jax.device_get(run.findings())
        if not found.shell.shown.any():
            return autofocus.Verdict(usual_faults(stated, trust), NONE, near=True)
        return autofocus.verdict_on(stated, run.target, trust, run.mended, found, gain)

    run.free(autofocus.ways_for(stated, run.target, trust))
    far_out = any(run.mended)
    if far_out:  # A rig that is known to be wrong needs no rival with the focus held.
        run.advance(HELD)
        run.course = run.course._replace(stage=jax.device_put(np.int32(HELD + 1)))
    else:
        run.advance(GLANCED)
        far_out = bool(np.any(run.best.unknowns.terms["focus"]))
        if far_out and not (verdict := judged(np.inf)).stands:
            return verdict
    run.advance(RIVALRY - 1)
    if run.best.unknowns.terms["gloss"] > 0:  # Else the next round would be the probe's first.
        run.advance(RIVALRY)
    held, before = run.course, float(run.best.score)
    run.advance(FOCUSED)
    gain = before - float(run.best.score) - 3 * float(run.best.chance)
    verdict = judged(np.inf if far_out else gain)
    if verdict.cause == NONE:  # The shape has meanwhile bent to suit a wrong focus.
        run.course = held._replace(stage=run.course.stage)
    return verdict


def _restarted(
    stated: Capture, run: Run, errors: Misalignment, again: Callable[[Capture], Start]
) -> Run | None:
    """A new fit with these errors mended, unless that leaves no surface."""
    known = {**stated.calibration, **dict(zip(TARGET, run.target.tolist(), strict=True))}
    aimed = dataclasses.replace(stated, calibration=known)
    try:
        following = Run(aimed, errors, again, run.weights, run.progress)
    except InputError:  # The correction has moved the echoes out of the user's window.
        return None
    return None if following.is_empty else following
