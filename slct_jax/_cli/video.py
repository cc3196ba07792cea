"""`slct video`."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, check_output, replacing
from slct_jax._calibrate.frames import FrameReader
from slct_jax._capture.capture import Capture
from slct_jax._capture.options import Options
from slct_jax._capture.subsets import subsample
from slct_jax._cli import flags
from slct_jax._cli.flags import Command, Flag
from slct_jax._cli.inputs import inputs_of, loading_keywords, outputs
from slct_jax._cli.runtime import start_jax
from slct_jax._cli.terminal import complain, counter, report_read, say
from slct_jax._cli.watch import frames_as_they_come, in_order
from slct_jax._formats.folder import in_number_order
from slct_jax._video.options import NO_SHAPE, OPTIONS

if TYPE_CHECKING:
    from slct_jax._results.result import Result


def _video(files: list[str], values: dict[str, Any]) -> int:
    folder = Path(files[0]) if len(files) == 1 and Path(files[0]).is_dir() else None
    if not files or (values["follow"] and folder is None):
        raise InputError("Give the frames' files; or one folder, which --follow needs.")
    protected = inputs_of(files, values)
    out, picture = outputs(values["out"], protected)
    film = film_beside(out, protected)
    own = {path.resolve() for path in (out, picture, film)}
    reader = FrameReader(loading_keywords(values))
    if folder is not None and values["follow"]:
        captures = frames_as_they_come(folder, own, reader)
    else:
        paths = in_order(folder, own) if folder else in_number_order(files)
        if not folder and paths != files:
            say("note", f"The files are played in the order of their numbers, from {paths[0]}.")
        captures = _skipping_damage(paths, reader)
    start_jax()
    import slct_jax

    def reported() -> Iterator[Capture]:
        for number, capture in enumerate(captures):
            capture = capture if values["scan"] is None else subsample(capture, values["scan"])
            if number == 0:
                report_read(files[0], capture)
            yield capture

    results = slct_jax.stream(reported(), **{name: values[name] for name in OPTIONS})
    if not values["follow"]:
        record(results, out, film)
        return 0
    say("watching", f"{folder}; {picture} shows the newest frame. Ctrl-C ends it.")
    with contextlib.suppress(KeyboardInterrupt):
        record(_shown(results, picture), out, film)
    return 0


def film_beside(out: Path, protected: list[Path]) -> Path:
    """The checked name of the film."""
    if out.suffix.lower() == ".gif":
        raise InputError(f"{out} is where the film goes; give --out another suffix.")
    return check_output(out.with_suffix(".gif"), protected)


def record(results: Iterable["Result"], out: Path, film: Path) -> None:
    """Writes the frames as they come, and then the film, even if the run is cut short."""
    from slct_jax._results.film import write_film
    from slct_jax._results.video import load_video, writing_video

    count, planned = 0, 0.0
    try:
        with _stopping_gently(), writing_video(out) as add, counter("frames") as tick:
            for result in results:
                add(result)
                if NO_SHAPE in result.notes and not count:
                    say("note", NO_SHAPE)
                count, planned = count + 1, planned or time.perf_counter()
                tick()
        if not count:
            raise InputError("No frame was found; check the files.")
    finally:
        if count:
            rate = (count - 1) / (time.perf_counter() - planned)
            say("made", f"{count} frames" + f", {rate:.1f} a second after the first" * (count > 1))
            write_film(lambda: load_video(out), film)
            say("wrote", f"{out} and {film}")


@contextlib.contextmanager
def _stopping_gently() -> Iterator[None]:
    """Takes a request to terminate as Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _skipping_damage(paths: Iterable[PathLike], reader: FrameReader) -> Iterator[Capture]:
    """After a good frame, a bad file is only an empty frame."""
    last = None
    for path in paths:
        try:
            for last in reader.read(path):
                yield last
        except InputError as error:
            if last is None:
                raise
            complain("warning: ", f"{error} Its frame is left empty.")
            yield dataclasses.replace(last, histograms=np.full_like(last.histograms, np.nan))


def _shown(results: Iterable["Result"], picture: Path) -> Iterator["Result"]:
    """Redraws the picture for each. Its colours span all the depths that are searched."""
    from slct_jax._results.film import Scales, draw_frame, scales_of
    from slct_jax._results.maps import white_level

    white = 0.0
    for number, result in enumerate(results):
        yield result
        white = white or white_level(result) * bool(np.isfinite(result.depth).any())
        near, far = np.asarray(result.z)[[0, -1]]
        with replacing(picture) as scratch:
            scales = Scales(white or 1.0, near, far, scales_of([result]).above)
            draw_frame(result, [np.asarray(result.track)], scales, number).save(scratch)


_TAKEN = [flag for flag in flags.flags_of(Options) if (flag.keyword or flag.name) in OPTIONS]
VIDEO = Command(
    _video,
    "FILE... [flags]",
    "Follow a moving scene, and write its frames and a film.\nGive (frame, x, y, time), "
    "(frame, point, time) with --points,\ntime tags, a file for each frame, or their folder.",
    (
        Flag("out", str, "the frames; the film goes beside them", "frames.h5"),
        Flag("follow", bool, "watch the folder for new frames, until Ctrl-C", False),
        flags.SCAN,
        *_TAKEN,
    ),
    flags.LOADING_GROUPS,
)
