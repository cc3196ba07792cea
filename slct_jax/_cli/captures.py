"""`slct info` and `slct convert`."""

from pathlib import Path
from typing import Any

import numpy as np

from slct_jax._capture import (
    SAME_POINT,
    Capture,
    bin_ranges,
    fixed_spot,
    is_scanned,
    scanned_points,
)
from slct_jax._cli import flags
from slct_jax._cli.flags import Command, Flag
from slct_jax._cli.inputs import inputs_of, one_file, read_capture, set_truth_aside
from slct_jax._cli.terminal import describe_bins, printable, report_read, say
from slct_jax._errors import InputError
from slct_jax._files import check_output
from slct_jax._formats.ytal import save_capture
from slct_jax._prepare.options import Options
from slct_jax._prepare.record import make_record


def _info(files: list[str], values: dict[str, Any]) -> int:
    name = one_file(files)
    if values["plot"] is not None:
        from slct_jax._plotting import check_picture_name

        check_picture_name(check_output(values["plot"], inputs_of(files, values)))
    capture = read_capture(name, values)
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
        record = make_record(capture, Options())
        ambient = record.settings()["ambient"]
        say("gate", f"bins are used from {record.ranges[0]:.3g} m; ambient {ambient:.3g} a bin")
        warnings = record.warnings
    except InputError as error:
        warnings = (str(error),)
    for label, texts in (("note", capture.notes), ("warning", warnings)):
        for text in texts:
            say(label, text)
    if values["plot"] is not None:
        _draw(capture, printable(Path(name).name), values["plot"])
        say("wrote", values["plot"])
    return 0


def _draw(capture: Capture, title: str, path: str) -> None:
    """The scan points, the mean histogram, and one line of histograms across the wall."""
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure

    from slct_jax._plotting import save_figure

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    figure.suptitle(title, parse_math=False)
    wall, mean, line = figure.subplots(1, 3)
    counts, ranges = np.maximum(np.nan_to_num(capture.histograms), 0), bin_ranges(capture)
    points, spot = scanned_points(capture).reshape(-1, 3), fixed_spot(capture)
    size = np.clip(20_000 / len(points), 1, 30)
    dots = wall.scatter(*points.T[:2], c=counts.sum(axis=-1).ravel(), s=size, linewidths=0)
    figure.colorbar(dots, label="counts")
    if spot is not None:
        wall.plot(*spot[:2], "r*", label="fixed spot")
        wall.legend(loc="upper right")
    wall.set(title="scan points", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    average = counts.reshape(len(points), -1).mean(axis=0)
    mean.plot(ranges, average)
    mean.set(title="mean histogram", xlabel="range (m)", ylabel="counts")
    if average.any():
        lowest = max(average[average > 0].min(), 1e-5 * average.max())
        mean.set(yscale="log", ylim=(lowest / 2, 2 * average.max()))
    shown = counts[:, counts.shape[1] // 2] if capture.is_grid else counts[np.argsort(points[:, 0])]
    scale = PowerNorm(0.5, 0, np.quantile(shown, 0.99) or shown.max() or 1)
    extent = (0, len(shown), ranges[0], ranges[-1])
    line.imshow(shown.T, origin="lower", aspect="auto", norm=scale, extent=extent)
    line.set(title="histograms", xlabel="point, by x", ylabel="range (m)")
    save_figure(figure, path, dpi=110)


def _convert(files: list[str], values: dict[str, Any]) -> int:
    name = one_file(files)
    out = check_output(values["out"], inputs_of(files, values))
    capture = read_capture(name, values)
    if values["confocal"]:
        from slct_jax._prepare.regrid import to_confocal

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
        Flag("plot", str, "draw the scan points and histograms to this picture"),
        flags.SCAN,
        *flags.READING,
    ),
)
CONVERT = Command(
    _convert,
    "FILE [flags]",
    "Write any capture as y-tal's HDF5, with time counted from the wall.",
    (
        Flag("out", str, "the new file", "capture.hdf5"),
        Flag("confocal", bool, "apply the midpoint approximation", False),
        flags.SCAN,
        *flags.READING,
    ),
)
