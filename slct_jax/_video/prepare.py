"""Plans a video from one frame of it."""

import math
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError, check_choice
from slct_jax._capture.arrivals import arrival_times
from slct_jax._capture.capture import MIN_BINS, Capture, check_capture
from slct_jax._capture.geometry import SIGMA_PER_SECOND, bin_ranges
from slct_jax._capture.options import Options, checked_options
from slct_jax._fit.constants import SEARCH_SIDE
from slct_jax._fit.measurement import BINS, GUARD_BINS
from slct_jax._fit.task import task_for, useful_pooling
from slct_jax._grid.pixels import result_axes
from slct_jax._model.rig import Rig
from slct_jax._numerics.arrays import on_device
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._photons.spectrum import fit_spectrum
from slct_jax._room.find import find_room
from slct_jax._room.room import Room
from slct_jax._video.options import OPTIONS
from slct_jax._video.tracker import Tracker

_NEAREST = 0.25  # A scan resolves depths from this share of its width,
_FARTHEST = 1.5  # to this many widths.
_ROOM = 0.3  # The first frame's objects may come nearer or go farther by this share of their depth.
_RECORDED = 0.85  # Beyond this share of the last range, few points would record an object's echo.
_USUAL_JITTER = 0.2  # The jitter in pixels, if the first frame is too noisy to show it.
_SURFACE = 0.375  # This share of the pixels can be followed, rims included.


def tracker(capture: Capture, **options: Any) -> Tracker:
    """Plans a video: the pure `init` and `step` that `stream` runs.

    Args:
        capture: any frame. It gives the geometry, the gate, the jitter, a photon's value and
            the planes of any room.
        **options: `depth`, `x`, `y`, `material`, `resolution`, `gate`, `jitter_seconds`,
            `photon_value` or `planes`, as for `prepare`. By default objects are sought from a
            quarter of the scan's width to one and a half.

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
    room = find_room(capture, seen, jitter / SIGMA_PER_SECOND) if given.planes else Room()

    first, last = np.searchsorted(ranges, [max(near - 2 * pitch, gate), np.hypot(far, width)])
    pooling = max(
        useful_pooling(seen, pitch, jitter), math.ceil((last - first) / (BINS - GUARD_BINS))
    )
    last -= (last - first) % pooling
    if last - first < MIN_BINS * pooling:
        raise InputError(f"No echo from {near:g} to {far:g} m is recorded; give another depth.")
    blank, span = _blank(seen, ranges[first:last]).rebinned(pooling), (max(near, pitch), far)
    given = given._replace(jitter_seconds=jitter / SIGMA_PER_SECOND)
    task = task_for(
        capture,
        blank,
        given,
        (x, y),
        span,
        _SURFACE * len(x) * len(y),
        np.array([x.mean(), y.mean(), np.mean(span)]),
    )
    z = on_device(np.linspace(*span, 2 * SEARCH_SIDE))
    bins, stated = (int(first), int(last), pooling), Rig.from_capture(capture)
    return Tracker(*task.pixels, z, task.in_room(room), stated, room.fields(seen.photon), bins)


def video_options(options: dict[str, Any]) -> Options:
    """The checked options."""
    for name in options:
        check_choice("The option", name, OPTIONS)
    return checked_options(options)


def _depths(histograms: Histograms, width: float, gate: float, last: float) -> tuple[float, float]:
    early, late = (
        arrival_times(histograms.counts.sum(axis=0), (0.02, 0.5)) * histograms.step
        + histograms.ranges[0]
    )
    near = max(min(_NEAREST * width, (1 - _ROOM) * early), gate, (1 - _ROOM) * _NEAREST * width)
    return near, min(max(_FARTHEST * width, (1 + _ROOM) * late), _RECORDED * last)


def _jitter(capture: Capture, histograms: Histograms, given: Options, pitch: float) -> float:
    """A deviation in metres of range."""
    seconds = capture.jitter_seconds if given.jitter_seconds is None else given.jitter_seconds
    if seconds is not None:
        return seconds * SIGMA_PER_SECOND
    spectrum = fit_spectrum(histograms)
    sure = spectrum.noise_period < np.ptp(histograms.ranges) / 8
    return min(spectrum.jitter, pitch) if sure else _USUAL_JITTER * pitch


def _blank(histograms: Histograms, ranges: np.ndarray) -> Histograms:
    """These bins with no photons, and every point alive."""
    empty = np.zeros((len(histograms.counts), len(ranges)), np.float32)
    return histograms._replace(
        counts=empty,
        noise=empty,
        ranges=ranges,
        background=empty[0],
        scanned=histograms.scanned | True,
    )
