"""The timers' own files: PicoQuant's .ptu and .phu, and Becker & Hickl's .sdt."""

import contextlib
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import check_size
from slct_jax._formats.blocks import side_for
from slct_jax._formats.channels import ChannelError, chosen_channel
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.raster import find_raster
from slct_jax._formats.tally import blocks_of, tallies
from slct_jax._formats.time_tags import Tags
from slct_jax._formats.timetable import Timetable

_PTU, _PHU, _SDT = b"PQTTTR\0\0", b"PQHISTO\0", b"*IDENTIFICATION"
_SAME_BINS = 1e-6
_WANDERING = 1e-3  # A share of the period.
_MOST_UNSUMMED = 2**28  # Values. A larger image of tags is summed down while it is read.
_FEW_PHOTONS = 0.001  # So small a share between the points is not worth a note.
# The other blocks of a .sdt hold traces over seconds, intensities or fitted lifetimes.
_DECAYS = ("DECAY_BLOCK", "PAGE_BLOCK", "IMG_BLOCK")
_TO_SDT = "Becker & Hickl's FIFO stream; turn it into .sdt with SPCM's Convert menu"
_TO_PTU = "an older format of PicoQuant's; save it as .ptu or .phu with their current software"
# The formats that are known but not read, by their suffix.
UNREAD = {".spc": _TO_SDT} | dict.fromkeys(
    (".pt2", ".pt3", ".ht2", ".ht3", ".phd", ".hhd"), _TO_PTU
)


