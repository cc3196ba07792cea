"""The public way from files to a video's captures. The first frame calibrates them all."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from slct_jax._base.errors import warn
from slct_jax._base.files import PathLike, refusing_damage
from slct_jax._base.options import takes_options
from slct_jax._calibrate.load import for_file, from_scan, split_options
from slct_jax._calibrate.options import CalibrateOptions
from slct_jax._calibrate.repeat import Repeater
from slct_jax._calibrate.rig import applying
from slct_jax._capture.capture import Capture
from slct_jax._formats.folder import in_number_order
from slct_jax._formats.frames import scans_in
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan
from slct_jax._formats.timers import keeping_bins


@takes_options(ReadOptions, CalibrateOptions)
def load_frames(paths: PathLike | Iterable[PathLike], **options: Any) -> Iterator[Capture]:
    """Reads a video one frame at a time, for `stream`.

    Args:
        paths: one file or several. Each holds (frame, x, y, time), time tags, or one capture.
            With `points` it may hold (frame, point, time). A list in the order of text, such as
            f1, f10, f2, is read in the order of its numbers.
        **options: the keywords below, as for `load`.

    Example:
        >>> captures, _ = slct_jax.simulate_video(frames=3)
        >>> np.save("frames.npy", [capture.histograms for capture in captures])
        >>> len(list(slct_jax.load_frames("frames.npy", wall_size=1, bin_seconds=20e-12)))
        3
    """
    reader = FrameReader(options)
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    if isinstance(listed, Sequence) and [*map(str, listed)] == sorted(map(str, listed)):
        listed = in_number_order(listed)
    return (capture for path in listed for capture in reader.read(path))


class FrameReader:
    """Reads file after file with one calibration."""

    def __init__(self, options: dict[str, Any]) -> None:
        """Takes the keywords of `load`."""
        self._reading, self._calibrating = split_options(options)
        self._with_rig = applying(self._calibrating.rig, compared=False)
        self._later: Callable[[Scan], Capture] | None = None
        self._warned: set[str] = set()

    def read(self, path: PathLike) -> Iterator[Capture]:
        """The frames in one file."""
        with refusing_damage(path):
            scans = scans_in(path, for_file(path, self._reading, self._calibrating))
        while True:
            with refusing_damage(path):
                scan = next(scans, None)
                if scan is None:
                    return
                capture = self._with_rig((self._later or self._first)(scan))
            self._warned |= {warn(text) for text in scan.warnings if text not in self._warned}
            yield capture

    def _first(self, scan: Scan) -> Capture:
        capture, work = from_scan(scan, self._reading, self._calibrating, may_be_empty=True)
        if np.any(capture.histograms > 0):
            repeater = Repeater(capture, work)
            self._later = lambda frame: repeater.calibrated(work.read(frame))
            self._reading = keeping_bins(self._reading, scan.recording)
        return capture
