"""Reads a described scan in slabs: applies overrides, removes the legs, crops and sums down."""

import dataclasses
import itertools
import math

import numpy as np
from jaxtyping import Float

from slct_jax._capture import LIGHT_SPEED, SAME_POINT, Capture, check_size
from slct_jax._errors import InputError, check_choice, check_count, check_number
from slct_jax._formats.scan import Points, ReadOptions, Scan

_SLAB_VALUES = 2**23
# Grids finer than _LARGE_SIDE are summed down to _WORKING_SIDE unless the user says otherwise.
_LARGE_SIDE = 256
_WORKING_SIDE = 64


def assemble(scan: Scan, options: ReadOptions) -> Capture:
    """The capture that a scan describes."""
    *shape, bins = scan.data.shape
    check_size(math.prod(shape), bins)
    scan = _overridden(scan, options)
    check_number("The bin width", scan.step, strict=True)
    notes = list(scan.notes)
    sensor = np.broadcast_to(scan.sensor, (*shape, 3))
    laser = sensor if scan.laser is None else np.broadcast_to(scan.laser, (*shape, 3))

    start, shift = scan.start, None
    if scan.legs is not None:
        legs = np.broadcast_to(scan.legs, shape)
        if not np.isfinite(legs).all():
            raise InputError("The device positions or delays are not finite; check the file.")
        start = max(scan.start - legs.max(), 0.0)
        shift = (start + legs - scan.start) / scan.step
        shift = np.floor(shift + 1e-6) if scan.whole_bins else shift
        bins = min(bins - math.floor(shift.min()), 2 * bins)
        if bins < 8:
            raise InputError(
                "The paths to and from the wall are longer than the recording; they may have "
                "been removed already. Check the device positions and the bin width."
            )
        notes.append(
            f"Removed the paths to and from the wall ({legs.min():.3g} to {legs.max():.3g} m)."
        )
    if options.start_seconds is not None:
        start = check_number("start_seconds", options.start_seconds, -math.inf) * LIGHT_SPEED
    limit = (
        scan.max_bins
        if options.max_bins is None
        else check_count("max_bins", options.max_bins, 8, 2**31)
    )
    if limit is not None and limit < bins:
        notes.append(f"Kept the first {limit} of {bins} bins; max_bins chooses.")
        bins = limit

    block = _block_sizes(shape, sensor, laser, options.max_side)
    histograms = _read(scan, shift, block, bins)
    if max(block) > 1:
        sensor, laser = (_block_sum(points, block) / math.prod(block) for points in (sensor, laser))
        size = " x ".join(map(str, histograms.shape[:-1]))
        notes.append(
            f"Summed blocks of {' x '.join(map(str, block))} points down to {size}; "
            "max_side chooses."
        )
    return Capture(
        histograms,
        sensor,
        laser,
        scan.step / LIGHT_SPEED,
        start_seconds=start / LIGHT_SPEED,
        jitter_seconds=scan.jitter_seconds,
        source=scan.source,
        notes=tuple(notes),
    )


def _overridden(scan: Scan, options: ReadOptions) -> Scan:
    """The scan with the user's geometry in place of the file's."""
    sensor, laser, step, changed = scan.sensor, scan.laser, scan.step, []
    turn = np.eye(3)[[1, 0, 2]] if options.transpose else np.eye(3)
    for axis in check_choice("flip", options.flip, ("", "x", "y", "xy")):
        turn[:, "xy".index(axis)] *= -1
    if options.transpose or options.flip:
        changed.append("orientation")
    moving = sensor if laser is None or np.ptp(sensor.reshape(-1, 3), axis=0).any() else laser
    flat = moving.reshape(-1, 3) @ turn
    if options.wall_size is not None:
        sides = [
            check_number("wall_size", side, strict=True)
            for side in np.ravel(options.wall_size).tolist()
        ]
        if len(sides) not in (1, 2):
            raise InputError("wall_size takes the full width, or width and height, in metres.")
        scale = np.array(sides) / np.maximum(np.ptp(flat, axis=0)[: len(sides)], 1e-12)
        turn[:, :2] *= scale
        changed.append("wall size")
    sensor, laser = sensor @ turn, None if laser is None else laser @ turn
    if options.laser_spot is not None:
        if np.size(options.laser_spot) != 2:
            raise InputError("laser_spot takes x and y in metres.")
        sensor, laser = moving @ turn, np.array([*options.laser_spot, 0.0])
        changed.append("laser spot")
    if options.bin_seconds is not None:
        step = check_number("bin_seconds", options.bin_seconds, strict=True) * LIGHT_SPEED
        changed.append("bin width")
    changed += ["start time"] * (options.start_seconds is not None)
    notes = (
        *scan.notes,
        *[f"Given by you, in place of the above and the file: {', '.join(changed)}."]
        * bool(changed),
    )
    if scan.source == "bare array":
        notes = scan.notes
    return dataclasses.replace(scan, sensor=sensor, laser=laser, step=step, notes=notes)


