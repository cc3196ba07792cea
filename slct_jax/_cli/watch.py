"""Watches a folder for the frames that another program writes into it."""

import re
import time
from collections.abc import Iterator
from pathlib import Path

from slct_jax._base.errors import InputError
from slct_jax._calibrate.frames import FrameReader
from slct_jax._capture.capture import Capture
from slct_jax._cli.terminal import complain, say

_POLL, _QUIET = 0.02, 0.1  # Seconds between two looks; and without a change, before a file is read.
_PATIENCE = 3.0  # Seconds without a change, after which a file that cannot be read is given up.
_MOST_BEHIND = 4  # Frames. More are dropped, so that the picture stays live.
_UNFINISHED = (".part", ".tmp", ".lock", "~")


def in_order(folder: Path, ignored: set[Path]) -> list[Path]:
    """The folder's files, in the order of the numbers in their names."""

    def key(path: Path) -> list[str | int]:
        return [
            int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path.name))
        ]

    paths = (path for path in folder.resolve().iterdir() if path not in ignored and path.is_file())
    return sorted(
        (p for p in paths if p.name[0] != "." and not p.name.endswith(_UNFINISHED)), key=key
    )


def frames_as_they_come(folder: Path, ignored: set[Path], reader: FrameReader) -> Iterator[Capture]:
    """Every frame that is there already, and then the new ones, for ever."""
    done, earlier, started = set(ignored), set(in_order(folder, ignored)), False
    while True:
        waiting = in_order(folder, done)
        if len(waiting) > _MOST_BEHIND and waiting[0] not in earlier:
            # The newest may be unfinished, so the one before it is kept too.
            done.update(waiting[:-2])
            say("dropped", f"{len(waiting) - 2} frames, to keep up")
            continue
        if not waiting or (quiet := _quiet_for(waiting[0])) < _QUIET:
            time.sleep(_POLL)
            continue
        try:
            for capture in reader.read(waiting[0]):
                started = True
                done.add(waiting[0])
                yield capture
        except InputError as error:
            if quiet < _PATIENCE and waiting[0] not in done:
                time.sleep(_QUIET)
                continue
            if not started and "--" in str(error):  # A flag is wrong, and will be for every file.
                raise
            complain("warning: ", f"{error} It is left out.")
        done.add(waiting[0])


def _quiet_for(path: Path) -> float:
    try:
        return abs(time.time() - path.stat().st_mtime)
    except OSError:
        return 0.0
