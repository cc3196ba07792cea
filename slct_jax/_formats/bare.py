"""From whatever arrays a file holds to a scan, whose geometry the user gives."""

import math

import numpy as np

from slct_jax._base.errors import InputError, check_count, check_number
from slct_jax._capture.capture import MIN_BINS
from slct_jax._capture.geometry import LIGHT_SPEED, wall_grid
from slct_jax._formats.blocks import block_sum, summing_notes
from slct_jax._formats.container import Container, Variable, in_memory
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.points import read_points
from slct_jax._formats.scan import Points, Scan, even_wall, shaped
from slct_jax._formats.text import is_ruler
from slct_jax._formats.timers import Recording

_CLEARLY_LARGEST = 8  # Times any other array. Positions and delays beside the counts are smaller.
_SAME_BINS = 0.005  # A bin width that is typed to three digits is as close as this.
_COLOURS, _LEAST_COLOURED = 3, 16  # Beside axes this long, one of 3 is colour and not a wall.


class NoWallError(InputError):
    """Only the wall's size is missing, which a first look can do without."""


class OnePointError(InputError):
    """A timer's file holds one histogram, which can be described but is no scan."""


def read_bare(file: Container, options: ReadOptions) -> Scan:
    """The wall's axes are x, then y. The wall size and the bin width are never guessed."""
    if "format_version" in file.attributes:
        raise InputError("This is a result, not a capture; use `slct export` or load_result.")
    timer = file.recording
    if timer and len(timer.counts) == timer.counts[..., 0].size == 1:
        raise OnePointError(
            "It holds one point; give its folder, or --grid for a stream of frames."
        )
    data, notes = _chosen(file, options.variable), list(timer.notes if timer else ())
    seconds = options.bin_seconds or (timer.bin_seconds if timer else None)
    warnings = list(timer.warnings if timer else ())
    if timer and seconds and abs(seconds / timer.bin_seconds - 1) > _SAME_BINS:
        warnings.append(
            f"The timer states bins of {timer.bin_seconds * 1e12:.4g} ps, and --bin_ps relabels "
            f"them, so every distance is {seconds / timer.bin_seconds:.3g} times the timer's."
        )
    if seconds is None and file.has("timeRes"):
        seconds = file.number("timeRes")
        notes.append("Took `timeRes` as seconds per bin.")
    wall = "--wall_size (full width in metres; or --points, or --mirror_degrees)"
    missing = [] if options.wall_size or options.points else [wall]
    missing += ["--bin_ps (bin_seconds in Python)"] * (seconds is None)
    if missing:
        kind = NoWallError if missing == [wall] else InputError
        raise kind(f"`{data.name}` has no geometry; give {' and '.join(missing)}.")
    sensor, laser = read_points(options.points) if options.points else (None, None)
    if "titles" in file.attributes:
        notes += file.attributes.get("notes", ())
        data = _without_rulers(file.array(data.name), data.name, notes)
    if timer or file.path.is_dir():
        if options.time_axis is not None and options.time_axis % len(data.shape) == 0:
            raise InputError("Time is the last axis here; leave out --time_axis.")
    else:
        count = None if sensor is None else sensor[..., 0].size
        data = _time_last(data, options.time_axis, count, notes)
    if options.reversed_time:
        data = data.reversed_last()

    is_image = timer is not None and len(data.shape) == 3
    summed, inset = timer and timer.summed, np.ones(2)
    serpentine = not summed and (options.serpentine or bool(timer and timer.serpentine))
    if summed:
        notes += summing_notes(summed[1], data.shape)
        if sensor is None:
            sensor = wall_grid(1.0, summed[0])[..., [1, 0, 2]] * [1, -1, 1]
            inset = np.ptp(block_sum(sensor, summed[1]), axis=(0, 1))[:2] / math.prod(summed[1])
        sensor, laser = (
            None if ends is None else _block_means(ends, *summed) for ends in (sensor, laser)
        )
    elif sensor is None:
        data = _as_grid(data, notes) if len(data.shape) == 2 else data
        sensor = even_wall(data, 1.0)  # Scaled to the user's size with the other overrides.
        sensor = sensor[..., [1, 0, 2]] * [1, -1, 1] if is_image else sensor
    elif sensor[..., 0].size != math.prod(data.shape[:-1]):
        raise _mismatch(sensor[..., 0].size, data)
    elif sensor.ndim == 3 and len(data.shape) == 2:
        data = data.in_rows_of(sensor.shape[1])
    elif options.serpentine and sensor.ndim == 2:
        raise InputError("--points gives the order of the scan already; leave out --serpentine.")
    assert sensor is not None
    data = data.serpentine() if serpentine else data
    assumed = ["confocal"] * (options.laser_spot is None and laser is None)
    assumed += ["a flat, centred wall"] * (options.points is None)
    return Scan(
        source=timer.source if timer else "bare array",
        data=data,
        sensor=sensor.reshape(*data.shape[:-1], 3),
        laser=None if laser is None else laser.reshape(*data.shape[:-1], 3),
        listed=options.points is not None,
        step=check_number("bin_seconds", seconds, strict=True) * LIGHT_SPEED,
        raw=True,
        runs=("x" if is_image else "y") if serpentine and not options.points else None,
        inset=inset,
        recording=timer,
        skipped=_skipped(timer, options.reversed_time) * LIGHT_SPEED,
        warnings=tuple(warnings),
        notes=(*notes, *warnings, *[f"Assumed: {'; '.join(assumed)}."] * bool(assumed)),
    )


