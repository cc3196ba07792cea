"""Follows a scan through a timer's markers, and gives each photon its point."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import check_size
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.time_tags import Tags, Tally

_WHOLE_LINE = 0.5  # Of its last point's time. A recording that stops sooner has cut the line.
_ANY_MARKER = 0xF


class Raster(NamedTuple):
    """A scan of rows and columns. After each `start` marker, `length` points take `dwell` each.

    `start`, `stop` and `frame` are the markers' bits, and `dwell` is in the tags' unit of time.
    """

    rows: int
    columns: int
    length: int
    dwell: float
    start: int
    stop: int
    frame: int


def find_raster(tags: Tags, options: ReadOptions) -> Raster | None:
    """From the header of an image, or else from the options; None for a single point."""
    file, header = tags.file, tags.file.tags
    dwell = (options.dwell_us or 0) * 1e-6 / file.global_resolution
    if options.grid is not None:
        columns, rows = map(int, options.grid)
    elif "ImgHdr_PixX" in header and "ImgHdr_PixY" in header:
        columns, rows = int(header["ImgHdr_PixX"]), int(header["ImgHdr_PixY"])
    else:
        return None
    if min(rows, columns) < 1:
        raise InputError(f"A scan of {columns} x {rows} has no points; give --grid=columns,rows.")
    if header.get("ImgHdr_SinCorrection", 0):
        raise InputError("The mirror swung as a sine, which is not read; scan in even steps.")
    check_size(rows * columns, tags.bins)
    markers = (marker for piece in tags.pieces() for marker in piece.markers)
    first = list(itertools.islice(markers, 3))
    if not first:
        raise InputError("It holds no markers, so no point can be placed; record the scanner's.")
    start, stop, frame = (
        1 << int(header[name]) - 1 if 0 < header.get(name, 0) <= 4 else 0
        for name in ("ImgHdr_LineStart", "ImgHdr_LineStop", "ImgHdr_Frame")
    )
    raster = Raster(rows, columns, columns, dwell, start, stop * (stop != start), frame)
    if not any(bits & start for _, bits in first):  # A stream with only a frame marker.
        raster = Raster(rows, columns, rows * columns, dwell, _ANY_MARKER, 0, 0)
    dwell = dwell or header.get("ImgHdr_TimePerPixel", 0) * 1e-3 / file.global_resolution
    return raster._replace(dwell=dwell or _dwell(raster, itertools.chain(first, markers)))


def tally_frames(tags: Tags, raster: Raster, tally: Tally) -> Iterator[bool]:
    """Fills the tally, and says after each frame whether it was whole."""
    lines = raster.rows * raster.columns // raster.length
    row, begun, edges = -1, None, np.arange(raster.length + 1) * raster.dwell
    ended = 0.0  # When the frame's last line was as good as over.

    def hold(piece_start: int, until: int | None) -> int:
        """Holds the records of this piece from an index up to a time, and returns the next."""
        end = (
            len(piece.time) if until is None else int(piece.time.searchsorted(until - piece.offset))
        )
        if begun is not None and row < lines and end > piece_start:
            times = np.ceil(begun - piece.offset + edges - 1e-3).astype(np.int64)
            cuts = piece.time[piece_start:end].searchsorted(times)
            first = (row * raster.length + np.arange(raster.length)) * (tally.bins + 1)
            index = np.repeat(first, np.diff(cuts))
            index += piece.column[piece_start + cuts[0] : piece_start + cuts[-1]]
            tally.hold(index)
        return max(end, piece_start)

    def close(now: float) -> bool:
        whole = row >= lines - 1 and now >= ended
        tally.close_frame(whole)
        return whole

    now = 0
    for piece in tags.pieces():
        done, now = 0, int(piece.time[-1]) + piece.offset
        for time, bits in piece.markers:
            done = hold(done, time)
            begun = None if bits & (raster.stop | raster.frame) else begun
            full = bits & raster.start and row == lines - 1 and not raster.frame
            if (bits & raster.frame or full) and row >= 0:
                yield close(time)
                row = -1
            if bits & raster.start:
                row, begun = row + 1, time
                ended = time + edges[-1] - _WHOLE_LINE * raster.dwell if row < lines else ended
        hold(done, None)
    if row >= 0:
        yield close(now)


def _dwell(raster: Raster, markers: Iterator[tuple[int, int]]) -> float:
    """The first line's time, shared among its points."""
    begun = None
    for time, bits in markers:
        if begun is not None and time > begun and bits & (raster.stop or raster.start):
            return (time - begun) / raster.length
        begun = time if bits & raster.start else begun
    raise InputError("The recording is incomplete, or has one marker only; give --dwell_us.")
