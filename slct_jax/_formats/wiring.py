"""Finds each way to read a scanner's markers that fits how often and when they come.

One input marks the start of each point, line or frame, and may have a partner that marks its stop.
A slower input may mark the frames, and a faster one the points of each line. Times are the tags'.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from slct_jax._formats.time_tags import Markers

Times: TypeAlias = Float[np.ndarray, " span"]

_USUALLY = 0.75  # A pattern must hold this often, since a marker can be lost.
_PAUSE = 1.25  # A gap of so many times the usual one is a pause, as for the way back.
_IRREGULAR = 1.7  # One that differs by this factor has lost or gained a marker.


class Wiring(NamedTuple):
    """One way to read the markers. Inputs count from 1, and 0 stands for none.

    Attributes:
        unit: what a span is: "point", "line" or "frame".
        start: the input that begins each span.
        stop: the one that ends it.
        frame: the inputs that come once a frame, if that is not the unit.
        clock: the one that begins each point of a line.
        starts: each span's start.
        stops: its stop, or NaN where no marker gives it.
        frames: the first span of each whole frame.
        broken: how many frames lack a marker, apart from the first and the last.
    """

    unit: str
    start: int
    stop: int
    frame: tuple[int, ...]
    clock: int
    starts: Times
    stops: Times
    frames: Int[np.ndarray, " frame"]
    broken: int

    @property
    def inputs(self) -> set[int]:
        """Those that it accounts for."""
        return {self.start, self.stop, self.clock, *self.frame} - {0}

    @property
    def duration(self) -> float:
        """Of a usual span, or NaN if no marker shows it."""
        lengths = self.stops - self.starts if self.stop else np.diff(self.starts)
        lengths = lengths[np.isfinite(lengths)]
        return float(np.quantile(lengths, 0.5, method="lower")) if len(lengths) else np.nan

    def __str__(self) -> str:
        roles = {f"starts each {self.unit}": self.start, "stops it": self.stop}
        roles |= {"marks its points": self.clock, "marks the frames": (*self.frame, 0)[0]}
        return ", ".join(f"input {number} {role}" for role, number in roles.items() if number)


def spans_in(unit: str, rows: int, columns: int) -> int:
    """How many make a frame."""
    return {"point": rows * columns, "line": rows, "frame": 1}[unit]


def wirings(markers: Markers, rows: int, columns: int, named_frame: int) -> Iterator[Wiring]:
    """Those that give a whole frame. Between the header's frame markers, lines may be spare."""
    for start, stop, starts, stops in _spans(markers):
        others = {k: times for k, times in markers.times.items() if k not in (start, stop)}
        for unit in ("line", "point", "frame"):
            count = spans_in(unit, rows, columns)
            if len(starts) < count or (unit != "line" and count == rows):
                continue
            wiring = Wiring(unit, start, stop, (), 0, starts, stops, np.zeros(0, np.int64), 0)
            run = columns if unit == "point" else count
            cuts = {k: _cuts(wiring, times, run) for k, times in others.items() if count > 1}
            frame = [
                k for k, own in cuts.items() if _divides(own, len(starts), count, k == named_frame)
            ]
            if frame:
                frames, broken = _between(cuts[frame[0]], len(starts), count)
            else:
                frames, broken = _counted(starts, count, run)
            clocks = [
                k
                for k, times in others.items()
                if unit == "line" and columns > 1 and _ticks(wiring, times, columns)
            ]
            if len(frames):
                yield wiring._replace(
                    frame=tuple(frame), clock=(*clocks, 0)[0], frames=frames, broken=broken
                )


def first_ticks(wiring: Wiring, clock: Times) -> Int[np.ndarray, " span"]:
    """Each line's first point marker, which may come a little before the line's own."""
    return np.searchsorted(clock, wiring.starts - np.median(np.diff(clock)) / 4)


def _spans(markers: Markers) -> Iterator[tuple[int, int, Times, Times]]:
    """The inputs and times of the starts and stops: alone, in a pair, or in turn on one input."""
    times = {number: own.astype(float) for number, own in markers.times.items()}
    for number, own in times.items():
        gaps = np.diff(own)
        if len(gaps) > 3 and _in_turn(gaps):
            yield number, number, *_paired(own[::2], own[1::2])
            yield number, number, *_paired(own[1::2], own[2::2])
        yield number, 0, own, np.nan * own
    for start, stop in itertools.permutations(times, 2):
        starts, stops = _paired(times[start], times[stop])
        paired = np.isfinite(stops).sum()
        if paired >= max(_USUALLY * (max(len(starts), len(times[stop])) - 1), 1):
            yield start, stop, starts, stops


