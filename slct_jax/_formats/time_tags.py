"""Decodes a PicoQuant timer's tags, a piece of the file at a time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, UInt32

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import MAX_BINS
from slct_jax._formats.channels import is_crosstalk, several_channels
from slct_jax._formats.options import ReadOptions

_PIECE = 2**18  # Records, which then stay in the processor's cache.
_PICOHARP_T2, _SYNC_BITS = 0x00010203, 0x40  # Every other T2 timer marks a sync in its top 7 bits.
_USUAL_T2_BINS = 8192  # T2 has no bins of its own, and its ticks are far finer than any jitter.
_LONGEST_RECORD = 260e-9  # Seconds. Of a longer T2 period, only the lit part is kept.
_CELL = 2e-9  # Seconds. That part is found to this precision.
_BEFORE, _AFTER = 10e-9, 20e-9  # It has these margins.
_DISORDER = 16  # A marker's time may be out of order by this much, as its lowest bits are lost.
_INPUTS = 4  # For markers.


class Piece(NamedTuple):
    """Some records. Times count syncs in T3 mode, and ticks in T2.

    Attributes:
        time: of each record, less `offset`.
        offset: see `time`.
        column: 1 + a photon's bin; 0 for any other record.
    """

    time: Int[np.ndarray, " record"]
    offset: int
    column: Int[np.ndarray, " record"]


class Markers(NamedTuple):
    """A file's markers, by the number of their input, which counts from 1.

    Attributes:
        times: when they came.
        dark: for how long no photon had come by then.
        end: the time of the file's last record.
    """

    times: dict[int, Int[np.ndarray, " marker"]]
    dark: dict[int, Int[np.ndarray, " marker"]]
    end: int


class Tags:
    """An open .ptu file, and one of its channels."""

    def __init__(self, file: Any, options: ReadOptions) -> None:
        """`file` is a `ptufile.PtuFile`. If no channel is chosen, only one may hold photons."""
        self.file, self.channel, self.is_chosen = file, options.channel, options.channel is not None
        stored = (file.filehandle.seek(0, 2) - file.record_offset) // 4
        declared = int(file.tags.get("TTResult_NumberOfRecords", 0))
        self.records = min(declared, stored) if declared > 0 else stored
        self.is_cut = declared > stored
        self.window_ns, self.first_tick = options.window_ns, 0
        if file.is_t3:
            if self.window_ns is not None:
                raise InputError("T3 tags have their own bins; give --max_bins, not --window_ns.")
            self.bin_seconds = file.tcspc_resolution
            most = 4096 if file.record_type.name == "PicoHarpT3" else 32768
            self.bins = min(round(file.global_resolution / self.bin_seconds), most)
            return
        self.period, tick = self._sync_period(), file.global_resolution
        if self.period * tick > _LONGEST_RECORD and not (self.window_ns or options.max_bins):
            self.window_ns = self._lit_window()
        length = self.period
        if self.window_ns is not None:
            self.first_tick, last = (round(ns * 1e-9 / tick) for ns in self.window_ns)
            if not 0 < (length := last - self.first_tick) <= self.period:
                most = self.period * tick * 1e9
                raise InputError(f"Give --window_ns=first,last, at most {most:.6g} ns apart.")
        self.bin_seconds = options.bin_seconds or math.ceil(length / _USUAL_T2_BINS) * tick
        self.ticks = round(self.bin_seconds / tick, 6)
        if self.ticks < 1:
            raise InputError(f"Its clock ticks every {tick * 1e12:g} ps; give --bin_ps no finer.")
        self.bins = round(length / self.ticks)
        if self.bins > MAX_BINS and options.max_bins:
            self.bins = options.max_bins

    def pieces(self) -> Iterator[Piece]:
        """The whole file."""
        kept, photons, sync, random = 0, 0, -1, np.random.default_rng(0)
        for records, decoded, offset in self._decoded():
            time, channel = decoded["time"].astype(np.int64), decoded["channel"].copy()
            if self.file.is_t3:
                column = decoded["dtime"] + np.int32(1)
            else:
                is_sync, channel = self._syncs(records, channel)
                latest = np.maximum.accumulate(np.where(is_sync, time + offset, sync))
                sync, channel = int(latest[-1]), np.where(latest < 0, -1, channel)
                delay = (time + offset - latest - self.first_tick) % self.period
                if self.ticks % 1:  # A tick that straddles two bins is shared, or they ripple.
                    delay += random.random(len(delay))
                column = (delay // self.ticks).astype(np.int32) + 1
            is_photon = channel >= 0
            if self.channel is None and is_photon.any():
                self.channel = int(np.bincount(channel[is_photon]).argmax())
            is_kept = channel == self.channel
            kept += int(np.count_nonzero(is_kept))
            photons += int(np.count_nonzero(is_photon))
            if not self.is_chosen and not is_crosstalk(photons - kept, photons):
                raise several_channels(np.union1d(channel[is_photon], self.channel or 0).tolist())
            # An overflow's own time is not quite in order with the photons'.
            time = np.minimum.accumulate(time[::-1])[::-1].copy()
            yield Piece(time, offset, column * (is_kept & (column <= self.bins)))

    def markers(self) -> Markers:
        """All of them."""
        found, lit, end = [np.zeros((3, 0), np.int64)], 0, 0
        for records, decoded, offset in self._decoded():
            time, channel, bits = (decoded[name] for name in ("time", "channel", "marker"))
            channel = channel if self.file.is_t3 else self._syncs(records, channel)[1]
            marked, photons = np.flatnonzero(bits), np.flatnonzero(channel >= 0)
            last = np.searchsorted(photons, np.append(marked, len(time))) - 1
            before = np.full(len(last), lit)
            before[last >= 0] = time[photons[last[last >= 0]]].astype(np.int64) + offset
            times = time[marked].astype(np.int64) + offset
            found.append(np.stack([times, times - before[:-1], bits[marked]]))
            lit, end = int(before[-1]), int(time[-1]) + offset
        times, dark, bits = np.concatenate(found, axis=1)
        on = {k + 1: bits >> k & 1 > 0 for k in range(_INPUTS) if (bits >> k & 1).any()}
        return Markers(
            {k: times[v] for k, v in on.items()}, {k: dark[v] for k, v in on.items()}, end
        )

    def _lit_window(self) -> tuple[float, float]:
        """The nanoseconds after the sync that hold the laser's light, by a first, coarse pass."""
        period = self.period * self.file.global_resolution
        self.bins = min(round(period / _CELL), MAX_BINS)
        self.ticks = self.period / self.bins
        counts = np.zeros(self.bins + 1, np.int64)
        for piece in self.pieces():
            counts += np.bincount(piece.column, minlength=self.bins + 1)
        return lit_window(counts[1:], period)

    def _decoded(self) -> Iterator[tuple[UInt32[np.ndarray, " record"], np.ndarray, int]]:
        """Pieces overlap by a record, whose known time carries the overflows across."""
        stream, last = self.file.filehandle, 0
        for start in range(0, self.records, _PIECE):
            again = int(start > 0)
            stream.seek(self.file.record_offset + 4 * (start - again))
            records = np.fromfile(stream, "<u4", min(_PIECE, self.records - start) + again)
            decoded = self.file.decode_records(records)
            _run_on(decoded)
            offset = (last - int(decoded["time"][0])) * again
            last = int(decoded["time"][-1]) + offset
            yield records[again:], decoded[again:], offset

    def _syncs(self, records: np.ndarray, channel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which T2 records are syncs, and the detectors' channels. ptufile calls both 0."""
        if self.file.tags["TTResultFormat_TTTRRecType"] == _PICOHARP_T2:
            return channel == 0, np.maximum(channel - 1, -1)
        is_sync = records >> 25 == _SYNC_BITS
        return is_sync, np.where(is_sync, -1, channel)

    def _sync_period(self) -> float:
        """In ticks. A divider or a filter may record only some of the syncs."""
        rate, lit = self.file.tags.get("TTResult_SyncRate", 0) * self.file.global_resolution, 0
        for records, decoded, _ in self._decoded():
            is_sync, channel = self._syncs(records, decoded["channel"])
            gaps, lit = np.diff(decoded["time"][is_sync]), lit + int((channel >= 0).sum())
            if len(gaps := gaps[gaps > 0].astype(float)):
                rough = 1 / rate if rate > 0 else gaps.min()
                short = gaps[gaps <= np.median(gaps)]
                return float(short.sum() / np.maximum(np.rint(short / rough), 1).sum())
        if rate > 0 and lit <= 1:  # A filter records a sync only with a photon.
            return float(1 / rate)
        raise InputError("This T2 file holds no syncs; connect the laser to the sync input.")


def lit_window(counts: Int[np.ndarray, " cell"], period: float) -> tuple[float, float]:
    """Whole nanoseconds around the brightest stretch of one period's histogram, which wraps round.

    The margins leave room for other points' bounces, and for echoes too faint to show here.
    """
    cell, level = period / len(counts), np.median(counts)
    excess = np.where(counts > level + 6 * np.sqrt(level + 1), counts - level, 0)
    length = max(int((_LONGEST_RECORD - _BEFORE - _AFTER) / cell), 1)
    total = np.cumsum(np.concatenate([[0], excess, excess[:length]]))
    start = int(np.argmax(total[length:] - total[:-length]))
    lit = start + np.flatnonzero(np.roll(excess, -start)[:length])
    if not len(lit):
        return 0.0, round((_BEFORE + _AFTER) * 1e9)
    first, last = (lit[[0, -1]] + [0, 1]) * cell - period * (lit[-1] >= len(counts))
    first = first - _BEFORE if first < 0 else max(first - _BEFORE, 0)
    return math.floor(first * 1e9), math.ceil((last + _AFTER) * 1e9)


def _run_on(decoded: np.ndarray) -> None:
    """Where the clock restarts after a marker, as in joined frames, the times go on instead."""
    time, marked = decoded["time"], np.flatnonzero(decoded["marker"][:-1])
    back = time[marked].astype(np.int64) - time[marked + 1].astype(np.int64)
    for index, step in zip(marked[back > _DISORDER], back[back > _DISORDER], strict=True):
        time[index + 1 :] += time.dtype.type(step)
