"""From flags to the library's arguments."""

import itertools
from pathlib import Path
from typing import Any

from slct_jax._base.errors import InputError
from slct_jax._base.files import check_output
from slct_jax._calibrate.load import load
from slct_jax._calibrate.options import CalibrateOptions
from slct_jax._capture.capture import Capture
from slct_jax._capture.subsets import subsample
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.read import files_of


def one_file(files: list[str]) -> str:
    """The single file name that most commands take."""
    if len(files) != 1:
        raise InputError(f"Give one file, not {len(files)}; quote a name that has spaces.")
    return files[0]


def no_file(files: list[str]) -> None:
    """Refuses stray arguments."""
    if files:
        raise InputError(f"Unexpected argument {files[0]!r}; name the output with --out.")


def keywords(kind: Any, values: dict[str, Any]) -> dict[str, Any]:
    """The flags' values for one set of options."""
    return {name: values[name] for name in kind._fields}


def loading_keywords(values: dict[str, Any]) -> dict[str, Any]:
    """Those for reading and for calibrating."""
    return keywords(ReadOptions, values) | keywords(CalibrateOptions, values)


def read_capture(path: str, values: dict[str, Any]) -> Capture:
    """The capture as the reading flags describe it, thinned out by --scan if there is one."""
    capture = load(path, **loading_keywords(values))
    return capture if values.get("scan") is None else subsample(capture, values["scan"])


def inputs_of(files: list[str], values: dict[str, Any]) -> list[Path]:
    """Every file that a command may read, so that no output replaces one."""
    listed = [values[name] for name in ("points", "response", "rig") if values.get(name)]
    return [path for name in (*files, *listed) for path in files_of(name)]


def outputs(out: str | Path, protected: list[Path]) -> tuple[Path, Path]:
    """A checked output, and the picture beside it."""
    main = check_output(out, protected)
    if main.suffix.lower() == ".png":
        raise InputError(f"{main} is where the picture goes; give --out another suffix.")
    return main, check_output(main.with_suffix(".png"), protected)


def truth_beside(capture: str | Path) -> Path:
    """Where `slct simulate` puts a capture's truth."""
    path = Path(capture)
    return path.parent / f"{path.stem}_truth.h5"


def set_truth_aside(capture: Path) -> Path | None:
    """Renames the truth of a capture that was replaced, or `compare` would score against it."""
    truth = truth_beside(capture)
    names = (truth.with_suffix(f".old{number or ''}.h5") for number in itertools.count())
    return (
        truth.rename(next(name for name in names if not name.exists())) if truth.exists() else None
    )
