"""A capture on the light-cone grid, as the paper and the methods it is compared with take it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._capture import MIN_BINS, Capture, scanned_points
from slct_jax._errors import InputError
from slct_jax._numerics.arrays import on_device
from slct_jax._numerics.pytrees import pytree
from slct_jax._numerics.surface import FAINTEST
from slct_jax._prepare.memory import check_memory
from slct_jax._prepare.model import Model
from slct_jax._prepare.observer import make_problem
from slct_jax._prepare.plan import Plan
from slct_jax._prepare.record import Record
from slct_jax._prepare.regrid import interpolated, snapped
from slct_jax._results.result import Result
from slct_jax._solver.problem import ConeFrame, Problem
from slct_jax._transport.light_cone import ConeGrid, build_light_cone

_BINS = 512  # The published weights suppose about this many; their authors sum finer ones too.
_LONGEST = 4  # Times the far depth. A longer record would only make the bins coarse.
_REACH = 1.5  # Times the far depth: the iterative methods use echoes to 48 degrees off the axis.
_LEAD = 4  # Bins before the near depth, for the jitter.
_VOXEL_BYTES = 300  # Several padded, complex copies of the volume.


class ConeScan(NamedTuple):
    """What the direct methods take.

    Attributes:
        values: photons above the ambient light at every grid point, with bin 0 at the wall.
        grid: the result's x and y, and the bins.
        window: the bins within the depth window.
        unit: the capture's value for one photon.
    """

    values: Float[Array, "x y bin"]
    grid: ConeGrid
    window: slice
    unit: float

    def result(self, volume: Float[Array, "x y z"], **settings: Any) -> Result:
        """The result for a volume over the depth window."""
        axes = self.grid.x, self.grid.y, self.grid.ranges[self.window]
        result = Result.from_volume(volume * self.unit, *axes, faintest=FAINTEST)
        return dataclasses.replace(result, settings=settings)


@pytree
class ConeSampling(NamedTuple):
    """How a record becomes data: these bins of the grid, times `falloff`, up to `peak` if given."""

    grid: ConeGrid
    times: Int[np.ndarray, " time"]
    falloff: Float[np.ndarray, "time 1"]
    peak: float | None

    def observe(self, capture: Capture, record: Record) -> tuple[dict[str, Any], dict[str, float]]:
        """The observation in a `Problem`, and its settings."""
        echoes = _echoes(record, self.grid)[:, self.times]
        values, mask = snapped(echoes, scanned_points(capture), record.scanned, *self.grid[:2])
        data = values.reshape(-1, len(self.times)).T * self.falloff
        scale = 1.0 if self.peak is None else self.peak / max(data.max(), 1e-30)
        ambient = record.ambient * self.grid.step / record.step
        arrays = data * scale, ambient * scale, mask.reshape(1, -1), record.photon / scale
        names = ("data", "noise", "weight", "unit")
        return dict(zip(names, map(on_device, arrays), strict=True)), {}


def cone_scan(plan: Plan) -> ConeScan:
    """The plan's histograms, interpolated to every point of the grid."""
    (grid, window), record, points = _cone_grid(plan), plan.record, scanned_points(plan.capture)
    values = interpolated(_echoes(record, grid), points, record.scanned, plan.x, plan.y)
    return ConeScan(on_device(values), grid, window, record.photon)


def cone_problem(plan: Plan, *, peak: float | None = None, raw: bool = False) -> Problem:
    """The problem y = S zeta^power tau = S J R^T (h * x), whose result is u = sqrt(zeta) R^T x.

    Args:
        plan: the capture and the choices.
        peak: scale y to this maximum; by default tau is in photons.
        raw: leave the data as photon counts above the ambient, and put the fall-off into A.
    """
    (grid, window), power = _cone_grid(plan), plan.optics.falloff.power
    gate = int(max(plan.record.ranges[0], 0) / grid.step)
    first = max(window.start - _LEAD, min(gate, window.start))
    times = slice(first, min(round(_REACH * window.stop), grid.bins))
    to_depth = (np.sqrt(grid.zeta) * grid.resampling()[grid.cells(window)]).T[window]
    falloff = grid.zeta[times, None] ** (0 if raw else power)
    model = Model(
        build_light_cone(grid, window, times, plan.optics.jitter, power if raw else 0),
        ConeFrame(*map(on_device, (plan.x, plan.y, grid.ranges[window], to_depth))),
        ConeSampling(grid, np.arange(grid.bins)[times], falloff, peak),
    )
    return make_problem(plan, model, "slct-paper", {"operator": "light cone"})


def _cone_grid(plan: Plan) -> tuple[ConeGrid, slice]:
    """A grid whose time starts at the wall, and its bins within the depth window."""
    if plan.options.x or plan.options.y:
        raise InputError(
            "This method sees only what lies before the scanned points; leave out --x and --y, or "
            "use slct, lasso, sscr or fbp."
        )
    record = plan.record
    end = min(record.ranges[-1] + record.step / 2, _LONGEST * plan.depth[1])
    step = record.step * max(round(end / record.step / _BINS), 1)
    bins = max(round(end / step), 2 * MIN_BINS)
    check_memory(_VOXEL_BYTES * len(plan.x) * len(plan.y) * bins, max(len(plan.x), len(plan.y)))
    low, high = (int(np.clip(round(z / step), 1, bins)) for z in plan.depth)
    low = min(low, bins - MIN_BINS)
    return ConeGrid(plan.x, plan.y, bins, step), slice(low, max(high, low + MIN_BINS))


def _echoes(record: Record, grid: ConeGrid) -> Float[np.ndarray, "point bin"]:
    """Photons above the ambient light, each bin shared among those of the grid that it overlaps."""
    measured = (record.ranges >= record.opens[:, None]) & (record.ranges <= record.closes[:, None])
    values = (record.counts - np.float32(record.ambient)) * (measured & record.scanned[:, None])
    position = (np.arange(grid.bins + 1) * grid.step - record.ranges[0]) / record.step + 0.5
    position = np.clip(np.round(position, 4), 0, len(record.ranges))
    whole = np.minimum(position.astype(int), len(record.ranges) - 1)
    before = (np.cumsum(values, axis=1, dtype=np.float64) - values)[:, whole]
    return np.diff(before + values[:, whole] * (position - whole), axis=1).astype(np.float32)
