"""Joins a model to the photons of a capture: the one it was planned for, or a later one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from slct_jax._capture import Capture, bin_ranges, check_capture, check_same_scan
from slct_jax._errors import warn
from slct_jax._numerics.pytrees import pytree
from slct_jax._prepare.model import Model
from slct_jax._prepare.options import Options
from slct_jax._prepare.plan import Plan
from slct_jax._prepare.record import make_record
from slct_jax._prepare.regrid import to_confocal
from slct_jax._results.result import Settings
from slct_jax._solver.problem import Problem


@pytree
class Observer(NamedTuple):
    """The geometry that a model was built for, and the way from its histograms to the data.

    Attributes:
        wall: the laser's and the sensor's points, in metres.
        ranges: the centre of each of the capture's bins, in metres.
        kept: the first bin after the gate, and one past the last.
        given: the user's `ambient` and `photon_value`, if any.
        midpoints: whether pairs of points are converted to confocal ones.
        sampling: from a record to the data.
    """

    wall: Float[np.ndarray, "2 *points 3"]
    ranges: Float[np.ndarray, " bin"]
    kept: tuple[int, int]
    given: dict[str, Any]
    midpoints: bool
    sampling: Any

    def observe(self, capture: Capture) -> tuple[dict[str, Any], Settings]:
        """The observation in a `Problem`, and the settings that change with it."""
        wall, ranges, kept, given, midpoints, sampling = jax.device_get(self)
        capture = to_confocal(check_capture(capture)) if midpoints else check_capture(capture)
        check_same_scan((wall, ranges), capture, "the problem")
        options = Options(**jax.tree.map(float, given))
        record = make_record(capture, options, slice(*kept))
        for text in record.warnings:
            warn(text)
        observation, settings = sampling.observe(capture, record)
        return observation, record.settings() | settings | {"significance": np.nan}


def make_problem(plan: Plan, model: Model, method: str, settings: Settings) -> Problem:
    """The problem for a plan's own capture. If that holds only noise, no sample has any weight."""
    capture, record, ranges = plan.capture, plan.record, bin_ranges(plan.capture)
    observation, measured = model.sampling.observe(capture, record)
    first = int(np.searchsorted(ranges, record.ranges[0]))
    observer = Observer(
        wall=np.stack([capture.laser, capture.sensor]),
        ranges=ranges,
        kept=(first, first + len(record.ranges)),
        given={"ambient": plan.options.ambient, "photon_value": plan.options.photon_value},
        midpoints=method == "slct-paper",
        sampling=model.sampling,
    )
    problem = Problem(operator=model.operator, frame=model.frame, observer=observer, **observation)
    return dataclasses.replace(
        problem,
        weight=0 * problem.weight if plan.is_empty else problem.weight,
        method=method,
        settings=plan.settings() | measured | settings,
        notes=plan.notes,
    )
