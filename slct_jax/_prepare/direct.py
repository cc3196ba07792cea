"""The problem that the default method solves: the data as measured, on a box around the objects."""

import numpy as np

from slct_jax._numerics.arrays import on_device, round_up
from slct_jax._prepare.memory import check_memory
from slct_jax._prepare.model import Band, build_model
from slct_jax._prepare.observer import make_problem
from slct_jax._prepare.operators import operator_name
from slct_jax._prepare.plan import Plan
from slct_jax._prepare.spectrum import USUAL_POINTS
from slct_jax._solver.problem import Problem
from slct_jax._transport.base import Voxels

# A voxel is modelled as a point, which holds for bands at least this share of a pixel and a bin.
_WIDTH_PER_PITCH, _WIDTH_PER_BIN = 0.4, 0.7
_TILT = 1.4  # Between weighting by the noise and making up for all of the fall-off.
_SLOPE_PER_WIDTH = 0.3  # A power. Where noise widens the band, low frequencies hold the signal.
_SLOPE_PER_POINTS, _LEAST_SLOPE = 1 / 6, 0.8  # A power too. A small scan aliases fine detail.
_WIDEST_SPREAD = 1.1  # Voxels, for a thin window that has more depths than it needs.
_RESULT_BYTES = 12  # For each voxel of the result: the volume and two copies.


def choose_band(plan: Plan) -> Band:
    """The narrowest band that the noise, the pixels and the bins all allow."""
    width = plan.options.band or max(plan.optics.finest, _sharpest(plan))
    slope = min(_sharpest(plan) / width, 1) ** _SLOPE_PER_WIDTH
    coverage = (plan.record.scanned.sum() / USUAL_POINTS) ** _SLOPE_PER_POINTS
    return Band(width, slope * float(np.clip(coverage, _LEAST_SLOPE, 1)), _TILT)


def direct_problem(plan: Plan, band: Band | None = None) -> Problem:
    """The problem on the exact operator for the capture's layout."""
    band, (near, far) = band or choose_band(plan), plan.depth
    thickness = float(np.hypot(band.width, plan.optics.jitter))
    z = np.linspace(near, far, max(round_up((far - near) / thickness + 1, 4), 8))
    side = max(len(plan.x), len(plan.y))
    check_memory(_RESULT_BYTES * len(z) * len(plan.x) * len(plan.y), side, growth=3)
    rows, columns = _covering(plan, "x"), _covering(plan, "y")
    box, name = Voxels(plan.x[rows], plan.y[columns], z), operator_name(plan.capture)
    support = plan.preview.support(box) if plan.options.crop and name == "pairs" else None
    model = build_model(plan.capture, plan.record, box, plan.optics, band, support)
    frame = model.frame._replace(
        x=on_device(plan.x),
        y=on_device(plan.y),
        corner=np.array([rows.start, columns.start], np.int32),
        spread=on_device(min(thickness / (z[1] - z[0]), _WIDEST_SPREAD)),
        correlation=on_device(band.width / _sharpest(plan)),
    )
    names = ("band", "band_slope", "band_tilt", "box_left", "box_right", "box_bottom", "box_top")
    chosen = dict(zip(names, map(float, (*band, *box.x[[0, -1]], *box.y[[0, -1]])), strict=True))
    return make_problem(plan, model._replace(frame=frame), "slct", {"operator": name, **chosen})


def _sharpest(plan: Plan) -> float:
    """The band's width if there were no noise."""
    return max(_WIDTH_PER_PITCH * plan.pitch, _WIDTH_PER_BIN * plan.record.step)


def _covering(plan: Plan, axis: str) -> slice:
    """The run of pixels, a multiple of 8 long, that covers the objects along "x" or "y"."""
    centres = getattr(plan, axis)
    first, last = plan.preview.extent(axis) if plan.options.crop else centres[[0, -1]]
    low, high = np.searchsorted(centres, [first - 1e-9, last + 1e-9])
    count = min(round_up(high - low, 8), len(centres))
    start = int(np.clip((low + high - count) // 2, 0, len(centres) - count))
    return slice(start, start + count)
