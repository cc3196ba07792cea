"""Rows of results as CSV."""

import csv
from collections.abc import Mapping, Sequence
from typing import Any

from slct_jax._base.files import PathLike, replacing


def write_csv(rows: Sequence[Mapping[str, Any]], path: PathLike) -> None:
    """Writes the rows whole or not at all. Text that a spreadsheet would run gets a quote."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with (
        replacing(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="replace") as stream,
    ):
        writer = csv.DictWriter(stream, columns)
        writer.writeheader()
        writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return f"{value:.9g}" if isinstance(value, float) else value
