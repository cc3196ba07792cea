"""What a method declares, and the result that the direct methods share."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._prepare.cone import ConeScan
from slct_jax._prepare.plan import Plan
from slct_jax._results.result import Result
from slct_jax._solver.loop import Progress
from slct_jax._solver.problem import Frame
from slct_jax._solver.readout import read_volume
from slct_jax._transport.base import on_device


class Takes(enum.Enum):
    """The layouts that a method models. Other flat scans get the midpoint conversion."""

    ANY = enum.auto()
    CONFOCAL = enum.auto()
    CONFOCAL_OR_FIXED_SPOT = enum.auto()


class Job(NamedTuple):
    """One run of a method."""

    plan: Plan
    params: Any
    iterations: int
    progress: Progress | None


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


def direct_result(volume: Float[Array, "x y z"], scan: ConeScan, **settings: Any) -> Result:
    """The result for a direct method's volume over the scan's depth window."""
    x, y, z = scan.grid.x, scan.grid.y, scan.grid.ranges[scan.window]
    frame = Frame.whole(*map(on_device, (x, y, z, np.full(len(z), scan.unit))))
    return dataclasses.replace(_read(volume, frame), settings=settings)


@jax.jit
def _read(volume: Float[Array, "x y z"], frame: Frame) -> Result:
    return read_volume(jnp.moveaxis(volume, -1, 0), frame)
