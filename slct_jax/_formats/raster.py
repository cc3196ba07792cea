"""Chooses how to read a scan's markers: by their pattern, by the photons, and by the header."""

import math
from typing import NamedTuple

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import MIN_BINS, check_size
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.time_tags import Markers, Tags
from slct_jax._formats.timetable import Timetable, make_timetable
from slct_jax._formats.trial_image import trial_image
from slct_jax._formats.wiring import Wiring, spans_in, wirings

_ROLES = ("ImgHdr_LineStart", "ImgHdr_LineStop", "ImgHdr_Frame")
_SAME_DWELL = 0.02  # Two dwells that differ by this share contradict each other.
_LONGER = 1.2  # If nothing else tells, a span lasts this many times the way back, or more.


class Raster(NamedTuple):
    """A timetable, and where it contradicts the header or the user."""

    table: Timetable
    warnings: list[str]


def find_raster(tags: Tags, options: ReadOptions) -> Raster | None:
    """For the header's image or the user's grid; None for a single point."""
    header, unit = tags.file.tags, tags.file.global_resolution
    stated = tuple(int(header[k]) for k in ("ImgHdr_PixX", "ImgHdr_PixY") if k in header)
    if options.grid is None and len(stated) < 2:
        return None
    columns, rows = map(int, options.grid or stated)
    if min(rows, columns) < 1:
        raise InputError(f"A scan of {columns} x {rows} has no points; give --grid=columns,rows.")
    if header.get("ImgHdr_SinCorrection", 0):
        raise InputError("The mirror swung as a sine, which is not read; scan in even steps.")
    check_size(rows * columns, MIN_BINS, summed=False)
    markers = tags.markers()
    if not markers.times:
        raise InputError("It holds no markers, so no point can be placed; record the scanner's.")
    dwells = (
        (options.dwell_us or 0) * 1e-6 / unit,
        header.get("ImgHdr_TimePerPixel", 0) * 1e-3 / unit,
    )
    named = _named([int(header.get(role, -1)) for role in _ROLES], markers)
    table = _chosen(tags, markers, (rows, columns), dwells, named)
    texts = []
    if len(stated) == 2 and stated != (columns, rows):
        texts.append("The header states a grid of {} x {}, and --grid replaces it.".format(*stated))
    if named[0] in markers.times and not _agrees(table.wiring, named):
        texts.append(f"The markers contradict the header, so they were read anew: {table.wiring}.")
    own = table.wiring.duration * table.spans / (rows * columns)
    for whose, dwell, fate in zip(
        ("--dwell_us", "The header"), dwells, ("used", "not used"), strict=True
    ):
        excess = dwell / own - 1
        if dwell and (abs(excess) if table.wiring.stop else excess) > _SAME_DWELL:
            times = f"{dwell * unit * 1e6:.4g} µs a point, and the markers {own * unit * 1e6:.4g}"
            texts.append(f"{whose} gives {times}; the first is {fate}.")
    return Raster(table, texts)


def _named(numbers: list[int], markers: Markers) -> list[int]:
    """The header's inputs, counted from 1. Some software counts from 0."""
    from_zero = numbers.count(0) == 1 and (numbers[0] == 0 or max(numbers) + 1 in markers.times)
    return [max(number + from_zero, 0) for number in numbers]


def _agrees(wiring: Wiring, named: list[int]) -> bool:
    return wiring.unit == "line" and wiring.start == named[0] and wiring.stop in (0, named[1])


def _chosen(
    tags: Tags,
    markers: Markers,
    shape: tuple[int, int],
    dwells: tuple[float, float],
    named: list[int],
) -> Timetable:
    found = list(wirings(markers, *shape, named[2]))
    # An input that fits no pattern means a wrong grid, unless the header has no use for it either.
    whole = [wiring for wiring in found if wiring.inputs == markers.times.keys()]
    used = {*named} & markers.times.keys()
    whole = whole or [
        wiring for wiring in found if _agrees(wiring, named) and used <= wiring.inputs
    ]
    tables = []
    for unit in ("line", "point", "frame"):
        for wiring in _forwards([each for each in whole if each.unit == unit], shape, named):
            tables.append(make_timetable(wiring, markers, shape, *dwells))
    tables = [table for table in tables if len(table.frames)]
    counts = ", ".join(f"{len(times)} on input {k}" for k, times in markers.times.items())
    if len(tables) == 1 and (tables[0].wiring.frame or _agrees(tables[0].wiring, named)):
        return tables[0]

    def misfit(table: Timetable) -> float:
        own = table.wiring.duration * table.spans / math.prod(shape)
        return abs(np.nan_to_num(np.log(own / (dwells[0] or dwells[1]))))

    if tables and dwells[0]:
        return min(tables, key=misfit)
    trials = [(table, *trial_image(tags, table)) for table in tables]
    trials = [trial for trial in trials if trial[2] or _agrees(trial[0].wiring, named)]
    # Any markers pass for frames, and a lone reading has no rival. Then the header's lines count.
    lone = len(trials) == 1 or all(trial[0].wiring.unit == "frame" for trial in trials)
    undecided = lone and named[0] in markers.times
    for table, (least, _), varied in trials:
        rivals = [most for other, (_, most), _ in trials if other is not table]
        if varied and least > max(rivals, default=0) and not undecided:
            return table
    tables = [table for table, _, _ in trials]
    if named[0] in markers.times:
        tables = [table for table in tables if _agrees(table.wiring, named)]
    if len(tables) == 1 or (tables and dwells[1]):
        return min(tables, key=misfit) if dwells[1] else tables[0]
    if tables:
        units = " or ".join(dict.fromkeys(f"{table.wiring.unit}s" for table in tables))
        raise InputError(f"Its markers ({counts}) may mark {units}; give --dwell_us.")
    cause = "The file is cut short" if tags.is_cut else "The recording is incomplete"
    raise InputError(
        f"{cause}, or is no scan of {shape[1]} x {shape[0]}: its markers ({counts}) give no whole "
        "frame. Check it, --grid and --dwell_us."
    )


def _forwards(found: list[Wiring], shape: tuple[int, int], named: list[int]) -> list[Wiring]:
    """Those whose spans are not the way back, and that have a stop if one of them does."""
    found = [wiring for wiring in found if wiring.stop and wiring.start == wiring.stop] or found
    if len(found) < 2 or not all(wiring.stop for wiring in found):
        return found
    count = spans_in(found[0].unit, *shape)
    exact = [
        w for w in found if len(w.frames) * count == np.isfinite(w.stops).sum() == len(w.starts)
    ]
    stated = [wiring for wiring in found if _agrees(wiring, named)]
    longest = [w for w in found if _LONGER * w.duration > max(other.duration for other in found)]
    return next((some for some in (exact, stated) if len(some) == 1), longest)
