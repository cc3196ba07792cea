"""A capture on the light-cone grid, as the paper and the methods it is compared with take it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._base.errors import InputError
from slct_jax._base.memory import check_memory
from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._capture.geometry import scanned_points
from slct_jax._grid.choices import Choices
from slct_jax._numerics.arrays import on_device
from slct_jax._numerics.front_surface import FAINTEST
from slct_jax._numerics.pytrees import pytree
from slct_jax._operators.band import LinearModel
from slct_jax._operators.interpolation import interpolated, snapped
from slct_jax._photons.histograms import Histograms
from slct_jax._problems.preprocessor import make_problem
from slct_jax._results.result import Result
from slct_jax._solver.problem import ConeResultGrid, Problem
from slct_jax._transport.cone_operator import build_light_cone
from slct_jax._transport.light_cone import ConeGrid

_BINS = 512  # The published weights suppose about this many bins. Their authors sum finer ones too.
_LONGEST = 4  # Bins beyond this many times the far depth are dropped, or all would be coarse.
_REACH = 1.5  # The iterative methods use echoes up to this many times the far depth: 48 degrees.
_LEAD = 4  # This many bins before the near depth are kept, for the jitter.
_VOXEL_BYTES = 300  # The memory for each voxel: several padded, complex copies of the volume.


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
    """The data are these bins of the grid, times `falloff`, and scaled to `peak` if given."""

    grid: ConeGrid
    times: Int[np.ndarray, " time"]
    falloff: Float[np.ndarray, "time 1"]
    peak: float | None

    def observe(
        self, capture: Capture, histograms: Histograms
    ) -> tuple[dict[str, Any], dict[str, float]]:
        """The fields of a `Problem` that hold data, and their settings."""
        echoes = _echoes(histograms, self.grid)[:, self.times]
        values, mask = snapped(echoes, scanned_points(capture), histograms.scanned, *self.grid[:2])
        data = values.reshape(-1, len(self.times)).T * self.falloff
        scale = 1.0 if self.peak is None else self.peak / max(data.max(), 1e-30)
        ambient = histograms.ambient * self.grid.step / histograms.step
        arrays = data * scale, ambient * scale, mask.reshape(1, -1), histograms.photon / scale
        names = ("data", "noise", "weight", "unit")
        return dict(zip(names, map(on_device, arrays), strict=True)), {}


def light_cone_scan(choices: Choices) -> ConeScan:
    """The cleaned histograms, interpolated to every point of the grid."""
    (grid, window), histograms, points = (
        _cone_grid(choices),
        choices.histograms,
        scanned_points(choices.capture),
    )
    values = interpolated(
        _echoes(histograms, grid), points, histograms.scanned, choices.x, choices.y
    )
    return ConeScan(on_device(values), grid, window, histograms.photon)


def light_cone_problem(
    choices: Choices, *, peak: float | None = None, raw: bool = False
) -> Problem:
    """The problem y = S zeta^power tau = S J R^T (h * x), whose result is u = sqrt(zeta) R^T x.

    Args:
        choices: the capture and its grid.
        peak: scale y to this maximum; by default tau is in photons.
        raw: leave the data as photon counts above the ambient, and put the fall-off into A.
    """
    (grid, window), power = _cone_grid(choices), choices.optics.falloff.power
    gate = int(max(choices.histograms.ranges[0], 0) / grid.step)
    first = max(window.start - _LEAD, min(gate, window.start))
    times = slice(first, min(round(_REACH * window.stop), grid.bins))
    to_depth = (np.sqrt(grid.zeta) * grid.resampling()[grid.cells(window)]).T[window]
    falloff = grid.zeta[times, None] ** (0 if raw else power)
    model = LinearModel(
        build_light_cone(grid, window, times, choices.optics.jitter, power if raw else 0),
        ConeResultGrid(*map(on_device, (choices.x, choices.y, grid.ranges[window], to_depth))),
        ConeSampling(grid, np.arange(grid.bins)[times], falloff, peak),
    )
    return make_problem(choices, model, "slct-paper", {"operator": "light cone"})


def _cone_grid(choices: Choices) -> tuple[ConeGrid, slice]:
    """A grid whose time starts at the wall, and its bins within the depth window."""
    if choices.options.x or choices.options.y:
        raise InputError(
            "This method sees only what lies before the scanned points; leave out --x and --y, or "
            "use slct, lasso, sscr or fbp."
        )
    histograms = choices.histograms
    end = min(histograms.ranges[-1] + histograms.step / 2, _LONGEST * choices.depth[1])
    step = histograms.step * max(round(end / histograms.step / _BINS), 1)
    bins = max(round(end / step), 2 * MIN_BINS)
    check_memory(
        _VOXEL_BYTES * len(choices.x) * len(choices.y) * bins, max(len(choices.x), len(choices.y))
    )
    low, high = (int(np.clip(round(z / step), 1, bins)) for z in choices.depth)
    low = min(low, bins - MIN_BINS)
    return ConeGrid(choices.x, choices.y, bins, step), slice(low, max(high, low + MIN_BINS))


def _echoes(histograms: Histograms, grid: ConeGrid) -> Float[np.ndarray, "point bin"]:
    """Photons above the ambient light, each bin shared among those of the grid that it overlaps."""
    measured = (histograms.ranges >= histograms.opens[:, None]) & (
        histograms.ranges <= histograms.closes[:, None]
    )
    values = (histograms.counts - np.float32(histograms.ambient)) * (
        measured & histograms.scanned[:, None]
    )
    position = (np.arange(grid.bins + 1) * grid.step - histograms.ranges[0]) / histograms.step + 0.5
    position = np.clip(np.round(position, 4), 0, len(histograms.ranges))
    whole = np.minimum(position.astype(int), len(histograms.ranges) - 1)
    before = (np.cumsum(values, axis=1, dtype=np.float64) - values)[:, whole]
    return np.diff(before + values[:, whole] * (position - whole), axis=1).astype(np.float32)
