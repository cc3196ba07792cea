"""Turns a capture into a problem's data: the one that it was built for, or a later one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import warn
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import bin_ranges, check_same_scan
from slct_jax._capture.midpoints import to_confocal
from slct_jax._capture.options import Options
from slct_jax._grid.choices import Choices
from slct_jax._numerics.pytrees import pytree
from slct_jax._operators.band import LinearModel
from slct_jax._photons.histograms import clean_histograms
from slct_jax._results.result import Settings
from slct_jax._room.find import with_albedos
from slct_jax._room.room import Room
from slct_jax._room.subtract import room_light, separated
from slct_jax._solver.problem import Problem


@pytree
class Preprocessor(NamedTuple):
    """The geometry that a model was built for, and the way from its histograms to the data.

    Attributes:
        wall: the laser's and the sensor's points, in metres.
        ranges: the centre of each of the capture's bins, in metres.
        kept: the first bin after the gate, and one past the last.
        given: the user's `ambient` and `photon_value`, if any.
        midpoints: whether pairs of points are converted to confocal ones.
        sampling: from cleaned histograms to the data.
        room: whose light is taken out first.
    """

    wall: Float[np.ndarray, "2 *points 3"]
    ranges: Float[np.ndarray, " bin"]
    kept: tuple[int, int]
    given: dict[str, Any]
    midpoints: bool
    sampling: Any
    room: Room

    def observe(self, capture: Capture, old: Problem) -> tuple[dict[str, Any], Settings]:
        """The fields of a `Problem` that hold data, and the settings that change with them."""
        wall, ranges, kept, given, midpoints, sampling, room = jax.device_get(self)
        capture = to_confocal(check_capture(capture)) if midpoints else check_capture(capture)
        check_same_scan((wall, ranges), capture, "the problem")
        options = Options(**jax.tree.map(float, given))
        histograms = clean_histograms(capture, options, slice(*kept))
        for text in histograms.warnings:
            warn(text)
        objects, brighter, changed = histograms, 1.0, dict[str, Any]()
        if room:
            jitter, before = float(old.settings["jitter_seconds"]), room.albedo.sum()
            room = with_albedos(capture, histograms, jitter, room)
            light = room_light(capture, histograms, jitter, room)
            histograms, objects = separated(histograms, light, options.ambient)
            brighter = float(room.albedo.sum() / (before or 1))
            scale = np.float32(brighter * histograms.photon / old.settings["photon_value"])
            changed["room"] = old.room | {"plane_albedo": old.room["plane_albedo"] * scale}
            changed["preprocessor"] = self._replace(room=room)
        observation, settings = sampling.observe(capture, objects)
        observation["task"] = old.task and old.task.with_histograms(histograms, brighter)
        return observation | changed, histograms.settings() | settings | {"significance": np.nan}


def make_problem(choices: Choices, model: LinearModel, method: str, settings: Settings) -> Problem:
    """The problem for the choices' own capture. If that is only noise, no sample has any weight."""
    capture, histograms, ranges = choices.capture, choices.histograms, bin_ranges(choices.capture)
    observation, measured = model.sampling.observe(capture, histograms)
    first = int(np.searchsorted(ranges, histograms.ranges[0]))
    preprocessor = Preprocessor(
        wall=np.stack([capture.laser, capture.sensor]),
        ranges=ranges,
        kept=(first, first + len(histograms.ranges)),
        given={"ambient": choices.options.ambient, "photon_value": choices.options.photon_value},
        midpoints=method == "slct-paper",
        sampling=model.sampling,
        room=choices.room,
    )
    problem = Problem(
        operator=model.operator, grid=model.grid, preprocessor=preprocessor, **observation
    )
    return dataclasses.replace(
        problem,
        weight=0 * problem.weight if choices.is_empty else problem.weight,
        rig=choices.rig(),
        room=choices.room.fields(histograms.photon),
        method=method,
        settings=choices.settings() | measured | settings,
        notes=choices.notes,
    )
