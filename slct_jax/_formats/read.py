"""Recognises a capture file by its content and describes its scan."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike
from slct_jax._formats import ahn, bare, benchmark, socr, stanford, ustc, wisconsin, ytal, zaragoza
from slct_jax._formats.container import Container, open_container
from slct_jax._formats.folder import numbered_files, read_folder
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan
from slct_jax._formats.timers import is_timer_path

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


@contextlib.contextmanager
def open_scan(path: PathLike, options: ReadOptions) -> Iterator[Scan]:
    """The scan in a file or a folder, which can be read while this is open."""
    path = Path(path)
    if path.is_dir():
        if not (path / "sub_Sig.mat").is_file():
            yield bare.read_bare(_lit(read_folder(path, options), options), options)
            return
        path = path / "sub_Sig.mat"
    if path.exists() and not path.is_file():
        raise InputError("This is not a regular file; save the capture to one.")
    with path.open("rb") as stream:
        is_benchmark = stream.read(4) == benchmark.MAGIC
    if is_benchmark:
        yield _with_own_layout(benchmark.read_binary(path), options)
        return
    with open_container(path, options) as file:
        if not file.has("sub_Sig") and (file.has("C_i") or file.has("C_d")):
            if path.name == "sub_Sig.mat":
                raise InputError("The variable `sub_Sig` is missing; use a complete copy.")
            with open_scan(path.parent, options) as scan:
                yield scan
            return
        yield known_scan(file, options) or bare.read_bare(_lit(file, options), options)


def known_scan(file: Container, options: ReadOptions) -> Scan | None:
    """The scan, if the file is in a published format."""
    readers = _READERS if options.variable is None else ()
    known = next(filter(None, (read(file, options) for read in readers)), None)
    return known and _with_own_layout(known, options)


def is_timed(path: PathLike) -> bool:
    """Whether this is a timer's file, or a folder of them."""
    return any(
        map(is_timer_path, numbered_files(Path(path))[:1] if Path(path).is_dir() else [Path(path)])
    )


def files_of(path: PathLike) -> list[Path]:
    """Every file that reading `path` may open, so that no output replaces one."""
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    points = numbered_files(folder) if Path(path).is_dir() else []
    return [Path(path), *points, *(folder / f"{name}.mat" for name in (*socr.MEMBERS, "tof"))]


def _lit(file: Container, options: ReadOptions) -> Container:
    if file.recording is None or file.recording.counts.any():
        return file
    if options.channel is not None:
        raise InputError(f"Channel {options.channel} holds no photons; they count from 0.")
    raise InputError("The timer recorded no photons; check the detector, and record it again.")


def _with_own_layout(scan: Scan, options: ReadOptions) -> Scan:
    for name in ("time_axis", "points", "serpentine", "reversed_time"):
        if getattr(options, name) is not ReadOptions._field_defaults[name]:
            raise InputError(f"{scan.source} fixes its layout; add --variable to use --{name}.")
    return scan
