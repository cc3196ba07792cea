"""Pictures of comparisons and sweeps."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slct_jax import metrics
from slct_jax._base.files import PathLike
from slct_jax._base.plotting import save_figure
from slct_jax._results.picture import show_map
from slct_jax._results.result import Result
from slct_jax._studies.compare import Comparison, plain

_LABELS = {
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "iou": "IoU",
    "normal_deg": "normal error (°)",
    "residual": "relative residual",
}
_MOST_COLUMNS = 6


def draw_comparison(comparison: Comparison, title: str, path: PathLike) -> None:
    """The reference and each method's front view, starting a new row for each scan size."""
    reference = comparison.reference
    caption = "truth" if reference.method == "truth" else f"reference: {reference.method}"
    groups: dict[int, list[tuple[str, Result]]] = {}
    for row, result in zip(comparison.rows, comparison.results, strict=True):
        size = f"{row['scan']} x {row['scan']}" if row["scan"] else "all points"
        label = (
            f"{row['method']}, {size}\n{row['psnr']:.1f} dB, SSIM {row['ssim']:.2f}, "
            f"{row['seconds']:.2g} s"
        )
        if "left_out" in row:
            label += f"\npredicts {row['left_out']:.1%}"
        groups.setdefault(row["scan"], [(caption, reference)]).append((label, result))
    lines = [
        group[k : k + _MOST_COLUMNS]
        for group in groups.values()
        for k in range(0, len(group), _MOST_COLUMNS)
    ]
    columns = max(map(len, lines))
    figure = Figure(figsize=(2.1 * columns, 2.45 * len(lines) + 0.4), layout="constrained")
    figure.suptitle(title, parse_math=False)
    for line, row_of_axes in zip(
        lines, figure.subplots(len(lines), columns, squeeze=False), strict=True
    ):
        for axes in row_of_axes[len(line) :]:
            axes.set_visible(False)
        for (label, result), axes in zip(line, row_of_axes, strict=False):
            show_map(axes, result, np.asarray(metrics.front_view(plain(result).volume)), "gray")
            axes.set(
                xticks=[],
                yticks=[],
                facecolor="black",
                xlim=reference.x[:: len(reference.x) - 1],
                ylim=reference.y[:: len(reference.y) - 1],
            )
            axes.set_title(label, fontsize=8.5, parse_math=False)
    save_figure(figure, path, dpi=110)


def draw_sweep(
    table: Mapping[str, np.ndarray],
    swept: Sequence[str],
    title: str,
    path: PathLike,
    scores: Sequence[str] = ("psnr", "ssim"),
) -> None:
    """Curves for one parameter, heat maps for two; any further ones are set to their best."""
    shown = [name for name in (*scores, "residual") if name in table]
    figure = Figure(figsize=(4.2 * len(shown), 3.6), layout="constrained")
    figure.suptitle(
        title + (f" (best over {', '.join(swept[2:])})" if swept[2:] else ""), parse_math=False
    )
    ticks = [
        np.moveaxis(table[name], axis, 0).reshape(table[name].shape[axis], -1)[:, 0]
        for axis, name in enumerate(swept)
    ]
    for name, axes in zip(shown, figure.subplots(1, len(shown), squeeze=False)[0], strict=True):
        best = np.fmin if name in ("residual", "normal_deg") else np.fmax
        values = best.reduce(table[name], axis=tuple(range(2, len(swept))))
        axes.set_xlabel(swept[0])
        if len(swept) == 1:
            _curve(axes, ticks[0], values, table["diverged"])
            axes.set_ylabel(_LABELS[name])
            continue
        figure.colorbar(axes.imshow(values.T, origin="lower", aspect="auto"), label=_LABELS[name])
        axes.set_ylabel(swept[1])
        for axis, labels in zip((axes.xaxis, axes.yaxis), ticks, strict=False):
            at = np.arange(0, len(labels), -(-len(labels) // 5))
            axis.set_ticks(at, [f"{value:.2g}" for value in labels[at]])
    save_figure(figure, path)


def _curve(axes: Axes, ticks: np.ndarray, values: np.ndarray, diverged: np.ndarray) -> None:
    order = np.argsort(ticks)
    axes.plot(ticks[order], values[order], marker="o", markersize=3)
    if diverged.any():
        axes.plot(
            ticks[diverged],
            np.full(diverged.sum(), 0.03),
            "rx",
            transform=axes.get_xaxis_transform(),
            label="diverged",
        )
        axes.legend()
    if ticks.min() > 0 and np.median(ticks) < 0.25 * ticks.max():
        axes.set_xscale("log")
