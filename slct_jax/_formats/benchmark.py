"""The NLoS benchmark (Klein 2018): its own binary files, and Stanford's .mat conversion."""

import struct
from pathlib import Path

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import check_size
from slct_jax._formats.container import Container, in_memory
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan, even_wall, into_wall_frame

MAGIC = b"TI04"
_HEADER = struct.Struct("<4s3I2fI")
_GEOMETRY = struct.Struct("<2I15f")
_GRID_MODE = 10


def read_converted(file: Container, _: ReadOptions) -> Scan | None:
    """`data` is (x, y, time), lit at the wall's centre; the file has no geometry."""
    if not file.has("data", "tMin", "tDelta"):
        return None
    data = file.variable("data")
    return Scan(
        source="NLoS benchmark .mat",
        data=data,
        sensor=even_wall(data, 0.512),
        laser=np.zeros(3),
        step=file.number("tDelta"),
        start=file.number("tMin"),
        notes=(
            "Assumed the benchmark's 0.512 m wall, lit at its centre, which the file "
            "does not store.",
        ),
    )


def read_binary(path: Path) -> Scan:
    """A header, float32 values as (v, u, time), then the wall's corners and the laser spot."""
    with path.open("rb") as stream:
        _, mode, pixels, bins, start, step, _ = _HEADER.unpack(stream.read(_HEADER.size))
        if mode != _GRID_MODE:
            raise InputError(
                f"This benchmark file has pixel mode {mode}; only grids (mode 10) are read."
            )
        check_size(pixels, bins)
        if path.stat().st_size < _HEADER.size + 4 * pixels * bins + _GEOMETRY.size:
            raise InputError("The file is cut short; copy or download it again.")
        values = np.fromfile(stream, "<f4", pixels * bins)
        columns, rows, *numbers = _GEOMETRY.unpack(stream.read(_GEOMETRY.size))
    if rows * columns != pixels:
        raise InputError(
            f"The grid is {columns} x {rows}, but there are {pixels} histograms; check the file."
        )
    top_left, top_right, bottom_left, _, spot = np.reshape(numbers, (5, 3))
    across, down = top_right - top_left, bottom_left - top_left
    u, v = ((np.arange(n) + 0.5) / n for n in (columns, rows))
    scan = Scan(
        source="NLoS benchmark TI04",
        data=in_memory("values", values.reshape(rows, columns, bins)),
        sensor=top_left + v[:, None, None] * down + u[None, :, None] * across,
        laser=spot,
        step=step,
        start=start,
        notes=("Took the corners as the outer edges of the pixels, seen from the scene.",),
    )
    normal = np.cross(down, across)
    return into_wall_frame(scan, normal / max(np.linalg.norm(normal), 1e-30))
