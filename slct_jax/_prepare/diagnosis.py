"""Names the likely mistake behind a poor fit, by trying what each usual remedy would do."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from slct_jax._arrivals import arrival_times
from slct_jax._calibrate.calibrate import calibrate
from slct_jax._capture import Capture, subsample
from slct_jax._errors import InputError, warn
from slct_jax._prepare.options import Options
from slct_jax._prepare.plan import Plan, quiet_plan

# With the right geometry, the default and the preview explain more than this of every capture
# tried, or leave a residual within these factors of the noise.
_POOR_FIT, _MORE_THAN_NOISE, _PREVIEW_NOISE = 0.85, 1.1, 1.05
_HOPELESS = 0.7  # Less is doubtful even if no remedy helps. A whole room's light leaves a quarter.
_SCALES = (0.5, 0.7, 1.4, 2.0)  # Of the bins. A fit hardly shows a smaller error.
_MENDED, _LEFT = 0.8, 0.5  # A remedy explains this much, and leaves this share of what was not.
_TRIAL_SIDE, _TRIAL_POINTS = 32, 256  # Of a grid and of a list. More would only be slow.
_SOME_RUNS, _LEAST_RUNS, _SHARES = 24, 5, (0.1, 0.3, 0.5)  # For the test of the scan's order.
_SMOOTHER, _LEAST_ZIGZAG = 0.5, 1.0  # The true order leaves this share of a zigzag of some bins.

_Trial = tuple[str, Capture, Options]


def diagnosed(plan: Plan, fit: dict[str, float] | None = None) -> Plan:
    """The plan, with a warning if it or the default method's `fit` is doubtful."""
    if plan.is_empty:
        return plan
    preview = plan.preview
    poor = fit is not None and _is_poor(fit, _MORE_THAN_NOISE)
    explained = (fit if poor and fit else preview.fit)["explained"]
    doubtful = poor or _is_poor(preview.fit, _PREVIEW_NOISE)
    text = _wrong_order(plan)
    if doubtful and not text:
        text = _best_remedy(plan)
        if not text and poor and explained < _HOPELESS:
            text = "No usual remedy helps; check --wall_size, --bin_ps, --zero and the points."
        text = text and f"Only {explained:.0%} of the echo is explained. {text}"
    return plan._replace(notes=(*plan.notes, warn(text)), doubt=text) if text else plan


def _is_poor(fit: dict[str, float], noise: float) -> bool:
    return fit["explained"] < _POOR_FIT and fit["residual_over_noise"] > noise


def _wrong_order(plan: Plan) -> str:
    """Neighbours' light arrives at like times, so a run in the wrong direction makes a zigzag."""
    shape = plan.capture.histograms.shape[:-1]
    if len(shape) != 2 or min(shape) < _LEAST_RUNS:
        return ""
    counts = plan.record.counts.reshape(*shape, -1)
    small = arrival_times(counts, _SHARES) if max(shape) <= _SOME_RUNS else None
    for axis, name in enumerate("yx"):
        runs = np.moveaxis(counts if small is None else small, axis, 0)
        first = max(len(runs) - _SOME_RUNS, 0) // 2
        times = arrival_times(runs[first : first + _SOME_RUNS], _SHARES) if small is None else runs
        turned = times.copy()
        turned[1::2] = times[1::2, ::-1]
        before, after = (np.median(np.abs(np.diff(t, 2, axis=0))) for t in (times, turned))
        if before > _LEAST_ZIGZAG and after < _SMOOTHER * before:
            return (
                f"Every second run along {name} seems to go backwards; add --serpentine, or leave "
                "it out if you gave it."
            )
    return ""


def _best_remedy(plan: Plan) -> str:
    capture, options = plan.capture, plan.options
    if capture.is_grid and min(capture.histograms.shape[:2]) > _TRIAL_SIDE:
        plan = quiet_plan(subsample(capture, _TRIAL_SIDE), options)
    elif not capture.is_grid and len(capture.histograms) > _TRIAL_POINTS:
        kept = np.random.default_rng(0).permutation(len(capture.histograms))[:_TRIAL_POINTS]
        fewer = {name: getattr(capture, name)[kept] for name in ("histograms", "sensor", "laser")}
        plan = quiet_plan(dataclasses.replace(capture, **fewer), options)
    best, text = max(_MENDED, 1 - _LEFT * (1 - plan.preview.fit["explained"])), ""
    for remedy, changed, chosen in _trials(plan):
        with contextlib.suppress(InputError):
            trial = quiet_plan(changed, chosen)
            if not trial.is_empty and trial.preview.fit["explained"] > best:
                best = trial.preview.fit["explained"]
                spans = {k: "{:.2f},{:.2f}".format(*trial.preview.extent(k)) for k in "xyz"}
                text = f"{remedy.format(**spans)}, which explains {best:.0%}."
    return text


def _trials(plan: Plan) -> Iterator[_Trial]:
    """Each usual mistake undone, with the words for it."""
    capture, options = plan.capture, plan.options
    anywhere = options._replace(depth=None, gate=None)
    if "zero_first_seconds" not in capture.calibration:
        with contextlib.suppress(InputError):
            aligned = calibrate(capture, zero="direct")
            yield "It seems to hold the direct bounce: add --zero=direct", aligned, anywhere
        backwards = dataclasses.replace(capture, histograms=capture.histograms[..., ::-1])
        yield "The clock seems to run backwards: switch --reversed_time", backwards, anywhere
    for factor in _SCALES:
        times = capture.bin_seconds * factor, capture.start_seconds * factor
        scaled = dataclasses.replace(capture, bin_seconds=times[0], start_seconds=times[1])
        words = f"multiply --bin_ps by about {factor:g}, or divide --wall_size by that"
        yield f"The bins do not match the wall: {words}", scaled, anywhere
    other = "retro" if options.material == "diffuse" else "diffuse"
    yield f"Try --material={other}", capture, options._replace(material=other)
    if options.depth is not None:
        yield "Some echoes come from other depths: give --depth={z}", capture, anywhere
    points = np.concatenate([capture.laser, capture.sensor]).reshape(-1, 3)[:, :2]
    x, y = points.mean(axis=0)[:, None] + np.ptp(points, axis=0)[:, None] * [-1.25, 1.25]
    wide = anywhere._replace(x=(x[0], x[1]), y=(y[0], y[1]))
    yield "The echoes point outside the window: give --x={x} --y={y}", capture, wide
