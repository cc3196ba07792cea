"""Pictures of results. They use Matplotlib's object interface, so no window or global state."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from slct_jax._base.files import PathLike
from slct_jax._base.plotting import Canvas, NewCanvas, plot, save_figure
from slct_jax._results.maps import (
    ResultLike,
    check_single,
    depth_limits,
    finest,
    point_delays,
    sd_limits,
    wall_extent,
    white_level,
    x_runs_left,
)
from slct_jax._results.room_faces import room_faces

_PANEL, _GAP, _LEFT, _BOTTOM, _TOP, _BAR = 2.3, 0.38, 0.7, 0.5, 0.35, 0.65  # inches
_LINE = 0.2  # inches
_LIGHT = np.array([-0.45, 0.5, -0.74])  # From the upper left, on the wall's side.
_TITLES = {
    "albedo": "albedo",
    "depth": "depth",
    "normal": "normals (x, y, -z as RGB)",
    "shaded": "shaded",
    "above": "from above",
    "depth_sd": "depth sd",
    "histograms": "measured (dots) and predicted",
    "delays": "delay at each wall point",
}
_SCALES = {"depth": "z (m)", "depth_sd": "mm", "delays": "ps"}
_MAP_LABELS = "x (m)", "y (m)"
_LABELS = {"above": ("x (m)", "z (m)"), "histograms": ("time (ns)", "counts")}
_ROOM = "tab:cyan"
_LEAST_DELAY = 10.0  # The colours span at least so many picoseconds either way.
_ABOVE_CELLS = 256  # Of depth, from the wall on. A surface is drawn a few of them thick.


def save_picture(results: ResultLike | Mapping[str, ResultLike], path: PathLike) -> None:
    """Draws albedo, depth, normals and shading as seen from the wall, and a view from above.

    A refined result also gets its error bars, a few of its histograms and its points' delays, and
    is drawn on its surface's own pixels. A doubtful one gets its warning. Several labelled results
    get a row each, on their maps' pixels and with one depth scale. The suffix of `path` chooses the
    format: .png, .pdf, .svg and the others that Matplotlib writes.

    Example:
        >>> capture, truth = slct_jax.simulate(scan=8)
        >>> slct_jax.save_picture({"truth": truth, "found": slct_jax.reconstruct(capture)}, "a.png")
    """
    rows = results if isinstance(results, Mapping) else {"": results}
    save_figure(result_figure(rows).figure, path)


def plot_result(
    result: ResultLike, target: Axes | Canvas | None, panel: str | None
) -> Axes | Canvas:
    """`Result.plot`."""
    check_single(result)

    def draw_one(axes: Axes, name: str) -> None:
        image = _draw_panel(axes, result, name, depth_limits([result]))
        across, up = _LABELS.get(name, _MAP_LABELS)
        axes.set(title=_TITLES[name], xlabel=across, ylabel=up)
        if name in _SCALES:
            axes.figure.colorbar(image, ax=axes, label=_SCALES[name], format="%g")

    return plot(
        target, panel, _names(result), draw_one, lambda new: result_figure({"": result}, new)
    )


def result_figure(rows: Mapping[str, ResultLike], new: NewCanvas = Figure) -> Canvas:
    """The figure of `save_picture`."""
    for result in rows.values():
        check_single(result)
    rows = {k: finest(v) for k, v in rows.items()} if len(rows) == 1 else rows
    first, depths = next(iter(rows.values())), depth_limits(rows.values())
    tall = _PANEL * np.clip(np.ptp(np.asarray(first.y)) / np.ptp(np.asarray(first.x)), 0.4, 1.6)
    names = max(map(_names, rows.values()), key=len)
    gaps = [_GAP + _BAR * (name in (*_SCALES, *_LABELS)) for name in names]
    gaps[-2] += _GAP * (names[-1] == "delays")  # It spans the wall, and so has its own labels.
    edges = _LEFT + np.cumsum([0, *(_PANEL + gap for gap in gaps)])
    lefts, width = dict(zip(names, edges, strict=False)), edges[-1] - _GAP / 2
    doubts = dict.fromkeys(str(result.settings.get("doubt", "")) for result in rows.values())
    lines = [line for doubt in doubts if doubt for line in textwrap.wrap(f"Doubtful: {doubt}", 140)]
    height = len(rows) * (tall + _TOP) + _BOTTOM + _LINE * len(lines)
    # Placed by hand: an automatic layout would take longer than the reconstruction.
    figure = new(figsize=(width, height))
    if lines:
        corner = _LEFT / width, 1 - _LINE / 4 / height
        figure.text(*corner, "\n".join(lines), color="firebrick", va="top", parse_math=False)

    def place(left: float, bottom: float, across: float) -> Axes:
        return figure.add_axes((left / width, bottom / height, across / width, tall / height))

    for row, (label, result) in enumerate(rows.items()):
        bottom, last = _BOTTOM + (len(rows) - 1 - row) * (tall + _TOP), row == len(rows) - 1
        for name in _names(result):
            axes, title = place(lefts[name], bottom, _PANEL), _TITLES[name]
            image = _draw_panel(axes, result, name, depths)
            title = f"{label}: {title}" if label else title
            axes.set_title(title, fontsize=10, parse_math=False, y=1.0)
            axes.tick_params(labelsize=8, labelleft=name in ("albedo", "delays"), labelbottom=last)
            axes.locator_params(nbins=4)
            across, up = _LABELS.get(name, _MAP_LABELS)
            axes.set(xlabel=across * last, ylabel=up * (name == "albedo"))
            if name in _LABELS:
                axes.yaxis.tick_right()
                axes.yaxis.set(label_position="right", label_text=up)
                axes.tick_params(labelright=True)
            elif name in _SCALES:
                beside = place(lefts[name] + _PANEL + 0.08, bottom, 0.12)
                figure.colorbar(image, beside, label=_SCALES[name], format="%g")
                beside.tick_params(labelsize=8)
    return figure


def show_map(
    axes: Axes, result: ResultLike, values: Float[np.ndarray, "x y ..."], colours: str
) -> AxesImage:
    """Draws a map on the result's grid, as seen from the wall."""
    x, y = np.asarray(result.x), np.asarray(result.y)
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = (x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y)
    limits = (0, 1) if colours == "gray" else None
    image = axes.imshow(
        np.swapaxes(values, 0, 1),
        colours,
        interpolation="nearest",
        origin="lower",
        extent=extent,
        clim=limits,
    )
    axes.xaxis.set_inverted(x_runs_left(result))
    return image


