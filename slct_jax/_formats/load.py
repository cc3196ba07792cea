"""Recognises a capture file by its content and reads it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from slct_jax._capture import LIGHT_SPEED, Capture
from slct_jax._errors import InputError
from slct_jax._files import PathLike, refusing_damage
from slct_jax._formats import ahn, bare, benchmark, socr, stanford, ustc, wisconsin, ytal, zaragoza
from slct_jax._formats.assemble import assemble
from slct_jax._formats.container import Container, open_container
from slct_jax._formats.folder import numbered_files, read_folder
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan
from slct_jax._options import make_options, takes_options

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


@takes_options(ReadOptions)
def load(path: PathLike, **options: Any) -> Capture:
    """Reads a capture in any known format.

    Args:
        path: a file, a CC-SOCR folder, or a folder with one numbered file for each point.
        **options: the keywords below. Each overrides the file and our assumptions.

    Raises:
        InputError: the file cannot be read, or its geometry is missing or contradictory.
    """
    given = make_options(ReadOptions, options)
    if given.bin_path_mm is not None:
        if given.bin_seconds is not None:
            raise InputError("--bin_ps and --bin_path_mm both set the bin width; give one of them.")
        given = given._replace(bin_seconds=given.bin_path_mm * 1e-3 / LIGHT_SPEED, bin_path_mm=None)
    with refusing_damage(path):
        return _read(Path(path), given)


def files_of(path: PathLike) -> list[Path]:
    """Every file that reading `path` may open, so that no output replaces one."""
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    points = numbered_files(folder) if Path(path).is_dir() else []
    return [Path(path), *points, *(folder / f"{name}.mat" for name in (*socr.MEMBERS, "tof"))]


def _read(path: Path, options: ReadOptions) -> Capture:
    if path.is_dir():
        if not (path / "sub_Sig.mat").is_file():
            return assemble(bare.read_bare(read_folder(path), options), options)
        path = path / "sub_Sig.mat"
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
        for name in ("time_axis", "points", "serpentine", "reversed_time"):
            if scan and getattr(options, name) is not ReadOptions._field_defaults[name]:
                raise InputError(f"{scan.source} fixes its layout; add --variable to use --{name}.")
        return assemble(scan or bare.read_bare(file, options), options)
