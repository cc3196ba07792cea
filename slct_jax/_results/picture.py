"""Pictures of results. They use Matplotlib's object interface, so no window or global state."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from slct_jax._files import PathLike
from slct_jax._plotting import save_figure
from slct_jax._results.maps import check_single, white_level

if TYPE_CHECKING:
    from slct_jax._results.result import Result

_PANEL, _GAP, _LEFT, _BOTTOM, _TOP, _BAR = 2.3, 0.38, 0.7, 0.5, 0.35, 0.65  # inches
_LINE = 0.2  # inches
_LIGHT = np.array([-0.45, 0.5, -0.74])  # From the upper left, on the wall's side.
_SCALES = {"depth": "z (m)", "depth sd": "mm"}


def save_picture(results: Result | Mapping[str, Result], path: PathLike) -> None:
    """Draws albedo, depth, normals and a shaded view, seen from the wall, with axes in metres.

    A refined result also gets its error bars, and a doubtful one its warning.
    Several labelled results get a row each and one depth scale. The suffix of `path` chooses the
    format: .png, .pdf, .svg and the others that Matplotlib writes.
    """
    save_figure(result_figure(results if isinstance(results, Mapping) else {"": results}), path)


def result_figure(rows: Mapping[str, Result]) -> Figure:
    """The figure of `save_picture`."""
    for result in rows.values():
        check_single(result)
    depths = np.concatenate([np.ravel(result.depth) for result in rows.values()])
    first = next(iter(rows.values()))
    found = depths[np.isfinite(depths)]
    near, far = np.quantile(found if len(found) else np.asarray(first.z), [0.005, 0.995])
    margin = max(0.01 - (far - near) / 2, 0)  # So that a flat target does not look rough.
    tall = _PANEL * np.clip(np.ptp(np.asarray(first.y)) / np.ptp(np.asarray(first.x)), 0.4, 1.6)
    has_errors = any(result.depth_sd is not None for result in rows.values())
    width = _LEFT + 4 * _PANEL + 3 * _GAP + _BAR + 0.25 + has_errors * (_GAP + _PANEL + _BAR)
    doubts = dict.fromkeys(str(result.settings.get("doubt", "")) for result in rows.values())
    lines = [line for doubt in doubts if doubt for line in textwrap.wrap(f"Doubtful: {doubt}", 140)]
    height = len(rows) * (tall + _TOP) + _BOTTOM + _LINE * len(lines)
    # Placed by hand: an automatic layout would take longer than the reconstruction.
    figure = Figure(figsize=(width, height))
    if lines:
        corner = _LEFT / width, 1 - _LINE / 4 / height
        figure.text(*corner, "\n".join(lines), color="firebrick", va="top", parse_math=False)

    def place(left: float, bottom: float, across: float) -> Axes:
        return figure.add_axes((left / width, bottom / height, across / width, tall / height))

    for row, (label, result) in enumerate(rows.items()):
        bottom = _BOTTOM + (len(rows) - 1 - row) * (tall + _TOP)
        for column, (title, (values, colours)) in enumerate(_panels(result).items()):
            left = _LEFT + column * (_PANEL + _GAP) + _BAR * (column > 1)
            axes = place(left, bottom, _PANEL)
            image = show_map(axes, result, values, colours)
            axes.set_title(
                f"{label}: {title}" if label else title, fontsize=10, parse_math=False, y=1.0
            )
            axes.tick_params(labelsize=8, labelleft=column == 0, labelbottom=row == len(rows) - 1)
            axes.locator_params(nbins=4)
            axes.set(xlabel="x (m)" * (row == len(rows) - 1), ylabel="y (m)" * (column == 0))
            if title == "depth":
                image.set_clim(near - margin, far + margin)
                if not np.isfinite(values).any():
                    axes.text(0.5, 0.5, "no surface found", ha="center", transform=axes.transAxes)
            elif title == "depth sd":  # From a hundredth of a pixel to a few pixels.
                pitch = 1e3 * float(result.x[1] - result.x[0])
                image.set_norm(LogNorm(pitch / 100, 3 * pitch))
            if title in _SCALES:
                beside = place(left + _PANEL + 0.08, bottom, 0.12)
                figure.colorbar(image, beside, label=_SCALES[title], format="%g")
                beside.tick_params(labelsize=8)
    return figure


def show_map(
    axes: Axes, result: Result, values: Float[np.ndarray, "x y ..."], colours: str
) -> AxesImage:
    """Draws a map on the result's grid, x to the right and y up."""
    x, y = np.asarray(result.x), np.asarray(result.y)
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = (x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y)
    limits = (0, 1) if colours == "gray" else None
    return axes.imshow(
        np.swapaxes(values, 0, 1),
        colours,
        interpolation="nearest",
        origin="lower",
        extent=extent,
        clim=limits,
    )


def _panels(result: Result) -> dict[str, tuple[np.ndarray, str]]:
    albedo, depth, normal = map(np.asarray, (result.albedo, result.depth, result.normal))
    there = np.isfinite(depth)
    colour = np.clip((normal * [1, 1, -1] + 1) / 2, 0, 1)
    shade = 0.12 + 0.88 * np.maximum(normal @ _LIGHT, 0)
    panels = {
        "albedo": (albedo / white_level(result), "gray"),
        "depth": (depth, "viridis"),
        "normals (x, y, -z as RGB)": (np.where(there[..., None], colour, 1.0), "viridis"),
        "shaded": (np.where(there, shade, 0.0), "gray"),
    }
    if result.depth_sd is not None:
        panels["depth sd"] = 1e3 * np.asarray(result.depth_sd), "magma"
    return panels
