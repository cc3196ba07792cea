"""Tables of numbers in text files, in any usual encoding, separator and decimal mark."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"\s*(%|sep=|#(?!N/A|[A-Z/0]+[!?]))")  # But not a spreadsheet's #DIV/0!.
_MOST_BYTES = 2**29  # Text takes many times its size to parse.
_LEAST_RULER = 8  # Fewer counts than this may rise evenly by chance.


class Table(NamedTuple):
    """The numbers, and the last line of words above them, cell by cell."""

    values: Float[np.ndarray, "row column"]
    titles: list[str]


def decoded(raw: bytes) -> str:
    """The text, with Unix line ends. Digits are the same in every code page, so none is guessed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\u2212", "-").rstrip("\x1a\0")


def is_text(head: bytes) -> bool:
    """Whether a file that starts with these bytes holds no control characters."""
    return not re.search(r"[\x00-\x08\x0e-\x19]", decoded(head))


def split_cells(text: str) -> list[tuple[int, list[str]]]:
    """Each line that holds anything, with its number. Comments start with # or %."""
    lines = [(k + 1, line) for k, line in enumerate(text.split("\n")) if line.strip(' \t,;|"')]
    lines = [(k, line) for k, line in lines if not _COMMENT.match(line)]
    if not lines:
        return []
    sample = lines[len(lines) // 2][1].strip()
    separator = next((mark for mark in "\t;|" if mark in sample), ",")
    if separator == "," and ("," not in sample or re.search(r"\d +[-+\d]", sample)):
        return [(k, line.replace('"', "").split()) for k, line in lines]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for _, line in lines
    )
    return [(k, [cell.strip() for cell in row]) for (k, _), row in zip(lines, cells, strict=True)]


def read_table(path: Path) -> Table:
    """Skips titles above the numbers and a column of labels. Anything else odd is refused."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError("This text is too large to read; save it as .npy or HDF5.")
    rows = split_cells(decoded(path.read_bytes()))
    for _, cells in rows:
        while not cells[-1]:
            cells.pop()
    width = len(rows[len(rows) // 2][1]) if rows else 0
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells, width)), None)
    if first is None:
        raise InputError(
            "This is not an HDF5, MATLAB, NumPy or numeric text file; see docs/data.md."
        )
    titles, rows = rows[first - 1][1] if first else [], rows[first:]
    labels = int(not any(_NUMBER.fullmatch(cells[0]) for _, cells in rows))
    words = {cell for _, cells in rows for cell in cells[labels:]}
    odd = {word for word in words if not _NUMBER.fullmatch(word)}
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(f"Line {line} has {len(cells)} values, and others {width}; mend it.")
        for cell in odd.intersection(cells[labels:]):
            raise InputError(f"Line {line} holds {cell[:20]!r}, which is no plain number; mend it.")
    _check_marks(words)
    numbers = {word: float(word.replace(",", ".")) for word in words}
    values = np.array([[numbers[cell] for cell in cells[labels:]] for _, cells in rows])
    return Table(values, titles[labels:])


def is_ruler(values: Float[np.ndarray, " n"]) -> bool:
    """Whether these rise evenly, as times or row numbers do and counts do not."""
    steps = np.diff(values)
    return len(values) >= _LEAST_RULER and bool(np.ptp(steps) < 0.1 * steps.min())


def _is_data(cells: list[str], width: int) -> bool:
    """Whether a line is mostly numbers, and not the columns' own after an empty corner."""
    numbers = [float(cell.replace(",", ".")) for cell in cells if _NUMBER.fullmatch(cell)]
    if not cells[0] and is_ruler(np.array(numbers)):
        return False
    return 2 * len(numbers) > max(len(cells), width) - (len(cells) == width == 2)


def _check_marks(words: set[str]) -> None:
    """Refuses numbers whose mark may as well group thousands."""
    commas = [word for word in words if "," in word]
    if commas and (any("." in word for word in words) or all(map(_GROUPED.fullmatch, commas))):
        raise InputError(
            f"The comma in {min(commas)!r} may mark decimals or thousands; save the numbers with "
            "decimal points and no grouping."
        )
