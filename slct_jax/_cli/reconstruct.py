"""`slct reconstruct` and `slct export`."""

import collections
from pathlib import Path
from typing import Any

from slct_jax._cli import flags
from slct_jax._cli.flags import Command, Flag
from slct_jax._cli.inputs import one_file, outputs, prepare_options, read_capture
from slct_jax._cli.runtime import preload_plotting, start_jax
from slct_jax._cli.terminal import complain, progress_bar, report_read, report_result, say
from slct_jax._errors import InputError, check_choice
from slct_jax._files import check_output


def _reconstruct(files: list[str], values: dict[str, Any]) -> int:
    from slct_jax._methods.registry import METHODS
    from slct_jax._prepare.plan import Options
    from slct_jax._solver.params import make_params

    if not files:
        raise InputError("Give a capture file; `slct demo` needs none.")
    # A bad setting is refused once, before any file is read.
    make_params(
        METHODS[check_choice("method", values["method"], METHODS)].params, values["parameters"]
    )
    Options(**prepare_options(values))
    if values["tune"] and values["method"] != "slct":
        raise InputError("Only the method slct can be tuned; leave out --tune or --method.")
    destinations = [outputs(out, files) for out in _result_names(files, values["out"])]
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
    options, parameters = prepare_options(values), values["parameters"]
    if values["tune"]:
        with progress_bar("tuning") as progress:
            problem = slct_jax.prepare(capture, **options)
            tuning = slct_jax.tune(
                problem,
                slct_jax.Params(**parameters),
                iterations=values["iterations"],
                progress=progress,
            )
        parameters = tuning.params._asdict()
    plotting = preload_plotting()
    with progress_bar("reconstructing") as progress:
        result = slct_jax.reconstruct(
            capture,
            values["method"],
            iterations=values["iterations"],
            progress=progress,
            **options,
            **parameters,
        )
    plotting.join()
    slct_jax.save_result(result, out)
    slct_jax.save_picture(result, picture)
    report_read(name, capture)
    if values["tune"]:
        say(
            "tuned",
            f"residual of the left-out points: {tuning.losses[0]:.4f} at the start, "
            f"{tuning.losses.min():.4f} at best",
        )
    report_result(result, capture)
    say("wrote", f"{out} and {picture}")


def _result_names(files: list[str], out: str | None) -> list[Path]:
    """One name for each file. In a folder, files that share a name are numbered."""
    if len(files) == 1 and not (out and (Path(out).is_dir() or out.endswith(("/", "\\")))):
        return [Path(out or "result.h5")]
    folder = Path(out or "results")
    if not any(Path(name).exists() for name in files):
        raise InputError(f"{files[0]}: No such file; check the name.")
    if folder.suffix.lower() in (".h5", ".hdf5") and not folder.is_dir():
        raise InputError(
            f"With several files, --out is a folder, not {folder}; give a folder's name."
        )
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}; give another --out."
        ) from None
    names, seen = [], collections.Counter[str]()
    for stem in (Path(name).resolve().stem for name in files):
        seen[stem.lower()] += 1
        names.append(
            folder
            / (
                f"{stem}_result.h5"
                if seen[stem.lower()] == 1
                else f"{stem}_result{seen[stem.lower()]}.h5"
            )
        )
    return names


def _export(files: list[str], values: dict[str, Any]) -> int:
    name = one_file(files)
    if values["out"] is None:
        raise InputError(
            "Give --out, ending in .ply, .obj, .stl, .glb, .mat, .npz, .png, .pdf or .svg."
        )
    out = check_output(values["out"], [name])
    import slct_jax

    write = (
        slct_jax.save_picture if out.suffix.lower() in (".png", ".pdf", ".svg") else slct_jax.export
    )
    write(slct_jax.load_result(name), out)
    say("wrote", out)
    return 0


RECONSTRUCT = Command(
    _reconstruct,
    "FILE... [flags]",
    "Reconstruct albedo, depth and normals, and draw them beside the result.",
    (
        Flag("out", str, "the result [result.h5]; for several files, a folder [results]"),
        Flag(
            "method",
            str,
            f"slct, slct-paper, lasso, fbp, lct, fk, dlct, phasor,\n{'':21}spiral, cnlos or sscr",
            "slct",
        ),
        flags.SCAN,
        *flags.SCENE,
        Flag("iterations", int, "of an iterative method [its own]"),
        Flag("tune", bool, "fit the weights by predicting points that are left out", False),
    ),
    (flags.READING_GROUP, flags.PREPARING_GROUP),
    parameter=float,
)
EXPORT = Command(
    _export,
    "RESULT --out=FILE",
    "Write a result as a mesh in metres, as arrays, or as a picture.",
    (Flag("out", str, ".ply .obj .stl .glb (mesh); .mat .npz; .png .pdf .svg"),),
)
