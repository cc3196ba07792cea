"""The problem that the default method solves: the data as measured, on a box around the objects."""

import dataclasses

import jax
import numpy as np

from slct_jax._prepare.memory import check_memory
from slct_jax._prepare.plan import Plan
from slct_jax._prepare.system import Band, build_system, operator_name
from slct_jax._solver.problem import Problem
from slct_jax._transport.base import Voxels, on_device, round_up

# A voxel is modelled as a point, which holds for bands at least this share of a pixel wide.
_WIDTH_PER_PITCH = 0.4
_WIDTH_PER_BIN = 0.7
_TILT = 1.4
# Below this many points a scan aliases fine detail, so the band leans less towards it.
_ENOUGH_POINTS, _LEAST_SLOPE = 256, 0.8


def choose_band(plan: Plan) -> Band:
    """The narrowest band that the noise, the pixels and the bins all allow."""
    sharpest = _sharpest(plan)
    width = plan.options.band or max(plan.finest, sharpest)
    # Where noise sets the width, the low frequencies hold most of the signal, and count for more.
    slope = min(sharpest / width, 1) ** 0.3
    coverage = (plan.record.scanned.sum() / _ENOUGH_POINTS) ** (1 / 6)
    return Band(width, slope * float(np.clip(coverage, _LEAST_SLOPE, 1)), _TILT)


def direct_problem(plan: Plan, band: Band | None = None) -> Problem:
    """The problem on the exact operator for the capture's layout."""
    band = band or choose_band(plan)
    near, far = plan.depth
    thickness = float(np.hypot(band.width, plan.optics.jitter))
    depths = max(round_up((far - near) / thickness + 1, 4), 8)
    check_memory(12.0 * depths * len(plan.x) * len(plan.y), max(len(plan.x), len(plan.y)), growth=3)
    z = np.linspace(near, far, depths)
    crop = plan.options.crop
    rows, columns = (
        _covering(centres, plan.sighting.extent(name)) if crop else slice(0, len(centres))
        for name, centres in (("x", plan.x), ("y", plan.y))
    )
    box, name = Voxels(plan.x[rows], plan.y[columns], z), operator_name(plan.capture)
    support = plan.sighting.support(box) if crop and name == "pairs" else None
    problem = build_system(plan.capture, plan.record, box, plan.optics, band, support)
    frame = problem.frame._replace(
        x=on_device(plan.x),
        y=on_device(plan.y),
        corner=jax.device_put(np.array([rows.start, columns.start], np.int32)),
        spread=on_device(min(thickness / (z[1] - z[0]), 1.1)),
        grain=on_device(band.width / _sharpest(plan)),
    )
    settings = (
        plan.settings() | problem.settings | {"operator": name, "crop": crop, "band": band.width}
    )
    settings |= {"band_slope": band.slope, "band_tilt": band.tilt}
    settings |= {
        f"box_{k}": float(v)
        for k, v in zip(
            ("left", "right", "bottom", "top"), (*box.x[[0, -1]], *box.y[[0, -1]]), strict=True
        )
    }
    weight = on_device(np.zeros(problem.weight.shape)) if plan.is_empty else problem.weight
    return dataclasses.replace(
        problem, weight=weight, frame=frame, method="slct", settings=settings, notes=plan.notes
    )


def _sharpest(plan: Plan) -> float:
    """The band's width if there were no noise."""
    return max(_WIDTH_PER_PITCH * plan.pitch, _WIDTH_PER_BIN * plan.record.step)


def _covering(centres: np.ndarray, extent: tuple[float, float]) -> slice:
    """The run of pixels, a multiple of 8 long, that covers `extent`."""
    low, high = np.searchsorted(centres, [extent[0] - 1e-9, extent[1] + 1e-9])
    count = min(round_up(high - low, 8), len(centres))
    first = int(np.clip((low + high - count) // 2, 0, len(centres) - count))
    return slice(first, first + count)