def _in_turn(gaps: Times) -> bool:
    """Whether they are long and short in turn."""
    steps = np.log(np.maximum(gaps[1:], 1) / np.maximum(gaps[:-1], 1)) * (-1) ** np.arange(
        len(gaps) - 1
    )
    return bool(np.mean(steps * np.sign(np.median(steps)) > np.log(_PAUSE)) > _USUALLY)


def _paired(starts: Times, stops: Times) -> tuple[Times, Times]:
    """The starts, and the first stop after each, unless the next start comes sooner."""
    following = np.append(stops, np.inf)[np.searchsorted(stops, starts, "right")]
    own = np.isfinite(following) & (following <= np.append(starts[1:], np.inf))
    return starts, np.where(own, following, np.nan)


def _cuts(wiring: Wiring, times: Times, run: int) -> Int[np.ndarray, " cut"]:
    """The span that each of these markers announces. It may come early in that span's line."""
    cuts = np.searchsorted(wiring.starts + np.nan_to_num(wiring.duration) / 2, times)
    if wiring.unit != "point":
        return cuts
    lines = np.append(0, _after_pauses(wiring.starts))
    begun = lines[np.searchsorted(lines, cuts, "right") - 1]
    return np.where(cuts - begun < run / 2, begun, cuts)


def _after_pauses(starts: Times) -> Int[np.ndarray, " pause"]:
    gaps = np.diff(starts)
    return 1 + np.flatnonzero(gaps > _PAUSE * np.median(gaps)) if len(gaps) else np.zeros(0, int)


def _divides(cuts: Int[np.ndarray, " cut"], spans: int, count: int, spare: bool) -> bool:
    """Whether these cuts part the spans into frames of `count`; up to twice that if `spare`."""
    sizes, most = np.diff([0, *cuts, spans]), 2 * count - 1 if spare else count
    whole = (sizes >= count) & (sizes <= most)
    if len(cuts) == 1:  # It may announce only the first of many frames.
        return bool(whole.any() or cuts[0] in (0, spans))
    return bool(whole[1:-1].mean() >= 0.5 or (len(cuts) == 2 and whole[[0, -1]].all()))


def _between(cuts: Int[np.ndarray, " cut"], spans: int, count: int) -> tuple[np.ndarray, int]:
    """The frames that markers part. Where one of those was lost, the count of spans does."""
    firsts = np.unique([0, *cuts, spans])
    frames, broken, sizes = list[int](), 0, np.diff(firsts)
    spare = int(np.median(sizes[1:-1])) if len(sizes) > 2 else count
    for first, size in zip(firsts[:-1], sizes, strict=True):
        closed = first in cuts, first + size in cuts
        if size % count == 0 or not closed[1]:
            frames += range(first, first + size - count + 1, count)
        elif count < size and size in (spare, sizes.max() if len(cuts) < 3 else 0):
            frames.append(first)
        else:
            broken += closed[0]
    return np.array(frames, np.int64), broken


def _counted(starts: Times, count: int, run: int) -> tuple[np.ndarray, int]:
    """Frames with no marker of their own. Only after each `run` of spans may there be a pause."""
    pauses, gaps = _after_pauses(starts), np.diff(starts)
    regular = len(pauses) > 1 and (np.diff(pauses) == count).all()
    first = int(pauses[0]) % count if regular else 0
    frames = np.arange(first, len(starts) - count + 1, count)
    if count == 1 or (len(starts) - first) % count == 0:
        return frames, 0
    # Some are left over, so one may have been lost, and every later frame would be shifted.
    inside = (np.arange(1, len(starts)) - first) % run > 0
    odd = np.abs(np.log(np.maximum(gaps, 1) / max(np.median(gaps), 1))) > np.log(_IRREGULAR)
    sound = frames + count - 1 <= np.append(np.flatnonzero(odd & inside), len(starts))[0]
    return frames[sound], int((~sound).sum())


def _ticks(wiring: Wiring, times: Times, columns: int) -> bool:
    """Whether these markers come once for each point of a line, and perhaps on the way back."""
    if len(times) < max(columns, 2):
        return False
    counts = np.diff(np.append(first_ticks(wiring, times), len(times)))
    return bool(np.mean((counts >= columns) & (counts < 2 * columns)) >= _USUALLY)
