"""Runs the surface fit from the host, which pauses it once to judge the rig and the room."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from slct_jax._base.errors import InputError, InputWarning, warn
from slct_jax._base.options import recorded
from slct_jax._base.threads import one_blas_thread
from slct_jax._capture.capture import Capture
from slct_jax._capture.misalignment import TARGET, Misalignment, is_corrected
from slct_jax._capture.options import Options
from slct_jax._fit import autofocus, fit
from slct_jax._fit.causes import NONE, usual_faults
from slct_jax._fit.findings import Findings, findings_of
from slct_jax._fit.focus import defocus
from slct_jax._fit.restating import restated
from slct_jax._fit.stages import FOCUSED, RIVALRY, ROUNDS, STAGES
from slct_jax._fit.task import Origin, centre_of, in_room, make_task, with_ways
from slct_jax._methods.fit_stage import maps_of, merged, with_rig_error
from slct_jax._methods.linear import Plan, run_linear
from slct_jax._model.rig import Rig
from slct_jax._model.shadows import Screen
from slct_jax._model.surface import Surface, as_patches
from slct_jax._numerics.programs import THOROUGH, ahead
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._results.result import Result, with_room
from slct_jax._results.rig_notes import rig_notes
from slct_jax._room.find import find_room
from slct_jax._room.objects import Objects
from slct_jax._room.room import Room
from slct_jax._solver.loop import Progress, as_float32
from slct_jax._solver.params import FIT_WEIGHTS, Params

_MAPS = ("x", "y", "normal", "depth_sd")
_START_KEPT = "The refined surface predicts left-out wall points worse, so the start is kept."
_CROWDED = (
    "The fit holds only so much surface, and this scene has more; refine a part of it with "
    "--depth, --x or --y."
)
_MISJUDGED = (
    "The refined surface predicts {:.0%} of the echo's light, so do not trust its albedo; check "
    "--material, --gate and --ambient."
)
_BRIGHTNESS = (0.8, 1.25)  # A prediction outside these shares of the echo is remarked on.
_MOST_STARTS = 4  # A rig that is far out blurs the linear result, so that is made anew.


class Start(NamedTuple):
    """A linear result, its capture's cleaned histograms, and options that give the jitter."""

    result: Result
    histograms: Histograms
    options: Options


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
    """The fit from the `first` start. For each corrected capture it starts `again`."""
    progress, mended = progress or (lambda *_: None), Misalignment()
    run = _Run(capture, mended, first, weights, progress)
    report: dict[str, Any] = {}
    if run.searching:
        run, report = _focused(capture, run, again)
    elif not run.is_empty:
        run.advance(RIVALRY)
        run.refit_room()
        run.advance(len(STAGES))
    result = run.result()
    for each in run.warnings:
        warnings.warn(each.message, stacklevel=3)
    settings = result.settings | report
    notes = (*result.notes, *rig_notes(settings))
    result = dataclasses.replace(result, settings=settings, notes=notes)
    on_host = dataclasses.replace(result, **jax.device_get({k: getattr(result, k) for k in _MAPS}))
    depth_sd = with_rig_error(on_host, {**capture.calibration, **report}).depth_sd
    return dataclasses.replace(result, depth_sd=jax.device_put(depth_sd))


def _focused(
    stated: Capture, first: "_Run", again: Callable[[Capture], Start]
) -> tuple["_Run", dict[str, Any]]:
    """The finished fit with the likeliest rig, and the settings that report that rig."""
    run, trust = first, first.start.options.trust
    for starts in range(1, _MOST_STARTS + 1):
        ways = autofocus.ways_for(stated, run.target, trust)
        run.free(ways * (run is not first))  # A coarse shape's errors would pass for the rig's.
        run.advance(RIVALRY)
        run.refit_room()
        run.free(ways)
        run.advance(FOCUSED)
        found = jax.device_get(run.findings())
        verdict = autofocus.verdict_on(stated, run.target, trust, run.mended, found)
        if verdict.cause == NONE or verdict.near or starts == _MOST_STARTS:
            break
        known = {**stated.calibration, **dict(zip(TARGET, run.target.tolist(), strict=True))}
        try:
            aimed = dataclasses.replace(stated, calibration=known)
            following = _Run(aimed, verdict.errors, again, first.weights, first.progress)
        except InputError:  # The correction has moved the echoes out of the user's window.
            break
        if following.is_empty:
            break
        run = following
    run = first if verdict.cause == NONE else run
    ways = autofocus.ways_for(stated, run.target, trust, verdict.cause)
    effect = defocus(stated, run.target, run.mended).focus
    focus = np.linalg.lstsq(effect @ ways, effect @ np.subtract(verdict.errors, run.mended))[0]
    run.free(ways, focus)
    run.advance(len(STAGES))
    found = jax.device_get(run.findings())
    faults, cause, errors = *verdict[:2], Misalignment(*(run.mended + found.errors.astype(float)))
    if not found.settings["refined"]:  # A surface that was rejected is no evidence about the rig.
        run, faults, cause, errors = first, usual_faults(stated, trust), NONE, Misalignment()
    return run, autofocus.report(stated, run.target, faults, cause, errors)


