"""Finds and measures narrow peaks. Histograms are circular, and times are in bins from their start.

Bin k has its centre at the time k + 0.5.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

Counts: TypeAlias = Float[np.ndarray, "point bin"]
Each: TypeAlias = Float[np.ndarray, " point"]

_SURROUND = 3  # A peak is measured against a mean that is this many times as wide.
_NARROWEST, _WIDTH_STEP = 0.7, 2**0.5  # Bins. A narrower window would pull times to bin centres.
_SOME_POINTS = 256  # Enough for any median.
_SLAB_VALUES = 2**22
_LEAST_PEAK = 0.15  # Of the tallest. A lower peak is a ripple on a tail, or noise.
_DEVIATIONS = 6  # Noise alone stays below this in a histogram of any length.
_CENTRINGS = 12  # Each halves the distance to a peak's centre.
_CORE, _SHOULDER = 2, 8  # Widths: a peak's own light, and where an echo's light would go on.


class Peaks(NamedTuple):
    """One peak for each point: its time, and its light. That is 0 where none stands out."""

    time: Each
    light: Each


def some(counts: Counts) -> Counts:
    """A fixed random choice of the histograms that hold light."""
    order = np.random.default_rng(0).permutation(len(counts))[: 2 * _SOME_POINTS]
    return counts[order[counts[order].any(axis=1)][:_SOME_POINTS]]


def smoothed(counts: Counts, width: float) -> Counts:
    """Blurred by a Gaussian with a deviation of `width` bins."""
    bins = counts.shape[-1]
    blur = np.exp(-2 * (np.pi * width * np.fft.rfftfreq(bins)) ** 2).astype(np.float32)
    return np.fft.irfft(np.fft.rfft(counts) * blur, bins)


def sharpened(counts: Counts, width: float) -> Counts:
    """How far each bin stands above its surroundings: a difference of two Gaussians."""
    return smoothed(counts, width) - smoothed(counts, _SURROUND * width)


def peak_width(counts: Counts, widest: float) -> float:
    """About the deviation of the narrowest strong peak: where a matched filter first gains most."""
    sample, width, best = some(counts), _NARROWEST, 0.0
    while True:
        score = float(np.median(sharpened(sample, width).max(axis=1))) * width**0.25
        if score <= best or width > widest:
            return max(width / _WIDTH_STEP, _NARROWEST)
        best, width = score, width * _WIDTH_STEP


def find_peaks(counts: Counts, width: float) -> tuple[Peaks, Peaks]:
    """Each histogram's tallest peak, and its first: the one after the longest stretch with none."""
    bins, found = counts.shape[1], []
    index = np.arange(bins, dtype=np.int32)
    for slab in np.array_split(counts, counts.size // _SLAB_VALUES + 1):
        height = sharpened(slab, width)
        noise = _DEVIATIONS * 1.48 * np.median(np.abs(height), axis=1)
        above = height > np.maximum(_LEAST_PEAK * height.max(axis=1), noise)[:, None]
        latest = np.maximum.accumulate(np.where(above, index, -1), axis=1)
        latest = np.where(latest < 0, latest[:, -1:] - bins, latest)
        gap = (index - np.roll(latest, 1, axis=1) - 1) % bins
        rise = np.argmax(np.where(above, gap, -1), axis=1)
        first = tallest_between(height, rise, _SURROUND * width)
        found.append([height.argmax(axis=1) + 0.5, first, above.any(axis=1)])
    tallest, first, there = np.concatenate(found, axis=1)
    one, other = (centred(counts, time, width) for time in (tallest, first))
    return one._replace(light=one.light * there), other._replace(light=other.light * there)


def window(counts: Counts, start: Each, length: float) -> tuple[Counts, Counts]:
    """The times and the values of `length` bins from each point's own `start`."""
    index = np.floor(start).astype(np.int64)[:, None] + np.arange(int(length) + 2)
    return index + 0.5, np.take_along_axis(counts, index % counts.shape[1], axis=1)


def tallest_between(height: Counts, start: Each, length: float) -> Each:
    """The time of the highest bin in each such window."""
    times, values = window(height, start, length)
    return times[:, 0] + values.argmax(axis=1)


def centred(counts: Counts, guess: Each, width: float) -> Peaks:
    """Moves each guess to the centroid under a Gaussian window, which a slow tail hardly pulls."""
    reach = (_CORE + _SURROUND) * width + 1
    times, values = window(counts, guess - reach, 2 * reach)
    values, time = np.maximum(values - values.min(axis=1, keepdims=True), 0), guess
    for _ in range(_CENTRINGS):
        weight = values * np.exp(-0.5 * ((times - time[:, None]) / width) ** 2) + 1e-30
        time = (weight * times).sum(axis=1) / weight.sum(axis=1)
    return Peaks(time, np.sqrt(2) * weight.sum(axis=1))


def stacked(counts: Counts, time: Each, before: int, after: int) -> Float[np.ndarray, " lag"]:
    """The mean histogram at whole lags from `-before` to `after` about each point's own time."""
    values = window(counts, time - 0.5 - before, before + after)[1]
    share = ((time - 0.5) % 1)[:, None]
    return (values[:, :-1] * (1 - share) + values[:, 1:] * share).mean(axis=0)


def shoulder(counts: Counts, peaks: Peaks, width: float) -> float:
    """The light just behind the peaks over their own. It is small for a bounce, not for an echo."""
    there = peaks.light > 0
    if not there.any():
        return np.inf
    core, reach = round(_CORE * width), round(_SHOULDER * width)
    profile = stacked(counts, peaks.time, reach, reach)
    profile -= profile[:core].mean()
    return float(profile[reach + core + 1 :].sum() / profile[reach - core : reach + core + 1].sum())
