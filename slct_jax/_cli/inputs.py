"""From flags to the library's arguments."""

from pathlib import Path
from typing import Any

from slct_jax._capture import LIGHT_SPEED, Capture, subsample
from slct_jax._errors import InputError
from slct_jax._files import check_output
from slct_jax._formats.load import files_of, load


def one_file(files: list[str]) -> str:
    """The single file name that most commands take."""
    if len(files) != 1:
        raise InputError(f"Give one file, not {len(files)}; quote a name that has spaces.")
    return files[0]


def no_file(files: list[str]) -> None:
    """Refuses stray arguments."""
    if files:
        raise InputError(f"Unexpected argument {files[0]!r}; name the output with --out.")


def seconds(picoseconds: float | None) -> float | None:
    """Flags are in picoseconds, and the library is in seconds."""
    return None if picoseconds is None else picoseconds * 1e-12


def read_capture(path: str, values: dict[str, Any]) -> Capture:
    """The capture as the reading flags describe it, thinned out by --scan if there is one."""
    bin_seconds = seconds(values["bin_ps"])
    if values["bin_path_mm"] is not None:
        if bin_seconds is not None:
            raise InputError("--bin_ps and --bin_path_mm both set the bin width; give one of them.")
        bin_seconds = values["bin_path_mm"] * 1e-3 / LIGHT_SPEED
    names = (
        "wall_size",
        "laser_spot",
        "variable",
        "time_axis",
        "transpose",
        "flip",
        "max_side",
        "max_bins",
    )
    capture = load(
        path,
        bin_seconds=bin_seconds,
        start_seconds=seconds(values["start_ps"]),
        **{name: values[name] for name in names},
    )
    return capture if values.get("scan") is None else subsample(capture, values["scan"])


def prepare_options(values: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `prepare`."""
    names = (
        "depth",
        "material",
        "resolution",
        "gate",
        "band",
        "ambient",
        "photon_value",
        "crop",
        "min_significance",
    )
    return {name: values[name] for name in names} | {"jitter_seconds": seconds(values["jitter_ps"])}


def outputs(out: str | Path, inputs: list[str]) -> tuple[Path, Path]:
    """A checked output, and the picture beside it."""
    protected = [path for name in inputs for path in files_of(name)]
    main = check_output(out, protected)
    if main.suffix.lower() == ".png":
        raise InputError(f"{main} is where the picture goes; give --out another suffix.")
    return main, check_output(main.with_suffix(".png"), protected)


def truth_beside(capture: str | Path) -> Path:
    """Where `slct simulate` puts a capture's truth."""
    path = Path(capture)
    return path.parent / f"{path.stem}_truth.h5"
