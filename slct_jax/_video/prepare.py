"""Plans a video from one frame of it."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from slct_jax._base.errors import InputError, check_choice
from slct_jax._base.memory import check_memory
from slct_jax._capture.arrivals import arrival_times
from slct_jax._capture.capture import MIN_BINS, Capture, check_capture
from slct_jax._capture.geometry import SIGMA_PER_SECOND, aperture, bin_ranges
from slct_jax._capture.options import Options, checked_options
from slct_jax._fit.scan import BINS, GUARD, aligned_pooling, make_scan, pools_of
from slct_jax._fit.transport import PATCHES, jacobian_bytes
from slct_jax._grid.pixels import result_axes
from slct_jax._lattice.patches import LAYERS, Pixels
from slct_jax._model.render import response_spectrum
from slct_jax._model.rig import Rig, listed_rig
from slct_jax._model.surface import FALLOFF
from slct_jax._numerics.arrays import circulant, on_device, round_up
from slct_jax._numerics.programs import ahead
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._photons.spectrum import fit_spectrum
from slct_jax._room.find import find_room
from slct_jax._room.room import Room
from slct_jax._video.constants import SEARCH_SIDE
from slct_jax._video.footage import Footage
from slct_jax._video.noise import smooth_modes
from slct_jax._video.options import OPTIONS
from slct_jax._video.tracker import Tracker

_NEAREST = 0.25  # A scan resolves depths from this share of its width,
_FARTHEST = 1.5  # to this many widths.
_ROOM = 0.3  # The first frame's objects may come nearer or go farther by this share of their depth.
_RECORDED = 0.85  # Beyond this share of the last range, few points would record an object's echo.
_USUAL_JITTER = 0.2  # The jitter in pixels, if the first frame is too noisy to show it.
_BIN = 0.25  # Bins are summed up to this share of a pixel, or up to the jitter.
_SPREAD = 0.15  # A usual patch's own width blurs its echo by this share of a pixel.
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
    useful = max(int(max(_BIN * pitch, jitter) / seen.step), 1)
    factor = max(useful, math.ceil((last - first) / (BINS - 2 * GUARD)))
    if last - first < MIN_BINS * factor:
        raise InputError(f"No echo from {near:g} to {far:g} m is recorded; give another depth.")
    blank, span = _blank(seen, ranges[first:last]), (max(near, pitch), far)
    pool, target = pools_of(capture, blank.scanned), np.array([x.mean(), y.mean(), np.mean(span)])
    begins = np.full(pool.max() + 1, 2 * (ranges[first] - GUARD * factor * seen.step))
    pooling = aligned_pooling(capture, blank, pool, target, begins, factor, width)
    scan = make_scan(pooling, blank)
    patches = min(
        round_up(_SURFACE * len(x) * len(y), 512), round_up(LAYERS * len(x) * len(y), PATCHES)
    )
    check_memory(jacobian_bytes(len(scan.first), patches), max(len(x), len(y)))
    falloff = FALLOFF[given.material]
    blurred = np.hypot(jitter, _SPREAD * pitch) / SIGMA_PER_SECOND
    detector = listed_rig(capture, np.array([0, scan.step / 2]), BINS, blurred)
    known = {"jitter_seconds": jitter / SIGMA_PER_SECOND, "wall_cosine": falloff / 2 - 1}
    footage = Footage(
        scan=scan,
        pooling=pooling._replace(begin=pooling.begin + first),
        rig=dataclasses.replace(Rig.from_capture(capture), **jax.tree.map(on_device, known)),
        response=ahead(_response, (), detector).call(detector),
        modes=on_device(smooth_modes(scan, aperture(capture))),
        pixels=Pixels(on_device(x), on_device(y)),
        span=on_device(span),
        planes=on_device(room.others()),
        falloff=on_device(falloff),
        photon=on_device(seen.photon),
        factor=factor,
        patches=patches,
    )
    footage, pixels = jax.device_put(footage).in_room(capture, room), footage.pixels
    z = on_device(np.linspace(*span, 2 * SEARCH_SIDE))
    return Tracker(pixels.x, pixels.y, z, footage, room.fields(seen.photon))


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


def _response(rig: Rig) -> Float[Array, "bin bin"]:
    return circulant(response_spectrum(rig))
