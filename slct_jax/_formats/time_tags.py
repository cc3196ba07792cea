"""Sorts a PicoQuant timer's tags into histograms, a piece of the file at a time."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, UInt32

from slct_jax._base.errors import InputError

_PIECE = 2**18  # Records, which then stay in the processor's cache.
_PICOHARP_T2, _SYNC_BITS = 0x00010203, 0x40  # Every other T2 timer marks a sync in its top 7 bits.
_MOST_T2_BINS = 8192  # T2 has no bins of its own, and its ticks are far finer than any jitter.
_STRAY = 0.01  # Of the photons. Another channel with fewer than this is crosstalk.


class Piece(NamedTuple):
    """Some records. Times count syncs in T3 mode, and ticks in T2.

    Attributes:
        time: of each record, less `offset`.
        offset: see `time`.
        column: 1 + a photon's bin; 0 for any other record.
        markers: the time and the bits of each marker.
    """

    time: Int[np.ndarray, " record"]
    offset: int
    column: Int[np.ndarray, " record"]
    markers: list[tuple[int, int]]


class Tags:
    """An open .ptu file, and one of its channels."""

    def __init__(self, file: Any, channel: int | None) -> None:
        """`file` is a `ptufile.PtuFile`. With no `channel`, only one may hold photons."""
        self.file, self.channel, self.is_chosen = file, channel, channel is not None
        stored = (file.filehandle.seek(0, 2) - file.record_offset) // 4
        declared = int(file.tags.get("TTResult_NumberOfRecords", 0))
        self.records = min(declared, stored) if declared > 0 else stored
        self.is_cut = declared > stored
        if file.is_t3:
            self.bin_seconds = file.tcspc_resolution
            most = 4096 if file.record_type.name == "PicoHarpT3" else 32768
            self.bins = min(round(file.global_resolution / self.bin_seconds), most)
        else:
            self.period = self._sync_period()
            self.ticks = math.ceil(self.period / _MOST_T2_BINS)
            self.bin_seconds = self.ticks * file.global_resolution
            self.bins = round(self.period / self.ticks)

    def pieces(self) -> Iterator[Piece]:
        """The whole file."""
        kept, photons, sync = 0, 0, -1
        for records, decoded, offset in self._decoded():
            time, channel = decoded["time"].astype(np.int64), decoded["channel"].copy()
            if self.file.is_t3:
                column = decoded["dtime"] + np.int16(1)
            else:
                is_sync, channel = self._syncs(records, channel)
                latest = np.maximum.accumulate(np.where(is_sync, time + offset, sync))
                sync, channel = int(latest[-1]), np.where(latest < 0, -1, channel)
                column = ((time + offset - latest) % self.period // self.ticks).astype(np.int16) + 1
            is_photon = channel >= 0
            if self.channel is None and is_photon.any():
                self.channel = int(np.bincount(channel[is_photon]).argmax())
            is_kept = channel == self.channel
            kept += int(np.count_nonzero(is_kept))
            photons += int(np.count_nonzero(is_photon))
            if not self.is_chosen and photons - kept > max(_STRAY * photons, 1 / _STRAY):
                used = ", ".join(map(str, np.union1d(channel[is_photon], self.channel or 0)))
                raise InputError(f"Channels {used} hold photons; choose one with --channel.")
            column *= is_kept & (column <= self.bins)
            others = np.flatnonzero(~is_photon)
            marked = others[decoded["marker"][others] > 0]
            times, bits = (time[marked] + offset).tolist(), decoded["marker"][marked].tolist()
            yield Piece(time, offset, column, list(zip(times, bits, strict=True)))
        if not kept and self.is_chosen:
            raise InputError(f"Channel {self.channel} holds no photons; they count from 0.")

    def _decoded(self) -> Iterator[tuple[UInt32[np.ndarray, " record"], np.ndarray, int]]:
        """Pieces overlap by a record, whose known time carries the overflows across."""
        stream, last = self.file.filehandle, 0
        for start in range(0, self.records, _PIECE):
            again = int(start > 0)
            stream.seek(self.file.record_offset + 4 * (start - again))
            records = np.fromfile(stream, "<u4", min(_PIECE, self.records - start) + again)
            decoded = self.file.decode_records(records)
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
        for records, decoded, _ in self._decoded():
            gaps = np.diff(decoded["time"][self._syncs(records, decoded["channel"])[0]])
            gaps, rate = gaps[gaps > 0].astype(float), self.file.tags.get("TTResult_SyncRate", 0)
            if len(gaps):
                rough = 1 / (rate * self.file.global_resolution) if rate > 0 else gaps.min()
                short = gaps[gaps <= np.median(gaps)]
                return float(short.sum() / np.maximum(np.rint(short / rough), 1).sum())
        raise InputError("This T2 file holds no syncs; connect the laser to the sync input.")


@dataclasses.dataclass
class Tally:
    """Counts photons by (point, column). Those of a frame are held back until it proves whole."""

    points: int
    bins: int
    _held: list[np.ndarray] = dataclasses.field(default_factory=list)
    _spilt: np.ndarray | None = None
    _total: np.ndarray | None = None

    def hold(self, index: Int[np.ndarray, " record"]) -> None:
        """Takes flat indices."""
        self._held.append(index)
        if sum(map(len, self._held)) > _PIECE:
            self._spilt = self._counted(self._spilt)

    def close_frame(self, whole: bool) -> None:
        """Adds the frame to the total, or forgets it."""
        if whole:
            self._total = self._counted(self._total)
            if self._spilt is not None:
                self._total += self._spilt
        self._held, self._spilt = [], None

    def take(self) -> UInt32[np.ndarray, "point bin"]:
        """The total, which then starts again."""
        total, self._total = self._counted(self._total), None
        return total.reshape(self.points, -1)[:, 1:]

    def _counted(self, into: np.ndarray | None) -> np.ndarray:
        into = np.zeros(self.points * (self.bins + 1), np.uint32) if into is None else into
        while self._held:
            np.add.at(into, self._held.pop(), np.uint32(1))
        return into