def _block_sizes(
    shape: list[int], sensor: Points, laser: Points, max_side: int | None
) -> list[int]:
    """How many neighbours to sum along each axis. Only the two axes of a grid are summed."""
    side = _WORKING_SIDE if max_side is None else check_count("max_side", max_side, 2, 2**16)
    sides = [n for n in shape if n > 1]
    fixed = min(np.ptp(p.reshape(-1, 3), axis=0).max() for p in (sensor, laser)) < SAME_POINT
    is_grid = len(sides) == 2 and (fixed or np.abs(sensor - laser).max() < SAME_POINT)
    if not is_grid or (max_side is None and max(sides) <= _LARGE_SIDE):
        return [1] * len(shape)
    return [math.ceil(n / side) for n in shape]


def _block_sum(values: np.ndarray, block: list[int]) -> np.ndarray:
    """Sums blocks over the leading axes; points beyond the last whole block are dropped."""
    for axis, size in enumerate(block):
        if size > 1:
            values = np.moveaxis(values, axis, 0)
            end = len(values) // size * size
            values = np.moveaxis(np.asarray(sum(values[k:end:size] for k in range(size))), 0, axis)
    return values


def _read(
    scan: Scan, shift: Float[np.ndarray, "*points"] | None, block: list[int], bins: int
) -> Float[np.ndarray, "*points bin"]:
    """Adds up the file slab by slab. Shifting and summing are linear, so time may be split too."""
    *shape, length = scan.data.shape
    out = np.zeros((*(n // b for n, b in zip(shape, block, strict=True)), bins), np.float32)
    first, last = 0, min(bins, length)
    if shift is not None:
        first, last = (
            max(math.floor(shift.min()), 0),
            min(math.ceil(shift.max()) + bins + 1, length),
        )
    spans = [(0, n // b * b) for n, b in zip(shape, block, strict=True)] + [(first, last)]
    sizes = _slab_sizes([end - begin for begin, end in spans], scan.data.chunks, [*block, 1])
    cuts = [
        [slice(k, min(k + size, end)) for k in range(begin, end, size)]
        for (begin, end), size in zip(spans, sizes, strict=True)
    ]
    scale = None
    for *where, time in itertools.product(*cuts):
        values = scan.data.read((*where, time))
        if values.dtype == np.float64:  # May lie beyond float32; no result depends on the scale.
            peak = np.abs(values).max(initial=0.0, where=np.isfinite(values))
            scale = scale or (None if peak == 0 else 1.0 if 1e-25 < peak < 1e25 else peak)
            values = values / (scale or 1.0)
        values = np.ascontiguousarray(values, dtype=np.float32)
        target = out[
            tuple(slice(s.start // b, s.stop // b) for s, b in zip(where, block, strict=True))
        ]
        if shift is None:
            target[..., time] += _block_sum(values, block)
        else:
            begin, moved = _shifted(values, shift[tuple(where)] - time.start, bins)
            target[..., begin : begin + moved.shape[-1]] += _block_sum(moved, block)
    return out


def _slab_sizes(lengths: list[int], chunks: tuple[int, ...], block: list[int]) -> list[int]:
    """Halves the axis that spans the most chunks until a slab is small, in whole blocks."""
    sizes = [max(n, 1) for n in lengths]
    while math.prod(sizes) > _SLAB_VALUES:
        divisible = [axis for axis, size in enumerate(sizes) if size > block[axis]]
        if not divisible:
            break
        axis = max(divisible, key=lambda a: sizes[a] / chunks[a])
        sizes[axis] = math.ceil(sizes[axis] / 2 / block[axis]) * block[axis]
    return sizes


def _shifted(
    values: Float[np.ndarray, "*points time"], shift: Float[np.ndarray, "*points"], bins: int
) -> tuple[int, Float[np.ndarray, "*points bin"]]:
    """out[k] = values[k + shift], interpolated: the first k that is reached, and the bins on."""
    length = values.shape[-1]
    whole = np.floor(shift).astype(np.int64)
    begin = int(np.clip(-whole.max() - 1, 0, bins))
    out = np.zeros(
        (*shift.shape, int(np.clip(length - whole.min(), begin, bins)) - begin), np.float32
    )
    fraction = (shift - whole).astype(np.float32)
    for offset in np.unique(whole):
        chosen = whole == offset
        for tap, weight in ((offset, 1 - fraction[chosen]), (offset + 1, fraction[chosen])):
            low, high = max(-tap, begin), min(length - tap, begin + out.shape[-1])
            if low < high and weight.any():
                part = values[chosen, low + tap : high + tap] * weight[:, None]
                out[chosen, low - begin : high - begin] += part
    return begin, out
