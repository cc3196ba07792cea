"""The default method's linear model: a band-pass along time, weights, and the operator."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._capture.geometry import range_step
from slct_jax._capture.response import with_tail
from slct_jax._numerics.arrays import on_device, round_up
from slct_jax._numerics.pytrees import pytree
from slct_jax._operators.binning import PointBinning
from slct_jax._operators.selection import build_operator, echo_ranges, legs, operator_name
from slct_jax._photons.gate import GATE_SETTLING
from slct_jax._photons.histograms import Histograms
from slct_jax._solver.poisson import Counting
from slct_jax._solver.problem import ResultGrid
from slct_jax._transport.base import Falloff, Timing, Transport, Voxels, band_limit

_LEAD = 8  # The filter needs this many band widths of data before the first echo.
_LAG = 4  # Likewise after the last echo.
_SLOW = 5  # With few photons, light that varies over more band widths than this counts for less.
_BINS_PER_WIDTH = 1.5  # Finer bins than this are summed, since the band would not tell them apart.


class Band(NamedTuple):
    """The residual's weight: (2 pi f width)^slope exp(-(2 pi f width)^2 / 2) (r / r_mean)^tilt.

    The slope removes ambient light and the slow light that the model lacks, and evens out the
    operator's spectrum. The Gaussian (`width` in metres of range) removes noise and what voxels
    of this size cannot model. The tilt makes up for part of the fall-off.
    """

    width: float
    slope: float
    tilt: float


class Optics(NamedTuple):
    """A voxel's fall-off; the jitter's deviation and the narrowest useful band, in m of range."""

    falloff: Falloff
    jitter: float
    finest: float


@pytree
class BandSampling(NamedTuple):
    """How cleaned histograms become the solver's data. Lengths are metres of range.

    Attributes:
        window: the bins to use lie between these two.
        pooling: how many of them are summed.
        filter: from those sums to samples.
        ranges: of the samples.
        tilt: their weights.
        width: of the band.
        binning: sums a large scan into fewer points first, if it is given.
        counted: whether the band only smooths, and the likelihood is Poisson's.
    """

    window: tuple[float, float]
    pooling: int
    filter: Float[np.ndarray, "time bin"]
    ranges: Float[np.ndarray, "time 1"]
    tilt: Float[np.ndarray, "time 1"]
    width: float
    binning: PointBinning | None = None
    counted: bool = False

    def observe(
        self, capture: Capture, histograms: Histograms
    ) -> tuple[dict[str, Any], dict[str, float]]:
        """The fields of a `Problem` that hold data, scaled to at most 1, and their settings."""
        histograms = histograms.between(*self.window)
        histograms = self.binning.histograms(capture, histograms) if self.binning else histograms
        histograms = histograms.rebinned(int(self.pooling))
        # A sample's weight falls to 0 where the filter reaches past the edge of what was measured.
        opens = np.maximum(histograms.opens + GATE_SETTLING + self.width, histograms.ranges[0])
        closes = np.minimum(histograms.closes - GATE_SETTLING - self.width, histograms.ranges[-1])
        inside = np.minimum(self.ranges - opens, closes - self.ranges)
        inside = np.minimum(inside, histograms.from_gaps(self.ranges) - self.width) / (
            2 * self.width
        )
        weight = np.clip(inside, 0, 1) * (histograms.scanned * histograms.trust) * self.tilt
        data, noise = self.filter @ histograms.counts.T, self.filter @ histograms.noise.T
        sums = self.filter.sum(axis=1, keepdims=True)
        data = data - histograms.ambient * sums if self.counted else data
        scale = float(np.abs(data * weight).max()) or 1.0
        arrays = map(on_device, (data / scale, noise / scale, weight, scale * histograms.photon))
        observation: dict[str, Any] = dict(
            zip(("data", "noise", "weight", "unit"), arrays, strict=True)
        )
        if self.counted:
            nearby = np.exp(-0.5 * ((self.ranges - self.ranges.T) / (_SLOW * self.width)) ** 2) * (
                sums.T > 0
            )
            low_pass = nearby / nearby.sum(axis=1, keepdims=True)
            observation["counting"] = Counting(
                on_device(histograms.ambient / scale), on_device(low_pass)
            )
        return observation, {"data_unit": scale}


class LinearModel(NamedTuple):
    """All of a problem that is built once for a geometry."""

    operator: Transport
    grid: Any
    sampling: Any


def build_model(
    capture: Capture,
    histograms: Histograms,
    voxels: Voxels,
    optics: Optics,
    band: Band,
    support: Bool[np.ndarray, "z x y"] | None = None,
    binning: PointBinning | None = None,
) -> LinearModel:
    """The model for these voxels and the histograms' bins. `support` may leave some voxels out."""
    capture = binning.capture(capture) if binning else capture
    (first, last), least = echo_ranges(capture, voxels), MIN_BINS * histograms.step
    first, last = first - max(_LEAD * band.width, least), last + max(_LAG * band.width, least)
    histograms = histograms.at(np.arange(0)).between(first, last)
    if len(histograms.ranges) < MIN_BINS:
        raise InputError("Too few bins lie in the depth window; widen --depth, or leave it out.")
    window = histograms.ranges[0] - histograms.step / 2, histograms.ranges[-1] + histograms.step / 2
    pooling = min(
        int(band.width / _BINS_PER_WIDTH / histograms.step), len(histograms.ranges) // MIN_BINS
    )
    histograms = histograms.rebinned(pooling)
    matrix, ranges = _band_filter(histograms, band)
    cutoff = band_limit(np.hypot(band.width, optics.jitter), histograms.step)
    tailed = with_tail(matrix, capture.response, histograms.step / range_step(capture))
    timing = Timing(histograms.ranges, optics.jitter, tailed, cutoff)
    gain = _depth_gain(capture, voxels, optics.falloff, band.tilt)
    tilt = (ranges / voxels.z.mean()) ** band.tilt
    name = operator_name(capture)
    return LinearModel(
        build_operator(name, capture, voxels, timing, optics.falloff, gain, support),
        ResultGrid(*map(on_device, (*voxels, gain))),  # type: ignore[arg-type]
        BandSampling(window, pooling, matrix.astype(np.float32), ranges, tilt, band.width, binning),
    )


