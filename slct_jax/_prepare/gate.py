"""Finds the bins that hold no measurement of the scene: the wall's own return, and closed gates."""

import numpy as np
from jaxtyping import Bool, Float, Int

from slct_jax._prepare.noise import SIGNIFICANT, moving_mean, rise_noise

BOUNCE_RANGE = 0.05  # Metres. The wall's own return peaks within this, whatever the jitter.
MISSING_PHOTONS = 7.0  # Empty bins that should have held this many were closed (p < 0.001).
_VISIBLE = 0.03  # Of the mean histogram's peak. Fainter light cannot show a gate.
_OPENING_BINS, _AT_ONCE = 4, 0.9  # Within these, a gate lights this share of what Poisson allows.
_DARK_SHARE, _DARK_BINS = 0.25, 24  # Darkness kept before a first echo, for the filters to settle.
# The bounce's tail is smoothed over this range (m), or this many photons, up to this share of it.
_TAIL_RANGE, _TAIL_PHOTONS, _TAIL_SHARE = 0.005, 50, 0.025
_LEAST_ECHO = 0.25  # Of the highest rise. A smaller bump is often a reflection in the optics.
_LEAST_BOUNCE = 1.5  # Times the valley behind it.
# The tail has ended within this factor of the valley, plus so many of its deviations.
_TAIL_END, _TAIL_DEVIATIONS = 1.25, 3
_DENSE_BINS = 30  # With fewer lit bins a point, long runs of zeros are chance.
_SETTLED = 1 / 3  # Of a sparse record. Every gate is taken to be open after this.
_AMBIENT_QUANTILE, _AMBIENT_SEGMENTS = 0.15, 64  # Of the mean histogram, smoothed in so many parts.
_FLAT_TOLERANCE, _FLAT_SHARE = 0.3, 0.2  # Ambient light keeps within this, for so much of a record.
_POOLED_PHOTONS, _POOLED_SHARE = 0.5, 1 / 8  # Points pool to this a bin, over so much of the wall.
_EDGE_BINS = 16  # Enough to read the level beside a gate.


def empty_lead(photons: Float[np.ndarray, "point bin"]) -> int:
    """How many empty bins to drop from the start: all after a gate, but darkness is data.

    A gate lets light in at every point at once, whereas a first echo reaches only some.
    """
    first, last = np.flatnonzero(photons.any(axis=0))[[0, -1]]
    opening = np.abs(photons[:, first : first + _OPENING_BINS])
    bright = opening.mean() > _VISIBLE * photons.mean(axis=0).max()
    everywhere = opening.any(axis=1).mean() > _AT_ONCE * -np.expm1(-opening.sum(axis=1).mean())
    darkness = 0 if bright and everywhere else max(int(_DARK_SHARE * (last - first)), _DARK_BINS)
    return int(max(first - darkness, 0))


def end_of_bounce(total: Float[np.ndarray, " bin"], ranges: Float[np.ndarray, " bin"]) -> int:
    """The bin at which the tail of the wall's own return has sunk to the valley behind it."""
    start = int(np.argmax(total[: max(int(np.searchsorted(ranges, BOUNCE_RANGE)), 3)]))
    total = total[start:]
    sparse = min(_TAIL_PHOTONS / max(np.median(total), 1e-9), _TAIL_SHARE * len(total))
    half = int(max(_TAIL_RANGE / (ranges[1] - ranges[0]), sparse))
    tail = moving_mean(total, half)
    lowest = np.minimum.accumulate(tail)
    rise = np.maximum(tail - lowest - rise_noise(tail, half), 0)
    echo = int(np.argmax(rise >= _LEAST_ECHO * rise.max())) if rise.any() else len(tail) - 1
    valley = max(lowest[echo], 0.0)
    deviation = np.sqrt(valley / (2 * half + 1))
    if tail[0] <= _LEAST_BOUNCE * valley + SIGNIFICANT * deviation:
        return 0
    ended = _TAIL_END * valley + _TAIL_DEVIATIONS * deviation
    above = np.flatnonzero(tail[: np.argmin(tail[: echo + 1]) + 1] > ended)
    return start + (int(above[-1]) + 1 if len(above) else 0)


def hardware_gates(
    photons: Float[np.ndarray, "*points bin"], scanned: Bool[np.ndarray, " point"]
) -> tuple[Int[np.ndarray, "2 point"], float]:
    """How many bins were closed at the start and at the end of each point, and the ambient level.

    A hardware gate opens at a different range for each point. It shows as a run of zeros that the
    ambient light could not have left. Without ambient light it cannot be told from darkness.
    """
    *shape, bins = photons.shape
    photons, index = photons.reshape(-1, bins), np.arange(bins)
    lit = photons != 0
    zeros = np.stack([lit.argmax(axis=1), lit[:, ::-1].argmax(axis=1)])
    live, settled = np.full(bins, scanned.sum()), index >= int(_SETTLED * bins)
    if np.median(lit[scanned].sum(axis=1)) > _DENSE_BINS:
        live = _is_open(zeros[:, scanned], bins).sum(axis=0)
        settled = live >= live.max() / 2
    mean = (photons.sum(axis=0) / np.maximum(live, 1))[settled]
    mean = moving_mean(mean, max(bins // _AMBIENT_SEGMENTS, 1))
    ambient = max(float(np.quantile(mean, _AMBIENT_QUANTILE)), 0.0)
    flat = np.mean(np.abs(mean - ambient) < _FLAT_TOLERANCE * ambient) >= _FLAT_SHARE
    if ambient < _VISIBLE * mean.max() or not flat:
        return 0 * zeros, ambient
    side = 1
    if len(shape) == 2 and ambient < _POOLED_PHOTONS:  # Too few for one point to show its gate.
        half = int(min(np.sqrt(_POOLED_PHOTONS / ambient) / 2 + 0.5, _POOLED_SHARE * min(shape)))
        side, zeros = 2 * half + 1, np.where(lit.any(axis=1), zeros, bins - 1).reshape(2, *shape)
        padded = np.pad(zeros, [(0, 0), (half, half), (half, half)], mode="edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, (1, side, side))
        zeros = windows.reshape(2, len(lit), -1).min(axis=-1)
    return np.where(zeros * ambient * side**2 > MISSING_PHOTONS, zeros, 0), ambient


def hold_edges(photons: Float[np.ndarray, "point bin"], closed: Int[np.ndarray, "2 point"]) -> None:
    """Fills closed bins, in place, with the mean of the open ones next to them."""
    index = np.arange(photons.shape[1])
    for view, count in zip((photons, photons[:, ::-1]), closed[..., None], strict=True):
        beside = np.minimum(count + np.arange(_EDGE_BINS), index[-1])
        level = np.take_along_axis(view, beside, axis=1).mean(axis=1, keepdims=True)
        np.copyto(view, level, where=index < count)


def _is_open(closed: Int[np.ndarray, "2 point"], bins: int) -> Bool[np.ndarray, "point bin"]:
    return (np.arange(bins) >= closed[0, :, None]) & (np.arange(bins) < bins - closed[1, :, None])
