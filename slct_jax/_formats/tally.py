"""Sorts time tags into each point's histogram."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt32

from slct_jax._formats.time_tags import Tags
from slct_jax._formats.timetable import Timetable


class Cells(NamedTuple):
    """The histograms to fill.

    Attributes:
        of_point: each point's, in the order of the scan; -1 for none.
        shape: their rows and columns.
        bins: how many of the tags' bins to keep.
        pooling: how many of those are summed.
    """

    of_point: Int[np.ndarray, " point"]
    shape: tuple[int, int]
    bins: int
    pooling: int = 1


def blocks_of(
    shape: tuple[int, int], block: tuple[int, ...], bins: int, serpentine: bool = False
) -> Cells:
    """A histogram for each block of points. Those beyond the last whole block are dropped."""
    row, column = np.indices(shape)
    if serpentine:
        column[1::2] = column[1::2, ::-1]
    rows, columns = shape[0] // block[0], shape[1] // block[1]
    row, column = row // block[0], column // block[1]
    cell = np.where((row < rows) & (column < columns), row * columns + column, -1)
    return Cells(cell.ravel(), (rows, columns), bins)


def tallies(
    tags: Tags, table: Timetable, cells: Cells
) -> Iterator[tuple[UInt32[np.ndarray, "row column bin"], int]]:
    """After each frame, the counts so far and the photons that came between its points.

    The counts are one array throughout. To part the frames, copy it and fill it with 0.
    """
    width, size = -(-cells.bins // cells.pooling) + 1, cells.shape[0] * cells.shape[1]
    # Two spare rows take what comes between the points and beyond the blocks.
    total = np.zeros((size + 2, width), np.uint32)
    own = np.where(cells.of_point < 0, size + 1, cells.of_point)
    labels = np.stack([own, np.full_like(own, size)], axis=1).ravel()[:-1] * width
    pieces = tags.pieces()
    piece = next(pieces, None)
    for visits in table.visits():
        edges = np.maximum.accumulate(np.ceil(visits.ravel() - 1e-3).astype(np.int64))
        while piece is not None:
            first, last = edges.searchsorted(piece.time[[0, -1]] + piece.offset, "right")
            first = max(first - 1, 0)
            cuts = piece.time.searchsorted(edges[first : last + 1] - piece.offset)
            column = piece.column[cuts[0] : cuts[-1]]
            if cells.bins < tags.bins or cells.pooling > 1:
                column = -(-column // cells.pooling) * (column <= cells.bins)
            index = np.repeat(labels[first : first + len(cuts) - 1], np.diff(cuts))
            np.add.at(total.reshape(-1), index + column, np.uint32(1))
            if last == len(edges):
                break
            piece = next(pieces, None)
        yield total[:size].reshape(*cells.shape, width)[..., 1:], int(total[size, 1:].sum())
