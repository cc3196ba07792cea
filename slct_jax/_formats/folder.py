"""A folder with one file for each scan point."""

import collections
import re
from pathlib import Path

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, refusing_damage
from slct_jax._capture.capture import MIN_BINS, check_size
from slct_jax._formats.container import Container, in_memory, open_container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.text import is_ruler
from slct_jax._formats.timers import Recording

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
    rows = [first]
    for path in paths[1:]:
        row, own = _histogram(path, options)
        rows.append(row)
        if len(row) != len(first) or (own and recording and own[1] != recording[1]):
            lengths = f"{len(row)} bins, and {paths[0].name} {len(first)}"
            raise InputError(f"{path.name} has {lengths}; give every point the same bins.")
    name, table = f"{paths[0].name} to {paths[-1].name}", np.stack(rows)
    recording = recording and recording._replace(counts=table)
    return Container(folder, {name: in_memory(name, table)}, {"time_axis": 1}, False, recording)


def read_histogram(path: PathLike, bin_seconds: float) -> np.ndarray:
    """A file's one histogram. It has these bins already, unless a timer's file says otherwise."""
    counts, recording = _histogram(Path(path), ReadOptions())
    if recording is None:
        return counts
    edges = np.arange(len(counts) + 1) * recording.bin_seconds
    wanted = np.arange(0, edges[-1] * (1 + 1e-9), bin_seconds)
    return np.diff(np.interp(wanted, edges, np.append(0, np.cumsum(counts, dtype=float))))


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
                runs += [run for run in values.reshape(-1, values.shape[-1]) if not is_ruler(run)]
        if len(runs) != 1:
            raise InputError(f"It holds {len(runs)} runs of counts; keep one in each file.")
        return runs[0].astype(np.float32), file.recording
