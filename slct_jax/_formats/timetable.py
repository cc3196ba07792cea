"""When a scanner stood at each point, from its markers' roles."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from slct_jax._formats.time_tags import Markers
from slct_jax._formats.wiring import Times, Wiring, first_ticks, spans_in

_DARK_WAY_BACK = 20  # Darkness before every line is no chance, if so many photons were due in it.
_SPARE = 1.01  # A stated dwell may overrun the markers by this factor, as its rounding would.
_SLOWEST = 1.7  # A line that takes so many times the usual one has waited for the next.


class Timetable(NamedTuple):
    """A scan of rows and columns. Times are the tags'.

    Attributes:
        wiring: the markers' roles.
        rows: their number; likewise `columns`.
        stops: when each span ends.
        clock: the markers of the points within lines, if there are any.
        frames: the first span of each whole frame.
    """

    wiring: Wiring
    rows: int
    columns: int
    stops: Times
    clock: Times | None
    frames: Int[np.ndarray, " frame"]

    @property
    def spans(self) -> int:
        """The spans in a frame."""
        return spans_in(self.wiring.unit, self.rows, self.columns)

    @property
    def dwell(self) -> float:
        """The usual time at a point."""
        starts, stops = next(self.visits()).T
        return float(np.median(stops - starts))

    def visits(self) -> Iterator[Float[np.ndarray, "point 2"]]:
        """For each frame, when each point begins and ends."""
        length = self.rows * self.columns // self.spans
        ticks = None if self.clock is None else first_ticks(self.wiring, self.clock)
        for first in self.frames:
            own = slice(first, first + self.spans)
            starts, stops = self.wiring.starts[own, None], self.stops[own, None]
            edges = starts + (stops - starts) * np.arange(length + 1) / length
            if ticks is not None and self.clock is not None:
                marked = self.clock.take(ticks[own, None] + np.arange(length), mode="clip")
                last = marked[:, -1:] + np.median(np.diff(marked), axis=1, keepdims=True)
                last = np.minimum(last, stops) if self.wiring.stop else last
                whole = np.diff(np.append(ticks, len(self.clock)))[own, None] >= length
                edges = np.where(whole, np.hstack([marked, last]), edges)
            yield np.stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()], axis=1)


def make_timetable(
    wiring: Wiring, markers: Markers, shape: tuple[int, int], given: float, stated: float
) -> Timetable:
    """A span ends after the dwell that the user has `given`, or else at its own stop marker.

    Without either it takes the dwell that the header has `stated`, if that fits, or else all the
    time to the next. A dwell of 0 is unknown.
    """
    count, starts = spans_in(wiring.unit, *shape), wiring.starts
    length, usual = shape[0] * shape[1] // count, wiring.duration
    gaps = np.diff(starts, append=np.inf)
    if given:
        lengths = np.full(len(starts), given * length)
    elif wiring.stop:
        lengths = np.where(np.isnan(wiring.stops), usual, wiring.stops - starts)
    elif stated and not stated * length > _SPARE * usual and wiring.unit != "point":
        lengths = np.full(len(starts), stated * length)
    else:
        # The last of a run is followed by the way back, or by nothing.
        run = shape[1] if wiring.unit == "point" else count
        last = np.zeros(len(starts), bool)
        last[(wiring.frames[:, None] + np.arange(run - 1, count, run)).ravel()] = run > 1
        waited = last | (gaps > (np.inf if wiring.unit == "point" else _SLOWEST * usual))
        lengths = np.where(waited | np.isinf(gaps), usual, gaps)
        if wiring.unit == "point":  # The last of a line takes as long as the one before it.
            lengths = np.where(last, np.roll(lengths, 1), lengths)
        if wiring.unit == "line":
            lengths -= _way_back(markers.dark[wiring.start][1:][~waited[:-1]])
    stops = starts + np.minimum(lengths, gaps)
    ends = wiring.frames + count - 1
    # A frame is whole once its last point has begun, unless a stop marker is due.
    due = stops[ends] - (stops - starts)[ends] / (2 * length if wiring.stop else length)
    clock = markers.times[wiring.clock].astype(float) if wiring.clock and not given else None
    return Timetable(wiring, *shape, stops, clock, wiring.frames[due <= markers.end])


def _way_back(dark: Int[np.ndarray, " line"]) -> float:
    """The time before every line in which no photon came, as when the laser is blanked."""
    if len(dark) < 2:
        return 0.0
    least = float(dark.min())
    return (least - 1) * (least * len(dark) > _DARK_WAY_BACK * (dark.mean() - least + 1))
