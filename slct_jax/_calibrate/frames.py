"""The public way from files to a video's captures. The first frame calibrates them all."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from slct_jax._base.files import PathLike, refusing_damage
from slct_jax._base.options import takes_options
from slct_jax._calibrate.calibrate import Work, repeated
from slct_jax._calibrate.load import from_scan, split_options
from slct_jax._calibrate.options import CalibrateOptions
from slct_jax._calibrate.rig import applying
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import check_same_scan, scan_of
from slct_jax._formats.frames import scans_in
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan


@takes_options(ReadOptions, CalibrateOptions)
def load_frames(paths: PathLike | Iterable[PathLike], **options: Any) -> Iterator[Capture]:
    """Reads a video one frame at a time, for `stream`.

    Args:
        paths: one file or several. Each holds (frame, x, y, time), time tags, or one capture.
            With `points` it may hold (frame, point, time).
        **options: the keywords below, as for `load`.

    Example:
        >>> captures, _ = slct_jax.simulate_video(frames=3)
        >>> np.save("frames.npy", [capture.histograms for capture in captures])
        >>> len(list(slct_jax.load_frames("frames.npy", wall_size=1, bin_seconds=20e-12)))
        3
    """
    reader = FrameReader(options)
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    return (capture for path in listed for capture in reader.read(path))


class FrameReader:
    """Reads file after file with one calibration."""

    def __init__(self, options: dict[str, Any]) -> None:
        """Takes the keywords of `load`."""
        self._options = split_options(options)
        self._with_rig = applying(self._options[1].rig)
        self._first: tuple[Capture, Work] | None = None

    def read(self, path: PathLike) -> Iterator[Capture]:
        """The frames in one file."""
        scans = scans_in(path, self._options[0])
        while True:
            with refusing_damage(path):
                scan = next(scans, None)
                if scan is None:
                    return
                capture = self._with_rig(self._capture(scan))
            yield capture

    def _capture(self, scan: Scan) -> Capture:
        if self._first is None:
            capture, work = from_scan(scan, *self._options)
            self._first = (capture, work) if np.any(capture.histograms > 0) else None
            return capture
        first, work = self._first
        raw = work.read(scan)
        check_same_scan(scan_of(work.raw), raw, "the first frame")
        histograms = repeated(work, raw)[..., : first.histograms.shape[-1]]
        return dataclasses.replace(first, histograms=histograms.reshape(first.histograms.shape))