class _Run:
    """The fit of a capture with some errors of its rig mended."""

    def __init__(
        self,
        stated: Capture,
        mended: Misalignment,
        starting: Callable[[Capture], Start],
        weights: Params,
        progress: Progress,
    ) -> None:
        self.capture, self.mended = mended.applied(stated), mended
        self.weights, self.progress = weights, progress
        # A poor fit's warning is held back, since a better rig may yet mend it.
        with warnings.catch_warnings(record=True) as self.warnings:
            warnings.simplefilter("always", InputWarning)
            start, histograms, options = self.start = starting(self.capture)
        self.is_empty = not np.isfinite(start.depth).any()
        self.searching = options.autofocus and not (is_corrected(stated) or self.is_empty)
        if self.is_empty:
            return
        self.target, self._room = centre_of(start), Room.of(start.surface, histograms.photon)
        task, self._pooling = make_task(self.capture, histograms, start, options)
        self._task = in_room(task, self.capture, self._pooling, self._room, None)
        self._history: list[dict[str, Any]] = []
        self._found: Findings | None = None
        progress(0, ROUNDS)
        given = self._task, start.x, start.y, maps_of(start)
        # All three compile at once, where the first one's shapes are known before it has run.
        begin = ahead(fit.init, (), *given)
        shapes = self._task, as_float32(weights), begin.output() or begin.call(*given)
        self._step, self._findings = (
            ahead(each, (), *shapes, effort=THOROUGH).call for each in (fit.step, findings_of)
        )
        self._course = begin.call(*given) if begin.output() else shapes[2]

    def free(self, ways: np.ndarray, focus: np.ndarray | None = None) -> None:
        """Lets the focus stand for these errors, and gives it this value."""
        self._task = with_ways(self._task, self.capture, self.target, ways)
        if focus is not None:
            self._course = fit.refocused(self._course, jax.device_put(np.float32(focus)))

    def advance(self, stage: int) -> None:
        """Up to the start of that stage."""
        while int(self._course.stage) < stage:
            self._course, scalars = self._step(self._task, as_float32(self.weights), self._course)
            self._history.append(jax.device_get(scalars))
            self._found = None
            ended = int(self._course.stage) == len(STAGES)
            self.progress(ROUNDS if ended else len(self._history), ROUNDS)

    def findings(self) -> Findings:
        """As things stand."""
        self._found = self._found or self._findings(
            self._task, as_float32(self.weights), self._course
        )
        return self._found

    def refit_room(self) -> None:
        """Around the objects, whose light and shadows are now known."""
        if not self._room:
            return
        found, (_, histograms, _) = self.findings(), self.start
        objects = ahead(_objects, (), found.surface).call(found.surface)
        jitter = float(found.settings["refine_jitter_seconds"])
        self._room = find_room(self.capture, histograms, jitter, self._room, objects)
        self._task = in_room(self._task, self.capture, self._pooling, self._room, objects.screen)

    def result(self) -> Result:
        """The start, with all that the fit replaces and adds."""
        start, histograms, options = self.start
        if self.is_empty:
            return dataclasses.replace(start, depth_sd=start.depth)
        origin = Origin(self._pooling, *np.float32([histograms.photon, self.mended.late_seconds]))
        stated = Rig.from_capture(self.capture)
        given = self.findings(), self._task.scan, origin, stated, start.x, start.y, maps_of(start)
        found = ahead(restated, (), *given).call(*given)
        used, fitted = jax.tree.map(np.ndarray.item, jax.device_get((found.settings, found.fit)))
        used |= {name: getattr(self.weights, name) for name in FIT_WEIGHTS}
        used |= {k: v for k, v in recorded(options).items() if k in ("autofocus", "trust")}
        history = jax.tree.map(lambda *values: np.stack(values), *self._history)
        energies = np.asarray(self._course.energies)
        history["refine_energy"] = energies[np.diff(energies, prepend=np.inf) < 0]
        result = merged(start, found._replace(settings=used), jax.device_put(history))
        result = with_room(result, jax.device_put(self._room.fields(histograms.photon)))
        doubts = [_CROWDED] * used["refine_crowded"]
        if not used["refined"]:
            kept: dict[str, Any] = {"surface": start.surface, "rig": start.rig or stated}
            result = dataclasses.replace(result, **kept, histograms={}, fit=start.fit)
            doubts = [_START_KEPT]
        elif not _BRIGHTNESS[0] < fitted["brightness"] < _BRIGHTNESS[1]:
            doubts.append(_MISJUDGED.format(fitted["brightness"]))
        return dataclasses.replace(result, notes=(*result.notes, *map(warn, doubts)))


def _objects(surface: Surface) -> Objects:
    patches, cover = as_patches(surface)
    return Objects(patches, Screen.of(patches, cover))