def _names(result: ResultLike) -> list[str]:
    lacks = {"depth_sd": result.depth_sd is None, "histograms": not result.histograms}
    lacks["delays"] = point_delays(result) is None
    return [name for name in _TITLES if not lacks.get(name)]


def _draw_panel(axes: Axes, result: ResultLike, name: str, depths: tuple[float, float]) -> Any:
    """Returns the image, if the panel is one."""
    if name == "histograms":
        return _draw_histograms(axes, result.histograms)
    if name == "delays":
        squares = _draw_delays(axes, point_delays(result))
        axes.xaxis.set_inverted(x_runs_left(result))
        return squares
    normal, there = np.asarray(result.normal), np.isfinite(result.depth)
    if name == "above":
        return _draw_above(axes, result, depths[1])
    if name == "albedo":
        return show_map(axes, result, np.asarray(result.albedo) / white_level(result), "gray")
    if name == "shaded":
        shade = 0.12 + 0.88 * np.maximum(
            normal @ (_LIGHT * [-1 if x_runs_left(result) else 1, 1, 1]), 0
        )
        return show_map(axes, result, np.where(there, shade, 0.0), "gray")
    if name == "normal":
        colour = np.clip((normal * [1, 1, -1] + 1) / 2, 0, 1)
        return show_map(axes, result, np.where(there[..., None], colour, 1.0), "viridis")
    if name == "depth_sd":
        whole = float(result.settings.get("rig_depth_sd", 0))
        own = np.sqrt(np.maximum(np.asarray(result.depth_sd) ** 2 - whole**2, 1e-12))
        image = show_map(axes, result, 1e3 * own, "magma")
        text = f"and ± {1e3 * whole:.1f} mm as a whole" * (whole > 0)
        axes.text(0.5, 0.02, text, fontsize=8, ha="center", transform=axes.transAxes)
        least, most = sd_limits(result)
        image.set_norm(LogNorm(1e3 * least, 1e3 * most))
        return image
    image = show_map(axes, result, np.asarray(result.depth), "viridis")
    image.set_clim(*depths)
    if not there.any():
        axes.text(0.5, 0.5, "no surface found", ha="center", transform=axes.transAxes)
    return image


