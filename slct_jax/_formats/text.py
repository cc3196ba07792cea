"""Tables of numbers in text files, in any usual encoding, separator and decimal mark."""

import codecs
import collections
import csv
import re
from pathlib import Path
from typing import NamedTuple, TypeAlias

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
_TAG = re.compile(
    r"#?([a-z_][a-z_ ]*?)[ _]?(\d*)", re.IGNORECASE
)  # As RAW012: a kind, and a number.
_FEW_COLUMNS = 7  # So few numbers in a row are no histogram, and text may stand between them.
_SOME_ROWS = 16  # So many rows show which columns hold numbers.
_MOST_BYTES = 2**29  # Text takes many times its size to parse.
_LEAST_RULER = 8  # Fewer counts than this may rise evenly by chance.


class Tables(NamedTuple):
    """The numbers by name; the last line of words above them, cell by cell; and what was done."""

    values: dict[str, Float[np.ndarray, "row column"]]
    titles: list[str]
    notes: tuple[str, ...] = ()


_Rows: TypeAlias = list[tuple[int, list[str]]]  # Each line's number, and its cells.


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


def split_cells(text: str) -> _Rows:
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


def read_tables(path: Path) -> Tables:
    """Skips titles above the numbers and columns of text. Anything else odd is refused.

    A sensor's log has several kinds of row, each of which starts with its tag. Each kind becomes a
    table of that name.
    """
    if path.stat().st_size > _MOST_BYTES:
        raise InputError("This text is too large to read; save it as .npy or HDF5.")
    text = decoded(path.read_bytes())
    rows = _trimmed(split_cells(text))
    # Some makers start every tag with the mark of a comment.
    marked = not any(_NUMBER.fullmatch(cell) for _, cells in rows for cell in cells)
    kinds = _by_tag(_trimmed(split_cells(re.sub(r"(?m)^#", "", text))) if marked else rows)
    if kinds and (marked or len({len(own[0][1]) for own in kinds.values()}) > 1):
        return _tagged_tables(kinds)
    values, titles = _table(rows)
    return Tables({"table": values}, titles)


def _trimmed(rows: _Rows) -> _Rows:
    for _, cells in rows:
        while not cells[-1]:
            cells.pop()
    return rows


def _by_tag(rows: _Rows) -> dict[str, _Rows]:
    """The rows of numbers by their kind, if nearly every row has a tag."""
    kinds, tagged = collections.defaultdict(list), 0
    for line, cells in rows:
        if (tag := _TAG.fullmatch(cells[0])) and not _NUMBER.fullmatch(cells[0]):
            tagged += 1
            if len(cells) > 1 and all(map(_NUMBER.fullmatch, cells[1:3])):
                kinds[tag[1]].append((line, cells))
    several = {kind: own for kind, own in kinds.items() if len(own) > 1}
    return several if 2 * tagged > len(rows) else {}


def _tagged_tables(kinds: dict[str, _Rows]) -> Tables:
    """Where the tags repeat in order, the log holds several frames, and those are summed."""
    tables, notes = {}, []
    largest = max(kinds, key=lambda kind: sum(len(cells) for _, cells in kinds[kind]))
    for kind, rows in kinds.items():
        try:
            values = _table(rows)[0]
        except InputError:
            if kind == largest:
                raise
            continue  # Rows of settings need not be alike.
        # Without a number of their own, the tags are followed by the zone's.
        names = [cells[0] if cells[0][-1].isdigit() else cells[1] for _, cells in rows]
        size = len(set(names))
        frames = len(names) // size
        if frames > 1 and size > 1 and names == (names[:size] * (frames + 1))[: len(names)]:
            values = values[: frames * size].reshape(frames, size, -1).sum(axis=0)
            notes += [f"Summed {frames} frames of the rows tagged {kind}."] * (kind == largest)
        tables[kind] = values
    return Tables(tables, [], tuple(notes))


def _table(rows: _Rows) -> tuple[Float[np.ndarray, "row column"], list[str]]:
    """The numbers and their titles."""
    rows = _without_text(rows)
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
    return values, titles[labels:]


def _without_text(rows: _Rows) -> _Rows:
    """Less the columns of names and remarks, but for a first one. No bin is ever left out."""
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    some = later[:: max(len(later) // _SOME_ROWS, 1)]
    width = max((len(cells) for _, cells in rows), default=0)
    numeric = [
        k
        for k in range(width)
        if 2 * sum(bool(_NUMBER.fullmatch(cells[k])) for cells in some if k < len(cells))
        > len(some)
    ]
    if not numeric:
        return rows
    inner = numeric if len(numeric) <= _FEW_COLUMNS else range(numeric[0], numeric[-1] + 1)
    kept, end = sorted({0, *inner}), numeric[-1] + 1
    # Numbers beyond the usual end make a row too long, which is refused.
    surplus = all(_NUMBER.fullmatch(cell) for _, cells in rows for cell in cells[end:])
    return [
        (line, [cells[k] for k in kept if k < len(cells)] + cells[end:] * surplus)
        for line, cells in rows
    ]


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
