"""An experiment's CSV and figure."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure

from slct_jax import Result, metrics

Row: TypeAlias = dict[str, Any]


class Panel(NamedTuple):
    """A captioned image on a scale of 0 to 1, and the result whose grid it lies on."""

    caption: str
    image: Float[Array, "x y"]
    grid: Result

    @classmethod
    def of(cls, caption: str, result: Result, scores: Row | None = None) -> "Panel":
        """A result's front view, post-processed as it is for the scores."""
        scored = f"\n{scores['psnr']:.1f} dB, SSIM {scores['ssim']:.2f}" if scores else ""
        return cls(caption + scored, metrics.front_view(result.volume), result)


def scores(result: Result, reference: Result) -> Row:
    """`metrics.score` as plain numbers."""
    return {name: float(value) for name, value in metrics.score(result, reference).items()}


def gallery(lines: Sequence[Sequence[Panel]]) -> Figure:
    """Rows of front views. The first panel sets the field of view of all."""
    columns, frame = max(map(len, lines)), lines[0][0].grid
    figure = Figure(figsize=(1.7 * columns, 2.05 * len(lines)), layout="constrained")
    for line, row in zip(lines, figure.subplots(len(lines), columns, squeeze=False), strict=True):
        for axes in row[len(line) :]:
            axes.set_visible(False)
        for (caption, image, grid), axes in zip(line, row, strict=False):
            axes.pcolormesh(grid.x, grid.y, image.T, cmap="gray", vmin=0, vmax=1)
            axes.set(xticks=[], yticks=[], facecolor="black", aspect="equal")
            axes.set(xlim=(frame.x[0], frame.x[-1]), ylim=(frame.y[0], frame.y[-1]))
            axes.set_title(caption, fontsize=9)
    return figure


def comparison_gallery(reference: Result, results: Sequence[Result], rows: Sequence[Row]) -> Figure:
    """What `slct_jax.compare` returns: the reference and each method, a line for each scan size."""
    lines: dict[int, list[Panel]] = {}
    for row, result in zip(rows, results, strict=True):
        caption = f"{row['method']}, {row['scan']} x {row['scan']}"
        line = lines.setdefault(row["scan"], [Panel.of("reference", reference)])
        line.append(Panel.of(caption, result, row))
    return gallery(list(lines.values()))


def column(rows: Sequence[Row], name: str, **where: Any) -> Float[np.ndarray, " row"]:
    """One column of the rows that match."""
    return np.array([row[name] for row in rows if where.items() <= row.items()])


def save(stem: Path, rows: Sequence[Mapping[str, Any]], figure: Figure) -> None:
    """Writes `stem`.csv and `stem`.png, each whole or not at all."""
    table, picture = io.StringIO(), io.BytesIO()
    writer = csv.DictWriter(table, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {k: f"{v:.5g}" if isinstance(v, float | np.floating) else v for k, v in row.items()}
        )
    figure.savefig(picture, format="png", dpi=100)
    for suffix, content in ((".csv", table.getvalue().encode()), (".png", picture.getvalue())):
        scratch = stem.with_suffix(".part")
        try:
            scratch.write_bytes(content)
            scratch.replace(stem.with_suffix(suffix))
        finally:
            scratch.unlink(missing_ok=True)
    print(f"wrote {stem}.csv and {stem}.png")
