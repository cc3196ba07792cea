"""Several methods on several scan sizes of one capture."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from slct_jax import metrics
from slct_jax._base.errors import InputError, check_choice
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import is_flat
from slct_jax._capture.options import checked_options
from slct_jax._capture.subsets import subsample
from slct_jax._grid.choices import make_choices
from slct_jax._methods.linear import suited_to, unused_options
from slct_jax._methods.reconstruct import reconstruct
from slct_jax._methods.registry import METHODS
from slct_jax._results.maps import front_light
from slct_jax._results.result import Result
from slct_jax._studies.left_out import leave_out

_Method = str | Callable[[Capture], Result]


class Comparison(NamedTuple):
    """What `compare` returns.

    Attributes:
        reference: what the results were scored against.
        results: one for each row.
        rows: the method, the scan size (0 for all points), the scores of `metrics.score`, and the
            seconds taken by a first run, which may compile (`first_seconds`), and by a second one
            (`seconds`). If points are left out, `left_out` is the share of their echoes that the
            result predicts.
    """

    reference: Result
    results: list[Result]
    rows: list[dict[str, Any]]


def compare(
    capture: Capture,
    methods: Sequence[_Method],
    *,
    scans: Sequence[int | None] = (None,),
    reference: Result | None = None,
    refine: bool = False,
    left_out: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Comparison:
    """Runs each method at its defaults on each scan size, and scores all of them alike.

    Args:
        capture: the full scan.
        methods: names, as for `reconstruct`, or functions from a capture to a `Result`.
        scans: sizes for `subsample`; None is every point.
        reference: the truth. By default the phasor field of the full scan, as in the paper.
        refine: whether to add the default method with refinement, under the name "refined".
        left_out: whether to score each result on the wall points that its scan lacks, which needs
            no reference. A scan of every point first loses one in eight.
        progress: called with the runs done and their total.
        **options: keywords of `prepare`, for the named methods and the reference.

    Example:
        >>> capture, truth = slct_jax.simulate(scan=8)
        >>> comparison = slct_jax.compare(capture, ["slct", "lasso"], reference=truth)
        >>> [row["method"] for row in comparison.rows]
        ['slct', 'lasso']
    """
    check_capture(capture)
    checked = checked_options(options)
    captures = [capture if scan is None else subsample(capture, scan) for scan in scans]
    smallest = min(captures, key=lambda part: part.histograms.size)
    for method in methods:  # Every refusal comes before the first run.
        if not callable(method):
            suited_to(check_choice("method", method, METHODS), smallest)
    splits = [leave_out(capture, part, checked) if left_out else (part, None) for part in captures]

    def refined(part: Capture) -> Result:
        return reconstruct(part, refine=True, **options)

    methods = [*methods, *[refined] * refine]
    if reference is None:
        reference = full_scan_reference(capture, **options)
    comparison = Comparison(reference, [], [])
    for scan, (part, others) in zip(scans, splits, strict=True):
        for method in methods:
            if progress:
                progress(len(comparison.rows), len(scans) * len(methods))
            result, first = _timed(part, method, options)
            again = _timed(part, method, options)[1]
            scores = metrics.score(plain(result), plain(reference))
            row: dict[str, Any] = {"method": result.method, "scan": scan or 0}
            row |= {name: float(scores[name]) for name in sorted(scores, reverse=True)}
            if others is not None:
                row["left_out"] = others.explained(result)
            comparison.results.append(result)
            comparison.rows.append(row | {"seconds": again, "first_seconds": first})
    return comparison


def full_scan_reference(capture: Capture, **options: Any) -> Result:
    """The phasor field of every point; on a curved wall or in a window of `x` or `y`, `fbp`."""
    if options.get("depth") is None:  # Found from all the points, by the exact model.
        options = {**options, "depth": make_choices(capture, checked_options(options)).depth}
    usual = is_flat(capture) and options.get("x") is None and options.get("y") is None
    return _run(capture, "phasor" if usual else "fbp", options)


def plain(result: Result) -> Result:
    """What the scores need and no more, so that results of one size share their compiled code."""
    front = front_light(result)[..., None]
    unscored: dict[str, Any] = dict.fromkeys(("depth_sd", "surface", "rig"))
    unscored |= {name: {} for name in ("histograms", "history", "fit", "settings")}
    return dataclasses.replace(
        result, volume=front, z=result.z[:1], method="", notes=(), **unscored
    )


def _run(capture: Capture, method: str, options: dict[str, Any]) -> Result:
    """With those of the options that the method has a use for."""
    unused = unused_options(method, capture)
    return reconstruct(capture, method, **{k: v for k, v in options.items() if k not in unused})


def _timed(capture: Capture, method: _Method, options: dict[str, Any]) -> tuple[Result, float]:
    start = time.perf_counter()
    result = method(capture) if callable(method) else _run(capture, method, options)
    name = getattr(getattr(method, "func", method), "__name__", str(method))
    if not isinstance(result, Result):
        raise InputError(f"{name} returned a {type(result).__name__}; use Result.from_volume.")
    jax.block_until_ready(result)
    return dataclasses.replace(result, method=name), time.perf_counter() - start
