"""`slct info` and `slct convert`."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import check_output
from slct_jax._calibrate.calibrate import Work
from slct_jax._calibrate.load import load_with_work
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import SAME_POINT, bin_ranges, is_scanned
from slct_jax._capture.options import Options
from slct_jax._capture.subsets import subsample
from slct_jax._cli import flags
from slct_jax._cli.flags import Command, Flag
from slct_jax._cli.inputs import (
    inputs_of,
    loading_keywords,
    one_file,
    read_capture,
    set_truth_aside,
)
from slct_jax._cli.point import describe_point, single_histograms
from slct_jax._cli.terminal import describe_bins, printable, report_read, say
from slct_jax._formats.bare import NoWallError, OnePointError
from slct_jax._formats.channels import ChannelError
from slct_jax._formats.save import save_capture
from slct_jax._photons.histograms import clean_histograms


def _info(files: list[str], values: dict[str, Any]) -> int:
    name, picture = one_file(files), values["picture"] or values["plot"]
    if picture is not None:
        from slct_jax._base.plotting import check_picture_name

        check_picture_name(check_output(picture, inputs_of(files, values)))
    try:
        capture, work = _read_for_info(name, values)
    except (OnePointError, ChannelError):
        if not (recordings := single_histograms(name, loading_keywords(values))):
            raise
        describe_point(name, recordings, picture)
        return 0
    points = np.concatenate([capture.sensor.reshape(-1, 3), capture.laser.reshape(-1, 3)])
    low, high, ranges = points.min(axis=0), points.max(axis=0), bin_ranges(capture)
    measured = capture.histograms[is_scanned(capture)]
    total = float(measured.sum(dtype=np.float64))
    unit = "photons" if (measured % 1 == 0).all() else "in all, which are not whole counts"
    say("file", name)
    say("format", capture.source)
    say("layout", capture.layout)
    ends = zip("xyz", low, high, strict=True)
    spans = ", ".join(f"{axis} {a:.4g} to {b:.4g}" for axis, a, b in ends if b - a > SAME_POINT)
    say("wall", f"{high[0] - low[0]:.4g} m x {high[1] - low[1]:.4g} m ({spans})")
    say("bins", describe_bins(capture))
    start = capture.start_seconds * 1e12
    say("record", f"starts at {start:.4g} ps and reaches a depth of {ranges[-1]:.3g} m")
    say("counts", f"{total:,.6g} {unit}; {total / max(len(measured), 1):,.4g} a point")
    try:
        histograms = clean_histograms(capture, Options())
        ambient = histograms.settings()["ambient"]
        say("gate", f"bins are used from {histograms.ranges[0]:.3g} m; ambient {ambient:.3g} a bin")
        notes, warnings, used = histograms.notes, histograms.warnings, histograms.ranges
    except InputError as error:
        notes, warnings, used = (), (str(error),), None
    for label, texts in (("note", capture.notes + notes), ("warning", warnings)):
        for text in texts:
            say(label, text)
    if picture is not None:
        from slct_jax._base.plotting import save_figure
        from slct_jax._capture.overview import Overview

        raw, bounce = (work.raw, work.bounce.time) if work.bounce else (None, None)
        figure = Overview(capture, raw, bounce, used).figure().figure
        figure.suptitle(printable(Path(name).name), parse_math=False)
        save_figure(figure, picture, dpi=110)
        say("wrote", picture)
    return 0


def _read_for_info(name: str, values: dict[str, Any]) -> tuple[Capture, Work]:
    options = loading_keywords(values)
    try:
        capture, work = load_with_work(name, options)
    except NoWallError:
        capture, work = load_with_work(name, options | {"wall_size": 1.0})
        note = "The wall's size is unknown, and is shown as 1 m; other commands need it."
        capture = dataclasses.replace(capture, notes=(*capture.notes, note))
    return capture if values["scan"] is None else subsample(capture, values["scan"]), work


def _convert(files: list[str], values: dict[str, Any]) -> int:
    name = one_file(files)
    out = check_output(values["out"], inputs_of(files, values))
    capture = read_capture(name, values)
    if values["confocal"]:
        from slct_jax._capture.midpoints import to_confocal

        capture = to_confocal(capture)
    save_capture(capture, out)
    report_read(name, capture)
    if aside := set_truth_aside(out):
        say("note", f"The truth of the capture that was there is now {aside}.")
    say("wrote", out)
    return 0


INFO = Command(
    _info,
    "FILE [flags]",
    "Show what a capture holds, and everything that is assumed about it.",
    (
        Flag(
            "picture",
            str,
            "draw the histograms and the wall, to info.png or =FILE",
            bare="info.png",
        ),
        Flag("plot", str, "the same as --picture=FILE"),
        flags.SCAN,
    ),
    flags.LOADING_GROUPS,
)
CONVERT = Command(
    _convert,
    "FILE [flags]",
    "Write any capture as y-tal's HDF5, with time counted from the wall.",
    (
        Flag("out", str, "the new file", "capture.hdf5"),
        Flag("confocal", bool, "apply the midpoint approximation", False),
        flags.SCAN,
    ),
    flags.LOADING_GROUPS,
)
