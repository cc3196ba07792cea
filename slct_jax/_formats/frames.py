"""The frames of a video in one file: a stack of arrays, or a timer's tags."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

from slct_jax._base.files import PathLike
from slct_jax._formats.bare import read_bare
from slct_jax._formats.container import open_container, timer_container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.points import read_points
from slct_jax._formats.read import known_scan, open_scan
from slct_jax._formats.scan import Scan
from slct_jax._formats.timers import is_timer_path, read_recordings


def scans_in(path: PathLike, options: ReadOptions) -> Iterator[Scan]:
    """Each frame's scan, which can be read until the next is asked for. A still has one."""
    if Path(path).is_file():
        if is_timer_path(Path(path)):
            for recording in read_recordings(Path(path), options, apart=True):
                yield read_bare(timer_container(Path(path), recording), options)
            return
        stacked = False
        for scan in _stacked(Path(path), options):
            stacked = True
            yield scan
        if stacked:
            return
    with open_scan(path, options) as scan:
        yield scan


def _stacked(path: Path, options: ReadOptions) -> Iterator[Scan]:
    """Those of an array of (frame, x, y, time) or (frame, point, time), if the file holds one."""
    with open_container(path, options) as file:
        name = max(file.variables, key=lambda k: math.prod(file.variables[k].shape), default="")
        name = (options.variable or name).replace(".", "/")
        stack = file.variables.get(name)
        if stack is None or file.has("delta_t") or file.has("deltaT"):
            return
        listed = options.points and len(stack.shape) == 3 and read_points(options.points)[0].size
        if len(stack.shape) != 4 and not (listed and listed // 3 == stack.shape[1]):
            return
        if options.time_axis is not None and options.time_axis > 0:
            options = options._replace(time_axis=options.time_axis - 1)
        for frame in range(stack.shape[0]):
            one = {name: stack.reduced(0, slice(frame, frame + 1))}
            part = dataclasses.replace(file, variables=file.variables | one)
            yield known_scan(part, options) or read_bare(part, options._replace(variable=name))
