"""Measures the instrument's timing response, tail included."""

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError
from slct_jax._calibrate import peaks
from slct_jax._calibrate.bounce import Bounce
from slct_jax._calibrate.peaks import Counts

_RISE = 6  # Widths before the peak, where only the ambient light is left.
_LONGEST = 0.5  # Metres of path. A slower tail is as good as ambient light.
_MOST_POINTS = 1024
_LEAST_CONTRAST = 5  # A response's peak over the level before it.


def response_of_bounce(counts: Counts, bounce: Bounce, step: float) -> Float[np.ndarray, " lag"]:
    """The mean bounce, up to where the echo or a second peak begins. `step` is a bin's path."""
    timed = (bounce.light > 0) & np.isfinite(bounce.time)
    seen = np.flatnonzero(timed & ((bounce.apart > 0) == bounce.apart.any()))
    seen = seen[:: max(len(seen) // _MOST_POINTS, 1)]
    return _profile(counts[seen], (bounce.time - bounce.apart / 2)[seen], bounce.width, step)


def response_of_histogram(histogram: Float[np.ndarray, " bin"], step: float) -> np.ndarray:
    """The one peak in a measurement of the response, wherever it lies."""
    counts = np.pad(np.nan_to_num(histogram), len(histogram), mode="minimum")[None]
    if not counts.max() > _LEAST_CONTRAST * np.quantile(histogram, 0.1):
        raise InputError("The response has no clear peak; give one histogram of the bare pulse.")
    width = peaks.peak_width(counts, len(histogram) / _RISE)
    return _profile(counts, peaks.find_peaks(counts, width)[0].time, width, step)


def _profile(counts: Counts, time: peaks.Each, width: float, step: float) -> np.ndarray:
    """Shares of the light that sum to 1, with the peak's centre on the middle sample."""
    rise = round(_RISE * width)
    reach = max(min(round(_LONGEST / step), counts.shape[1] // 2), rise)
    profile = peaks.stacked(counts, time, 2 * rise, reach)
    profile = profile[rise:] - profile[:rise].mean()
    level = np.convolve(np.pad(profile[rise:], rise, "edge"), np.ones(2 * rise + 1), "valid")
    end = rise + max(int(np.argmin(np.maximum(level, 0))), rise // 2)
    tail = np.maximum(profile[: end + 1], 0)
    return np.pad(tail, (max(end - 2 * rise, 0), max(2 * rise - end, 0))) / tail.sum()
