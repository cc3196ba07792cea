"""The default method's model of a scan: its band, its weights and its operator."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._capture import MIN_BINS, Capture, range_step
from slct_jax._errors import InputError
from slct_jax._numerics.arrays import on_device, round_up
from slct_jax._numerics.pytrees import pytree
from slct_jax._prepare.condense import Condenser
from slct_jax._prepare.operators import build_operator, echo_ranges, legs, operator_name
from slct_jax._prepare.record import Record
from slct_jax._response import with_tail
from slct_jax._solver.poisson import Counting
from slct_jax._solver.problem import Frame
from slct_jax._transport.base import Falloff, Timing, Transport, Voxels, band_limit

GATE_SETTLING = 0.05  # A detector rings for about this range (m) as its gate opens or closes.
_LEAD, _LAG = 8, 4  # Band widths kept before the first echo and after the last, for the filter.
_SLOW = 5  # Band widths. With few photons, light that is slower than this counts for less.
_BINS_PER_WIDTH = 1.5  # Finer bins than this are summed; the band would not tell them apart.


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
    """How a record becomes data. Lengths are metres of range.

    Attributes:
        window: the bins to use lie between these two.
        pooling: how many of them are summed.
        filter: from those sums to samples.
        ranges: of the samples.
        tilt: their weights.
        width: of the band.
        condenser: what sums a large scan down first, if anything does.
        counted: whether the band only smooths, and the likelihood is Poisson's.
    """

    window: tuple[float, float]
    pooling: int
    filter: Float[np.ndarray, "time bin"]
    ranges: Float[np.ndarray, "time 1"]
    tilt: Float[np.ndarray, "time 1"]
    width: float
    condenser: Condenser | None = None
    counted: bool = False

    def observe(self, capture: Capture, record: Record) -> tuple[dict[str, Any], dict[str, float]]:
        """The observation in a `Problem`, with weighted data of at most 1, and its settings."""
        record = record.between(*self.window)
        record = self.condenser.record(capture, record) if self.condenser else record
        record = record.rebinned(int(self.pooling))
        # A sample's weight falls to 0 where the filter reaches past the edge of what was measured.
        opens = np.maximum(record.opens + GATE_SETTLING + self.width, record.ranges[0])
        closes = np.minimum(record.closes - GATE_SETTLING - self.width, record.ranges[-1])
        inside = np.minimum(self.ranges - opens, closes - self.ranges) / (2 * self.width)
        weight = np.clip(inside, 0, 1) * (record.scanned * record.trust) * self.tilt
        data, noise = self.filter @ record.counts.T, self.filter @ record.noise.T
        sums = self.filter.sum(axis=1, keepdims=True)
        data = data - record.ambient * sums if self.counted else data
        scale = float(np.abs(data * weight).max()) or 1.0
        arrays = map(on_device, (data / scale, noise / scale, weight, scale * record.photon))
        observation: dict[str, Any] = dict(
            zip(("data", "noise", "weight", "unit"), arrays, strict=True)
        )
        if self.counted:
            nearby = np.exp(-0.5 * ((self.ranges - self.ranges.T) / (_SLOW * self.width)) ** 2) * (
                sums.T > 0
            )
            low_pass = nearby / nearby.sum(axis=1, keepdims=True)
            observation["counting"] = Counting(
                on_device(record.ambient / scale), on_device(low_pass)
            )
        return observation, {"data_unit": scale}


class Model(NamedTuple):
    """All of a problem that is built once for a geometry."""

    operator: Transport
    frame: Any
    sampling: Any


def build_model(
    capture: Capture,
    record: Record,
    voxels: Voxels,
    optics: Optics,
    band: Band,
    support: Bool[np.ndarray, "z x y"] | None = None,
    condenser: Condenser | None = None,
) -> Model:
    """The model for these voxels and the record's bins. `support` may leave some voxels out."""
    capture = condenser.capture(capture) if condenser else capture
    (first, last), least = echo_ranges(capture, voxels), MIN_BINS * record.step
    first, last = first - max(_LEAD * band.width, least), last + max(_LAG * band.width, least)
    record = record.at(np.arange(0)).between(first, last)
    if len(record.ranges) < MIN_BINS:
        raise InputError("Too few bins lie in the depth window; widen --depth, or leave it out.")
    window = record.ranges[0] - record.step / 2, record.ranges[-1] + record.step / 2
    pooling = min(int(band.width / _BINS_PER_WIDTH / record.step), len(record.ranges) // MIN_BINS)
    record = record.rebinned(pooling)
    matrix, ranges = _band_filter(record, band)
    cutoff = band_limit(np.hypot(band.width, optics.jitter), record.step)
    tailed = with_tail(matrix, capture.response, record.step / range_step(capture))
    timing = Timing(record.ranges, optics.jitter, tailed, cutoff)
    gain = _depth_gain(capture, voxels, optics.falloff, band.tilt)
    tilt = (ranges / voxels.z.mean()) ** band.tilt
    name = operator_name(capture)
    return Model(
        build_operator(name, capture, voxels, timing, optics.falloff, gain, support),
        Frame(*map(on_device, (*voxels, gain))),  # type: ignore[arg-type]
        BandSampling(
            window, pooling, matrix.astype(np.float32), ranges, tilt, band.width, condenser
        ),
    )


def _band_filter(
    record: Record, band: Band
) -> tuple[Float[np.ndarray, "time bin"], Float[np.ndarray, "time 1"]]:
    """The band as a matrix with mirrored ends and no more rows than it needs, and their ranges."""
    bins = len(record.ranges)
    angle = 2 * np.pi * np.fft.rfftfreq(2 * bins, record.step) * band.width
    kernel = np.fft.irfft(angle**band.slope * np.exp(-(angle**2) / 2))
    stride = max(int(band.width / record.step), 1)
    rows = stride * np.arange(round_up(bins / stride, 16))[:, None]
    kept, columns = np.minimum(rows, bins - 1), np.arange(bins)
    matrix = (kernel[kept - columns] + kernel[kept + columns + 1]) * (rows < bins)
    return matrix, record.ranges[kept]


def _depth_gain(capture: Capture, voxels: Voxels, falloff: Falloff, tilt: float) -> np.ndarray:
    """One over the size of a central voxel's echo, so that no depth converges or shrinks faster."""
    axis = np.stack(np.broadcast_arrays(voxels.x.mean(), voxels.y.mean(), voxels.z), axis=-1)
    out, back = legs(capture, axis)
    distance = np.sqrt(out * back)
    echo = (voxels.z[:, None] / distance) ** falloff.cosines / distance**falloff.power
    return 1 / np.linalg.norm(echo * ((out + back) / 2 / voxels.z.mean()) ** tilt, axis=1)
