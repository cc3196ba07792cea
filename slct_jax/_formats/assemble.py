"""Reads a described scan in slabs: applies overrides, removes the legs, crops and sums down."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError, check_number
from slct_jax._capture.capture import MIN_BINS, Capture, check_size
from slct_jax._capture.geometry import LIGHT_SPEED, SAME_POINT, moving
from slct_jax._formats.blocks import block_sizes, block_sum, side_for, summing_notes
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan

_SLAB_VALUES = 2**23  # Read at a time: quick, and small beside the capture.


def assemble(scan: Scan, options: ReadOptions) -> Capture:
    """The capture that a scan describes."""
    *shape, bins = scan.data.shape
    check_size(math.prod(shape), bins, summed=False)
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
        if bins < MIN_BINS:
            raise InputError(
                "The paths to and from the wall are longer than the recording; they may have "
                "been removed already. Check the device positions and the bin width."
            )
        notes += [
            f"Removed the paths to and from the wall ({legs.min():.3g} to {legs.max():.3g} m)."
        ]
    if options.start_seconds is not None:
        start = options.start_seconds * LIGHT_SPEED
    limit = options.max_bins or scan.max_bins
    if limit is not None and limit < bins:
        notes.append(f"Kept the first {limit} of {bins} bins; max_bins chooses.")
        bins = limit

    side = None if scan.listed else side_for(shape, options.max_side)
    block = block_sizes(shape, sensor, laser, side)
    check_size(math.prod(n // b for n, b in zip(shape, block, strict=True)), bins)
    histograms = _read(scan, shift, block, bins)
    sensor, laser = (block_sum(points, block) / math.prod(block) for points in (sensor, laser))
    notes += summing_notes(block, histograms.shape)
    calibration = dict(scan.calibration)
    if scan.scanner is not None and scan.scanner[2] > SAME_POINT:
        calibration |= {f"scanner_{k}": float(v) for k, v in zip("xyz", scan.scanner, strict=True)}
    return Capture(
        histograms,
        sensor,
        laser,
        scan.step / LIGHT_SPEED,
        start_seconds=(start + scan.skipped) / LIGHT_SPEED,
        jitter_seconds=scan.jitter_seconds,
        response=scan.response,
        calibration=calibration,
        full_axes=scan.full_axes if max(block) == 1 else None,
        handed=scan.handed,
        source=scan.source,
        notes=tuple(notes),
    )


def _overridden(scan: Scan, options: ReadOptions) -> Scan:
    """The scan with the user's geometry in place of the file's."""
    turn = np.eye(3)[[1, 0, 2]] if options.transpose else np.eye(3)
    turn *= [-1 if axis in options.flip else 1 for axis in "xyz"]
    scanned = scan.sensor if scan.laser is None else moving(scan.sensor, scan.laser)
    if options.wall_size is not None:
        sides, found = np.ravel(options.wall_size), np.ptp(scanned.reshape(-1, 3) @ turn, axis=0)
        found = found[:2] / np.abs(scan.inset @ turn[:2, :2])
        turn[:, :2] *= sides / np.maximum(found[: len(sides)], 1e-12)
    sensor, laser = scan.sensor @ turn, None if scan.laser is None else scan.laser @ turn
    if options.laser_spot is not None:
        sensor, laser = scanned @ turn, np.array([*options.laser_spot, 0.0])
    step = options.bin_seconds * LIGHT_SPEED if options.bin_seconds else scan.step
    given = [k for k, v in options._asdict().items() if v != ReadOptions._field_defaults[k]]
    old = {"bin_seconds": scan.step / LIGHT_SPEED, "start_seconds": scan.start / LIGHT_SPEED}
    old |= {"wall_size": float(np.ptp(scanned[..., 0]))}
    given = [f"{name} (it was {old[name]:.4g})" if name in old else name for name in given]
    note = f"Given by you, in place of the above and the file: {', '.join(given)}."
    notes = (*scan.notes, note) if given and not scan.raw else scan.notes
    axes = scan.full_axes
    if axes is not None:
        x, y = axes[::-1] if options.transpose else axes
        axes = np.sort(x * turn[:, 0].sum()), np.sort(y * turn[:, 1].sum())
    scanner = None if scan.scanner is None else scan.scanner @ turn
    # Mirroring a right-handed frame gives ours. Mirroring ours corrects a wrong guess at the axes.
    handed = options.handed or (scan.handed if np.linalg.det(turn) >= 0 else "left")
    changes: dict[str, Any] = {"scanner": scanner, "sensor": sensor, "laser": laser}
    return dataclasses.replace(
        scan, **changes, step=step, full_axes=axes, handed=handed, notes=notes
    )


def _read(
    scan: Scan, shift: Float[np.ndarray, "*points"] | None, block: list[int], bins: int
) -> Float[np.ndarray, "*points bin"]:
    """Adds up the file slab by slab. Shifting and summing are linear, so time may be split too."""
    *shape, length = scan.data.shape
    out = np.zeros((*(n // b for n, b in zip(shape, block, strict=True)), bins), np.float32)
    first, last = 0, min(bins, length)
    if shift is not None:
        first = max(math.floor(shift.min()), 0)
        last = min(math.ceil(shift.max()) + bins + 1, length)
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
        summed = (slice(s.start // b, s.stop // b) for s, b in zip(where, block, strict=True))
        target = out[tuple(summed)]
        if shift is None:
            target[..., time] += block_sum(values, block)
        else:
            begin, moved = _shifted(values, shift[tuple(where)] - time.start, bins)
            target[..., begin : begin + moved.shape[-1]] += block_sum(moved, block)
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
    end = int(np.clip(length - whole.min(), begin, bins))
    out = np.zeros((*shift.shape, end - begin), np.float32)
    fraction = (shift - whole).astype(np.float32)
    for offset in np.unique(whole):
        chosen = whole == offset
        for tap, weight in ((offset, 1 - fraction[chosen]), (offset + 1, fraction[chosen])):
            low, high = max(-tap, begin), min(length - tap, end)
            if low < high and weight.any():
                part = values[chosen, low + tap : high + tap] * weight[:, None]
                out[chosen, low - begin : high - begin] += part
    return begin, out
