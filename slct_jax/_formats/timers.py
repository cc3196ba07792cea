"""The timers' own files: PicoQuant's .ptu and .phu, and Becker & Hickl's .sdt."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import check_size
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.raster import find_raster, tally_frames
from slct_jax._formats.time_tags import Tags, Tally

_PTU, _PHU, _SDT = b"PQTTTR\0\0", b"PQHISTO\0", b"*IDENTIFICATION"
_SAME_BINS = 1e-6


class Recording(NamedTuple):
    """What a timer counted.

    Attributes:
        counts: an image as (row, column, bin) with rows that run downward, or (curve, bin).
        bin_seconds: the duration of a bin.
        source: the format's name.
        serpentine: whether every second row is still backwards.
        notes: what was done.
    """

    counts: np.ndarray
    bin_seconds: float
    source: str
    serpentine: bool = False
    notes: tuple[str, ...] = ()


def is_timer_file(head: bytes) -> bool:
    """Whether a file that starts with these bytes is one of them."""
    return head.startswith((_PTU, _PHU)) or (head[32:34] == b"UU" and _SDT in head)


def read_recordings(path: Path, options: ReadOptions, apart: bool) -> Iterator[Recording]:
    """Each frame of the file `apart`, or else their sum."""
    with path.open("rb") as stream:
        magic = stream.read(len(_PTU))
    if magic != _PTU and (options.grid or options.dwell_us):
        raise InputError("--grid and --dwell_us are for time tags; leave them out.")
    with _quiet("ptufile"), _quiet("sdtfile"):
        if magic == _PTU:
            yield from _read_tags(path, options, apart)
        else:
            yield (_read_phu if magic == _PHU else _read_sdt)(path, options.channel)


def _read_tags(path: Path, options: ReadOptions, apart: bool) -> Iterator[Recording]:
    import ptufile

    with ptufile.PtuFile(path) as file:
        tags, source = Tags(file, options.channel), f"PicoQuant {file.record_type.name} tags"
        raster = find_raster(tags, options)
        if raster is None:
            if tags.is_cut:
                raise InputError("The file is cut short; copy or record it again.")
            counts = sum(np.bincount(p.column, minlength=tags.bins + 1) for p in tags.pieces())
            yield Recording(np.atleast_2d(counts)[:, 1:], tags.bin_seconds, source)
            return
        tally, wholes = Tally(raster.rows * raster.columns, tags.bins), []

        def taken(*notes: str) -> Recording:
            counts = tally.take().reshape(raster.rows, raster.columns, -1)
            return Recording(counts, tags.bin_seconds, source, file.is_bidirectional, notes)

        for whole in tally_frames(tags, raster, tally):
            wholes.append(whole)
            if whole and apart:
                yield taken()
        if not any(wholes):
            cause = "The file is cut short" if tags.is_cut else "The recording is incomplete"
            raise InputError(f"{cause}, and holds no whole frame; check it, --grid and --dwell_us.")
        if not apart:
            note = f"Read {sum(wholes)} frame(s) of channel {tags.channel}, with rows downward"
            note += f"; left out {wholes.count(False)} that are incomplete" * (not all(wholes))
            yield taken(note + "; the file is cut short" * tags.is_cut + ".")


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
    chosen = inputs == _chosen(np.unique(inputs).tolist(), channel)
    return Recording(np.stack(curves)[chosen], float(widths[0]), "PicoQuant histograms")


def _read_sdt(path: Path, channel: int | None) -> Recording:
    import sdtfile

    with sdtfile.SdtFile(path) as file:
        kinds = [sdtfile.BlockType(header.block_type).contents for header in file.block_headers]
        kept = [k for k, kind in enumerate(kinds) if kind.split("_")[0] in ("DECAY", "PAGE", "IMG")]
        if not kept:
            raise InputError("It holds no decay curves and no image; record in one of those modes.")
        blocks, times = [file.data[k] for k in kept], file.times[kept[0]]
    images = [block.reshape(-1, *block.shape[-3:]) for block in blocks if block.ndim > 2]
    channels = [image for block in images for image in block] or [np.vstack(blocks)]
    lit = [k for k, counts in enumerate(channels) if counts.any()] or [0]
    return Recording(channels[_chosen(lit, channel)], float(times[1]), "Becker & Hickl .sdt")


def _chosen(channels: list[int], channel: int | None) -> int:
    if channel in channels or (channel is None and len(channels) == 1):
        return channels[0] if channel is None else channel
    used = ", ".join(map(str, channels))
    raise InputError(f"The channels with photons are {used}; choose one with --channel.")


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
