"""Builds the weighted least-squares system for a box of voxels: band, weights and operator."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._capture import Capture, fixed_spot, is_flat, scanned_points
from slct_jax._errors import InputError
from slct_jax._prepare.memory import check_memory
from slct_jax._prepare.record import Record
from slct_jax._solver.problem import Frame, Problem
from slct_jax._transport.base import Falloff, Timing, Transport, Voxels, on_device, round_up
from slct_jax._transport.chirp import build_chirp, chirp_frequencies
from slct_jax._transport.fixed_spot import build_fixed_spot
from slct_jax._transport.pairs import build_pairs

# A detector rings for about this much range (metres) as its gate opens or closes.
GATE_SETTLING = 0.05
# Up to about this many points, the sum over pairs is quicker than a Radon transform.
FEW_PAIRS = 400
# The band ends this many of its Gaussian's deviations out, where 0.2 % of its energy is left.
_CUTOFF = 2.6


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
    """How a voxel echoes: its fall-off, and the jitter's standard deviation in metres of range."""

    falloff: Falloff
    jitter: float


def operator_name(capture: Capture) -> str:
    """The quickest operator that is exact for this layout."""
    if is_flat(capture) and capture.is_confocal:
        return "chirp"
    dense = capture.is_grid and capture.sensor.size // 3 > FEW_PAIRS
    return (
        "fixed spot" if dense and is_flat(capture) and fixed_spot(capture) is not None else "pairs"
    )


def build_system(
    capture: Capture,
    record: Record,
    voxels: Voxels,
    optics: Optics,
    band: Band,
    support: Bool[np.ndarray, "z x y"] | None = None,
) -> Problem:
    """The problem for these voxels, in a frame of the same size. `support` may leave some out."""
    laser, sensor = capture.laser.reshape(-1, 3), capture.sensor.reshape(-1, 3)
    corners = np.array([[x, y, voxels.z[-1]] for x in voxels.x[[0, -1]] for y in voxels.y[[0, -1]]])
    reach = np.add(*_legs(corners, laser, sensor)).max() / 2
    nearest = voxels.z[0] - max(laser[:, 2].max(), sensor[:, 2].max())
    record = record.between(
        nearest - max(8 * band.width, 8 * record.step), reach + max(4 * band.width, 8 * record.step)
    )
    if len(record.ranges) < 8:
        raise InputError(
            "Too few bins were recorded within the depth window; widen --depth, or leave it out."
        )
    record = record.rebinned(min(int(band.width / 1.5 / record.step), len(record.ranges) // 8))

    band_filter, ranges = _band_filter(record, band)
    weight = _validity(record, ranges, band.width) * (ranges / voxels.z.mean()) ** band.tilt
    cutoff = min(_CUTOFF / (2 * np.pi * np.hypot(band.width, optics.jitter)), 0.5 / record.step)
    timing = Timing(record.ranges, optics.jitter, band_filter, cutoff)
    gain = _depth_gain(laser, sensor, voxels, optics.falloff, band.tilt)
    operator = _operator(capture, voxels, timing, optics.falloff, gain, support)

    data, noise = (np.float32(band_filter) @ values.T for values in (record.counts, record.noise))
    scale = float(np.abs(data * weight).max()) or 1.0
    units = on_device(gain * scale * record.photon)
    return Problem(
        data=on_device(data / scale),
        noise=on_device(noise / scale),
        weight=on_device(weight),
        operator=operator,
        frame=Frame.whole(on_device(voxels.x), on_device(voxels.y), on_device(voxels.z), units),
        settings={"data_unit": scale},
    )


def _legs(
    positions: Float[np.ndarray, "n 3"],
    laser: Float[np.ndarray, "point 3"],
    sensor: Float[np.ndarray, "point 3"],
) -> tuple[Float[np.ndarray, "n point"], Float[np.ndarray, "n point"]]:
    out, back = (np.linalg.norm(positions[:, None] - ends, axis=-1) for ends in (laser, sensor))
    return out, back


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
    return (kernel[kept - columns] + kernel[kept + columns + 1]) * (rows < bins), record.ranges[
        kept
    ]


def _validity(
    record: Record, ranges: Float[np.ndarray, "time 1"], width: float
) -> Float[np.ndarray, "time point"]:
    """1 where a sample was measured, falling to 0 where the filter reaches past an edge."""
    opens = np.maximum(record.opens + GATE_SETTLING + width, record.ranges[0])
    closes = np.minimum(record.closes - GATE_SETTLING - width, record.ranges[-1])
    return np.asarray(
        np.clip(np.minimum(ranges - opens, closes - ranges) / (2 * width), 0, 1) * record.scanned
    )


def _depth_gain(
    laser: Float[np.ndarray, "point 3"],
    sensor: Float[np.ndarray, "point 3"],
    voxels: Voxels,
    falloff: Falloff,
    tilt: float,
) -> Float[np.ndarray, " z"]:
    """One over the size of a central voxel's echo, so that no depth converges or shrinks faster."""
    axis = np.stack(np.broadcast_arrays(voxels.x.mean(), voxels.y.mean(), voxels.z), axis=-1)
    out, back = _legs(axis, laser, sensor)
    echo = (voxels.z[:, None] ** 2 / (out * back)) ** (falloff.cosines / 2) / (out * back) ** (
        falloff.power / 2
    )
    return np.asarray(
        1 / np.linalg.norm(echo * ((out + back) / 2 / voxels.z.mean()) ** tilt, axis=1)
    )


def _operator(
    capture: Capture,
    voxels: Voxels,
    timing: Timing,
    falloff: Falloff,
    gain: Float[np.ndarray, " z"],
    support: Bool[np.ndarray, "z x y"] | None,
) -> Transport:
    name, points = operator_name(capture), scanned_points(capture)
    (depths, rows, columns), count = voxels.shape, points.size // 3
    values = 24 * depths * rows * columns + 12 * len(timing.filter) * count
    if name == "chirp":
        lines = max(points.shape[:-1])
        values += len(chirp_frequencies(points, voxels, timing)) * (
            4 * rows * columns + 24 * lines * max(rows, columns)
        )
    check_memory(4.0 * values * (3 if name == "fixed spot" else 1), max(rows, columns), growth=3)
    if name == "chirp":
        return build_chirp(points, voxels, timing, falloff, gain)
    spot = fixed_spot(capture)
    if name == "fixed spot" and spot is not None:
        return build_fixed_spot(spot, points, voxels, timing, falloff, gain)
    return build_pairs(
        capture.laser.reshape(-1, 3),
        capture.sensor.reshape(-1, 3),
        voxels,
        timing,
        falloff,
        gain,
        support,
    )
