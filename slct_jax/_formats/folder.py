"""A folder with one file for each scan point."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, refusing_damage
from slct_jax._capture.capture import MIN_BINS, check_size
from slct_jax._formats.channels import several_channels
from slct_jax._formats.container import Container, in_memory, open_container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.text import is_ruler
from slct_jax._formats.timers import Recording, is_timer_path, keeping_bins, same_period

_SAME_END = 0.1  # Two files have one bin width if their records end within this share of a bin.
_NUMBERS = re.compile(r"\d+")


def numbered_files(folder: Path) -> list[Path]:
    """The largest family of files whose names differ only in their numbers, in their order."""
    families = collections.defaultdict(list)
    for path in folder.iterdir():
        if path.is_file() and not path.name.startswith(".") and _NUMBERS.search(path.stem):
            families[_NUMBERS.sub("", path.stem).lower(), path.suffix.lower()].append(path)
    largest: list[Path] = max(families.values(), key=len, default=[])
    return sorted(largest, key=_numbers)


def read_folder(folder: Path, options: ReadOptions) -> Container:
    """The files as the rows of one (point, time) table."""
    paths = numbered_files(folder)
    if len(paths) < 2:
        raise InputError("This folder holds no sub_Sig.mat and no numbered files; give a capture.")
    numbers = np.array([_numbers(path) for path in paths], object)
    varying = numbers[:, (numbers != numbers[0]).any(axis=0)]
    if varying.shape[1] == 1 and len(set(steps := np.diff(varying[:, 0]).tolist())) > 1:
        after = paths[steps.index(max(steps))].name
        raise InputError(f"A file is missing after {after}; add it, filled with NaN if need be.")
    first, recording = _histogram(paths[0], options)
    check_size(len(paths), len(first))
    rows, lit = [first], {recording.channel} if recording and first.any() else set()
    options = keeping_bins(options, recording)
    for path in paths[1:]:
        row, own = _histogram(path, options)
        rows.append(row)
        fits = len(row) == len(first)
        if own and recording:
            lit |= {own.channel} if row.any() else set()
            width = abs(own.bin_seconds / recording.bin_seconds - 1)
            fits = same_period(len(row), len(first)) and width * len(row) < _SAME_END
        if not fits:
            raise InputError(
                f"{path.name} has {_bins(row, own)}, and {paths[0].name} "
                f"{_bins(first, recording)}; give every point the same bins."
            )
    if len(lit) > 1:
        raise several_channels(sorted(channel or 0 for channel in lit))
    bins = int(np.median([len(row) for row in rows]))
    rows = [np.pad(row[:bins], (0, max(bins - len(row), 0))) for row in rows]
    name, table = f"{paths[0].name} to {paths[-1].name}", np.stack(rows)
    recording = recording and recording._replace(counts=table)
    return Container(folder, {name: in_memory(name, table)}, {"time_axis": 1}, False, recording)


def read_histogram(path: PathLike, bin_seconds: float, channel: int | None) -> np.ndarray:
    """A file's one histogram. It has these bins already, unless a timer's file says otherwise.

    The `channel` is that of the capture. A file that has no photons on it may hold one other.
    """
    with refusing_damage(path):
        timed = is_timer_path(Path(path))
    options = ReadOptions(bin_seconds=bin_seconds, channel=channel if timed else None)
    try:
        counts, recording = _histogram(Path(path), options)
    except InputError:
        counts = np.zeros(0)
        if options.channel is None:
            raise
    if not counts.any():
        counts, recording = _histogram(Path(path), options._replace(channel=None))
    if recording is None:
        return counts
    edges = np.arange(len(counts) + 1) * recording.bin_seconds
    wanted = np.arange(0, edges[-1] * (1 + 1e-9), bin_seconds)
    return np.diff(np.interp(wanted, edges, np.append(0, np.cumsum(counts, dtype=float))))


def in_number_order(paths: Sequence[PathLike]) -> list[PathLike]:
    """Sorted by their numbers, if they differ only in those and do not run backwards."""
    numbers = [[int(digits) for digits in _NUMBERS.findall(str(path))] for path in paths]
    alike = len({tuple(_NUMBERS.split(str(path))) for path in paths}) == 1
    if not alike or len({*map(str, paths)}) < len(paths) or numbers == sorted(numbers)[::-1]:
        return list(paths)
    return [paths[k] for k in sorted(range(len(paths)), key=numbers.__getitem__)]


def _bins(counts: np.ndarray, recording: Recording | None) -> str:
    return f"{len(counts)} bins" + (
        f" of {recording.bin_seconds * 1e12:.6g} ps" if recording else ""
    )


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in _NUMBERS.findall(path.stem)]


def _histogram(path: Path, options: ReadOptions) -> tuple[np.ndarray, Recording | None]:
    """The one run of counts in a file, beside which there may be their times."""
    with refusing_damage(path.name), open_container(path, options) as file:
        runs = []
        for name, variable in file.variables.items():
            if max(variable.shape, default=0) >= MIN_BINS:
                values = file.array(name)
                values = np.moveaxis(values, int(np.argmax(values.shape)), -1)
                runs += [
                    run
                    for run in values.reshape(-1, values.shape[-1])
                    if file.recording or not is_ruler(run)
                ]
        if len(runs) != 1:
            raise InputError(f"It holds {len(runs)} runs of counts; keep one in each file.")
        return runs[0].astype(np.float32), file.recording
