"""A sweep's CSV, which is both its output and the place it resumes from."""

import csv
import hashlib
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, check_output
from slct_jax._base.version import __version__
from slct_jax._formats.text import decoded, split_cells
from slct_jax._studies.table import write_csv

Columns: TypeAlias = dict[str, np.ndarray]
# Text, so that a spreadsheet does not read a number. Each release has its own.
_PREFIX = f"v{__version__}-"
_ROUNDED = 0.005  # A spreadsheet keeps three digits of a small number.


def fingerprint(*inputs: Any) -> str:
    """Identifies a study, so that rows from another one are never taken for its own."""
    digest = hashlib.sha256(__version__.encode())
    for leaf in jax.tree.leaves(inputs):
        digest.update(np.asarray(leaf).tobytes())
    return _PREFIX + digest.hexdigest()[:12]


def read_journal(
    path: PathLike, study: str, grid: Columns, names: list[str], table: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Fills `table` (member, name) with the finished rows, and returns which those are.

    It also returns whether they are known to be this study's. Another release's fingerprint cannot
    tell, so the caller must solve some of them again.
    """
    done, studies = np.zeros(len(table), dtype=bool), set[Any]()
    if not check_output(path).exists():
        return done, True
    try:
        (_, titles), *rows = split_cells(decoded(Path(path).read_bytes()))
        for _, cells in rows:  # A spreadsheet may have changed the marks, and rounded.
            row = dict(zip(titles, (cell.replace(",", ".") for cell in cells), strict=True))
            member = range(len(table)).index(int(row["member"]))
            table[member], done[member] = [float(row[name] or "nan") for name in names], True
            same = all(np.isclose(float(row[k]), v[member], _ROUNDED, 0) for k, v in grid.items())
            studies.add(row["study"] if same else None)
        (found,) = studies
        if found == study or not found.startswith(_PREFIX):
            return done, found == study
    except (ValueError, KeyError, TypeError, AttributeError, csv.Error, OSError):
        pass
    raise other_study(path)


def other_study(path: PathLike | None) -> InputError:
    """The refusal to go on with a table."""
    return InputError(
        f"{path} holds something other than this sweep, or was edited; give another name, "
        "or delete it to start afresh."
    )


def write_journal(path: PathLike, study: str, columns: Columns, done: np.ndarray) -> None:
    """Writes the finished rows, whole or not at all."""
    named = {"member": np.arange(len(done)), **columns}
    rows = [{name: v[k].item() for name, v in named.items()} for k in np.flatnonzero(done)]
    write_csv([row | {"study": study} for row in rows], path)
