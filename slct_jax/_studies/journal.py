"""A sweep's CSV, which is both its output and the place it resumes from."""

import csv
import hashlib
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from slct_jax._errors import InputError
from slct_jax._files import PathLike, check_output
from slct_jax._studies.table import write_csv

Columns: TypeAlias = dict[str, np.ndarray]


def fingerprint(*inputs: Any) -> str:
    """Identifies a study, so that rows from another one are never taken for its own."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(inputs):
        digest.update(np.asarray(leaf).tobytes())
    return "s" + digest.hexdigest()[:12]  # The letter keeps a spreadsheet from reading a number.


def read_journal(path: PathLike, study: str, names: list[str], table: np.ndarray) -> np.ndarray:
    """Fills `table` (member, name) with the finished rows, and returns which those are."""
    done = np.zeros(len(table), dtype=bool)
    if not check_output(path).exists():
        return done
    try:
        with Path(path).open(newline="", encoding="utf-8-sig") as stream:
            for row in csv.DictReader(stream):
                member = int(row["member"])
                if row["study"] != study or member < 0 or None in row:
                    raise ValueError(row)
                table[member], done[member] = [float(row[name]) for name in names], True
        if not done.any():
            raise ValueError(path)
    except (ValueError, KeyError, IndexError, TypeError, csv.Error, OSError):
        raise InputError(
            f"{path} holds something other than this sweep, or was edited; give another name, "
            "or delete it to start afresh."
        ) from None
    return done


def write_journal(path: PathLike, study: str, columns: Columns, done: np.ndarray) -> None:
    """Writes the finished rows, whole or not at all."""
    rows = [
        {
            "member": int(k),
            **{name: float(values[k]) for name, values in columns.items()},
            "study": study,
        }
        for k in np.flatnonzero(done)
    ]
    write_csv(rows, path)
