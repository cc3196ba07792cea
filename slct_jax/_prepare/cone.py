"""A capture on the light-cone grid, as the paper and the methods it is compared with take it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._capture import scanned_points
from slct_jax._prepare.memory import check_memory
from slct_jax._prepare.plan import Plan
from slct_jax._prepare.record import Record
from slct_jax._prepare.regrid import interpolated, snapped
from slct_jax._solver.problem import ConeFrame, Problem
from slct_jax._transport.base import on_device
from slct_jax._transport.light_cone import ConeGrid, build_light_cone

# The published weights suppose about this many bins; finer ones are summed, as their authors do.
_BINS = 512
# The iterative methods use echoes up to this multiple of the far depth, 48 degrees off the axis.
_REACH = 1.5


class ConeScan(NamedTuple):
    """Histograms whose bin 0 is at the wall, less the ambient light, with a peak of about 1.

    Attributes:
        values: the histograms; zero wherever a gate was closed.
        grid: the result's x and y, and the bins.
        window: the bins within the depth window.
        first: the first bin after the gate.
        unit: the capture's value for 1.
        ambient: the level that was subtracted, in those units.
    """

    values: Float[np.ndarray, "point bin"]
    grid: ConeGrid
    window: slice
    first: int
    unit: float
    ambient: float


def cone_scan(plan: Plan) -> ConeScan:
    """Rebins a plan's record so that time starts at the wall."""
    record = plan.record
    end = min(record.ranges[-1] + record.step / 2, 4 * plan.depth[1])
    factor = max(round(end / record.step / _BINS), 1)
    step = record.step * factor
    grid = ConeGrid(plan.x, plan.y, max(round(end / step), 16), step)
    check_memory(300.0 * len(plan.x) * len(plan.y) * grid.bins, max(len(plan.x), len(plan.y)))
    measured = (record.ranges >= record.opens[:, None]) & (record.ranges <= record.closes[:, None])
    echoes = np.where(
        measured & record.scanned[:, None], record.counts - np.float32(record.ambient), 0
    )
    values = _onto_bins(echoes, record, grid)
    peak = float(np.abs(values).max()) or 1.0
    low, high = (int(np.clip(round(z / step), 1, grid.bins)) for z in plan.depth)
    low = min(low, grid.bins - 8)
    first = int(max(record.ranges[0], 0) / step)
    window = slice(low, max(high, low + 8))
    return ConeScan(
        values / np.float32(peak),
        grid,
        window,
        first,
        peak * record.photon,
        record.ambient * factor / peak,
    )


def full_scan(plan: Plan, scan: ConeScan) -> Float[np.ndarray, "x y bin"]:
    """The histograms interpolated to every grid point, as the direct methods take them."""
    return interpolated(
        scan.values, scanned_points(plan.capture), plan.record.scanned, plan.x, plan.y
    )


def cone_problem(plan: Plan, *, peak: float | None = None, raw: bool = False) -> Problem:
    """The problem y = S zeta^power tau = S J R^T (h * x), whose result is u = sqrt(zeta) R^T x.

    Args:
        plan: the capture and the choices.
        peak: scale y to this maximum; by default it keeps the capture's own units.
        raw: leave the data as photon counts above the ambient, and put the fall-off into A.
    """
    scan, power = cone_scan(plan), plan.optics.falloff.power
    grid, window = scan.grid, scan.window
    times = slice(
        max(window.start - 4, min(scan.first, window.start)),
        min(round(_REACH * window.stop), grid.bins),
    )
    values, mask = snapped(
        scan.values[:, times], scanned_points(plan.capture), plan.record.scanned, plan.x, plan.y
    )
    data = values.reshape(-1, values.shape[2]).T * (1 if raw else grid.zeta[times, None] ** power)
    scale = scan.unit / plan.record.photon if peak is None else peak / max(data.max(), 1e-30)
    to_depth = (
        (np.sqrt(grid.zeta) * grid.resampling()[grid.cells(window)]).T[window] * scan.unit / scale
    )
    return Problem(
        data=on_device(data * scale * (not plan.is_empty)),
        noise=on_device(scan.ambient * scale),
        weight=on_device(mask.reshape(1, -1)),
        operator=build_light_cone(grid, window, times, plan.optics.jitter, power if raw else 0),
        frame=ConeFrame(*map(on_device, (plan.x, plan.y, grid.ranges[window], to_depth))),
        method="slct-paper",
        settings=plan.settings() | {"operator": "light cone"},
        notes=plan.notes,
    )


def _onto_bins(
    values: Float[np.ndarray, "point old"], record: Record, grid: ConeGrid
) -> Float[np.ndarray, "point bin"]:
    """Shares each old bin among the new ones that it overlaps."""
    position = (np.arange(grid.bins + 1) * grid.step - record.ranges[0]) / record.step + 0.5
    position = np.clip(np.round(position, 4), 0, len(record.ranges))
    whole = np.minimum(position.astype(int), len(record.ranges) - 1)
    before = (np.cumsum(values, axis=1, dtype=np.float64) - values)[:, whole]
    return np.diff(before + values[:, whole] * (position - whole), axis=1).astype(np.float32)
