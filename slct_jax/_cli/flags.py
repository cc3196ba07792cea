"""Each command's absl flags: how they are declared, parsed and shown."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from absl import flags

from slct_jax._errors import InputError


class Flag(NamedTuple):
    """A flag. `parse` turns its text into a value; `bool` makes it a switch."""

    name: str
    parse: Callable[[str], Any]
    help: str
    default: Any = None


class Command(NamedTuple):
    """A subcommand.

    Attributes:
        run: takes the file names and the flags' values; returns the exit status.
        usage: its arguments.
        summary: what it does.
        flags: those that --help shows.
        more: titled groups that only --helpfull shows.
        parameter: how to parse the methods' parameters, if it takes them.
    """

    run: Callable[[list[str], dict[str, Any]], int]
    usage: str
    summary: str
    flags: tuple[Flag, ...]
    more: tuple[tuple[str, tuple[Flag, ...]], ...] = ()
    parameter: Callable[[str], Any] | None = None


def numbers(text: str) -> tuple[float, ...]:
    """Numbers with commas between them."""
    return tuple(float(part) for part in text.split(","))


def whole_numbers(text: str) -> tuple[int, ...]:
    """Whole numbers with commas between them."""
    return tuple(int(part) for part in text.split(","))


def words(text: str) -> tuple[str, ...]:
    """Names with commas between them."""
    return tuple(part.strip() for part in text.split(","))


def value_range(text: str) -> tuple[float, ...]:
    """Numbers with commas between them, first:last:count, or first:last:count:log."""
    if ":" not in text:
        return numbers(text)
    first, last, count, *scale = text.split(":")
    if scale not in ([], ["log"]) or not 2 <= int(count) <= 100_000:
        raise ValueError(text)
    there, back = (math.log, math.exp) if scale else (float, float)
    low, high = there(float(first)), there(float(last))
    return tuple(
        float(f"{back(low + (high - low) * k / (int(count) - 1)):.9g}") for k in range(int(count))
    )


READING = (
    Flag("wall_size", numbers, "full width[,height] of the scan, first point to last, in m"),
    Flag("bin_ps", float, "duration of a bin, in ps"),
    Flag("bin_path_mm", float, "the same as round-trip path, in mm"),
    Flag("start_ps", float, "time at which bin 0 begins, counted from the wall, in ps"),
    Flag("laser_spot", numbers, "x,y of a fixed laser or detector spot, in m"),
    Flag("variable", str, "read this 3-D array as a bare one"),
    Flag("time_axis", int, "a bare array's time axis, counted from 0"),
    Flag("transpose", bool, "swap x and y", False),
    Flag("flip", str, "mirror x, y or xy", ""),
    Flag("max_side", int, "sum a grid down to this many points a side [64 if over 256]"),
    Flag("max_bins", int, "keep this many bins [all; 512 of raw Stanford data]"),
)
SCAN = Flag("scan", int, "use only N x N of the wall points [all]")
SCENE = (
    Flag("depth", numbers, "near,far: the depths to reconstruct, in m [found]"),
    Flag("material", str, "diffuse or retro (retroreflective)", "diffuse"),
    Flag("resolution", int, "pixels a side [the scan's; 64 if it is sparse]"),
)
PREPARING = (
    Flag("gate", float, "drop the bins before this range, in m"),
    Flag("jitter_ps", float, "timing resolution (FWHM), in ps"),
    Flag("band", float, "width of the band-pass, in m of range"),
    Flag("ambient", float, "background for each bin and point, in the file's units"),
    Flag("photon_value", float, "the file's value for one photon, which sets the noise"),
    Flag("crop", bool, "solve only around the objects found (--nocrop: everywhere)", True),
    Flag("min_significance", float, "echo over noise below which the result is empty", 1.5),
)
READING_GROUP = ("Reading (these override the file)", READING)
PREPARING_GROUP = ("Preparing (measured unless given)", PREPARING)


def parse(
    name: str, command: Command, arguments: Sequence[str]
) -> tuple[list[str], dict[str, Any]]:
    """The file names, and every flag's value. The methods' parameters go under "parameters"."""
    declared = [*command.flags, *(flag for _, group in command.more for flag in group)]
    parameters = [flag for _, group in _parameter_groups(command) for flag in group]
    values = flags.FlagValues()
    values.set_gnu_getopt(True)
    unique = {flag.name: flag for flag in (*declared, *parameters)}
    for flag in unique.values():
        if flag.parse is bool:
            flags.DEFINE_bool(
                flag.name, flag.default, flag.help, flag_values=values, module_name=name
            )
        else:
            flags.DEFINE_string(flag.name, None, flag.help, flag_values=values, module_name=name)
    try:
        files = values(["slct", *arguments])[1:]
    except (flags.Error, UnicodeError) as error:
        raise InputError(
            f"{' '.join(str(error).split()).rstrip('.')}; see `slct {name} --helpfull`."
        ) from None
    parsed = {flag.name: _value(flag, values[flag.name].value) for flag in unique.values()}
    chosen = {flag.name: parsed[flag.name] for flag in parameters if parsed[flag.name] is not None}
    return files, {flag.name: parsed[flag.name] for flag in declared} | {"parameters": chosen}


def help_text(name: str, command: Command, full: bool) -> str:
    """A screenful, or everything."""
    lines = [
        f"usage: slct {name} {command.usage}".rstrip(),
        "",
        command.summary,
        "",
        *map(_line, command.flags),
    ]
    if full:
        for title, group in (*command.more, *_parameter_groups(command)):
            lines += ["", f"{title}:", *map(_line, group)]
    elif command.more:
        topics = [title.split()[0].lower() for title, _ in command.more] + [
            "each method's parameters"
        ] * bool(command.parameter)
        lines += ["", f"--helpfull adds the flags for: {', '.join(topics)}."]
    return "\n".join(lines)


def _line(flag: Flag) -> str:
    shown = flag.default not in (None, "") and flag.parse is not bool
    return f"  --{flag.name:<17}{flag.help}" + (f" [{flag.default}]" if shown else "")


def _value(flag: Flag, text: Any) -> Any:
    if text is None or flag.parse is bool:
        return flag.default if text is None else text
    try:
        return flag.parse(text)
    except (ValueError, OverflowError):
        names: dict[Any, str] = {float: "a number.", int: "a whole number."}
        wanted = names.get(flag.parse) or str(flag.parse.__doc__).lower()
        raise InputError(f"--{flag.name}={text} cannot be read; give {wanted}") from None


def _parameter_groups(command: Command) -> list[tuple[str, tuple[Flag, ...]]]:
    if command.parameter is None:
        return []
    from slct_jax._methods.registry import METHODS
    from slct_jax._solver.params import describe

    groups = []
    for name, method in METHODS.items():
        group = []
        for field, about in describe(method.params).items():
            default = method.params._field_defaults[field]
            text = about.help + (f": {' or '.join(about.choices)}" if about.choices else "")
            group.append(
                Flag(
                    field,
                    str if about.choices else command.parameter,
                    text + f" [{default}]" * (default is not None),
                )
            )
        count = f" ({method.iterations} iterations)" if method.iterations else ""
        groups += [(f"--method={name}{count}", tuple(group))] * bool(group)
    return groups
