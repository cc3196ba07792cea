"""`slct compare` and `slct sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slct_jax._base.errors import InputError, check_choice, check_count
from slct_jax._base.options import make_options
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import is_flat
from slct_jax._capture.options import Options
from slct_jax._capture.subsets import subsample
from slct_jax._cli import flags
from slct_jax._cli.flags import Command, Flag
from slct_jax._cli.inputs import inputs_of, keywords, one_file, outputs, read_capture, truth_beside
from slct_jax._cli.runtime import start_jax
from slct_jax._cli.terminal import printable, progress_bar, report_read, say

if TYPE_CHECKING:
    from slct_jax._results.result import Result

_QUICK_METHODS = ("slct", "lasso", "fbp", "lct", "fk", "dlct", "phasor")


def _open(files: list[str], values: dict[str, Any]) -> "tuple[Capture, Result | None, Path, Path]":
    """The whole capture, its truth if there is one, and the places for the table and picture."""
    from slct_jax._results.store import load_result

    beside = truth_beside(one_file(files))
    truth = [values["truth"]] if values["truth"] else [str(beside)] * beside.is_file()
    out, picture = outputs(values["out"], inputs_of([*files, *truth], values))
    capture = read_capture(files[0], values | {"scan": None})
    values["truth"] = next(iter(truth), None)
    return capture, load_result(truth[0]) if truth else None, out, picture


def _compare(files: list[str], values: dict[str, Any]) -> int:
    capture, truth, out, picture = _open(files, values)
    start_jax()
    from slct_jax._methods.method import Takes
    from slct_jax._methods.registry import METHODS
    from slct_jax._studies.compare import compare
    from slct_jax._studies.pictures import draw_comparison
    from slct_jax._studies.table import write_csv

    name, methods = files[0], values["methods"]
    if methods in (None, ("all",)):
        methods = list(METHODS if methods else _QUICK_METHODS)
        usual = is_flat(capture) and not (values["x"] or values["y"])
        methods = [m for m in methods if usual or METHODS[m].takes is Takes.ANY]
    with progress_bar("comparing") as progress:
        scans = [scan or None for scan in values["scan"] or (0,)]
        options = keywords(Options, values) | {k: values[k] for k in ("refine", "left_out")}
        comparison = compare(
            capture, methods, scans=scans, reference=truth, progress=progress, **options
        )
    write_csv([{"capture": Path(name).name, **row} for row in comparison.rows], out)
    draw_comparison(comparison, printable(Path(name).name), picture)
    report_read(name, capture)
    say("against", values["truth"] or f"{comparison.reference.method} of the full scan")
    for row, result in zip(comparison.rows, comparison.results, strict=True):
        converted = ", by midpoints" * any(note.startswith("Converted") for note in result.notes)
        scores = f"{row['psnr']:5.1f} dB  SSIM {row['ssim']:.3f}  {row['seconds']:.2f} s"
        if values["left_out"]:
            scores += f"  predicts {row['left_out']:.1%} of the left-out echoes"
        say(str(row["scan"] or "all"), f"{row['method']:<11}{scores}{converted}")
    say("wrote", f"{out} and {picture}")
    return 0


def _sweep(files: list[str], values: dict[str, Any]) -> int:
    given = values["parameters"]
    grid = {key: each for key, each in given.items() if not isinstance(each, str) and len(each) > 1}
    if not grid:
        raise InputError("Give a parameter several values: --lam=0.03,0.1 or --lam=0.01:1:20:log.")
    import jax

    import slct_jax
    from slct_jax._methods.solve import FORMS
    from slct_jax._studies.compare import full_scan_reference
    from slct_jax._studies.pictures import draw_sweep

    kind = FORMS[check_choice("method", values["method"], FORMS)][1]
    params = make_options(kind, {key: each[0] for key, each in given.items()}, "a parameter here")
    capture, reference, out, picture = _open(files, values)
    name, options = files[0], keywords(Options, values)
    _join_processes(values)
    start_jax()
    with progress_bar("sweeping") as progress:
        part = capture if values["scan"] is None else subsample(capture, values["scan"])
        problem = slct_jax.prepare(part, values["method"], refine=values["refine"], **options)
        reference = reference or full_scan_reference(capture, **options)
        limits = {key: values[key] for key in ("iterations", "batch_size")}
        table = slct_jax.sweep(
            problem, grid, params=params, reference=reference, path=out, progress=progress, **limits
        )
    if jax.process_index() == 0:
        # The fit's albedo is nearly even, so its shape says more than its picture.
        scores = ("iou", "normal_deg") if values["refine"] else ("psnr", "ssim")
        draw_sweep(table, list(grid), printable(Path(name).name), picture, scores)
        report_read(name, part)
        say("against", values["truth"] or f"{reference.method} of the full scan")
        diverged, devices = table["diverged"], jax.device_count()
        say("ran", f"{diverged.size} settings on {devices} device(s); {diverged.sum()} diverged")
        if not diverged.all():
            best, shown = np.nanargmax(table[scores[0]]), (*grid, *scores)
            say("best", ", ".join(f"{key} {table[key].flat[best]:.4g}" for key in shown))
        say("wrote", f"{out} and {picture}")
    return 0


def _join_processes(values: dict[str, Any]) -> None:
    import jax

    address, count, index = (values[key] for key in ("coordinator", "processes", "process_id"))
    if (address, count, index) != (None, None, None):
        if None in (address, count, index) or not address.rpartition(":")[2].isdigit():
            raise InputError("Give all of --coordinator=host:port, --processes and --process_id.")
        check_count("process_id", index, 0, check_count("processes", count, 1, 2**20) - 1)
        jax.distributed.initialize(address, count, index, coordinator_bind_address=address)
    elif values["distributed"]:
        try:
            jax.distributed.initialize()
        except ValueError:
            raise InputError("No cluster was detected; use srun, or give --coordinator.") from None


_TRUTH = Flag("truth", str, "a result to score against [FILE_truth.h5, else the phasor field]")
COMPARE = Command(
    _compare,
    "FILE [flags]",
    "Score methods and scan sizes on one capture: one picture, one CSV.",
    (
        Flag("out", str, "the table; the picture goes beside it", "compare.csv"),
        Flag("methods", flags.words, f"names, or all [{','.join(_QUICK_METHODS)}]"),
        Flag("scan", flags.whole_numbers, "scan sizes, such as 32,16,8; 0 is every point [0]"),
        _TRUTH,
        Flag("refine", bool, "add the default method with its surface fit", False),
        Flag("left_out", bool, "score how well each predicts points that its scan lacks", False),
        *flags.SCENE,
    ),
    (*flags.LOADING_GROUPS, flags.PREPARING_GROUP),
)
SWEEP = Command(
    _sweep,
    "FILE --lam=0.01:1:20:log [--eta=0,0.04,0.1 ...] [flags]",
    "Score a grid of parameters under vmap; run it again to resume.\nValues are a list, "
    "first:last:count, or first:last:count:log.",
    (
        Flag("out", str, "the table; the plot goes beside it", "sweep.csv"),
        Flag("method", str, "slct or slct-paper", "slct"),
        Flag("refine", bool, "fit each member's whole surface, and score that", False),
        flags.SCAN,
        _TRUTH,
        *flags.SCENE,
        Flag("iterations", int, "of each member [the method's own]"),
        Flag("batch_size", int, "members at a time on each device [what fits]"),
        Flag("distributed", bool, "join the other processes of a Slurm job", False),
        Flag("coordinator", str, "without Slurm: host:port of process 0"),
        Flag("processes", int, "without Slurm: how many there are"),
        Flag("process_id", int, "without Slurm: this one's number, from 0"),
    ),
    (*flags.LOADING_GROUPS, flags.PREPARING_GROUP),
    parameter=flags.value_range,
)
