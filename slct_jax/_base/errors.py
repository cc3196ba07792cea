"""The one exception that bad input raises, and the checks that many callers share."""

import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any


class InputError(ValueError):
    """A file, a geometry or a setting cannot be used. The text names the cause and the remedy."""


class InputWarning(UserWarning):
    """The input was repaired, or the result is doubtful. The text is also in the result's notes."""


def warn(text: str) -> str:
    """Raises an `InputWarning`, and returns its text for the result's notes."""
    warnings.warn(text, InputWarning, stacklevel=4)
    return text


def check_number(name: str, value: object, low: float = 0.0, *, strict: bool = False) -> float:
    """Returns `value` as a float if it is finite and at least `low` (above it, if `strict`)."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > low if strict else number >= low):
            return number
    bound = "" if low == -math.inf else f" {'above' if strict else 'of at least'} {low:g}"
    raise InputError(f"{name} is {value!r}; give a finite number{bound}.")


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Returns `value` as an int if it is a whole number in [low, high]."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if whole and low <= int(value) <= high:  # type: ignore[call-overload]
        return int(value)  # type: ignore[call-overload]
    raise InputError(f"{name} is {value!r}; give a whole number from {low} to {high}.")


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    """Returns `value` if it is one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(choices)}.")
    return value


def check_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    """Refuses an array of any other shape, which might else broadcast into nonsense."""
    if (found := getattr(array, "shape", None)) != shape:
        raise InputError(f"{name} has the shape {found}; give an array of shape {shape}.")


def import_trimesh() -> Any:
    """The optional library for meshes, or a refusal that says how to get it."""
    try:
        import trimesh
    except ImportError:
        raise InputError('Meshes need trimesh; in the clone, run: pip install ".[mesh]"') from None
    return trimesh
