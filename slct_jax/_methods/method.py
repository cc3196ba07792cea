"""What a method declares."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from slct_jax._grid.choices import Choices
from slct_jax._results.result import Result
from slct_jax._solver.loop import Progress


class Takes(enum.Enum):
    """The layouts that a method models. Other flat scans get the midpoint conversion."""

    ANY = enum.auto()
    CONFOCAL = enum.auto()
    CONFOCAL_OR_FIXED_SPOT = enum.auto()


class Job(NamedTuple):
    """One run of a method. `is_given` says whether the user chose the iterations."""

    choices: Choices
    params: Any
    iterations: int
    progress: Progress | None
    is_given: bool = True


class Method(NamedTuple):
    """A way to reconstruct.

    Attributes:
        run: does the work.
        params: its parameter set, a NamedTuple whose fields are annotated with `About`.
        takes: its layouts.
        iterations: its usual count; 0 for a direct method.
    """

    run: Callable[[Job], Result]
    params: Any
    takes: Takes
    iterations: int = 0
