"""`slct export`."""

from pathlib import Path
from typing import Any

import slct_jax
from slct_jax._base.errors import InputError, check_choice
from slct_jax._base.files import check_output
from slct_jax._cli.flags import Command, Flag
from slct_jax._cli.inputs import one_file
from slct_jax._cli.terminal import printable, say

_KINDS = (
    f".html (3-D page); .ply .obj .stl .glb (mesh); .mat .npz;\n{'':21}.png .pdf .svg; "
    ".gif .csv (video)"
)
_PICTURES = (".png", ".pdf", ".svg")


def _export(files: list[str], values: dict[str, Any]) -> int:
    if values["out"] is None:
        raise InputError(f"Give --out, ending in {' '.join(_KINDS.split())}.")
    out = check_output(values["out"], files)
    from slct_jax._results.export import SUFFIXES
    from slct_jax._results.film import write_film
    from slct_jax._results.video import is_video

    suffix = check_choice(
        "The output's suffix", out.suffix.lower(), (*SUFFIXES, *_PICTURES, ".gif")
    )
    if suffix == ".html":
        names = files or [one_file(files)]
        shown = [slct_jax.load_video(n) if is_video(n) else slct_jax.load_result(n) for n in names]
        slct_jax.export(dict(zip(_labels(names), shown, strict=True)), out)
    elif suffix == ".gif":
        write_film(lambda: slct_jax.load_video(one_file(files)), out)
    elif suffix == ".csv":
        slct_jax.export(slct_jax.load_video(one_file(files)), out)
    else:
        write = slct_jax.save_picture if suffix in _PICTURES else slct_jax.export
        write(slct_jax.load_result(one_file(files)), out)
    say("wrote", out)
    return 0


def _labels(files: list[str]) -> list[str]:
    """The files' names. A page may be shared, so folders show only to tell them apart."""
    choices = (
        [Path(name).name for name in files],
        files,
        [f"{k}: {n}" for k, n in enumerate(files, 1)],
    )
    labels = ([printable(name) for name in names] for names in choices)
    return next(names for names in labels if len(set(names)) == len(files))


EXPORT = Command(
    _export,
    "RESULT... --out=FILE",
    "Write a result as a page to explore, a mesh in metres, arrays or a picture.",
    (Flag("out", str, _KINDS),),
)
