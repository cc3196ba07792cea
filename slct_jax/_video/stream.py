"""The public way from captures to results, one frame at a time."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError, warn
from slct_jax._base.options import recorded
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import check_same_scan, scan_of
from slct_jax._grid.pixels import result_axes
from slct_jax._results.result import Result, with_room
from slct_jax._video.options import OPTIONS
from slct_jax._video.prepare import tracker, video_options
from slct_jax._video.still import StillRoom

_CROWDED = "The scene fills too much of the window to be followed whole; use reconstruct for it."


def stream(captures: Iterable[Capture], **settings: Any) -> Iterator[Result]:
    """Reconstructs a moving scene. Each capture is answered before the next is asked for.

    It plans and compiles once, on the first frame that holds any light. A room is learnt from
    the first 64 frames, and its planes are in each result.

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
    options, still, warned = video_options(settings), None, False
    for capture in map(check_capture, captures):
        if still is None and not (capture.histograms > 0).any():
            x, y = result_axes(capture, options)
            empty = Result.from_volume(
                np.zeros((len(x), len(y), 2)), x, y, np.array([0.5, 1]) * np.ptp(x)
            )
            yield dataclasses.replace(empty, method="stream")
            continue
        if still is None:
            planned, scan = tracker(capture, **settings), scan_of(capture)
            still = StillRoom(planned, options)
            state, depth = still.tracker.init(), tuple(np.asarray(planned.z)[[0, -1]].tolist())
            unused = {name: None for name in options._fields if name not in OPTIONS}
            used = recorded(options._replace(**unused, depth=depth))  # type: ignore[arg-type]
            used |= {"layout": capture.layout, "source": capture.source, **capture.calibration}
        check_same_scan(scan, capture, "the first frame")
        still.add(capture)
        state, result = still.tracker.step(state, capture.histograms)
        result = with_room(result, still.fields)
        own = {name: bool(value) for name, value in result.settings.items()}
        if own["crowded"] and not warned:
            warned = bool(warn(_CROWDED))
        notes = capture.notes + (_CROWDED,) * own["crowded"]
        yield dataclasses.replace(result, settings=used | own, notes=notes)
