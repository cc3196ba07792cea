"""An option is declared once, as an annotated field. Its check, flag and record follow from it."""

import inspect
import math
import typing
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from slct_jax._base.errors import InputError, check_choice, check_count, check_number

_Function = TypeVar("_Function", bound=Callable[..., Any])
ANY = -math.inf  # As `low`: any finite number.


class About(NamedTuple):
    """What an option means, and the values that it takes.

    Attributes:
        help: its meaning.
        unit: its unit in the library.
        unset: what None stands for.
        low: the least value, which a `positive` number must exceed.
        high: the largest whole number.
        positive: whether `low` itself is refused.
        choices: the texts that it takes.
        parts: the names of its numbers, if it has several.
    """

    help: str
    unit: str = ""
    unset: str = ""
    low: float = 0
    high: int = 2**63 - 1
    positive: bool = False
    choices: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()


class Option(NamedTuple):
    """A field of a NamedTuple, with the members of its type's union."""

    name: str
    types: tuple[Any, ...]
    default: Any
    about: About

    def text(self, unit: str = "") -> str:
        """Its help, in its own unit or in this one."""
        about = self.about
        choices = f": {' or '.join(filter(None, about.choices))}" * bool(about.choices)
        measure = f", in {unit or about.unit}" * bool(about.unit)
        return f"{about.help}{choices}{measure}" + f" [{about.unset}]" * bool(about.unset)

    def checked(self, value: Any) -> Any:
        """`value` as a plain Python one, if this option takes it.

        None is the option's default, unless the option gives it a meaning of its own.
        """
        name, about = self.name, self.about
        if value is None:
            return None if type(None) in self.types else self.default
        if about.choices:
            return check_choice(name, value, about.choices)
        if self.types[0] in (bool, str):
            return self.types[0](value)
        if self.types[0] is int:
            return check_count(name, value, math.ceil(about.low), about.high)
        given = np.ravel(value).tolist()
        numbers = tuple(check_number(name, v, about.low, strict=about.positive) for v in given)
        if about.parts and len(numbers) == len(about.parts):
            return numbers
        if float in self.types and len(numbers) == 1:
            return numbers[0]
        wanted = ",".join(about.parts) or "one number, or use vmap or sweep"
        raise InputError(f"{name} is {', '.join(map(str, given[:6]))}; give {wanted}.")


def describe(kind: Any) -> dict[str, Option]:
    """The options that a NamedTuple declares."""
    options = {}
    for name, hint in typing.get_type_hints(kind, include_extras=True).items():
        declared, about = typing.get_args(hint)
        union = typing.get_origin(declared) not in (None, tuple)
        types = typing.get_args(declared) if union else (declared,)
        options[name] = Option(name, types, kind._field_defaults[name], about)
    return options


def make_options(kind: Any, values: Mapping[str, Any], role: str = "an option here") -> Any:
    """A checked set of options, with defaults for what `values` leaves out."""
    options = describe(kind)
    for name in values.keys() - options.keys():
        raise InputError(f"{name} is not {role}; the names are: {', '.join(options) or 'none'}.")
    return kind(**{name: options[name].checked(value) for name, value in values.items()})


def recorded(options: Any) -> dict[str, Any]:
    """The options that are set, as a result's settings. Each part of one has its own name."""
    settings: dict[str, Any] = {}
    for option, value in zip(describe(type(options)).values(), options, strict=True):
        if isinstance(value, tuple):
            settings.update(zip(option.about.parts, value, strict=True))
        elif value is not None:
            settings[option.name] = value
    return settings


def takes_options(*kinds: Any) -> Callable[[_Function], _Function]:
    """Spells out a function's `**options` in its signature and docstring, for `help`."""

    def spell_out(function: _Function) -> _Function:
        signature = inspect.signature(function)
        options = [option for kind in kinds for option in describe(kind).values()]
        *named, rest = signature.parameters.values()
        named += [type(rest)(o.name, rest.KEYWORD_ONLY, default=o.default) for o in options]
        vars(function)["__signature__"] = signature.replace(parameters=named)
        lines = "".join(f"\n    {option.name}: {option.text()}." for option in options)
        text, *example = str(inspect.getdoc(function)).partition("\n\nExample:")
        function.__doc__ = "".join([text, "\n\nKeyword Args:", lines, *example])
        return function

    return spell_out
