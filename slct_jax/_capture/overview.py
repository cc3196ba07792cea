"""A capture at a glance: what a person at the bench wants to see first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from slct_jax._base.plotting import Canvas, NewCanvas, plot
from slct_jax._capture.arrivals import arrival_times
from slct_jax._capture.geometry import (
    CaptureLike,
    bin_ranges,
    fixed_spot,
    grid_axes,
    is_confocal,
    scanned_points,
)

_SAMPLES = (0.1, 0.53, 0.9)  # The histograms at these places in the list of points are drawn.
_FIRST_LIGHT = 0.05  # A point's first light is when this share of it has arrived.
_DECADES = 1e-6  # The most that a logarithmic axis spans.
_GATE: dict[str, Any] = {"color": "tab:red", "alpha": 0.15, "linewidth": 0}


class Overview(NamedTuple):
    """What the panels show.

    Attributes:
        capture: with time counted from the wall.
        raw: the recording that it was calibrated from, if any.
        bounce: when each of those histograms has its direct bounce, in bins.
        used: the ranges that the gate leaves, in metres.
    """

    capture: CaptureLike
    raw: CaptureLike | None = None
    bounce: Float[np.ndarray, " point"] | None = None
    used: Float[np.ndarray, " bin"] | None = None

    def figure(self, new: NewCanvas = Figure) -> Canvas:
        """Histograms above, and maps below."""
        figure = new(figsize=(12, 7), layout="constrained")
        names = [["histograms", "sum", "across"], ["counts", "arrival", "wall"]]
        for name, axes in figure.subplot_mosaic(names).items():  # type: ignore[arg-type]
            _PANELS[name](axes, self)
        return figure

    def plot(self, target: Axes | Canvas | None, panel: str | None) -> Axes | Canvas:
        """`Capture.plot`."""
        return plot(target, panel, _PANELS, lambda ax, name: _PANELS[name](ax, self), self.figure)


def _listed(capture: CaptureLike) -> Float[np.ndarray, "point bin"]:
    return np.maximum(np.nan_to_num(capture.histograms), 0).reshape(-1, len(bin_ranges(capture)))


def _nanoseconds(capture: CaptureLike, bins: np.ndarray) -> np.ndarray:
    return 1e9 * (capture.start_seconds + bins * capture.bin_seconds)


def _histograms(axes: Axes, shown: Overview) -> None:
    raw = shown.raw or shown.capture
    listed = _listed(raw)
    chosen, bins = [int(place * len(listed)) for place in _SAMPLES], listed.shape[1]
    for point in chosen:
        (curve,) = axes.plot(_nanoseconds(raw, np.arange(bins) + 0.5), listed[point], linewidth=0.7)
        if shown.bounce is not None and np.isfinite(shown.bounce[point]):
            zero = float(_nanoseconds(raw, shown.bounce[point] % bins))
            axes.axvline(zero, color=curve.get_color(), linestyle=":")
    title = "three histograms" + ", and their time zero" * (shown.bounce is not None)
    _logarithmic(axes, listed[chosen], title=title, xlabel="time as recorded (ns)")


def _sum(axes: Axes, shown: Overview) -> None:
    total, ranges = _listed(shown.capture).sum(axis=0), bin_ranges(shown.capture)
    axes.plot(ranges, total, linewidth=0.9)
    if shown.used is not None:
        axes.axvspan(min(ranges[0], 0), shown.used[0], label="gated out", **_GATE)
        axes.axvspan(shown.used[-1], ranges[-1], **_GATE)
        axes.legend(loc="upper right")
    _logarithmic(axes, total, title="the sum over all points", xlabel="range from the wall (m)")


def _across(axes: Axes, shown: Overview) -> None:
    capture = shown.capture
    points, ranges = scanned_points(capture).reshape(-1, 3), bin_ranges(capture)
    row = (
        capture.histograms.shape[0]
        if capture.histograms.ndim == 3
        else 2 * int(np.sqrt(len(points)))
    )
    middle = np.argsort(np.abs(points[:, 1] - np.quantile(points[:, 1], 0.5, method="lower")))[:row]
    counts = _listed(capture)[middle[np.argsort(points[middle, 0])]]
    scale = PowerNorm(0.5, 0, np.quantile(counts, 0.998) or counts.max() or 1)
    extent = (0, len(counts), ranges[0], ranges[-1])
    axes.imshow(counts.T, origin="lower", aspect="auto", norm=scale, extent=extent)
    axes.set(title="across the wall's middle", xlabel="point, by x", ylabel="range (m)")
    axes.xaxis.set_inverted(capture.handed == "right")


def _counts(axes: Axes, shown: Overview) -> None:
    raw = shown.raw or shown.capture
    _map(axes, raw, _listed(raw).sum(axis=1), "counts")


def _arrival(axes: Axes, shown: Overview) -> None:
    if shown.raw is not None and shown.bounce is not None:
        return _map(axes, shown.raw, _nanoseconds(shown.raw, shown.bounce), "bounce (ns)")
    ranges = bin_ranges(shown.capture)
    first = arrival_times(_listed(shown.capture), (_FIRST_LIGHT,)).ravel() - 0.5
    _map(axes, shown.capture, ranges[0] + first * (ranges[1] - ranges[0]), "first light (m)")


def _logarithmic(axes: Axes, values: np.ndarray, **labels: str) -> None:
    axes.set(ylabel="counts", **labels)
    if (values > 0).any():
        lowest = max(values[values > 0].min(), _DECADES * values.max())
        axes.set(yscale="log", ylim=(lowest / 2, 2 * values.max()))


def _map(axes: Axes, capture: CaptureLike, values: np.ndarray, title: str) -> None:
    points = scanned_points(capture)
    image: Collection
    if capture.histograms.ndim == 3:
        image = axes.pcolormesh(*grid_axes(capture), values.reshape(points.shape[:2]).T)
    else:
        image = axes.scatter(
            points[:, 0], points[:, 1], c=values, s=_dot_area(capture), linewidths=0
        )
    axes.figure.colorbar(image, ax=axes)
    axes.set(title=title, xticks=[], yticks=[], aspect="equal")
    axes.xaxis.set_inverted(capture.handed == "right")


def _wall(axes: Axes, shown: Overview) -> None:
    capture = shown.capture
    ends = {"laser": capture.laser, "detector": capture.sensor}
    for name, points in list(ends.items())[is_confocal(capture) :]:
        fixed = fixed_spot(capture) is not None and points is not scanned_points(capture)
        area = 80 if fixed else _dot_area(capture) / 4
        axes.scatter(points[..., 0], points[..., 1], s=area, linewidths=0, label=name)
    if not is_confocal(capture):
        axes.legend(loc="upper right")
    axes.set(title="wall points", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.xaxis.set_inverted(capture.handed == "right")


def _dot_area(capture: CaptureLike) -> float:
    return float(np.clip(30_000 / capture.sensor[..., 0].size, 2, 60))


_PANELS: dict[str, Callable[[Axes, Overview], None]] = {
    "across": _across,
    "histograms": _histograms,
    "sum": _sum,
    "counts": _counts,
    "arrival": _arrival,
    "wall": _wall,
}
