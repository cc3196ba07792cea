"""HDF5, both MATLAB versions, NumPy, text and timers' files as one flat set of named arrays.

MATLAB arrays always have the axis order that MATLAB shows, and struct fields are `struct/field`.
Nothing here unpickles, and nothing follows a link out of the file.
"""

import contextlib
import dataclasses
import functools
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import open_hdf5
from slct_jax._formats.matlab5 import MAX_WHOLE, dense, read_matlab5
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.text import is_text, read_tables
from slct_jax._formats.timers import UNREAD, Recording, is_timer_file, read_recordings

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAX_SMALL = 2**26  # The most values of geometry, or of a cell, that are read in one piece.
_DEEPEST = 8  # Groups within groups.


@dataclasses.dataclass(frozen=True)
class Variable:
    """An array on disk.

    Attributes:
        name: its name in the file.
        shape: its declared shape.
        read: returns the part chosen by one slice for each axis.
        chunks: the extent along each axis that is cheap to read at once.
    """

    name: str
    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]
    chunks: tuple[int, ...]

    def transposed(self, *axes: int) -> "Variable":
        """A view with the axes in this order, or reversed."""
        order = axes or tuple(reversed(range(len(self.shape))))
        back = np.argsort(order)
        return Variable(
            self.name,
            tuple(self.shape[a] for a in order),
            lambda index: self.read(tuple(index[a] for a in back)).transpose(order),
            tuple(self.chunks[a] for a in order),
        )

    def reduced(self, axis: int, part: slice = slice(None)) -> "Variable":
        """A view summed over `part` of one axis."""
        if self.shape[axis] > 64 and part == slice(None):
            raise InputError(f"`{self.name}` has the unexpected shape {self.shape}; check it.")

        def read(index: tuple[slice, ...]) -> np.ndarray:
            layers = range(self.shape[axis])[part]
            parts = (self.read((*index[:axis], slice(k, k + 1), *index[axis:])) for k in layers)
            return np.asarray(sum(layer.astype(np.float32) for layer in parts)).squeeze(axis)

        shape, chunks = ((*a[:axis], *a[axis + 1 :]) for a in (self.shape, self.chunks))
        return Variable(self.name, shape, read, chunks)

    def reversed_last(self) -> "Variable":
        """A view whose last axis runs backwards."""

        def read(index: tuple[slice, ...]) -> np.ndarray:
            first, end, _ = index[-1].indices(length := self.shape[-1])
            return self.read((*index[:-1], slice(length - end, length - first)))[..., ::-1]

        return dataclasses.replace(self, read=read)

    def from_bin(self, first: int) -> "Variable":
        """A view whose last axis starts here."""
        length = self.shape[-1] - first

        def read(index: tuple[slice, ...]) -> np.ndarray:
            begin, end, _ = index[-1].indices(length)
            return self.read((*index[:-1], slice(first + begin, first + end)))

        return dataclasses.replace(self, shape=(*self.shape[:-1], length), read=read)

    def in_rows_of(self, side: int) -> "Variable":
        """A (point, time) table as (row, `side`, time)."""

        def read(index: tuple[slice, ...]) -> np.ndarray:
            first, end, _ = index[0].indices(self.shape[0] // side)
            values = self.read((slice(first * side, end * side), index[2]))
            return values.reshape(end - first, side, -1)[:, index[1]]

        shape = (self.shape[0] // side, side, self.shape[1])
        return Variable(self.name, shape, read, (-(-self.chunks[0] // side), side, self.chunks[1]))

    def serpentine(self) -> "Variable":
        """An (x, y, time) view in which every second run along y is turned round."""

        def read(index: tuple[slice, ...]) -> np.ndarray:
            values = np.array(self.read((index[0], slice(None), index[2])))
            odd = 1 - index[0].indices(self.shape[0])[0] % 2
            values[odd::2] = values[odd::2, ::-1]
            return values[:, index[1]]

        return Variable(
            self.name, self.shape, read, (self.chunks[0], self.shape[1], self.chunks[2])
        )

    def with_axes(self, *allowed: int) -> "Variable":
        """This variable, if it has one of these numbers of axes."""
        if len(self.shape) not in allowed:
            raise InputError(
                f"`{self.name}` has shape {self.shape}, where {' or '.join(map(str, allowed))} "
                "axes were expected; if it is a video, use `slct video`."
            )
        return self


@dataclasses.dataclass(frozen=True)
class Container:
    """The numeric variables of one open file, its short texts, and what a timer says of them."""

    path: Path
    variables: dict[str, Variable]
    attributes: Mapping[str, Any]
    is_matlab: bool
    recording: Recording | None = None
    texts: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def has(self, *names: str) -> bool:
        """Whether every one of these variables is there and not empty."""
        return all(name in self.variables for name in names)

    def variable(self, *names: str) -> Variable:
        """The first of these alternative names that is there."""
        for name in names:
            if name in self.variables:
                return self.variables[name]
        raise InputError(f"The variable `{names[0]}` is missing or empty; use a complete copy.")

    def array(self, *names: str) -> np.ndarray:
        """A small array, such as geometry, in float64: MATLAB stores whole numbers as uint8."""
        variable = self.variable(*names)
        if math.prod(variable.shape) > _MAX_SMALL:
            raise InputError(f"`{variable.name}` declares the shape {variable.shape}; check it.")
        return np.asarray(variable.read((slice(None),) * len(variable.shape)), dtype=np.float64)

    def number(self, *names: str, default: float | None = None) -> float:
        """A scalar, however many axes of length one it has."""
        if default is not None and not any(map(self.has, names)):
            return default
        values = self.array(*names)
        if values.size != 1 or not np.isfinite(values).all():
            raise InputError(f"`{names[0]}` should be one finite number; check the file.")
        return float(values.item())


def in_memory(name: str, values: np.ndarray) -> Variable:
    """A variable over an array that has been read."""
    return _whole(name, values.shape, lambda: values)


def timer_container(path: Path, recording: Recording) -> Container:
    """A timer's counts as the one variable of a file."""
    variables = {"counts": in_memory("counts", recording.counts)}
    return Container(path, variables, {}, False, recording)


@contextlib.contextmanager
def open_container(path: Path, options: ReadOptions | None = None) -> Iterator[Container]:
    """Opens a file by its content. The options are those for a timer's file."""
    options = options or ReadOptions()
    with path.open("rb") as stream:
        head = stream.read(520)
    if not head:
        raise InputError("The file is empty; copy or download it again.")
    if is_timer_file(head):
        (recording,) = read_recordings(path, options, apart=False)
        yield timer_container(path, recording)
    elif path.suffix.lower() in UNREAD and not is_text(head):
        raise InputError(f"This is {UNREAD[path.suffix.lower()]}.")
    elif options.channel is not None or options.grid or options.dwell_us or options.window_ns:
        raise InputError(
            "--channel, --grid, --dwell_us and --window_ns are for a timer's file; leave them out."
        )
    elif _HDF5 in (head[:8], head[512:]):
        with open_hdf5(path) as file:
            matlab = head.startswith(b"MATLAB")
            variables = dict(_hdf5_variables(file, matlab))
            yield Container(path, variables, file.attrs, matlab, texts=dict(_hdf5_texts(file)))
    elif head[126:128] in (b"IM", b"MI") and (
        head.startswith(b"MATLAB") or head[124:126] in (b"\0\1", b"\1\0")
    ):
        yield Container(path, dict(_flattened("", read_matlab5(path.read_bytes()))), {}, True)
    elif head.startswith(b"\x93NUMPY"):
        yield Container(path, {"array": _npy_variable(path)}, {}, False)
    elif head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            yield Container(path, dict(_npz_variables(archive)), {}, False)
    elif is_text(head):
        tables, titles, notes = read_tables(path)
        variables = {name: in_memory(name, values) for name, values in tables.items()}
        yield Container(path, variables, {"titles": titles, "notes": notes}, False)
    else:
        raise InputError(
            "This is not an HDF5, MATLAB, NumPy, timer's or text file; see docs/data.md."
        )


def _real(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "buif":
        raise InputError(f"`{name}` is complex or not numeric; give real histograms over time.")
    return array


def _hdf5_variables(
    group: h5py.Group, matlab: bool, depth: int = 0
) -> Iterator[tuple[str, Variable]]:
    for key in group:
        if key.startswith("#") or not _is_own(group, key):
            continue
        node = group[key]
        name = node.name.lstrip("/")
        if isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs:
            parts = [node[k] for k in ("ir", "jc", "data") if _is_own(node, k)]
            if len(parts) == 3 and all(_is_numeric(p) and p.size <= MAX_WHOLE for p in parts):
                shape = int(node.attrs["MATLAB_sparse"]), len(parts[1]) - 1
                yield name, in_memory(name, dense(shape, *(part[()] for part in parts)))
        elif isinstance(node, h5py.Group) and depth < _DEEPEST:
            yield from _hdf5_variables(node, matlab, depth + 1)
        elif matlab and isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
            if 0 < (node.size or 0) <= _MAX_SMALL and not (node.external or node.is_virtual):
                yield from _flattened(name, _hdf5_cell(node))
        elif _is_numeric(node):
            chunks = node.chunks or (1, *node.shape[1:])[: node.ndim]
            variable = Variable(name, node.shape, functools.partial(_read_node, name, node), chunks)
            yield name, variable.transposed() if matlab and node.ndim else variable


def _hdf5_texts(file: h5py.File) -> Iterator[tuple[str, str]]:
    for key in file:
        node = file[key] if _is_own(file, key) else None
        if (
            isinstance(node, h5py.Dataset)
            and node.shape == ()
            and h5py.check_vlen_dtype(node.dtype) in (str, bytes)
        ):
            yield key, node.asstr(errors="replace")[()]


def _read_node(name: str, node: Any, index: tuple[slice, ...]) -> np.ndarray:
    return _real(name, node[index])


def _whole(name: str, shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Variable:
    """A variable that its format can only read in one piece, which is then kept."""

    @functools.cache
    def values() -> np.ndarray:
        if math.prod(shape) > MAX_WHOLE:
            raise InputError(f"`{name}` {shape} is too large to read whole; save it as HDF5.")
        return load()

    return Variable(name, shape, lambda index: _real(name, values()[index]), (1,) * len(shape))


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """A struct's fields by name; a cell's members as one array if alike, or else by number."""
    if isinstance(value, dict):
        for field, member in value.items():
            yield from _flattened(f"{name}/{field}".lstrip("/"), member)
    elif value is None or not value.size:
        return
    elif value.dtype != object:
        yield name, in_memory(name, value)
    elif value.size == 1:
        yield from _flattened(name, value.flat[0])
    elif (
        len(shapes := {_numeric_shape(member) for member in value.flat}) == 1 and None not in shapes
    ):
        members = np.stack([member.squeeze() for member in value.flat])
        yield name, in_memory(name, members.reshape(*value.squeeze().shape, *members.shape[1:]))
    else:
        for number, member in enumerate(value.ravel("F"), 1):
            yield from _flattened(f"{name}/{number}", member)


def _numeric_shape(value: Any) -> tuple[int, ...] | None:
    numeric = isinstance(value, np.ndarray) and value.dtype != object and value.size
    return value.squeeze().shape if numeric else None


def _hdf5_cell(node: h5py.Dataset) -> np.ndarray:
    """The arrays that a MATLAB 7.3 cell refers to, with None for its other members."""
    cell, total = np.empty(node.shape, object), 0
    for index, reference in np.ndenumerate(node[()]):
        member = node.file[reference]
        if _is_numeric(member) and (total := total + member.size) <= MAX_WHOLE:
            cell[index] = member[()].T
    return cell.T


def _is_numeric(node: Any) -> bool:
    """Whether this holds numbers, inside the file, that are not a MATLAB object's."""
    if not (isinstance(node, h5py.Dataset) and node.size and node.dtype.kind in "buifcV"):
        return False
    other = node.attrs.get("MATLAB_empty", 0) or "MATLAB_object_decode" in node.attrs
    return not (node.external or node.is_virtual or other)


def _is_own(group: h5py.Group, key: str) -> bool:
    return isinstance(group.get(key, getlink=True), h5py.HardLink)


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    return read(stream)


def _npy_variable(path: Path) -> Variable:
    with path.open("rb") as stream:
        shape, fortran, dtype = _npy_header(stream)
    if dtype.hasobject:
        raise InputError("The file holds pickled objects, which are never loaded; save numbers.")

    def read(index: tuple[slice, ...]) -> np.ndarray:
        # Mapped anew for each slab, so that the pages already read do not stay resident.
        return np.array(_real("array", np.load(path, mmap_mode="r", allow_pickle=False)[index]))

    chunks = (*shape[:-1], 1) if fortran else (1, *shape[1:])
    return Variable("array", shape, read, chunks)


def _npz_variables(archive: zipfile.ZipFile) -> Iterator[tuple[str, Variable]]:
    def load(member: str) -> np.ndarray:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                shape, _, dtype = _npy_header(stream)
            if dtype.kind in "buifc":
                yield member[:-4], _whole(member[:-4], shape, functools.partial(load, member))
