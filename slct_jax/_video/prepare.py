"""Plans a video from one frame of it."""

import math
from typing import Any

import jax
import numpy as np

from slct_jax._base.errors import InputError, check_choice
from slct_jax._base.memory import check_memory
from slct_jax._capture.arrivals import arrival_times
from slct_jax._capture.capture import MIN_BINS, Capture, check_capture
from slct_jax._capture.geometry import SIGMA_PER_SECOND, bin_ranges, range_step
from slct_jax._capture.options import Options, checked_options
from slct_jax._capture.response import trailing
from slct_jax._grid.pixels import result_axes
from slct_jax._grid.preview import PREVIEW_SIDE, preview_band
from slct_jax._numerics.arrays import on_device, round_up
from slct_jax._operators.band import Optics, build_model
from slct_jax._operators.selection import FALLOFFS
from slct_jax._photons.gate import GATE_SETTLING
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._photons.spectrum import fit_spectrum
from slct_jax._solver.problem import Problem
from slct_jax._solver.sparse import operator_norm
from slct_jax._transport.base import Voxels
from slct_jax._video import tuning
from slct_jax._video.echoes import BLOCK, Geometry, banded
from slct_jax._video.options import OPTIONS
from slct_jax._video.search import Search
from slct_jax._video.tracker import Tracker

_NEAREST, _FARTHEST = 0.25, 1.5  # Of the scan's width: the depths that it can resolve.
_ROOM = 0.7, 1.3  # The first frame's objects may come this much nearer, and go this much farther.
_RECORDED = 0.85  # Of the last range. A deeper object's echo would be recorded by few points.
_BIN_PER_PITCH, _BIN_PER_JITTER = 0.25, 0.5  # Finer bins than either show no more.
_USUAL_JITTER, _NO_ECHO = 0.2, 1 / 8  # In pitches, if noise wins up to such a share of the record.
_SURFACE = 0.375  # Of the pixels can be followed, rims included.
_PAIR_BYTES = 40


def tracker(capture: Capture, **options: Any) -> Tracker:
    """Plans a video: the pure `init` and `step` that `stream` runs.

    Args:
        capture: any frame. It gives the geometry, the gate, the jitter and a photon's value.
        **options: `depth`, `x`, `y`, `material`, `resolution`, `gate`, `jitter_seconds` or
            `photon_value`, as for `prepare`. By default objects are sought from a quarter of the
            scan's width to one and a half.

    Example:
        >>> captures, _ = slct_jax.simulate_video(frames=2)
        >>> tracker = slct_jax.tracker(captures[0])
        >>> state, result = tracker.step(tracker.init(), captures[0].histograms)
        >>> result.depth.shape
        (64, 64)
    """
    given = video_options(options)
    x, y = result_axes(check_capture(capture), given)
    pitch, ranges = float(max(x[1] - x[0], y[1] - y[0])), bin_ranges(capture)
    seen = clean_histograms(capture, given)
    # Darkness before a first echo is no gate: the next frame's may come sooner.
    lit = np.nan_to_num(capture.histograms[..., ranges < seen.ranges[0]]).any()
    gate = seen.ranges[0] if lit or given.gate else 0.0
    width = max(np.ptp(x), np.ptp(y))
    near, far = given.depth or _depths(seen, width, gate, ranges[-1])
    jitter = _jitter(capture, seen, given, pitch)

    pooling = max(int(max(_BIN_PER_PITCH * pitch, _BIN_PER_JITTER * jitter) / seen.step), 1)
    first, last = np.searchsorted(
        ranges, [max(near - 2 * pitch, gate), np.hypot(far, width)]
    ).tolist()
    last -= (last - first) % pooling
    if last - first < MIN_BINS * pooling:
        raise InputError(f"No echo from {near:g} to {far:g} m is recorded; give another depth.")
    record = _blank(seen, ranges[first:last]).rebinned(pooling)
    measured = record.ranges > record.opens[:, None] + GATE_SETTLING
    measured &= record.ranges < record.closes[:, None] - GATE_SETTLING
    padding = round_up(len(record.ranges), BLOCK) - len(record.ranges)
    patches = round_up(_SURFACE * len(x) * len(y), 256)
    check_memory(_PAIR_BYTES * patches * len(measured), max(len(x), len(y)))
    optics = Optics(FALLOFFS[given.material], jitter, 0.0)
    search = _search(
        capture, record, Voxels(x, y, np.array([max(near, pitch), far])), optics, pitch
    )
    return Tracker(
        x=on_device(x),
        y=on_device(y),
        z=on_device(np.asarray(search.depths) * pitch),
        _geometry=_geometry(capture, record, optics, pitch),
        _search=search._replace(filter=on_device(np.pad(search.filter, [(0, 0), (0, padding)]))),
        _measured=on_device(np.pad(measured, [(0, 0), (0, padding)])),
        _photon=on_device(seen.photon),
        _pitch=on_device(pitch),
        _shape=capture.histograms.shape,
        _bins=(first, last, pooling),
        _patches=min(patches, 2 * len(x) * len(y)),
    )


