"""Sums blocks of a grid's neighbouring points."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from slct_jax._capture.geometry import SAME_POINT, spread

# Grids finer than _LARGE_SIDE are summed down to _WORKING_SIDE unless the user says otherwise.
_LARGE_SIDE, _WORKING_SIDE = 256, 64


def side_for(shape: Sequence[int], max_side: int | None) -> int | None:
    """The points a side that a grid is summed down to, or None to leave it."""
    return max_side or (_WORKING_SIDE if max(shape) > _LARGE_SIDE else None)


def summed_down(
    histograms: Float[np.ndarray, "*points bin"],
    sensor: Float[np.ndarray, "*points 3"],
    laser: Float[np.ndarray, "*points 3"],
    side: int,
) -> tuple[list[np.ndarray], list[str]]:
    """The three arrays after blocks of neighbours are summed, and a note if any were."""
    block = block_sizes(histograms.shape[:-1], sensor, laser, side)
    ends = [block_sum(points, block) / math.prod(block) for points in (sensor, laser)]
    histograms = block_sum(histograms, block)
    return [histograms, *ends], summing_notes(block, histograms.shape)


def summing_notes(block: Sequence[int], shape: tuple[int, ...]) -> list[str]:
    """A note if any were summed, for the histograms' new shape."""
    blocks, size = (" x ".join(map(str, sides)) for sides in (block, shape[:-1]))
    note = f"Summed blocks of {blocks} points down to {size}; max_side chooses."
    return [note] * (max(block) > 1)


def block_sizes(
    shape: Sequence[int],
    sensor: Float[np.ndarray, "*points 3"],
    laser: Float[np.ndarray, "*points 3"],
    side: int | None,
) -> list[int]:
    """How many neighbours to sum along each axis. Only the two axes of a grid are summed."""
    sides = [n for n in shape if n > 1]
    fixed = min(spread(sensor), spread(laser)) < SAME_POINT
    is_grid = len(sides) == 2 and (fixed or np.abs(sensor - laser).max() < SAME_POINT)
    if not is_grid or side is None:
        return [1] * len(shape)
    return [math.ceil(n / side) for n in shape]


def block_sum(values: np.ndarray, block: Sequence[int]) -> np.ndarray:
    """Sums blocks over the leading axes; points beyond the last whole block are dropped."""
    for axis, size in enumerate(block):
        if size > 1:
            values = np.moveaxis(values, axis, 0)
            end = len(values) // size * size
            values = np.moveaxis(np.asarray(sum(values[k:end:size] for k in range(size))), 0, axis)
    return values
