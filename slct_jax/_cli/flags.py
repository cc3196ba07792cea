"""Each command's absl flags: how they are declared, parsed and shown."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from absl import flags

from slct_jax._base.errors import InputError
from slct_jax._base.options import Option, describe
from slct_jax._calibrate.options import CalibrateOptions
from slct_jax._capture.options import Options
from slct_jax._formats.options import ReadOptions


class Flag(NamedTuple):
    """A flag. `parse` turns its text into a value; `bool` makes it a switch.

    Its value is filed under `keyword`, if the library's name for it differs. `bare` is its text
    if it is given with none.
    """

    name: str
    parse: Callable[[str], Any]
    help: str
    default: Any = None
    keyword: str = ""
    bare: str = ""


class Command(NamedTuple):
    """A subcommand.

    Attributes:
        run: takes the file names and the flags' values; returns the exit status.
        usage: its arguments.
        summary: what it does.
        flags: those that --help shows.
        more: titled groups that only --helpfull shows.
        parameter: how to parse the methods' parameters, if it takes them.
        draws: whether it wants `save_picture` made ready, under "draw" in its values.
    """

    run: Callable[[list[str], dict[str, Any]], int]
    usage: str
    summary: str
    flags: tuple[Flag, ...]
    more: tuple[tuple[str, tuple[Flag, ...]], ...] = ()
    parameter: Callable[[str], Any] | None = None
    draws: bool = False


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


def picoseconds(text: str) -> float:
    """A number of picoseconds."""
    return float(text) * 1e-12


def flags_of(kind: Any, number: Callable[[str], Any] = float) -> tuple[Flag, ...]:
    """A flag for each option of a NamedTuple. Seconds become picoseconds."""

    def flag(option: Option) -> Flag:
        name, first, default = option.name, option.types[0], option.default
        if option.about.unit == "s":
            name = name.removesuffix("seconds") + "ps"
            return Flag(name, picoseconds, option.text("ps"), default, option.name)
        parse = first if first in (bool, int, str) else numbers if option.about.parts else number
        return Flag(name, parse, option.text(), default)

    return tuple(map(flag, describe(kind).values()))


SCAN = Flag("scan", int, "use only N x N of the wall points [all]")
SCENE = tuple(
    f for f in flags_of(Options) if f.name in ("depth", "x", "y", "material", "resolution")
)
LOADING_GROUPS = (
    ("Reading (these override the file)", flags_of(ReadOptions)),
    ("Calibrating a raw recording", flags_of(CalibrateOptions)),
)
PREPARING_GROUP = (
    "Preparing (measured unless given)",
    tuple(flag for flag in flags_of(Options) if flag not in SCENE),
)


def parse(
    name: str, command: Command, arguments: Sequence[str]
) -> tuple[list[str], dict[str, Any]]:
    """The file names, and every flag's value. The methods' parameters go under "parameters"."""
    declared = [*command.flags, *(flag for _, group in command.more for flag in group)]
    parameters = [flag for _, group in _parameter_groups(command) for flag in group]
    values = flags.FlagValues()
    values.set_gnu_getopt(True)
    for flag in {flag.name: flag for flag in (*declared, *parameters)}.values():
        define: Any = flags.DEFINE_bool if flag.parse is bool else flags.DEFINE_string
        define(flag.name, None, flag.help, flag_values=values, module_name=name)
    bare = {f"--{flag.name}": f"--{flag.name}={flag.bare}" for flag in declared if flag.bare}
    try:
        files = values(["slct", *(bare.get(word, word) for word in arguments)])[1:]
    except (flags.Error, UnicodeError) as error:
        reason = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{reason}; see `slct {name} --helpfull`.") from None
    given = [flag for flag in parameters if values[flag.name].present]
    chosen = {flag.name: _value(flag, values[flag.name].value) for flag in given}
    parsed = {flag.keyword or flag.name: _value(flag, values[flag.name].value) for flag in declared}
    return files, parsed | {"parameters": chosen}


def help_text(name: str, command: Command, full: bool) -> str:
    """A screenful, or everything."""
    lines = [f"usage: slct {name} {command.usage}".rstrip(), "", command.summary, ""]
    lines += map(_line, command.flags)
    if full:
        for title, group in (*command.more, *_parameter_groups(command)):
            lines += ["", f"{title}:", *map(_line, group)]
    elif command.more:
        topics = [title.split()[0].lower() for title, _ in command.more]
        topics += ["each method's parameters"] * bool(command.parameter)
        lines += ["", f"--helpfull adds: {', '.join(topics)}."]
    return "\n".join(lines)


def _line(flag: Flag) -> str:
    default = flag.default
    if flag.parse is bool:
        default = f"--no{flag.name} turns it off" if default else None
    elif isinstance(default, float):
        default = format(default / (1e-12 if flag.parse is picoseconds else 1), "g")
    return f"  --{flag.name:<17}{flag.help}" + f" [{default}]" * (default not in (None, ""))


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

    groups = []
    for name, method in METHODS.items():
        count = f" ({method.iterations} iterations)" * bool(method.iterations)
        groups.append((f"--method={name}{count}", flags_of(method.params, command.parameter)))
    return [group for group in groups if group[1]]
