"""The problem that the default method solves: the data as measured, on a box around the objects."""

import numpy as np

from slct_jax._numerics.arrays import on_device, round_up
from slct_jax._prepare.condense import find_condenser
from slct_jax._prepare.memory import check_memory
from slct_jax._prepare.model import Band, build_model
from slct_jax._prepare.observer import make_problem
from slct_jax._prepare.operators import operator_name
from slct_jax._prepare.plan import Plan
from slct_jax._prepare.preview import some_voxels
from slct_jax._prepare.spectrum import USUAL_POINTS
from slct_jax._solver.problem import Problem
from slct_jax._transport.base import Voxels
from slct_jax._transport.sharding import sharded

# A voxel is modelled as a point, which holds for bands at least this share of a pixel and a bin.
_WIDTH_PER_PITCH, _WIDTH_PER_BIN = 0.4, 0.7
_TILT = 1.4  # Between weighting by the noise and making up for all of the fall-off.
_SLOPE_PER_WIDTH = 0.3  # A power. Where noise widens the band, low frequencies hold the signal.
_SLOPE_PER_POINTS, _LEAST_SLOPE = 1 / 6, 0.8  # A power too. A small scan aliases fine detail.
_WIDEST_SPREAD = 1.1  # Voxels, for a thin window that has more depths than it needs.
_FEW_PHOTONS, _ECHO_REACH = 40, 1.4  # Of echo a point, up to so many times the far depth.
_COUNTED_WIDTH = 1.25  # Of the sharpest band. Finer detail is lost in so few photons.
_RESULT_BYTES = 12  # For each voxel of the result: the volume and two copies.


def choose_band(plan: Plan) -> Band:
    """The narrowest band that the noise, the pixels and the bins all allow."""
    width = plan.options.band or max(plan.optics.finest, _sharpest(plan))
    slope = min(_sharpest(plan) / width, 1) ** _SLOPE_PER_WIDTH
    coverage = (plan.record.scanned.sum() / USUAL_POINTS) ** _SLOPE_PER_POINTS
    return Band(width, slope * float(np.clip(coverage, _LEAST_SLOPE, 1)), _TILT)


def has_few_photons(plan: Plan) -> bool:
    """Whether the counts are so low that their variance is worth following bin by bin."""
    record = plan.record.between(plan.depth[0], _ECHO_REACH * plan.depth[1])
    echo = (record.counts[record.scanned] - record.ambient).sum() / record.scanned.sum()
    return bool(echo < _FEW_PHOTONS and len(record.ranges))


def direct_problem(plan: Plan, band: Band | None = None) -> Problem:
    """The problem on the exact operator for the capture's layout."""
    counted = band is None and has_few_photons(plan)
    if counted:  # The weights do the band's work, and so few photons cannot show their jitter.
        band = Band(plan.options.band or _COUNTED_WIDTH * _sharpest(plan), 0.0, 0.0)
        if plan.options.jitter_seconds is None and plan.capture.jitter_seconds is None:
            plan = plan._replace(
                optics=plan.optics._replace(jitter=min(plan.optics.jitter, band.width / 2))
            )
    band, (near, far) = band or choose_band(plan), plan.depth
    thickness = float(np.hypot(band.width, plan.optics.jitter))
    z = np.linspace(near, far, max(round_up((far - near) / thickness + 1, 4), 8))
    side = max(len(plan.x), len(plan.y))
    check_memory(_RESULT_BYTES * len(z) * len(plan.x) * len(plan.y), side, growth=3)
    rows, columns = _covering(plan, "x"), _covering(plan, "y")
    box, seen = Voxels(plan.x[rows], plan.y[columns], z), plan.preview
    lit = seen.positions() if plan.options.crop else some_voxels(box)
    condenser = find_condenser(plan.capture, lit, thickness)
    nodes = condenser.capture(plan.capture) if condenser else plan.capture
    name = operator_name(nodes)
    support = seen.support(box) if plan.options.crop and name == "pairs" else None
    model = build_model(plan.capture, plan.record, box, plan.optics, band, support, condenser)
    if plan.options.shard:
        model = model._replace(operator=sharded(model.operator))
    frame = model.frame._replace(
        x=on_device(plan.x),
        y=on_device(plan.y),
        corner=np.array([rows.start, columns.start], np.int32),
        spread=on_device(min(thickness / (z[1] - z[0]), _WIDEST_SPREAD)),
        correlation=on_device(band.width / _sharpest(plan)),
    )
    names = ("band", "band_slope", "band_tilt", "box_left", "box_right", "box_bottom", "box_top")
    chosen = dict(zip(names, map(float, (*band, *box.x[[0, -1]], *box.y[[0, -1]])), strict=True))
    chosen["fitted_points"] = nodes.sensor[..., 0].size
    model = model._replace(frame=frame, sampling=model.sampling._replace(counted=counted))
    likelihood = "poisson" if counted else "gaussian"
    return make_problem(plan, model, "slct", {"operator": name, "likelihood": likelihood, **chosen})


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
