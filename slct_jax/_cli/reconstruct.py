"""`slct reconstruct`."""

import collections
from pathlib import Path
from typing import Any

from slct_jax._base.errors import InputError
from slct_jax._base.files import refusing_damage
from slct_jax._capture.options import Options
from slct_jax._cli import flags
from slct_jax._cli.flags import Command, Flag
from slct_jax._cli.inputs import inputs_of, keywords, outputs, read_capture
from slct_jax._cli.runtime import start_jax
from slct_jax._cli.terminal import complain, progress_bar, report_read, report_result, say

_METHODS = f"slct, slct-paper, lasso, fbp, lct, fk, dlct, phasor,\n{'':21}spiral, cnlos or sscr"


def _reconstruct(files: list[str], values: dict[str, Any]) -> int:
    from slct_jax._methods.reconstruct import checked_settings

    if not files:
        raise InputError("Give a capture file; `slct demo` needs none.")
    # A bad setting is refused once, before any file is read.
    settings = keywords(Options, values) | values["parameters"]
    checked_settings(values["method"], values["iterations"], settings, values["refine"])
    if values["tune"] and values["method"] != "slct":
        raise InputError("Only the method slct can be tuned; leave out --tune or --method.")
    protected = inputs_of(files, values)
    destinations = [outputs(out, protected) for out in _result_names(files, values["out"])]
    start_jax()
    failed = 0
    for name, (out, picture) in zip(files, destinations, strict=True):
        try:
            _reconstruct_one(name, out, picture, values)
        except InputError as error:
            if len(files) == 1:
                raise
            complain("", error if str(error).startswith(name) else f"{name}: {error}")
            failed += 1
    if len(files) > 1:
        say("done", f"{len(files) - failed} of {len(files)} files")
    return int(failed > 0)


def _reconstruct_one(name: str, out: Path, picture: Path, values: dict[str, Any]) -> None:
    import slct_jax

    capture = read_capture(name, values)
    options, parameters = keywords(Options, values), values["parameters"]
    count = values["iterations"]
    if values["tune"]:
        with progress_bar("tuning") as progress:
            start = slct_jax.prepare(capture, **options), slct_jax.Params(**parameters)
            tuning = slct_jax.tune(*start, iterations=count, progress=progress)
        parameters = tuning.params._asdict()
    with progress_bar("reconstructing", "refining") as progress:
        settings = {"iterations": count, "progress": progress, **options, **parameters}
        result = slct_jax.reconstruct(
            capture, values["method"], refine=values["refine"], **settings
        )
    slct_jax.save_result(result, out)
    values["draw"](result, picture)
    report_read(name, capture)
    if values["tune"]:
        first, best = tuning.losses[0], tuning.losses.min()
        say("tuned", f"the left-out points' residual fell from {first:.4f} to {best:.4f}")
    report_result(result, capture)
    say("wrote", f"{out} and {picture}")


def _result_names(files: list[str], out: str | None) -> list[Path]:
    """One name for each file. In a folder, files that share a name are numbered."""
    if len(files) == 1 and not (out and (Path(out).is_dir() or out.endswith(("/", "\\")))):
        return [Path(out or "result.h5")]
    folder = Path(out or "results")
    if not any(Path(name).exists() for name in files):
        with refusing_damage(files[0]):
            Path(files[0]).stat()
    if folder.suffix.lower() in (".h5", ".hdf5") and not folder.is_dir():
        raise InputError(f"With several files, --out is a folder, not {folder}; give a folder.")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}; give another --out.") from None
    names, seen = [], collections.Counter[str]()
    for stem in (Path(name).resolve().stem for name in files):
        seen[stem.lower()] += 1
        number = seen[stem.lower()]
        names.append(folder / f"{stem}_result{number if number > 1 else ''}.h5")
    return names


RECONSTRUCT = Command(
    _reconstruct,
    "FILE... [flags]",
    "Reconstruct albedo, depth and normals, and draw them beside the result.",
    (
        Flag("out", str, "the result [result.h5]; for several files, a folder [results]"),
        Flag("method", str, _METHODS, "slct"),
        Flag("refine", bool, "fit the whole surface, with shadows and error bars", False),
        flags.SCAN,
        *flags.SCENE,
        Flag("iterations", int, "of an iterative method [its own]"),
        Flag("tune", bool, "fit the weights by predicting points that are left out", False),
    ),
    (*flags.LOADING_GROUPS, flags.PREPARING_GROUP),
    parameter=float,
    draws=True,
)
