"""Saves Matplotlib figures, whole or not at all."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from slct_jax._errors import check_choice
from slct_jax._files import PathLike, replacing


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