def _draw_above(axes: Axes, result: ResultLike, far: float) -> AxesImage:
    """The brightest surface along y at each x and z, to scale with the wall and any room."""
    x, depth, there = np.asarray(result.x), np.asarray(result.depth), np.isfinite(result.depth)
    far, top = 1.15 * depth[there].max(initial=far), np.zeros((_ABOVE_CELLS, len(x)))
    cells = (depth[there] / far * _ABOVE_CELLS).astype(int) + np.arange(-1, 2)[:, None]
    shade = 0.2 + 0.8 * np.asarray(result.albedo)[there] / white_level(result)
    np.maximum.at(top, (np.maximum(cells, 0), np.nonzero(there)[0]), shade)
    half = (x[1] - x[0]) / 2
    extent = (x[0] - half, x[-1] + half, 0, far)
    shown = np.ma.masked_equal(top, 0)
    image = axes.imshow(shown, "gray", origin="lower", extent=extent, clim=(0, 1), zorder=1)
    wall = wall_extent(result)[:2]
    axes.plot(wall, (0, 0), color="tab:orange", linewidth=3, solid_capstyle="butt")
    axes.text(sum(wall) / 2, far / 25, "wall", color="tab:orange", fontsize=8, ha="center")
    for face in room_faces(result):  # A wall is seen edge on, and the floor as a faint area.
        axes.fill(face[:, 0], face[:, 2], facecolor=(_ROOM, 0.12), edgecolor=_ROOM, zorder=0.5)
    axes.set(facecolor="black", adjustable="datalim")
    axes.use_sticky_edges = False
    axes.autoscale()
    axes.xaxis.set_inverted(x_runs_left(result))
    return image


def _draw_histograms(axes: Axes, histograms: Mapping[str, Any]) -> None:
    """A few wall points' echoes, each raised above the next."""
    measured, predicted = np.asarray(histograms["measured"]), np.asarray(histograms["predicted"])
    times, floor = 1e9 * np.asarray(histograms["seconds"]), 0.0
    for counts, mean in zip(measured[::-1], predicted[::-1], strict=True):
        [line] = axes.plot(times, floor + mean, linewidth=1)
        axes.plot(times, floor + counts, ".", color=line.get_color(), markersize=2, alpha=0.5)
        floor += 0.8 * np.nan_to_num(counts).max()


def _draw_delays(axes: Axes, delays: Any) -> Any:
    """A square for each wall point, red where it is later than the mean."""
    x, y, late = np.transpose(delays) * [[1], [1], [1e12]]
    reach = max(np.quantile(np.abs(late - late.mean()), 0.99), _LEAST_DELAY)
    side = 72 * axes.bbox.width / axes.figure.dpi / (np.sqrt(len(late)) + 1)  # In points of type.
    limits: dict[str, Any] = {"vmin": late.mean() - reach, "vmax": late.mean() + reach}
    return axes.scatter(x, y, side**2, c=late, marker="s", cmap="coolwarm", linewidths=0, **limits)
