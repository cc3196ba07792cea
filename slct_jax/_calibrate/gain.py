"""Each point's gain, from its direct bounce or from where the scanner stands."""

import numpy as np
from jaxtyping import Float

from slct_jax._calibrate.peaks import Counts, Each, smoothed
from slct_jax._calibrate.trend import blended, trend

_DIMMEST = 0.005  # Of the brightest point. A dimmer one is mostly noise, and is raised no further.
_UNEVEN = 0.15  # A deviation of the log gain, below which no picture changes.
_POWERS = (2, 4, 6, 8)  # Of the range: a retroreflector's fall-off, up to one with every cosine.
_EVENER = 0.8  # Of the light's unevenness is left by a true gain. A false one at least doubles it.
# This quantile is the dark level, which needs so many photons.
_DARK_SHARE, _OWN_LEVEL = 0.25, 50.0
_CLEAR_PEAK = 5.0  # Deviations of that level. A lower peak may be noise, at any range.
_LATE = 0.98  # Of the light. What comes later is mostly noise once the fall-off is undone.


def gain_of_bounce(light: Each, points: Float[np.ndarray, "point 2"]) -> Each:
    """The bounce's light, smoothed over the wall as far as its noise asks."""
    seen = light > 0
    own = np.log(np.where(seen, light, 1))
    smooth, scatter = trend(points, own, seen)
    own = blended(own, 1 / np.maximum(light, 1), smooth, scatter)
    return _normalised(np.exp(np.where(seen, own, smooth)))


def gain_of_falloff(points: Float[np.ndarray, "point 3"], scanner: Float[np.ndarray, " 3"]) -> Each:
    """cos / r^2, from the scanner to each point."""
    way = scanner - points
    return _normalised(np.abs(way[:, 2]) / np.linalg.norm(way, axis=1) ** 3)


def dark_levels(counts: Counts) -> Float[np.ndarray, "point 1"]:
    """The level under each point's echo: its own, as in an array, if its photons show it."""
    common = np.quantile(np.nanmean(counts, axis=0), _DARK_SHARE)
    if common < _OWN_LEVEL:
        return np.full((len(counts), 1), common, np.float32)
    return np.asarray(np.quantile(counts, _DARK_SHARE, axis=1, keepdims=True), np.float32)


def evened(counts: Counts, gain: Each, dark: Float[np.ndarray, "point 1"]) -> Counts:
    """Divided by the gain. Levels that are each point's own become one."""
    even = counts / gain.astype(np.float32)[:, None]
    if np.nanmax(dark) == np.nanmin(dark):
        return even
    return even + np.float32(np.nanmean(dark)) - np.asarray(dark / gain[:, None], np.float32)


def evens_the_light(counts: Counts, ranges: Float[np.ndarray, " bin"], gain: Each) -> bool:
    """Whether the echoes show this gain.

    Once the fall-off with range is undone, a scene sends every wall point about the same light.
    """
    if np.log(gain).std() < _UNEVEN:
        return False
    ambient = dark_levels(counts)
    echo = np.nanmean((counts - ambient) / gain[:, None], axis=0) * np.maximum(ranges, 0) ** 2
    arrived = np.cumsum(echo)
    kept = slice(0, int(np.argmax(arrived >= _LATE * arrived.max())) + 1)
    light = (counts[:, kept] - ambient) @ (np.maximum(ranges[kept, None], 0) ** _POWERS)
    if np.nanmax(ambient) > np.nanmin(ambient):  # Their noise would drown the sums, but not a peak.
        heights = smoothed(np.nan_to_num(counts - ambient), 1.0)
        reach = np.maximum(ranges[heights.argmax(axis=1), None], 0)
        peak = heights.max(axis=1, keepdims=True)
        light = peak * (peak > _CLEAR_PEAK * np.sqrt(np.abs(ambient))) * reach**_POWERS
    lit = (light > 0).all(axis=1)
    if lit.mean() < 0.5:
        return False
    before = np.log(light[lit])
    after = before - np.log(gain[lit, None])
    return bool(after.std(axis=0).min() < _EVENER * before.std(axis=0).min())


def _normalised(gain: Each) -> Each:
    gain = np.maximum(gain, _DIMMEST * np.quantile(gain, 0.99))
    return gain / gain.mean()
