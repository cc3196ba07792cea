"""Runs the surface fit from the host, round by round, so that it can pause between stages."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputWarning, warn
from slct_jax._base.options import recorded
from slct_jax._capture.capture import Capture
from slct_jax._capture.misalignment import Misalignment
from slct_jax._capture.options import Options
from slct_jax._fit import fit, stages
from slct_jax._fit.candidates import Candidate
from slct_jax._fit.findings import Findings, findings_of
from slct_jax._fit.restating import restated
from slct_jax._fit.task import Origin, centre_of, in_room, make_task, with_ways
from slct_jax._methods.fit_stage import maps_of, merged
from slct_jax._model.rig import Rig
from slct_jax._model.shadows import Screen
from slct_jax._model.surface import Surface, as_patches
from slct_jax._numerics.arrays import on_device
from slct_jax._numerics.programs import THOROUGH, ahead
from slct_jax._photons.histograms import Histograms
from slct_jax._results.result import Result, with_room
from slct_jax._room.find import find_room
from slct_jax._room.objects import Objects
from slct_jax._room.room import Room
from slct_jax._solver.loop import Progress, as_float32
from slct_jax._solver.params import FIT_WEIGHTS, Params

_START_KEPT = "The refined surface would predict new photons worse, so the start is kept."
_CROWDED = (
    "The fit holds only so much surface, and this scene has more; refine a part of it with "
    "--depth, --x or --y."
)
_MISJUDGED = (
    "The refined surface predicts {:.0%} of the echo's light, so do not trust its albedo; check "
    "--material, --gate and --ambient."
)
_BRIGHTNESS = (0.8, 1.25)  # A prediction outside these shares of the echo is remarked on.


class Start(NamedTuple):
    """A linear result, its capture's cleaned histograms, and options that give the jitter."""

    result: Result
    histograms: Histograms
    options: Options


class Run:
    """The fit of a capture with some errors of its rig mended.

    Attributes:
        start: from which it began.
        is_empty: whether that holds no surface. There is then nothing to fit.
        warnings: of the linear method. They are held back, since a better rig may yet mend them.
        target: where the light comes from, in metres.
        course: the fit's state.
    """

    def __init__(
        self,
        stated: Capture,
        mended: Misalignment,
        starting: Callable[[Capture], Start],
        weights: Params,
        progress: Progress,
    ) -> None:
        """Runs the linear method, and starts to compile the fit."""
        self.capture, self.mended = mended.applied(stated), mended
        self.weights, self.progress = weights, progress
        with warnings.catch_warnings(record=True) as self.warnings:
            warnings.simplefilter("always", InputWarning)
            start, histograms, options = self.start = starting(self.capture)
        self.is_empty = not np.isfinite(start.depth).any()
        if self.is_empty:
            return
        self.target, self._room = centre_of(start), Room.of(start.surface, histograms.photon)
        task, self._pooling = make_task(self.capture, histograms, start, options)
        self._task = in_room(task, self.capture, self._pooling, self._room, None)
        self._history: list[dict[str, Any]] = []
        progress(0, stages.ROUNDS)
        given = self._task, start.x, start.y, maps_of(start)
        # All three compile at once, where the first one's shapes are known before it has run.
        begin = ahead(fit.init, (), *given)
        shapes = self._task, as_float32(weights), begin.output() or begin.call(*given)
        self._step, self._findings = (
            ahead(each, (), *shapes, effort=THOROUGH).call for each in (fit.step, findings_of)
        )
        self.course: fit.Course = begin.call(*given) if begin.output() else shapes[2]

    @property
    def best(self) -> Candidate:
        """As in `Course`, but chosen on the host, which compiles nothing."""
        return min(self.course.now, self.course.rival, key=lambda each: float(each.rank))

    def free(self, ways: Float[np.ndarray, "6 3"]) -> None:
        """Lets the three numbers of the focus stand for these errors of the rig."""
        self._task = with_ways(self._task, self.capture, self.target, ways)

    def refocus(self, focus: Float[np.ndarray, " 3"]) -> None:
        """Gives the best candidate this focus. Its score is then unknown, unless it had that."""
        best, focus, unknown = self.best, focus.astype(np.float32), on_device(np.inf)
        if not np.array_equal(best.unknowns.terms["focus"], focus):
            terms = best.unknowns.terms | {"focus": jax.device_put(focus)}
            best = best._replace(unknowns=best.unknowns._replace(terms=terms), score=unknown)
            self.course = self.course._replace(now=best, rival=best)

    def advance(self, stage: int) -> None:
        """Up to the start of that stage."""
        while int(self.course.stage) < stage:
            if self._room and int(self.course.stage) in stages.ROOM_STAGES:
                self._refit_room()
            self.course, scalars = self._step(self._task, as_float32(self.weights), self.course)
            self._history.append(jax.device_get(scalars))
            ended = int(self.course.stage) == len(stages.STAGES)
            self.progress(stages.ROUNDS if ended else len(self._history), stages.ROUNDS)

    def findings(self) -> Findings:
        """As things stand."""
        found: Findings = self._findings(self._task, as_float32(self.weights), self.course)
        return found

    def result(self, found: Findings) -> Result:
        """The start, with all that the fit replaces and adds."""
        start, histograms, options = self.start
        origin = Origin(
            self._pooling, on_device(histograms.photon), on_device(self.mended.late_seconds)
        )
        stated = Rig.from_capture(self.capture)
        given = found, self._task.scan, origin, stated, start.x, start.y, maps_of(start)
        new = ahead(restated, (), *given).call(*given)
        used, fitted = jax.tree.map(np.ndarray.item, jax.device_get((new.settings, new.fit)))
        used |= {name: getattr(self.weights, name) for name in FIT_WEIGHTS}
        used |= {k: v for k, v in recorded(options).items() if k in ("autofocus", "trust")}
        history = jax.tree.map(lambda *values: np.stack(values), *self._history)
        energies = np.asarray(self.course.energies)
        history["refine_energy"] = energies[np.diff(energies, prepend=np.inf) < 0]
        result = merged(start, new._replace(settings=used), jax.device_put(history))
        result = with_room(result, jax.device_put(self._room.fields(histograms.photon)))
        doubts = [_CROWDED] * used["refine_crowded"]
        if not used["refined"]:
            kept: dict[str, Any] = {"surface": start.surface, "rig": start.rig or stated}
            result = dataclasses.replace(result, **kept, histograms={}, fit=start.fit)
            doubts = [_START_KEPT]
        elif not _BRIGHTNESS[0] < fitted["brightness"] < _BRIGHTNESS[1]:
            doubts.append(_MISJUDGED.format(fitted["brightness"]))
        return dataclasses.replace(result, notes=(*result.notes, *map(warn, doubts)))

    def _refit_room(self) -> None:
        """Once in a stage, around the objects, whose light and shadows are now known."""
        if int(self.course.round) > 0:
            return
        found = self.findings()
        objects = ahead(_objects, (), found.surface).call(found.surface)
        jitter = float(found.settings["refine_jitter_seconds"])
        self._room = find_room(self.capture, self.start.histograms, jitter, self._room, objects)
        self._task = in_room(self._task, self.capture, self._pooling, self._room, objects.screen)


def _objects(surface: Surface) -> Objects:
    patches, cover = as_patches(surface)
    return Objects(patches, Screen.of(patches, cover))
