"""The problem that the default method solves: the data as measured, on a box around the objects."""

import numpy as np

from slct_jax._base.memory import check_memory
from slct_jax._capture.geometry import aperture
from slct_jax._grid.choices import Choices
from slct_jax._grid.preview import some_voxels
from slct_jax._numerics.arrays import on_device, round_up
from slct_jax._operators.band import Band, build_model
from slct_jax._operators.binning import find_binning
from slct_jax._operators.selection import operator_name
from slct_jax._photons.detection import ECHO_REACH
from slct_jax._photons.spectrum import USUAL_POINTS
from slct_jax._problems.preprocessor import make_problem
from slct_jax._solver.problem import Problem
from slct_jax._transport.base import Voxels
from slct_jax._transport.sharding import sharded

_WIDTH_PER_PITCH = 0.4  # A voxel acts as a point for a band at least this share of a pixel wide,
_WIDTH_PER_BIN = 0.7  # and this share of a bin.
_TILT = 1.4  # Late bins are raised by this power of range: between even noise and no fall-off.
_SLOPE_PER_WIDTH = 0.3  # The band's slope falls with this power of its width, as noise widens it.
_SLOPE_PER_POINTS = 1 / 6  # It rises with this power of the points, since few points alias detail,
_LEAST_SLOPE = 0.8  # but that lowers it by this factor at most.
_ARRAY_POINTS = 900  # From so many points on, it also follows the aperture in full.
_WIDEST_SPREAD = 1.1  # The most voxels over which a surface spreads, in a window of thin voxels.
_FEW_PHOTONS = 40  # With fewer echo photons at each point, the likelihood is Poisson's.
_FEW_IN_ALL = 10_000  # With fewer in the whole scan, it gains even if coarse pixels hide the blur.
_COUNTED_WIDTH = 1.25  # The band is then this many times the sharpest. Finer detail is lost.
# A preview that explains under this share, and leaves so many times the noise, spreads the scene
# over every voxel. So that this costs no minutes, points are binned with so many times the error.
_HOPELESS, _MISFIT, _LENIENCE = 0.5, 1.5, 4
_RESULT_BYTES = 12  # The memory for each voxel of the result: the volume and two copies.


def choose_band(choices: Choices) -> Band:
    """The narrowest band that the noise, the pixels and the bins all allow."""
    width = choices.options.band or max(choices.optics.finest, _sharpest(choices))
    slope = min(_sharpest(choices) / width, 1) ** _SLOPE_PER_WIDTH
    points = choices.histograms.scanned.sum() / USUAL_POINTS
    # From a narrow range of angles most of a solid returns only slow light. An array has the points
    # to place that, where a sparse scan would only blur a flat letter with it.
    dense = np.clip(np.log(points) / np.log(_ARRAY_POINTS / USUAL_POINTS), 0, 1)
    coverage = points**_SLOPE_PER_POINTS
    slope *= float(np.clip(coverage, _LEAST_SLOPE, 1) * aperture(choices.capture) ** dense)
    return Band(width, slope, _TILT)


def has_few_photons(choices: Choices) -> bool:
    """Whether the counts are so low that their variance is worth following bin by bin.

    A scan may have so many points that its band is sharp even so. Then it keeps more detail.
    """
    histograms = choices.histograms.between(choices.depth[0], ECHO_REACH * choices.depth[1])
    totals = histograms.counts.sum(axis=1)[histograms.scanned]
    echo = totals.mean(dtype=np.float64) - histograms.ambient * len(histograms.ranges)
    blurred = choices.optics.finest > _COUNTED_WIDTH * _sharpest(choices)
    few = blurred or echo * histograms.scanned.sum() < _FEW_IN_ALL
    return bool(echo < _FEW_PHOTONS and few and len(histograms.ranges))


def exact_problem(choices: Choices, band: Band | None = None) -> Problem:
    """The problem on the exact operator for the capture's layout."""
    counted = band is None and has_few_photons(choices)
    if counted:  # The weights do the band's work, and so few photons cannot show their jitter.
        band = Band(choices.options.band or _COUNTED_WIDTH * _sharpest(choices), 0.0, 0.0)
        if choices.options.jitter_seconds is None and choices.capture.jitter_seconds is None:
            choices = choices._replace(
                optics=choices.optics._replace(jitter=min(choices.optics.jitter, band.width / 2))
            )
    band, (near, far) = band or choose_band(choices), choices.depth
    thickness = float(np.hypot(band.width, choices.optics.jitter))
    z = np.linspace(near, far, max(round_up((far - near) / thickness + 1, 4), 8))
    side = max(len(choices.x), len(choices.y))
    check_memory(_RESULT_BYTES * len(z) * len(choices.x) * len(choices.y), side, growth=3)
    rows, columns = _covering(choices, "x"), _covering(choices, "y")
    box, seen = Voxels(choices.x[rows], choices.y[columns], z), choices.preview
    lit = seen.positions() if choices.options.crop else some_voxels(box)
    hopeless = seen.fit["explained"] < _HOPELESS and seen.fit["residual_over_noise"] > _MISFIT
    binning = find_binning(choices.capture, lit, thickness * (_LENIENCE if hopeless else 1))
    nodes = binning.capture(choices.capture) if binning else choices.capture
    name = operator_name(nodes)
    support = seen.support(box) if choices.options.crop and name == "pairs" else None
    model = build_model(
        choices.capture, choices.histograms, box, choices.optics, band, support, binning
    )
    if choices.options.shard:
        model = model._replace(operator=sharded(model.operator))
    grid = model.grid._replace(
        x=on_device(choices.x),
        y=on_device(choices.y),
        corner=np.array([rows.start, columns.start], np.int32),
        spread=on_device(min(thickness / (z[1] - z[0]), _WIDEST_SPREAD)),
        correlation=on_device(band.width / _sharpest(choices)),
    )
    names = ("band", "band_slope", "band_tilt", "box_left", "box_right", "box_bottom", "box_top")
    chosen = dict(zip(names, map(float, (*band, *box.x[[0, -1]], *box.y[[0, -1]])), strict=True))
    chosen["fitted_points"] = nodes.sensor[..., 0].size
    model = model._replace(grid=grid, sampling=model.sampling._replace(counted=counted))
    likelihood = "poisson" if counted else "gaussian"
    return make_problem(
        choices, model, "slct", {"operator": name, "likelihood": likelihood, **chosen}
    )


def _sharpest(choices: Choices) -> float:
    """The band's width if there were no noise."""
    return max(_WIDTH_PER_PITCH * choices.pitch, _WIDTH_PER_BIN * choices.histograms.step)


def _covering(choices: Choices, axis: str) -> slice:
    """The run of pixels, a multiple of 8 long, that covers the objects along "x" or "y"."""
    centres = getattr(choices, axis)
    first, last = choices.preview.extent(axis) if choices.options.crop else centres[[0, -1]]
    low, high = np.searchsorted(centres, [first - 1e-9, last + 1e-9])
    count = min(round_up(high - low, 8), len(centres))
    start = int(np.clip((low + high - count) // 2, 0, len(centres) - count))
    return slice(start, start + count)
