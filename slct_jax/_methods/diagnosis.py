"""Names the likely mistake behind a poor fit, by trying what each usual remedy would do."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from slct_jax._base.activity import announce
from slct_jax._base.errors import InputError, warn
from slct_jax._calibrate.calibrate import calibrate
from slct_jax._capture.arrivals import arrival_times
from slct_jax._capture.capture import Capture
from slct_jax._capture.options import Options
from slct_jax._capture.subsets import subsample
from slct_jax._grid.choices import Choices, choose_quietly
from slct_jax._operators.selection import operator_name

_POOR_FIT = 0.85  # With the right geometry, every capture tried has this share explained,
_MORE_THAN_NOISE = 1.1  # or else the default method's residual is within this factor of the noise.
_PREVIEW_NOISE = 1.05  # The same factor for the preview's residual.
_HOPELESS = 0.7  # Less than this share is doubtful even if no remedy helps.
_SCALES = (0.5, 0.7, 1.4, 2.0)  # Factors tried on the bin width. Smaller errors hardly show.
_MENDED = 0.8  # A remedy must explain this share of the echo,
_LEFT = 0.5  # and leave at most this share of what was unexplained.
_ENOUGH = 0.95  # Once a remedy explains this share, no other is tried.
_TRIAL_SIDES = {"chirp": 32, "pairs": 12}  # Remedies are tried on so many points a side of a grid,
_TRIAL_POINTS = 144  # or on this many points of a list. More would only be slow.
_SOME_RUNS = 24  # The scan's order is tested on this many of its lines.
_LEAST_RUNS = 5  # Fewer lines than this cannot show their order.
_SHARES = (0.1, 0.3, 0.5)  # The test compares the times by which these shares of light are in.
_LEAST_ZIGZAG = 1.0  # A zigzag between lines must be this many bins high to count.
_SMOOTHER = 0.5  # The true order leaves at most this share of it.

_Trial = tuple[str, Capture, Options]


def diagnosed(
    choices: Choices, fit: dict[str, float] | None = None, remedies: bool = True
) -> Choices:
    """The choices, with a warning if the preview or the default method's `fit` is doubtful.

    The usual `remedies` take a preview each, so they are left out if they have been tried before.
    """
    if choices.is_empty:
        return choices
    preview = choices.preview
    poor = fit is not None and _is_poor(fit, _MORE_THAN_NOISE)
    explained = (fit if poor and fit else preview.fit)["explained"]
    doubtful = poor or _is_poor(preview.fit, _PREVIEW_NOISE)
    text = _wrong_order(choices)
    # Planes that fit bear the geometry out, and what they leave is mostly light between them.
    if doubtful and not text and not choices.room:
        text = _best_remedy(choices) if remedies else ""
        if not text and poor and explained < _HOPELESS:
            text = "No usual remedy helps; check --wall_size, --bin_ps, --zero and the points."
        text = text and f"Only {explained:.0%} of the echo is explained. {text}"
    return choices._replace(notes=(*choices.notes, warn(text)), doubt=text) if text else choices


def _is_poor(fit: dict[str, float], noise: float) -> bool:
    return fit["explained"] < _POOR_FIT and fit["residual_over_noise"] > noise


def _wrong_order(choices: Choices) -> str:
    """Neighbours' light arrives at like times, so a run in the wrong direction makes a zigzag."""
    shape = choices.capture.histograms.shape[:-1]
    if len(shape) != 2 or min(shape) < _LEAST_RUNS:
        return ""
    counts = choices.histograms.counts.reshape(*shape, -1)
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


def _best_remedy(choices: Choices) -> str:
    capture, options = choices.capture, choices.options._replace(planes=False)
    choices, side = choices._replace(options=options), _TRIAL_SIDES[operator_name(capture)]
    if capture.is_grid and min(capture.histograms.shape[:2]) > side:
        choices = choose_quietly(subsample(capture, side), options)
    elif not capture.is_grid and len(capture.histograms) > _TRIAL_POINTS:
        kept = np.random.default_rng(0).permutation(len(capture.histograms))[:_TRIAL_POINTS]
        fewer = {name: getattr(capture, name)[kept] for name in ("histograms", "sensor", "laser")}
        choices = choose_quietly(dataclasses.replace(capture, **fewer), options)
    best, text = max(_MENDED, 1 - _LEFT * (1 - choices.preview.fit["explained"])), ""
    trials = list(_trials(choices))
    for number, (remedy, changed, chosen) in enumerate(trials, 1):
        if text and best > _ENOUGH:
            break
        announce(f"the fit is poor; trying remedy {number} of {len(trials)}")
        with contextlib.suppress(InputError):
            trial = choose_quietly(changed, chosen)
            if not trial.is_empty and trial.preview.fit["explained"] > best:
                best = trial.preview.fit["explained"]
                spans = {k: "{:.2f},{:.2f}".format(*trial.preview.extent(k)) for k in "xyz"}
                text = f"{remedy.format(**spans)}, which explains {best:.0%}."
    return text


def _trials(choices: Choices) -> Iterator[_Trial]:
    """Each usual mistake undone, with the words for it."""
    capture, options = choices.capture, choices.options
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
