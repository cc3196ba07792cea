"""A capture at a glance: what a person at the bench wants to see first."""

import contextlib

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from slct_jax._calibrate.arrivals import arrival_times
from slct_jax._calibrate.calibrate import Work
from slct_jax._capture import Capture, bin_ranges, fixed_spot, grid_axes, scanned_points
from slct_jax._errors import InputError
from slct_jax._prepare.options import Options
from slct_jax._prepare.record import make_record

_SAMPLES = (0.1, 0.53, 0.9)  # Places in the list of points.
_FIRST_LIGHT = 0.05  # Of a point's light.
_DECADES = 1e-6  # The most that a logarithmic axis spans.
_GATE = {"color": "tab:red", "alpha": 0.15, "linewidth": 0}


def draw_overview(figure: Figure, capture: Capture, work: Work | None = None) -> None:
    """Histograms above and maps below. With the `work` of its calibration, the raw ones too."""
    (samples, summed, line), (light, timing, wall) = figure.subplots(2, 3)
    bounce = work and work.bounce
    raw = work.raw if work and bounce else capture
    counts, ranges = np.maximum(np.nan_to_num(capture.histograms), 0), bin_ranges(capture)

    listed = np.nan_to_num(raw.histograms).reshape(-1, raw.histograms.shape[-1])
    times = 1e9 * (raw.start_seconds + (np.arange(listed.shape[1]) + 0.5) * raw.bin_seconds)
    chosen = [int(place * len(listed)) for place in _SAMPLES]
    for point in chosen:
        (curve,) = samples.plot(times, listed[point], linewidth=0.7)
        if bounce and np.isfinite(bounce.time[point]):
            zero = times[0] + 1e9 * raw.bin_seconds * (bounce.time[point] % len(times) - 0.5)
            samples.axvline(zero, color=curve.get_color(), linestyle=":")
    title = "three histograms" + ", and their time zero" * bool(bounce)
    _logarithmic(samples, listed[chosen], title=title, xlabel="time as recorded (ns)")

    total = counts.reshape(-1, len(ranges)).sum(axis=0)
    summed.plot(ranges, total, linewidth=0.9)
    with contextlib.suppress(InputError):
        used = make_record(capture, Options()).ranges
        summed.axvspan(min(ranges[0], 0), used[0], label="gated out", **_GATE)
        summed.axvspan(used[-1], ranges[-1], **_GATE)
        summed.legend(loc="upper right")
    _logarithmic(summed, total, title="their sum over all points", xlabel="range from the wall (m)")

    points = scanned_points(capture).reshape(-1, 3)
    row = capture.histograms.shape[0] if capture.is_grid else 2 * int(np.sqrt(len(points)))
    middle = np.argsort(np.abs(points[:, 1] - np.quantile(points[:, 1], 0.5, method="lower")))[:row]
    shown = counts.reshape(len(points), -1)[middle[np.argsort(points[middle, 0])]]
    scale = PowerNorm(0.5, 0, np.quantile(shown, 0.998) or shown.max() or 1)
    extent = (0, len(shown), ranges[0], ranges[-1])
    line.imshow(shown.T, origin="lower", aspect="auto", norm=scale, extent=extent)
    line.set(title="across the wall's middle", xlabel="point, by x", ylabel="range (m)")

    _map(light, raw, listed.sum(axis=1), "counts")
    if bounce:
        _map(timing, raw, times[0] + 1e9 * raw.bin_seconds * (bounce.time - 0.5), "bounce (ns)")
    else:
        first = arrival_times(counts, (_FIRST_LIGHT,)).ravel() - 0.5
        _map(timing, capture, ranges[0] + first * (ranges[1] - ranges[0]), "first light (m)")
    _wall(wall, capture)


def _logarithmic(axes: Axes, values: np.ndarray, **labels: str) -> None:
    axes.set(ylabel="counts", **labels)
    if (values > 0).any():
        lowest = max(values[values > 0].min(), _DECADES * values.max())
        axes.set(yscale="log", ylim=(lowest / 2, 2 * values.max()))


def _map(axes: Axes, capture: Capture, values: np.ndarray, title: str) -> None:
    points = scanned_points(capture)
    if capture.is_grid:
        image = axes.pcolormesh(*grid_axes(capture), values.reshape(points.shape[:2]).T)
    else:
        image = axes.scatter(
            points[:, 0], points[:, 1], c=values, s=_dot_area(capture), linewidths=0
        )  # type: ignore[assignment]
    axes.figure.colorbar(image, ax=axes)
    axes.set(title=title, xticks=[], yticks=[], aspect="equal")


def _wall(axes: Axes, capture: Capture) -> None:
    ends = {"laser": capture.laser, "detector": capture.sensor}
    for name, points in list(ends.items())[capture.is_confocal :]:
        fixed = fixed_spot(capture) is not None and points is not scanned_points(capture)
        area = 80 if fixed else _dot_area(capture) / 4
        axes.scatter(points[..., 0], points[..., 1], s=area, linewidths=0, label=name)
    if not capture.is_confocal:
        axes.legend(loc="upper right")
    axes.set(title="wall points", xlabel="x (m)", ylabel="y (m)", aspect="equal")


def _dot_area(capture: Capture) -> float:
    return float(np.clip(30_000 / capture.sensor[..., 0].size, 2, 60))
