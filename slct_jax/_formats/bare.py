"""A bare 3-D array, whose geometry the user gives."""

from slct_jax._capture import LIGHT_SPEED
from slct_jax._errors import InputError, check_number
from slct_jax._formats.container import Container, Variable
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan, even_wall


def read_bare(file: Container, options: ReadOptions) -> Scan:
    """The two wall axes are x, then y. The wall size and the bin width are never guessed."""
    if "format_version" in file.attributes:
        raise InputError("This is a result, not a capture; use `slct export` or load_result.")
    data = _chosen(file, options.variable)
    time = _time_axis(data.shape) if options.time_axis is None else options.time_axis % 3
    notes = [f"Took `{data.name}` {data.shape} with time on axis {time}, and the others as x, y."]
    seconds = options.bin_seconds
    if seconds is None and file.has("timeRes"):
        seconds = file.number("timeRes")
        notes.append("Took `timeRes` as seconds per bin.")
    missing = ["--wall_size (full width in metres)"] * (options.wall_size is None)
    missing += ["--bin_ps (bin_seconds in Python)"] * (seconds is None)
    if options.wall_size is None or seconds is None:
        raise InputError(f"`{data.name}` has no geometry; give {' and '.join(missing)}.")
    assumed = ["confocal"] * (options.laser_spot is None) + ["a flat, centred wall"]
    assumed += ["bin 0 at the wall"] * (options.start_seconds is None)
    data = data.transposed(*(axis for axis in range(3) if axis != time), time)
    return Scan(
        source="bare array",
        data=data,
        sensor=even_wall(data, 1.0),  # Scaled to the user's size with the other overrides.
        step=check_number("bin_seconds", seconds, strict=True) * LIGHT_SPEED,
        notes=(*notes, f"Assumed: {'; '.join(assumed)}."),
    )


def _chosen(file: Container, name: str | None) -> Variable:
    cubes = [k for k, v in file.variables.items() if len(v.shape) == 3 and min(v.shape) > 1]
    if name in cubes or (name is None and len(cubes) == 1):
        return file.variables[name or cubes[0]]
    if not cubes:
        found = ", ".join(f"{key} {value.shape}" for key, value in list(file.variables.items())[:6])
        raise InputError(
            f"No known format and no 3-D array here (found: {found or 'no numbers'}); "
            "see docs/data.md."
        )
    raise InputError(f"The 3-D arrays are {', '.join(cubes[:10])}; name one with --variable.")


def _time_axis(shape: tuple[int, ...]) -> int:
    """The axis whose length differs from the other two, or else the clearly longest."""
    odd = [axis for axis in range(3) if shape.count(shape[axis]) == 1]
    if len(odd) == 1:
        return odd[0]
    if max(shape) >= 2 * sorted(shape)[1]:
        return shape.index(max(shape))
    raise InputError(f"Which axis of {shape} is time is unclear; give --time_axis.")
