"""The public way from a file to a capture: read it, then calibrate it."""

import dataclasses
import math
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError, warn
from slct_jax._base.files import PathLike, refusing_damage
from slct_jax._base.options import make_options, takes_options
from slct_jax._calibrate.bounce import plainly_wanders
from slct_jax._calibrate.calibrate import Circumstances, Work, calibrated
from slct_jax._calibrate.options import CalibrateOptions
from slct_jax._calibrate.peaks import some
from slct_jax._calibrate.rig import applying
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import LIGHT_SPEED, range_step
from slct_jax._formats.assemble import assemble
from slct_jax._formats.blocks import side_for
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.read import is_timed, open_scan
from slct_jax._formats.scan import Scan

_ZERO_ASSUMED = "Assumed that bin 0 is at the wall."
_ZERO_TAKEN = "This holds a direct bounce, so --zero=direct was taken; --zero=none keeps its times."


@takes_options(ReadOptions, CalibrateOptions)
def load(path: PathLike, **options: Any) -> Capture:
    """Reads a capture in any known format, and calibrates it if it is a raw recording.

    Args:
        path: a file, a CC-SOCR folder, or a folder with one numbered file for each point.
        **options: the keywords below. Each overrides the file and our assumptions.

    Raises:
        InputError: the file cannot be read, or its geometry is missing or contradictory.

    Example:
        >>> np.save("counts.npy", slct_jax.simulate(scan=8)[0].histograms)
        >>> slct_jax.load("counts.npy", wall_size=1, bin_seconds=20e-12)
        Capture(confocal, 8 x 8 grid; 512 bins of 20 ps)
    """
    return load_with_work(path, options)[0]


def load_with_work(path: PathLike, options: dict[str, Any]) -> tuple[Capture, Work]:
    """The capture, and the work of its calibration."""
    reading, calibrating = split_options(options)
    with_rig = applying(calibrating.rig)
    with refusing_damage(path), open_scan(path, for_file(path, reading, calibrating)) as scan:
        capture, work = from_scan(scan, reading, calibrating)
    for text in scan.warnings:
        warn(text)
    return with_rig(capture), work


def for_file(path: PathLike, reading: ReadOptions, calibrating: CalibrateOptions) -> ReadOptions:
    """Without a channel that only the response's file has."""
    response = calibrating.response
    only = response is not None and is_timed(response) and not is_timed(path)
    return reading._replace(channel=None) if only else reading


def split_options(options: dict[str, Any]) -> tuple[ReadOptions, CalibrateOptions]:
    """The checked options of each stage."""
    own = {name: options[name] for name in CalibrateOptions._fields if name in options}
    calibrating = make_options(CalibrateOptions, own)
    reading = make_options(ReadOptions, {k: v for k, v in options.items() if k not in own})
    if reading.bin_path_mm is not None:
        if reading.bin_seconds is not None:
            raise InputError("--bin_ps and --bin_path_mm both set the bin width; give one of them.")
        seconds = reading.bin_path_mm * 1e-3 / LIGHT_SPEED
        reading = reading._replace(bin_seconds=seconds, bin_path_mm=None)
    if calibrating.mirror_degrees is not None:
        if reading.wall_size or reading.points:
            raise InputError("--mirror_degrees finds the wall; leave out --wall_size and --points.")
        reading = reading._replace(wall_size=1.0)  # Any even grid stands for even steps of angle.
    if reading.start_seconds is not None and _aligns(calibrating):
        raise InputError("--start_ps and the direct bounce both set time zero; give one of them.")
    return reading, calibrating


def from_scan(
    scan: Scan, reading: ReadOptions, options: CalibrateOptions, may_be_empty: bool = False
) -> tuple[Capture, Work]:
    """Reads and calibrates a scan. Its points are summed and its bins cut only once aligned."""
    unknown = scan.raw and reading.start_seconds is None and not _aligns(options)
    known = Circumstances(_runs(scan, reading), reading.channel, None, may_be_empty)

    def as_given(frame: Scan) -> Capture:
        return assemble(frame, reading)

    def whole(frame: Scan) -> Capture:
        uncut = dataclasses.replace(frame, listed=True, max_bins=None)
        return assemble(uncut, reading._replace(max_bins=None))

    if not (_aligns(options) or options.pulses):
        raw = as_given(scan)
        counts, step = raw.histograms.reshape(-1, raw.histograms.shape[-1]), 2 * range_step(raw)
        if not (
            unknown and not options.zero and plainly_wanders(np.nan_to_num(some(counts)), step)
        ):
            raw = dataclasses.replace(raw, notes=raw.notes + (_ZERO_ASSUMED,) * unknown)
            capture, work = calibrated(raw, options, known)
            return capture, dataclasses.replace(work, read=as_given)
        scan = dataclasses.replace(scan, notes=(*scan.notes, _ZERO_TAKEN))
        options = options._replace(zero="direct")
    raw = whole(scan)
    if options.pulses and scan.recording and scan.recording.summed:
        options = options._replace(pulses=options.pulses * math.prod(scan.recording.summed[1]))
    if options.mirror_degrees is not None:
        x, y = options.mirror_degrees * scan.inset[:: -1 if reading.transpose else 1]
        options = options._replace(mirror_degrees=(x, y))
    side = None if scan.listed else side_for(raw.histograms.shape[:-1], reading.max_side)
    capture, work = calibrated(raw, options, known._replace(max_side=side))
    kept = capture.histograms[..., : reading.max_bins or scan.max_bins]
    return dataclasses.replace(capture, histograms=kept), dataclasses.replace(work, read=whole)


def _aligns(options: CalibrateOptions) -> bool:
    return options.zero == "direct" or options.mirror_degrees is not None


def _runs(scan: Scan, reading: ReadOptions) -> str | None:
    return {"x": "y", "y": "x"}[scan.runs] if scan.runs and reading.transpose else scan.runs
