"""The public way from captures to results, one frame at a time."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError, warn
from slct_jax._base.memory import refusing_exhaustion
from slct_jax._base.options import recorded
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import check_same_scan, scan_of
from slct_jax._capture.options import Options
from slct_jax._grid.pixels import result_axes
from slct_jax._results.maps import wall_settings
from slct_jax._results.result import Result, with_room
from slct_jax._video.locator import Locator
from slct_jax._video.options import NO_SHAPE, OPTIONS
from slct_jax._video.prepare import tracker, video_options
from slct_jax._video.still import StillRoom
from slct_jax._video.tracks import SurfaceTracks, Tracks

_FEW_POINTS = 25  # Up to so many wall points show no shape in a frame.
_CROWDED = "The scene fills too much of the window to be followed whole; use reconstruct for it."


def stream(captures: Iterable[Capture], **settings: Any) -> Iterator[Result]:
    """Reconstructs a moving scene. Each capture is answered before the next is asked for.

    It plans and compiles once, on the first frame that holds any light. A room is learnt from
    the first 64 frames, and its planes are in each result. So is the `track` of each
    object. With 25 wall points or fewer that is all, and the maps are empty.

    Args:
        captures: the frames, all with the same wall points and bins.
        **settings: those of `tracker`.

    Raises:
        InputError: a setting cannot be used, or a frame has another geometry.

    Example:
        >>> captures, _ = slct_jax.simulate_video(frames=2)
        >>> [result.depth.shape for result in slct_jax.stream(captures)]
        [(64, 64), (64, 64)]
    """
    if not isinstance(captures, Iterable) or isinstance(captures, str):
        raise InputError("Expected an iterable of Captures; see load_frames.")
    video_options(settings)
    return _results(iter(captures), settings)


def _results(captures: Iterator[Capture], settings: dict[str, Any]) -> Iterator[Result]:
    options, step = video_options(settings), None
    for capture in map(check_capture, captures):
        if step is None and not (capture.histograms > 0).any():
            yield _empty(capture, options)
            continue
        with refusing_exhaustion():
            if step is None:
                few = capture.sensor[..., 0].size <= _FEW_POINTS
                step, scan = (_positions if few else _surfaces)(capture, settings), scan_of(capture)
            check_same_scan(scan, _as_planned(capture, scan[0]), "the first frame")
            result = step(capture)
        yield result


def _as_planned(capture: Capture, wall: np.ndarray) -> Capture:
    """On the first frame's points, if only the lag that was followed has moved its own."""
    if "lag" not in capture.calibration or 2 * capture.sensor.size != wall.size:
        return capture
    histograms = capture.histograms.reshape(*wall.shape[1:-1], -1)
    return dataclasses.replace(capture, histograms=histograms, laser=wall[0], sensor=wall[1])


def _surfaces(first: Capture, settings: dict[str, Any]) -> Callable[[Capture], Result]:
    """Plans a video of whole surfaces."""
    options, planned = video_options(settings), tracker(first, **settings)
    still, objects, warned = StillRoom(planned, options), SurfaceTracks(), False
    state, depth = still.tracker.init(), tuple(np.asarray(planned.z)[[0, -1]].tolist())
    used = _recorded(first, options._replace(depth=depth))

    def step(capture: Capture) -> Result:
        nonlocal state, warned
        histograms = capture.histograms.reshape(first.histograms.shape)
        still.add(first, histograms)
        moved = still.tracker
        if "lag" in capture.calibration:
            moved = dataclasses.replace(moved, _footage=moved._footage.at_wall(capture))
        state, result = moved.step(state, histograms)
        own = {name: bool(value) for name, value in result.settings.items()}
        if own["crowded"] and not warned:
            warned = bool(warn(_CROWDED))
        notes, tracks = capture.notes + (_CROWDED,) * own["crowded"], objects.step(result.surface)
        result = with_room(result, still.fields)
        return dataclasses.replace(
            result, **tracks._asdict(), settings=used | own | {**capture.calibration}, notes=notes
        )

    return step


def _positions(first: Capture, settings: dict[str, Any]) -> Callable[[Capture], Result]:
    """Plans a video of tracks alone."""
    options = video_options(settings)
    locator, empty, used = (
        Locator(first, options),
        _empty(first, options),
        _recorded(first, options),
    )
    used |= {"searched": False, "crowded": False, "tracks_only": True}

    def step(capture: Capture) -> Result:
        tracks, notes = locator.step(capture)._asdict(), (*capture.notes, NO_SHAPE)
        return dataclasses.replace(empty, **tracks, settings=used, notes=notes)

    return step


def _empty(capture: Capture, options: Options) -> Result:
    x, y = result_axes(capture, options)
    empty = Result.from_volume(np.zeros((len(x), len(y), 2)), x, y, np.array([0.5, 1]) * np.ptp(x))
    return dataclasses.replace(empty, **Tracks.absent(1)._asdict(), method="stream")


def _recorded(capture: Capture, options: Options) -> dict[str, Any]:
    unused: dict[str, Any] = {name: None for name in options._fields if name not in OPTIONS}
    origin = {"layout": capture.layout, "source": capture.source, **capture.calibration}
    return recorded(options._replace(**unused)) | origin | wall_settings(capture)
