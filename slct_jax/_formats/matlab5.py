"""MATLAB's version 5 files, as nested arrays, dicts and cells.

SciPy's reader trusts the lengths in a file, so one damaged byte can crash the process, and it fails
on MATLAB's strings, dates and tables. Here every length is checked, and those objects are skipped.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _SPARSE, _NUMERIC, _COMPLEX = 1, 2, 5, range(6, 16), 0x800
_MOST_BYTES, _DEEPEST = 2**32, 16  # The format's own limit for a variable; cells within cells.
MAX_WHOLE = 2**30  # The most values of an array that can only be read in one piece.

_Element = tuple[int, memoryview]


def read_matlab5(content: bytes) -> dict[str, Any]:
    """Each variable: an array, a dict for a struct, an object array for a cell, or else None."""
    order, variables = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">", {}
    for kind, body in _elements(memoryview(content)[_HEADER:], order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            plain = inflater.decompress(body, _MOST_BYTES)
            if not inflater.eof:
                raise ValueError("a compressed variable has no end")
            kind, body = next(_elements(memoryview(plain), order))
        name, value = _matrix((kind, body), order, 0)
        if name:  # The one without a name holds the insides of MATLAB's objects.
            variables[name] = value
    return variables


def dense(
    shape: tuple[int, ...], rows: np.ndarray, starts: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """A sparse matrix from the rows of its values, and the place where each column starts."""
    if math.prod(shape) > MAX_WHOLE:
        raise InputError(f"A sparse matrix of {shape} is too large to fill; crop it.")
    count, matrix = int(starts[-1]), np.zeros(shape, values.dtype)
    lengths = starts[1:].astype(np.int64) - starts[:-1].astype(np.int64)
    if count > len(values) or (lengths < 0).any():
        raise ValueError("a sparse matrix's columns are out of order")
    columns = np.repeat(np.arange(shape[1]), lengths)
    matrix[rows[:count].astype(np.uint32), columns] = values[:count]
    return matrix


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    at = 0
    while at < len(data):
        kind, length = struct.unpack_from(f"{order}2I", data, at)
        start, following = at + 8, at + 8 + length + (-length % 8 if kind != _COMPRESSED else 0)
        if kind >> 16:  # Up to four bytes share their tag's eight.
            kind, length, start, following = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        if start + length > min(len(data), following):
            raise ValueError("an element runs past its end")
        yield kind, data[start : start + length]
        at = following


def _matrix(element: _Element, order: str, depth: int) -> tuple[str, Any]:
    if element[0] != _MATRIX or depth > _DEEPEST:
        raise ValueError("an element is no matrix")
    if not element[1]:
        return "", None
    parts = _elements(element[1], order)

    def numbers() -> np.ndarray:
        kind, body = next(parts)
        return np.frombuffer(body, order + _TYPES[kind])

    flags = int(numbers()[0])
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT, _SPARSE, *_NUMERIC):
        return "", None
    shape = tuple(numbers().astype(np.uint32).tolist())
    name = bytes(next(parts)[1]).decode("latin-1")
    if kind in (_CELL, _STRUCT):
        fields = [""]
        if kind == _STRUCT:
            width, names = int(numbers()[0]), bytes(next(parts)[1]).decode("latin-1")
            fields = [names[k : k + width].split("\0")[0] for k in range(0, len(names), width)]
        members = [_matrix(part, order, depth + 1)[1] for part in parts]
        cells = np.fromiter(members, object, len(members)).reshape((len(fields), *shape), order="F")
        return name, cells[0] if kind == _CELL else dict(zip(fields, cells, strict=True))
    indices = (numbers(), numbers()) if kind == _SPARSE else None
    values = numbers() + 1j * numbers() if flags & _COMPLEX else numbers()
    return name, dense(shape, *indices, values) if indices else values.reshape(shape, order="F")