class Recording(NamedTuple):
    """What a timer counted.

    Attributes:
        counts: an image as (row, column, bin) with rows that run downward, or (curve, bin).
        bin_seconds: the duration of a bin.
        source: the format's name.
        channel: the one that was read, unless none holds a photon.
        serpentine: whether every second row is still backwards.
        summed: the scan's rows and columns and those of a block, if blocks have been summed.
        window_ns: the part of a long period that was kept, counted from the sync.
        period: the time between two syncs in seconds, if there is such a window.
        notes: what was done.
        warnings: what is doubtful.
    """

    counts: np.ndarray
    bin_seconds: float
    source: str
    channel: int | None
    serpentine: bool = False
    summed: tuple[tuple[int, int], tuple[int, ...]] | None = None
    window_ns: tuple[float, float] | None = None
    period: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def is_timer_path(path: Path) -> bool:
    """Whether this is a timer's file."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return is_timer_file(stream.read(520))


def keeping_bins(options: ReadOptions, first: Recording | None) -> ReadOptions:
    """For the files that follow a first. In T2, each would else choose its own bins."""
    if first is None or "T2" not in first.source:
        return options
    bin_seconds = options.bin_seconds or first.bin_seconds
    return options._replace(bin_seconds=bin_seconds, window_ns=first.window_ns)


def same_period(bins: int, others: int) -> bool:
    """Whether two files' numbers of bins differ only as a laser's measured period wanders."""
    return abs(bins - others) <= 1 + _WANDERING * bins


def is_timer_file(head: bytes) -> bool:
    """Whether a file that starts with these bytes is one of them."""
    return head.startswith((_PTU, _PHU)) or (head[32:34] == b"UU" and _SDT in head)


def read_recordings(path: Path, options: ReadOptions, apart: bool) -> Iterator[Recording]:
    """Each frame of the file `apart`, or else their sum."""
    with path.open("rb") as stream:
        magic = stream.read(len(_PTU))
    if magic != _PTU and (options.grid or options.dwell_us or options.window_ns):
        raise InputError("--grid, --dwell_us and --window_ns are for time tags; leave them out.")
    with _quiet("ptufile"), _quiet("sdtfile"):
        if magic == _PTU:
            yield from _read_tags(path, options, apart)
        else:
            yield (_read_phu if magic == _PHU else _read_sdt)(path, options.channel)


def each_channel(path: Path, options: ReadOptions) -> list[Recording]:
    """The chosen channel, or else every one that is in use."""
    try:
        return list(read_recordings(path, options, apart=False))
    except ChannelError as error:
        return [each_channel(path, options._replace(channel=k))[0] for k in error.channels]


def _read_tags(path: Path, options: ReadOptions, apart: bool) -> Iterator[Recording]:
    import ptufile

    with ptufile.PtuFile(path) as file:
        tags, source = Tags(file, options), f"PicoQuant {file.record_type.name} tags"
        sorting = (
            f"Sorted the tags into bins of {tags.bin_seconds * 1e12:.4g} ps; --bin_ps chooses."
        )
        notes: tuple[str, ...] = (sorting,) * (not file.is_t3 and options.bin_seconds is None)
        kept: dict[str, Any] = {}
        if tags.window_ns is not None:
            kept = {"window_ns": tags.window_ns, "period": tags.period * file.global_resolution}
            part = "Kept the light from {:g} to {:g} ns after the sync; --window_ns chooses."
            notes += (part.format(*tags.window_ns),)
        raster = find_raster(tags, options) if tags.records else None
        if raster is None:
            if tags.is_cut:
                raise InputError("The file is cut short; copy or record it again.")
            check_size(1, tags.bins)
            counts = np.zeros((1, tags.bins + 1), np.int64)
            for piece in tags.pieces():
                counts += np.bincount(piece.column, minlength=tags.bins + 1)
            yield Recording(
                counts[:, 1:], tags.bin_seconds, source, tags.channel, **kept, notes=notes
            )
            return
        table, serpentine = raster.table, bool(file.is_bidirectional or options.serpentine)
        shape = table.rows, table.columns
        block, bins = _reduced(shape, tags.bins, options)
        summed = (shape, block) if max(block) > 1 else None
        cells = blocks_of(shape, block, bins, serpentine and bool(summed))
        notes += (f"Kept the first {bins} of {tags.bins} bins; max_bins chooses.",) * (
            bins < tags.bins
        )
        lost = f"Left out {table.wiring.broken} frame(s) in which a marker is missing or extra."
        warnings = (*raster.warnings, *[lost] * bool(table.wiring.broken))

        def recording(counts: np.ndarray, *more: str) -> Recording:
            known = tags.bin_seconds, source, tags.channel, serpentine and not summed, summed
            return Recording(counts, *known, **kept, notes=(*more, *notes), warnings=warnings)

        between = 0
        for counts, between in tallies(tags, table, cells):  # noqa: B007
            if apart:
                yield recording(counts.copy())
                counts.fill(0)
        if not apart:
            yield recording(
                counts, *_what_was_read(tags, table, between / max(between + counts.sum(), 1))
            )


def _reduced(
    shape: tuple[int, int], bins: int, options: ReadOptions
) -> tuple[tuple[int, ...], int]:
    """The block and the bins of a large image. Calibration is best done before either cut."""
    side, block = side_for(shape, options.max_side), (1, 1)
    if side and shape[0] * shape[1] * bins > _MOST_UNSUMMED:
        block = math.ceil(shape[0] / side), math.ceil(shape[1] / side)
    points = (shape[0] // block[0]) * (shape[1] // block[1])
    if points * bins > _MOST_UNSUMMED and options.max_bins and not options.reversed_time:
        bins = min(bins, options.max_bins)
    check_size(points, bins)
    return block, bins


def _what_was_read(tags: Tags, table: Timetable, between: float) -> Iterator[str]:
    """The notes, given the share of the frames' photons that came `between` their points."""
    wiring = table.wiring
    note = f"Read {len(table.frames)} frame(s) of channel {tags.channel}, with rows downward"
    # A marker that only closes the last frame begins nothing.
    closing = not wiring.stop and len(wiring.starts) % table.spans == 1 % table.spans
    spare = max(len(wiring.starts) - len(table.frames) * table.spans - closing, 0)
    note += f"; left out {spare} {wiring.unit}(s) that make no whole frame" * bool(spare)
    yield note + "; the file is cut short" * tags.is_cut + "."
    dwell = table.dwell * tags.file.global_resolution * 1e6
    note = f"Of the markers, {wiring}. A point takes {dwell:.4g} µs"
    yield note + "; --dwell_us chooses" * (not wiring.stop and not wiring.clock) + "."
    if between > _FEW_PHOTONS:
        yield f"Left out the {between:.1%} of the photons that came between the points."


