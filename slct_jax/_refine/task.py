"""From a capture and a first result to the arrays that the fit needs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError
from slct_jax._base.memory import check_memory
from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._capture.geometry import range_step
from slct_jax._capture.response import trailing
from slct_jax._numerics.arrays import on_device, round_up
from slct_jax._operators.selection import legs
from slct_jax._photons.gate import GATE_SETTLING
from slct_jax._photons.histograms import Histograms
from slct_jax._refine import tuning
from slct_jax._refine.fit import Task
from slct_jax._refine.patches import BRIGHTNESS, LAYERS, Grid
from slct_jax._refine.render import Instrument, Scan
from slct_jax._results.result import Result
from slct_jax._transport.base import BLUR_REACH

# One length shares a program. The last bins keep the blur from wrapping, and a longer tail would.
_BINS, _GUARD_BINS, _LONGEST_TAIL = 256, 16, 64
_LONGEST = 1.25  # Of those bins. A record up to so much longer is cut, and a longer one summed.
_BIN_PER_PITCH, _BIN_PER_JITTER = 0.25, 0.8  # Finer bins than either show no more.
_NEARER, _FARTHER = 4, 0.3  # New surface may lie so many pitches nearer, and walls' widths farther.
_LATE_ECHOES, _SOME_PIXELS = 0.9, 128  # This quantile of so many pixels' ranges is a late echo.
_SMOOTHING = 2.0  # Bins, over which counts are averaged for their own variance.
_USUAL_ALBEDO, _START_COVER = 0.6, 0.9  # Above this quantile, the start's pixels are all but full.
_START_LEAN = 0.8  # A steeper normal in a start comes from a ragged edge.
_START_SHARE = 0.77  # Of the light, which the start's pixels explain at first.
_START_TAIL, _LEAST_JITTER = 0.02, 0.3  # Small but not 0, so that the fit can move them; in bins.
_ROOM = 0.22  # Of the pixels: patches for the rim and for what the start has missed.
_HELD_OUT, _MOST_HELD_OUT = 0.125, 64  # Of the points: enough to judge by, and hardly missed.
_PAIR_BYTES = 80  # For each patch and each of a round's points.


class Units(NamedTuple):
    """What turns the fit's lengths into metres, and its albedo into the capture's units."""

    pitch: float
    albedo: float


def make_task(
    capture: Capture, record: Histograms, start: Result, retro: bool, jitter: float
) -> tuple[Task, Units]:
    """The task for a start that holds some surface; `jitter` is a deviation in metres of range."""
    x, y, depth = (np.asarray(values, np.float64) for values in (start.x, start.y, start.depth))
    pitch, (i, j) = max(x[1] - x[0], y[1] - y[0]), np.nonzero(np.isfinite(depth))
    patches = min(round_up(len(i) + _ROOM * depth.size, 512), LAYERS * depth.size)
    check_memory(_PAIR_BYTES * patches * tuning.ROUND_POINTS, max(depth.shape))
    some = np.stack([x[i], y[j], depth[i, j]], axis=1)[:: max(len(i) // _SOME_PIXELS, 1)]
    ranges, beyond = legs(capture, some).mean(axis=0), _FARTHER * max(np.ptp(x), np.ptp(y))
    near = max(np.nanmin(depth) - _NEARER * pitch, np.nanmin(depth) / 2)
    first = min(ranges.min(), near) - BLUR_REACH * jitter - 2 * pitch
    record = _window(record, first, np.quantile(ranges, _LATE_ECHOES) + beyond / 2, pitch, jitter)

    values = _start_values(start, pitch)
    power, cosines = (2, 2) if retro else (4, 3)
    echo = np.mean((np.nanmedian(depth) / ranges) ** cosines / (ranges / pitch) ** power)
    light = (record.counts[record.scanned] - record.ambient).sum(axis=1)
    gain = _START_SHARE * max(light.mean(), light.std()) / (echo * values[BRIGHTNESS].sum())
    scan = _scan(
        capture, record, Grid(on_device(x / pitch), on_device(y / pitch)), pitch, gain, retro
    )
    blur = np.log(max(jitter / record.step, _LEAST_JITTER))
    task = Task(
        scan=scan,
        start=on_device(values),
        instrument=Instrument(*map(on_device, (blur, _START_TAIL, 1.0))),
        depths=on_device(np.linspace(near, np.nanmax(depth) + beyond, tuning.SEED_DEPTHS) / pitch),
        patches=patches,
        held_out=int(np.clip(_HELD_OUT * len(light), 1, _MOST_HELD_OUT)),
    )
    return task, Units(pitch, gain * record.photon * pitch ** (power - 2))


def _window(
    record: Histograms, first: float, last: float, pitch: float, jitter: float
) -> Histograms:
    """The bins between two ranges, summed and cut to fit the fixed length."""
    record, room = record.between(first, last), _BINS - _GUARD_BINS
    if len(record.ranges) < MIN_BINS:
        raise InputError("This surface's echoes were not recorded; give the result's own capture.")
    useful = int(max(_BIN_PER_PITCH * pitch, _BIN_PER_JITTER * jitter) / record.step)
    needed = int(np.ceil(len(record.ranges) / (_LONGEST * room)))
    record = record.rebinned(max(min(useful, len(record.ranges) // MIN_BINS), needed))
    return record.between(first, record.ranges[0] + (room - 0.5) * record.step)


def _scan(
    capture: Capture, record: Histograms, grid: Grid, pitch: float, gain: float, retro: bool
) -> Scan:
    """The scanned points, in a fixed random order."""
    order = np.random.default_rng(0).permutation(np.flatnonzero(record.scanned))
    record, padding = record.at(order), [(0, 0), (0, _BINS - len(record.ranges))]
    measured = record.ranges > record.opens[:, None] + GATE_SETTLING
    measured &= record.ranges < record.closes[:, None] - GATE_SETTLING
    counts, lag = np.pad(record.counts, padding, mode="edge"), np.arange(_BINS)
    nearby = np.exp(-(((lag[:, None] - lag) / _SMOOTHING) ** 2) / 2)
    ends = [capture.sensor] if capture.is_confocal else [capture.laser, capture.sensor]
    tail = trailing(capture.response, record.step / range_step(capture), _BINS)
    return Scan(
        grid=grid,
        ends=on_device(np.stack(ends, axis=-2).reshape(-1, len(ends), 3)[order] / pitch),
        counts=on_device(counts),
        smoothed=on_device(counts @ np.float32(nearby / nearby.sum(axis=0))),
        measured=on_device(np.pad(measured, padding)),
        gain=on_device(gain),
        ambient=on_device(record.ambient),
        first=on_device((record.ranges[0] - record.step / 2) / pitch),
        step=on_device(record.step / pitch),
        trailing=None if capture.response is None else on_device(tail * (lag < _LONGEST_TAIL)),
        retro=retro,
    )


def _start_values(start: Result, pitch: float) -> Float[np.ndarray, "field pixel"]:
    """One albedo everywhere, with the start's shading as cover."""
    depth, albedo, lean = (
        np.asarray(a, np.float64) for a in (start.depth, start.albedo, start.normal)
    )
    found, lean = np.isfinite(depth), np.moveaxis(np.nan_to_num(lean[..., :2]), -1, 0)
    lean *= _START_LEAN / np.maximum(np.hypot(*lean), _START_LEAN)
    usual = np.quantile(albedo[found], _USUAL_ALBEDO)
    cover = _START_COVER * np.minimum(albedo / usual if usual > 0 else found, 1)
    values = np.stack([depth / pitch, *lean, cover, np.zeros_like(cover)])
    return np.where(found, values, 0).reshape(len(values), -1)