def _band_filter(
    histograms: Histograms, band: Band
) -> tuple[Float[np.ndarray, "time bin"], Float[np.ndarray, "time 1"]]:
    """The band as a matrix with mirrored ends and no more rows than it needs, and their ranges."""
    bins = len(histograms.ranges)
    angle = 2 * np.pi * np.fft.rfftfreq(2 * bins, histograms.step) * band.width
    kernel = np.fft.irfft(angle**band.slope * np.exp(-(angle**2) / 2))
    stride = max(int(band.width / histograms.step), 1)
    rows = stride * np.arange(round_up(bins / stride, 16))[:, None]
    kept, columns = np.minimum(rows, bins - 1), np.arange(bins)
    matrix = (kernel[kept - columns] + kernel[kept + columns + 1]) * (rows < bins)
    return matrix, histograms.ranges[kept]


def _depth_gain(capture: Capture, voxels: Voxels, falloff: Falloff, tilt: float) -> np.ndarray:
    """One over the size of a central voxel's echo, so that no depth converges or shrinks faster."""
    axis = np.stack(np.broadcast_arrays(voxels.x.mean(), voxels.y.mean(), voxels.z), axis=-1)
    out, back = legs(capture, axis)
    distance = np.sqrt(out * back)
    echo = (voxels.z[:, None] / distance) ** falloff.cosines / distance**falloff.power
    return 1 / np.linalg.norm(echo * ((out + back) / 2 / voxels.z.mean()) ** tilt, axis=1)
