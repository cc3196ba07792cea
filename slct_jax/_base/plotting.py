"""Where pictures go: into a file, whole or not at all, a notebook, or the user's own figure."""

import io
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeAlias

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure, SubFigure

from slct_jax._base.errors import InputError, check_choice
from slct_jax._base.files import PathLike, replacing

Canvas: TypeAlias = Figure | SubFigure
NewCanvas: TypeAlias = Callable[..., Canvas]  # Takes the keywords of `Figure`.


def check_picture_name(path: PathLike) -> str:
    """Returns the format that the suffix of `path` names."""
    formats = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"})
    return check_choice("The picture's suffix", Path(path).suffix.lower()[1:], formats)


def save_figure(figure: Figure, path: PathLike, dpi: int = 150) -> None:
    """Writes a figure in the format that the suffix of `path` names."""
    kind = check_picture_name(path)
    with replacing(path) as scratch:
        quick = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
        figure.savefig(scratch, format=kind, dpi=dpi, **quick)  # type: ignore[arg-type]


def png_bytes(figure: Canvas) -> bytes:
    """A figure as a notebook shows it."""
    with io.BytesIO() as stream:
        figure.figure.savefig(stream, format="png", dpi=90)
        return stream.getvalue()


def plot(
    target: Axes | Canvas | None,
    panel: str | None,
    panels: Collection[str],
    draw_one: Callable[[Axes, str], None],
    draw_all: Callable[[NewCanvas], Canvas],
) -> Axes | Canvas:
    """One panel, by default the first, into axes; or all of them into a figure."""
    if not isinstance(target, Axes | Figure | SubFigure | None):
        raise InputError(f"ax is {target!r}; give Matplotlib axes or a figure, or panel=NAME.")
    name = check_choice("panel", next(iter(panels)) if panel is None else panel, panels)

    def canvas(**keywords: object) -> Canvas:
        if isinstance(target, Figure | SubFigure):
            return target
        from matplotlib import pyplot  # So that `pyplot.show` finds the new figure.

        return pyplot.figure(**keywords)  # type: ignore[arg-type]

    if panel is None and not isinstance(target, Axes):
        return draw_all(canvas)
    axes = target if isinstance(target, Axes) else canvas(layout="constrained").add_subplot()
    draw_one(axes, name)
    return axes
