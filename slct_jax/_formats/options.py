"""The options of `load`. Each overrides the file, and what we would assume about it."""

from typing import Annotated, NamedTuple

from slct_jax._capture import MIN_BINS, LaserSpot
from slct_jax._options import ANY, About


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
    variable: Annotated[str | None, About("read this 3-D array as a bare one")] = None
    time_axis: Annotated[int | None, About("of a bare array, from 0", low=-3, high=2)] = None
    transpose: Annotated[bool, About("swap x and y")] = False
    flip: Annotated[str, About("then mirror", choices=("", "x", "y", "xy"))] = ""
    max_side: Annotated[
        int | None, About("sum a grid down to this many points a side", "", "64 if over 256", 2)
    ] = None
    max_bins: Annotated[
        int | None, About("keep this many bins", "", "all; 512 of raw Stanford data", MIN_BINS)
    ] = None
