"""HDF5, both MATLAB versions, .npy and .npz as one flat set of named, lazily read arrays.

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

from slct_jax._errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
# The most values that are read in one piece: geometry, and whole arrays of formats without slabs.
_MAX_WHOLE = 2**30
_MAX_SMALL = 2**26
_NOT_ARRAYS = ("struct", "cell", "char", "object", "sparse", "function", "opaque")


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

    def with_axes(self, *allowed: int) -> "Variable":
        """This variable, if it has one of these numbers of axes."""
        if len(self.shape) not in allowed:
            raise InputError(
                f"`{self.name}` has shape {self.shape}, where {' or '.join(map(str, allowed))} "
                "axes were expected; if it is a video, save one frame."
            )
        return self


@dataclasses.dataclass(frozen=True)
class Container:
    """The numeric variables of one open file."""

    path: Path
    variables: dict[str, Variable]
    attributes: Mapping[str, Any]
    is_matlab: bool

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


@contextlib.contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """Opens a file by its content."""
    with path.open("rb") as stream:
        head = stream.read(520)
    if not head:
        raise InputError("The file is empty; copy or download it again.")
    if _HDF5 in (head[:8], head[512:]):
        with h5py.File(path, "r") as file:
            matlab = head.startswith(b"MATLAB")
            yield Container(path, dict(_hdf5_variables(file, matlab)), file.attrs, matlab)
    elif head[126:128] in (b"IM", b"MI") and (
        head.startswith(b"MATLAB") or head[124:126] in (b"\0\1", b"\1\0")
    ):
        yield Container(path, dict(_matlab_variables(path)), {}, True)
    elif head.startswith(b"\x93NUMPY"):
        yield Container(path, {"array": _npy_variable(path)}, {}, False)
    elif head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            yield Container(path, dict(_npz_variables(archive)), {}, False)
    else:
        raise InputError("This is not an HDF5, MATLAB or NumPy file; see docs/data.md.")


def _real(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "buif":
        raise InputError(f"`{name}` is complex or not numeric; give real histograms over time.")
    return array


def _hdf5_variables(
    group: h5py.Group, matlab: bool, depth: int = 0
) -> Iterator[tuple[str, Variable]]:
    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node = group[key]
        if isinstance(node, h5py.Group) and depth < 3:
            yield from _hdf5_variables(node, matlab, depth + 1)
        elif isinstance(node, h5py.Dataset) and node.size and node.dtype.kind in "buifcV":
            if node.external or node.is_virtual or node.attrs.get("MATLAB_empty", 0):
                continue
            name = node.name.lstrip("/")
            chunks = node.chunks or (1, *node.shape[1:])[: node.ndim]
            variable = Variable(name, node.shape, functools.partial(_read_node, name, node), chunks)
            yield name, variable.transposed() if matlab and node.ndim else variable


def _read_node(name: str, node: Any, index: tuple[slice, ...]) -> np.ndarray:
    return _real(name, node[index])


def _whole(name: str, shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Variable:
    """A variable that its format can only read in one piece, which is then kept."""

    @functools.cache
    def values() -> np.ndarray:
        if math.prod(shape) > _MAX_WHOLE:
            raise InputError(f"`{name}` {shape} is too large to read whole; save it as HDF5.")
        return load()

    return Variable(name, shape, lambda index: _real(name, values()[index]), (1,) * len(shape))


def _matlab_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    import scipy.io

    def load(name: str) -> Any:
        with path.open("rb") as stream:
            return scipy.io.loadmat(stream, variable_names=[name])[name]

    with path.open("rb") as stream:
        listing = scipy.io.whosmat(stream)
    for name, shape, kind in listing:
        if kind == "struct" and math.prod(shape) == 1:
            fields = load(name).reshape(())
            for field in fields.dtype.names or ():
                value = fields[field].item()
                if isinstance(value, np.ndarray) and value.size and value.dtype.kind in "buifc":
                    yield f"{name}/{field}", in_memory(f"{name}/{field}", value)
        elif kind not in _NOT_ARRAYS and math.prod(shape):
            yield name, _whole(name, tuple(shape), functools.partial(load, name))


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