def _skipped(timer: Recording | None, backwards: bool) -> float:
    """The seconds of a long period that come before the part that was kept."""
    if timer is None or timer.window_ns is None:
        return 0.0
    first = timer.window_ns[0] * 1e-9
    return timer.period - first - timer.counts.shape[-1] * timer.bin_seconds if backwards else first


def _block_means(points: Points, shape: tuple[int, int], block: tuple[int, ...]) -> Points:
    return block_sum(shaped("points", points, shape), block) / math.prod(block)


def _chosen(file: Container, name: str | None) -> Variable:
    """The named array, or the only one that can hold histograms, or the clearly largest."""
    sizes = {
        key: math.prod(each.shape)
        for key, each in file.variables.items()
        if sum(n > 1 for n in each.shape) > 1 and max(each.shape) >= MIN_BINS
    }
    names = sorted(sizes, key=sizes.__getitem__, reverse=True)
    if not names:
        found = ", ".join(f"{key} {value.shape}" for key, value in list(file.variables.items())[:6])
        raise InputError(
            f"No known format, and no 3-D array or table here (found: {found or 'no numbers'}); "
            "see docs/data.md."
        )
    if (
        name is not None
        and (name := name.replace(".", "/") if name not in sizes else name) in sizes
    ):
        return file.variables[name]
    rivals = [key for key in names if _CLEARLY_LARGEST * sizes[key] > sizes[names[0]]]
    cubes = [key for key in rivals if len(file.variables[key].shape) > 2]
    if name is None and len(cubes or rivals) == 1:
        return file.variables[(cubes or rivals)[0]]
    raise InputError(f"The arrays are {', '.join(names[:10])}; name one with --variable.")


def _without_rulers(values: np.ndarray, name: str, notes: list[str]) -> Variable:
    """A text's table, less a first row or column that only numbers or times the others."""
    row, column = is_ruler(values[0, 1:]), is_ruler(values[1:, 0])
    notes += ["Left out the first row, which rises evenly."] * row
    notes += ["Left out the first column, which rises evenly."] * column
    return in_memory(name, values[int(row) :, int(column) :])


def _time_last(data: Variable, time: int | None, points: int | None, notes: list[str]) -> Variable:
    """As (point, time) or (x, y, time), without axes of length one, and with colours summed."""
    shape = data.shape
    if time is not None:
        time = check_count("time_axis", time, -len(shape), len(shape) - 1) % len(shape)
    axes = [axis for axis, length in enumerate(shape) if length > 1 or axis == time]
    long = sum(shape[axis] >= _LEAST_COLOURED for axis in axes)
    if len(axes) == 4 or (len(axes) == 3 and long == 2 and _table_axis(shape, axes[:2], points)):
        ends = (axes[-1], axes[0]) if len(axes) == 4 else axes[-1:]
        for colour in [axis for axis in ends if shape[axis] == _COLOURS and axis != time][:1]:
            axes.remove(colour)
            notes.append(f"Summed the colours on axis {colour}.")
    if len(axes) > 3:
        data.with_axes(2, 3)
    if time is None:
        time = _time_axis(data, axes, points)
    notes.insert(0, f"Took `{data.name}` {shape} with time on axis {time}.")
    for axis in sorted(set(range(len(shape))) - set(axes), reverse=True):
        data = data.reduced(axis)
    return data.transposed(*(k for k, axis in enumerate(axes) if axis != time), axes.index(time))


def _table_axis(shape: tuple[int, ...], axes: list[int], points: int | None) -> list[int]:
    """Those of the axes that can run over the points: the listed ones, or a square grid's."""
    return [a for a in axes if shape[a] == (points or math.isqrt(shape[a]) ** 2)]


def _time_axis(data: Variable, axes: list[int], points: int | None) -> int:
    """A table's axis that is not the points'; a cube's odd one, or its clearly longest."""
    lengths = [data.shape[axis] for axis in axes]
    if len(axes) == 2:
        found = _table_axis(data.shape, axes, points)
        if len(found) == 1:
            return sum(axes) - found[0]
        if not found:
            raise _mismatch(points, data)
    elif len(odd := [n for n in lengths if lengths.count(n) == 1]) == 1:
        return axes[lengths.index(odd[0])]
    elif max(lengths) >= 2 * sorted(lengths)[1]:
        return axes[lengths.index(max(lengths))]
    raise InputError(f"Which axis of {data.shape} is time is unclear; give --time_axis.")


def _as_grid(table: Variable, notes: list[str]) -> Variable:
    side = math.isqrt(table.shape[0])
    if side**2 != table.shape[0]:
        raise _mismatch(None, table)
    notes.append(f"Took the points as {side} x {side}, with y running fastest.")
    return table.in_rows_of(side)


def _mismatch(points: int | None, data: Variable) -> InputError:
    if points is None:
        return InputError(f"`{data.name}` {data.shape} fills no square grid; give --points.")
    return InputError(
        f"There are {points} points for `{data.name}` {data.shape}; give one for each histogram."
    )
