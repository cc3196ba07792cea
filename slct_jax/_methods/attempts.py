"""Runs the surface fit from the host, once for each rig that autofocus wants to try."""

import concurrent.futures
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
from slct_jax._fit.autofocus import Gauge, Probe, as_stated, autofocus, probe_of
from slct_jax._fit.constants import PROBE_ROUNDS, ROOM_ROUND, ROUNDS
from slct_jax._fit.refinement import REFINEMENT, Fit, Refined
from slct_jax._fit.surroundings import refit_room
from slct_jax._fit.task import Task, make_task
from slct_jax._methods.fit_stage import maps_of, merged, with_rig_error
from slct_jax._methods.linear import Plan, run_linear
from slct_jax._model.rig import Rig
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._results.result import Result, with_room
from slct_jax._results.rig_notes import rig_notes
from slct_jax._room.find import explained_nats
from slct_jax._room.room import FACING, Room
from slct_jax._solver.loop import Pieces, Progress
from slct_jax._solver.params import FIT_WEIGHTS, Params

_MAPS = ("x", "y", "normal", "depth_sd")
_START_KEPT = "The refined surface predicts left-out wall points worse, so the start is kept."
_CROWDED = (
    "The fit holds two surfaces behind a pixel, and only so many in all, and this scene has more; "
    "refine a part of it with --depth, --x or --y."
)


class Start(NamedTuple):
    """A linear result, its capture's cleaned histograms, and options that give the jitter."""

    result: Result
    histograms: Histograms
    options: Options


class Attempt(NamedTuple):
    """The fit with one rig: its result, and the warnings that go with keeping it."""

    result: Result
    warnings: list[warnings.WarningMessage]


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
    progress = progress or (lambda *_: None)
    kept, probe = _attempt(capture, Misalignment(), first, weights, progress)
    report: dict[str, Any] = {}
    if probe is not None:

        def corrected(errors: Misalignment, target: np.ndarray) -> Probe[Attempt] | None:
            known = {**capture.calibration, **dict(zip(TARGET, target.tolist(), strict=True))}
            aimed = dataclasses.replace(capture, calibration=known)
            try:
                return _attempt(aimed, errors, again, weights, progress)[1]
            except InputError:  # The correction has moved the echoes out of the user's window.
                return None

        trust, planes = kept.result.settings.get("trust"), _gauge(capture, kept.result)
        focused, report = autofocus(capture, corrected, probe, trust, planes)
        if focused.result.settings["refined"]:
            kept = focused
        else:  # A surface that was rejected is no evidence about the rig.
            report = as_stated(capture, probe, trust)
    for each in kept.warnings:
        warnings.warn(each.message, stacklevel=3)
    settings = kept.result.settings | report
    notes = (*kept.result.notes, *rig_notes(settings))
    result = dataclasses.replace(kept.result, settings=settings, notes=notes)
    on_host = dataclasses.replace(result, **jax.device_get({k: getattr(result, k) for k in _MAPS}))
    depth_sd = with_rig_error(on_host, {**capture.calibration, **report}).depth_sd
    return dataclasses.replace(result, depth_sd=jax.device_put(depth_sd))


def _gauge(stated: Capture, result: Result) -> Gauge | None:
    """For the result's planes. A back wall alone would fit any time zero and size of the wall."""
    planes, jitter = np.asarray(result.planes), result.settings["refine_jitter_seconds"]

    def nats(errors: Misalignment) -> float:
        capture, room = errors.applied(stated), Room(planes, np.zeros(len(planes)))
        return explained_nats(capture, clean_histograms(capture, Options()), jitter, room)

    return nats if (-planes[:, 2] < FACING).any() else None


def _after(rounds: int, progress: Progress) -> Progress:
    """Reports the fit's later rounds as part of the whole."""
    return lambda done, _: progress(rounds + done, ROUNDS)


def _finished(
    pieces: Pieces, task: Task, maps: FrontMaps, fit: Fit, rounds: int
) -> tuple[Refined, Fit]:
    """The result, and the state after so many more rounds with the focus free.

    Neither keeps two cores busy, so they run side by side.
    """
    free = dataclasses.replace(task, held=task.held | {"focus": jax.device_put(np.False_)})
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        found = thread.submit(pieces.finish, (task, maps), fit)
        probed, _ = pieces.advance((free, maps), fit, rounds, lambda *_: None)
        return found.result(), probed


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
        room, maps = Room.of(start.surface, histograms.photon), maps_of(start)
        task = task.in_room(room)
        progress(0, ROUNDS)
        pieces = Pieces(REFINEMENT, (task, maps), weights)
        state, early = pieces.advance((task, maps), pieces.start, ROOM_ROUND, _after(0, progress))
        if room:
            room, task = refit_room(capture, histograms, room, task, state)
        left = ROUNDS - ROOM_ROUND
        state, late = pieces.advance((task, maps), state, left, _after(ROOM_ROUND, progress))
        history = jax.device_put({k: np.concatenate([early[k], late[k]]) for k in early})
        searching = options.autofocus and not is_corrected(stated)
        found, state = _finished(pieces, task, maps, state, PROBE_ROUNDS * searching)
        used = {name: value.item() for name, value in jax.device_get(found.settings).items()}
        used |= {name: getattr(weights, name) for name in FIT_WEIGHTS}
        used |= {k: v for k, v in recorded(options).items() if k in ("autofocus", "trust")}
        own, rigs = jax.device_get((task, (found.rig, Rig.from_capture(capture))))
        rig = jax.device_put(own.restated(*rigs))
        result = merged(start, found._replace(rig=rig, settings=used), history)
        result = with_room(result, jax.device_put(room.fields(histograms.photon)))
        if not used["refined"]:
            unfitted: dict[str, Any] = {
                "surface": start.surface,
                "rig": start.rig or rig,
                "histograms": {},
            }
            result = dataclasses.replace(result, **unfitted)
        doubts = [_START_KEPT] * (not used["refined"]) + [_CROWDED] * used["refine_crowded"]
        result = dataclasses.replace(result, notes=(*result.notes, *map(warn, doubts)))
    attempt = Attempt(result, caught)
    if not searching:
        return attempt, None
    return attempt, probe_of(attempt, result, np.asarray(state.corrections["focus"], float))
