"""The options of `load`. Each overrides the file, and what we would assume about it."""

from typing import Annotated, NamedTuple

from slct_jax._base.options import ANY, About
from slct_jax._capture.capture import HANDS, MIN_BINS
from slct_jax._capture.options import LaserSpot

_ENDS = ("first", "last")


class ReadOptions(NamedTuple):
    """The keyword arguments of `load`."""

    wall_size: Annotated[
        float | tuple[float, float] | None,
        About("width[,height], first point to last", "m", positive=True, parts=("width", "height")),
    ] = None
    bin_seconds: Annotated[float | None, About("duration of a bin", "s", positive=True)] = None
    bin_path_mm: Annotated[float | None, About("its round-trip path", "mm", positive=True)] = None
    start_seconds: Annotated[float | None, About("from the wall to bin 0", "s", low=ANY)] = None
    laser_spot: LaserSpot = None
    variable: Annotated[str | None, About("read this array as a bare one")] = None
    time_axis: Annotated[int | None, About("of a bare array, from 0", low=-8, high=7)] = None
    points: Annotated[str | None, About("a file with x,y or x,y,z for each histogram", "m")] = None
    serpentine: Annotated[bool, About("every second run of the scan went backwards")] = False
    reversed_time: Annotated[bool, About("the last bin is the first")] = False
    transpose: Annotated[bool, About("swap x and y")] = False
    flip: Annotated[str, About("then mirror", choices=("", "x", "y", "xy"))] = ""
    handed: Annotated[
        str | None, About("the coordinates' sense", unset="the format's", choices=HANDS)
    ] = None
    channel: Annotated[int | None, About("of a timer, from 0", unset="the only one", high=63)] = (
        None
    )
    grid: Annotated[
        tuple[float, float] | None,
        About("columns,rows of time tags", unset="the header's", low=1, parts=("columns", "rows")),
    ] = None
    dwell_us: Annotated[
        float | None, About("their time at each point", "µs", "from the markers", positive=True)
    ] = None
    window_ns: Annotated[
        tuple[float, float] | None,
        About("first,last: the part of a T2 period to keep", "ns", "found", ANY, parts=_ENDS),
    ] = None
    max_side: Annotated[
        int | None, About("sum a grid down to this many points a side", "", "64 if over 256", 2)
    ] = None
    max_bins: Annotated[
        int | None, About("keep this many bins", "", "all; 512 of raw Stanford data", MIN_BINS)
    ] = None

    @property
    def describe_the_scan(self) -> bool:
        """Whether the wall and the bins are given, so that no name need suggest them."""
        return bool((self.wall_size or self.points) and self.bin_seconds)