def _read_phu(path: Path, channel: int | None) -> Recording:
    import ptufile

    with ptufile.PhuFile(path) as file:
        tags, count = file.tags, file.number_histograms
        lengths = np.ravel(tags["HistResDscr_HistogramBins"])
        check_size(count, int(lengths.max()))
        # ptufile's `histogram_resolutions` are the hardware's, before any binning.
        widths = np.ravel(tags.get("HistResDscr_MDescResolution", file.tcspc_resolution))
        if np.ptp(widths) > _SAME_BINS * widths[0] or np.ptp(lengths):
            raise InputError("Its curves have different bins; save those of one scan alone.")
        curves = file.histograms()
        if any(len(curve) != lengths[0] for curve in curves):
            raise InputError("The file is cut short; copy or record it again.")
        inputs = np.broadcast_to(tags.get("HistResDscr_InputChannel", 0), count)
    counts = np.stack(curves)
    channel = chosen_channel(
        {int(k): counts[inputs == k].sum() for k in np.unique(inputs)}, channel
    )
    return Recording(counts[inputs == channel], float(widths[0]), "PicoQuant histograms", channel)


def _read_sdt(path: Path, channel: int | None) -> Recording:
    import sdtfile

    with sdtfile.SdtFile(path) as file:
        kinds = [sdtfile.BlockType(header.block_type).contents for header in file.block_headers]
        kept = [k for k, kind in enumerate(kinds) if kind in _DECAYS]
        if not kept:
            raise InputError("It holds no decay curves and no image; record in one of those modes.")
        # A block's number holds that of its module in two of its upper bits.
        blocks = [
            (int(file.block_headers[k].lblock_no) >> 24 & 3, file.data[k], float(file.times[k][1]))
            for k in kept
        ]
    images = [
        (image, seconds)
        for _, block, seconds in blocks
        if block.ndim > 2
        for image in block.reshape(-1, *block.shape[-3:])
    ]
    channels = dict(enumerate(images)) or {
        module: (np.vstack([block for own, block, _ in blocks if own == module]), seconds)
        for module, _, seconds in blocks
    }
    channel = chosen_channel({k: counts.sum() for k, (counts, _) in channels.items()}, channel)
    notes = (f"Read channel {channel} of {len(channels)}, counted from 0.",) * (len(channels) > 1)
    return Recording(*channels[channel], "Becker & Hickl .sdt", channel, notes=notes)


@contextlib.contextmanager
def _quiet(library: str) -> Iterator[None]:
    """Keeps a library's log off stderr, unless the program has its own place for logs."""
    handler = logging.NullHandler()
    logging.getLogger(library).addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger(library).removeHandler(handler)


def write_tags(path: Path, counts: np.ndarray, bin_seconds: float) -> None:
    """Writes ([frame,] row, column, bin) as T3 tags, whose period is all of the bins."""
    import ptufile

    if not (counts >= 0).all() or (counts % 1).any() or counts.shape[-1] > 32768:
        raise InputError("Time tags need whole counts in up to 32,768 bins; save this as .hdf5.")
    period, pulses = counts.shape[-1] * bin_seconds, int(counts.sum(axis=-1).max()) + 1
    frames = counts.astype(np.uint32, "C").reshape(-1, *counts.shape[-3:-1], 1, counts.shape[-1])
    ptufile.imwrite(path, frames, period, bin_seconds, pulses * period)
