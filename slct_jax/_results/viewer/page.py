"""Puts the data, the viewer and plotly.js into one HTML file."""

import json
import string
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import TypeAlias

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, replacing
from slct_jax._results.result import Result
from slct_jax._results.viewer.payload import pack

Shown: TypeAlias = Result | Iterable[Result]
_MOST_COLUMNS = 8  # Each takes a WebGL context, of which a browser has 8 to 16.


def write_page(results: Shown | Mapping[str, Shown], path: PathLike) -> None:
    """One column for each label. A column of several results is a video."""
    from plotly.offline import get_plotlyjs

    columns = results if isinstance(results, Mapping) else {"": results}
    if not 0 < len(columns) <= _MOST_COLUMNS:
        raise InputError(f"A page holds 1 to {_MOST_COLUMNS} results, not {len(columns)}.")
    with replacing(path) as scratch:
        data = [
            pack(str(label), [shown] if isinstance(shown, Result) else shown)
            for label, shown in columns.items()
        ]
        # With no "<", nothing in a user's text can end the element that holds it.
        text = json.dumps(data).replace("<", "\\u003c")
        parts = {"data": text, "plotly": get_plotlyjs(), "viewer": _asset("viewer.js")}
        scratch.write_text(string.Template(_asset("page.html")).substitute(parts), encoding="utf-8")


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