def video_options(options: dict[str, Any]) -> Options:
    """The checked options."""
    for name in options:
        check_choice("The option", name, OPTIONS)
    return checked_options(options)


def _depths(record: Histograms, width: float, gate: float, last: float) -> tuple[float, float]:
    early, late = (
        arrival_times(record.counts.sum(axis=0), (0.02, 0.5)) * record.step + record.ranges[0]
    )
    near = max(min(_NEAREST * width, _ROOM[0] * early), gate, _ROOM[0] * _NEAREST * width)
    return near, min(max(_FARTHEST * width, _ROOM[1] * late), _RECORDED * last)


def _jitter(capture: Capture, record: Histograms, given: Options, pitch: float) -> float:
    """A deviation in metres of range."""
    seconds = capture.jitter_seconds if given.jitter_seconds is None else given.jitter_seconds
    if seconds is not None:
        return seconds * SIGMA_PER_SECOND
    spectrum = fit_spectrum(record)
    sure = spectrum.noise_period < _NO_ECHO * np.ptp(record.ranges)
    return min(spectrum.jitter, pitch) if sure else _USUAL_JITTER * pitch


def _blank(record: Histograms, ranges: np.ndarray) -> Histograms:
    """These bins with no photons, and every point alive."""
    empty = np.zeros((len(record.counts), len(ranges)), np.float32)
    return record._replace(counts=empty, noise=empty, ranges=ranges, scanned=record.scanned | True)


def _geometry(capture: Capture, record: Histograms, optics: Optics, pitch: float) -> Geometry:
    step = record.step / pitch
    width = math.hypot(optics.jitter / pitch, tuning.PATCH, step / math.sqrt(12))
    lag = np.arange(-BLOCK, BLOCK + 1) * step
    core, slow = (
        np.exp(-0.5 * (lag / deviation) ** 2) for deviation in (width, tuning.HIGH_PASS_WIDTH)
    )
    tail = trailing(capture.response, record.step / range_step(capture), BLOCK)
    echo, slope = (
        np.convolve(k / core.sum(), tail)[: len(lag)] for k in (core, core * lag / width**2)
    )
    ends = [capture.sensor] if capture.is_confocal else [capture.laser, capture.sensor]
    return Geometry(
        ends=on_device(np.stack(ends, axis=-2).reshape(-1, len(ends), 3) / pitch),
        first=on_device(record.ranges[0] / pitch - step / 2),
        step=on_device(step),
        width=on_device(width),
        blur=on_device(banded(echo)),
        back=on_device(banded(echo[::-1])),
        slope=on_device(banded(slope[::-1])),
        low_pass=on_device(banded(slow / slow.sum())),
        falloff=optics.falloff,
    )


def _search(
    capture: Capture, record: Histograms, box: Voxels, optics: Optics, pitch: float
) -> Search:
    """On columns that are each a block of the pixels, from the box's first depth to its last."""
    blocks = [np.arange(len(axis)) // max(len(axis) // PREVIEW_SIDE, 1) for axis in box[:2]]
    across, up = (np.eye(block[-1] + 1)[block] for block in blocks)
    size = int(across[:, 0].sum()), int(up[:, 0].sum())
    x, y = (
        axis[0] + (axis[1] - axis[0]) * (n * np.arange(block[-1] + 1) + (n - 1) / 2)
        for axis, n, block in zip(box[:2], size, blocks, strict=True)
    )
    voxels, band = preview_band(x, y, (box.z[0], box.z[-1]), record.step)
    model = build_model(capture, record, voxels, optics, band)
    observation, _ = model.sampling.observe(capture, record)
    problem = Problem(operator=model.operator, grid=None, **observation)
    start = int(np.searchsorted(record.ranges, model.sampling.window[0]))
    matrix = np.repeat(model.sampling.filter, max(model.sampling.pooling, 1), axis=1)
    return Search(
        problem=problem,
        filter=on_device(
            np.pad(matrix, [(0, 0), (start, len(record.ranges) - start - matrix.shape[1])])
        ),
        norm=jax.jit(operator_norm)(problem),
        depths=on_device(voxels.z / pitch),
        gain=on_device(np.asarray(model.grid.gain) / math.prod(size) / pitch**optics.falloff.power),
        across=on_device(across),
        up=on_device(up.T),
    )
