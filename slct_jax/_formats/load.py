"""Recognises a capture file by its content and reads it."""

from collections.abc import Callable
from pathlib import Path

from slct_jax._capture import Capture
from slct_jax._errors import InputError
from slct_jax._files import PathLike, refusing_damage
from slct_jax._formats import ahn, bare, benchmark, socr, stanford, ustc, wisconsin, ytal, zaragoza
from slct_jax._formats.assemble import assemble
from slct_jax._formats.container import Container, open_container
from slct_jax._formats.scan import ReadOptions, Scan

# In order: formats share variable names, so the more specific set of names comes first.
_READERS: tuple[Callable[[Container, ReadOptions], Scan | None], ...] = (
    ytal.read_ytal,
    zaragoza.read_zaragoza,
    zaragoza.read_netf,
    ahn.read_ahn,
    wisconsin.read_dataset,
    wisconsin.read_rectified,
    stanford.read_otoole,
    ustc.read_long_range,
    stanford.read_lindell,
    socr.read_socr,
    benchmark.read_converted,
    ustc.read_nlost,
)


def load(
    path: PathLike,
    *,
    wall_size: float | tuple[float, float] | None = None,
    bin_seconds: float | None = None,
    start_seconds: float | None = None,
    laser_spot: tuple[float, float] | None = None,
    variable: str | None = None,
    time_axis: int | None = None,
    transpose: bool = False,
    flip: str = "",
    max_side: int | None = None,
    max_bins: int | None = None,
) -> Capture:
    """Reads a capture in any known format. Each keyword overrides the file and our assumptions.

    Args:
        path: a file, or a CC-SOCR folder.
        wall_size: the scan's full width, or (width, height), first point to last, in metres.
        bin_seconds: the duration of a bin.
        start_seconds: the time at which bin 0 begins, counted from the wall.
        laser_spot: the (x, y) of a fixed laser or detector spot, in metres.
        variable: read this 3-D array as a bare one, whatever else the file holds.
        time_axis: a bare array's time axis, as MATLAB or NumPy shows it, counted from 0.
        transpose: swap x and y.
        flip: mirror "x", "y" or "xy", after any transpose.
        max_side: sum blocks of points until neither side of the grid is longer. By default, a grid
            of more than 256 a side is summed down to 64.
        max_bins: keep this many bins. By default all, or 512 of a raw Stanford capture.

    Raises:
        InputError: the file cannot be read, or its geometry is missing or contradictory.
    """
    options = ReadOptions(
        wall_size=wall_size,
        bin_seconds=bin_seconds,
        start_seconds=start_seconds,
        laser_spot=laser_spot,
        variable=variable,
        time_axis=time_axis,
        transpose=transpose,
        flip=flip,
        max_side=max_side,
        max_bins=max_bins,
    )
    with refusing_damage(path):
        return _read(Path(path), options)


def files_of(path: PathLike) -> list[Path]:
    """Every file that reading `path` may open, so that no output replaces one."""
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    return [Path(path), *(folder / f"{name}.mat" for name in (*socr.MEMBERS, "tof"))]


def _read(path: Path, options: ReadOptions) -> Capture:
    if path.is_dir():
        path = path / "sub_Sig.mat"
        if not path.is_file():
            raise InputError("This folder holds no sub_Sig.mat; give a capture file.")
    if path.exists() and not path.is_file():
        raise InputError("This is not a regular file; save the capture to one.")
    with path.open("rb") as stream:
        if stream.read(4) == benchmark.MAGIC:
            return assemble(benchmark.read_binary(path), options)
    with open_container(path) as file:
        if not file.has("sub_Sig") and (file.has("C_i") or file.has("C_d")):
            if path.name == "sub_Sig.mat":
                raise InputError("The variable `sub_Sig` is missing; use a complete copy.")
            return _read(path.parent, options)
        readers = _READERS if options.variable is None else ()
        scan = next(filter(None, (read(file, options) for read in readers)), None)
        if scan is not None and options.time_axis is not None:
            raise InputError(
                f"The {scan.source} format fixes its time axis; add --variable to read it "
                "as a bare array."
            )
        return assemble(scan or bare.read_bare(file, options), options)
