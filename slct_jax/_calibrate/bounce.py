"""Finds the direct bounce: the wall's own return, whose time is each point's time zero."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._base.errors import InputError
from slct_jax._calibrate import peaks
from slct_jax._calibrate.glints import find_glints, without_glints
from slct_jax._calibrate.peaks import Counts, Each, Peaks
from slct_jax._calibrate.trend import blended, trend

_WIDEST = 0.15  # Metres of path: the deviation of a bounce with about a nanosecond of jitter.
_BROADEST = 0.6  # A peak with a larger shoulder is an echo.
_SHARPER, _SLACK = 1.5, 0.1  # Two peaks have one shape if their shoulders are as close as this.
_MOST_POINTS = 0.7  # A share.
_APART, _FARTHEST = 4, 0.7  # Two direct peaks lie from so many widths to so many metres apart,
_WEAKER = 0.2  # and neither has under this share of the other's light.
_CLEAR = 12  # Widths. Light that comes later than this after the bounce is no part of it.
_DEVIATIONS = 8  # Of the mean histogram's noise, which an echo must exceed.
_OUTLYING, _SMOOTH = 5, 2  # Scatters off the trend; the widths of scatter that a smooth wall has.
_WEAK = 0.1  # Of the usual light. Such a peak may be noise.
_FAINT = 0.01  # Behind a fixed peak, one with under this share of its light is its echo.
_PLAIN = 15  # Times the height of anything later. No hidden object outshines the rest so.


class Bounce(NamedTuple):
    """The bounce at each point. Times are in bins from a histogram's start, and are not wrapped.

    Attributes:
        time: of its centre, or midway between its two peaks.
        light: in it, or 0 where it was not seen.
        apart: the time between its two peaks, or 0.
        width: about its deviation.
        glints: the times of the fixed reflections.
    """

    time: Each
    light: Each
    apart: Each
    width: float
    glints: Float[np.ndarray, " glint"]


def find_bounce(counts: Counts, step: float, may_be_empty: bool = False) -> tuple[Bounce, Counts]:
    """Each point's own measurement, and the counts without glints. `step` is a bin's path in m."""
    width = peaks.peak_width(counts, _WIDEST / step)
    glints = find_glints(counts, width)
    clean = without_glints(counts, glints, width) if len(glints) else counts
    tallest, first = peaks.find_peaks(clean, width)
    broad, broader = (peaks.shoulder(clean, found, width) for found in (tallest, first))
    found, broad = (first, broader) if _as_sharp(broader, broad) else (tallest, broad)
    if len(glints):
        # The bounce itself stands still if the wall is far and square, or the timer follows it.
        last = np.argmin((np.median(found.time) - glints) % counts.shape[1])
        fixed = peaks.centred(counts, np.full(len(counts), glints[last]), width)
        sharp = _as_sharp(broad, peaks.shoulder(counts, fixed, width))
        faint = np.median(found.light) < _FAINT * np.median(fixed.light)
        if faint or not (sharp and _echo_height(clean, found, width)):
            glints = np.delete(glints, last)
            clean, found = without_glints(counts, glints, width), fixed
            broad = peaks.shoulder(clean, found, width)
    found = found._replace(light=found.light * counts.any(axis=1))
    seen = (found.light > 0).sum() / counts.any(axis=1).sum()
    echoed = may_be_empty or _echo_height(clean, found, width)
    if broad > _BROADEST or seen < 1 - _MOST_POINTS or not echoed:
        raise InputError(
            "No direct bounce with an echo behind it was found. If time counts from the wall "
            "already, leave out --zero; if the clock runs backwards, add --reversed_time."
        )
    apart = _to_second_peak(clean, found, width, _FARTHEST / step)
    time = _unwrapped(found.time + apart / 2, found.light > 0, counts.shape[1])
    return Bounce(time, found.light, apart, width, glints), clean


def settled(
    bounce: Bounce, counts: Counts, points: Float[np.ndarray, "point 2"]
) -> tuple[Bounce, Bool[np.ndarray, " point"]]:
    """The times after weak points have leant on the others, and which have no peak of their own.

    On a rough wall, or in an unknown order, nothing can stand in for them and their time is NaN.
    """
    usual = float(np.median(bounce.light[bounce.light > 0]))
    strong = bounce.light > _WEAK * usual
    smooth, scatter = trend(points, bounce.time, strong)
    if scatter > _SMOOTH * bounce.width:
        return bounce._replace(time=np.where(strong, bounce.time, np.nan)), ~strong
    reach = _OUTLYING * scatter + bounce.width
    lost = ~strong | (np.abs(bounce.time - smooth) > reach)
    time, light = bounce.time, bounce.light
    if not bounce.apart.any():  # The echo may have outshone a weak bounce.
        again = peaks.centred(counts, smooth, bounce.width)
        near = lost & (again.light > _WEAK * usual) & (np.abs(again.time - smooth) < reach)
        time, light = np.where(near, again.time, time), np.where(near, again.light, light)
        # A bright peak off the trend is a step in the wall, if no echo is as bright.
        echo = _echo_height(counts, Peaks(smooth, light), bounce.width)
        step = strong & (light > np.maximum(usual / 2, _PLAIN * echo * bounce.width))
        lost &= ~near & ~step
    # Light in unknown units gives no variance, and then each point keeps its own time.
    variance = 2 * bounce.width**2 / np.maximum(light, 1) * (not (counts[0] % 1).any())
    close = np.abs(time - smooth) < reach
    time = np.where(close, blended(time, variance, smooth, scatter), time)
    return bounce._replace(time=np.where(lost, smooth, time), light=light * ~lost), lost


def recorded_bins(counts: Counts) -> int:
    """How many bins make up the period. A timer may keep more, which stay empty."""
    return int(np.flatnonzero(counts.any(axis=0)).max(initial=-1)) + 1


def plainly_wanders(counts: Counts, step: float) -> bool:
    """Whether a narrow peak far outshines a later echo, at a time that changes over the wall."""
    sample = peaks.some(counts)
    sample = sample[:, : recorded_bins(sample)]
    if len(sample) < 2 or sample.shape[1] < 4 * _CLEAR:
        return False
    try:
        bounce, clean = find_bounce(sample, step)
    except InputError:
        return False
    height = peaks.smoothed(clean, bounce.width)
    clear = _CLEAR * bounce.width + bounce.apart.max()
    later = peaks.window(height, bounce.time + clear, sample.shape[1] - 2 * clear)[1]
    if not later.size:
        return False
    outshines = np.mean(height.max(axis=1) > _PLAIN * later.max(axis=1)) > _MOST_POINTS
    return bool(outshines and np.ptp(np.quantile(bounce.time, [0.1, 0.9])) > _APART * bounce.width)


def _as_sharp(shoulder: float, other: float) -> bool:
    return shoulder < _SHARPER * other + _SLACK


def _echo_height(counts: Counts, found: Peaks, width: float) -> float:
    """How far the mean histogram rises again behind the peaks, or 0 if noise could do that."""
    clear, there = round(_CLEAR * width), found.light > 0
    if not there.any() or counts.shape[1] < 3 * clear:
        return 0.0
    chosen = np.flatnonzero(there)[:: max(there.sum() // 1024, 1)]
    profile = peaks.stacked(counts[chosen], found.time[chosen], 0, counts.shape[1] - clear)[clear:]
    noise = 1.48 * np.median(np.abs(np.diff(profile))) / np.sqrt(clear)
    level = np.convolve(profile, np.ones(clear) / clear, "valid")
    rise = float((level - np.minimum.accumulate(level)).max())
    return rise if rise > max(_DEVIATIONS * noise, 1e-7 * found.light.max()) else 0.0


def _to_second_peak(counts: Counts, first: Peaks, width: float, farthest: float) -> Each:
    """The time to a second peak, which a laser and a detector give if they aim apart.

    Each of the two is the round trip to one of their spots, so the scene's zero lies midway.
    """
    start, length = first.time + _APART * width, min(farthest, counts.shape[1] / 4)
    margin = _CLEAR * width
    times, part = peaks.window(counts, start - margin, length + 2 * margin)
    offset = peaks.tallest_between(peaks.sharpened(part, width), 0 * start + margin, length)
    second = peaks.centred(counts, times[:, 0] - 0.5 + offset, width)
    apart = second.time - first.time
    there = (second.light > _WEAKER * first.light) & (apart > _APART * width) & (first.light > 0)
    if there.sum() < _MOST_POINTS * (first.light > 0).sum():
        return 0 * apart
    sharp = _as_sharp(*(peaks.shoulder(counts, found, width) for found in (second, first)))
    return apart * there * bool(sharp and _echo_height(counts, second, width))


def _unwrapped(time: Each, known: Bool[np.ndarray, " point"], period: int) -> Each:
    """The times as one run, cut where the fewest lie."""
    ordered = np.sort(time[known] % period)
    gaps = np.diff(ordered, prepend=ordered[-1] - period)
    first = ordered[np.argmax(gaps)]
    cut = first - gaps.max() / 2
    return (time - cut) % period + cut
