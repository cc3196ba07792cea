"""Finds the bins that hold no measurement of the scene: the wall's own return, and closed gates."""

import numpy as np
from jaxtyping import Bool, Float, Int

from slct_jax._photons.noise import SIGNIFICANT, moving_mean, rise_noise

BOUNCE_RANGE = 0.05  # The wall's own return peaks within this many metres, whatever the jitter.
GATE_SETTLING = 0.05  # A detector rings for about this range (m) as its gate opens or closes.
MISSING_PHOTONS = 7.0  # Empty bins that should have held this many photons were closed (p < 0.001).
_SMALL_WALL = 0.5  # Before a wall of fewer metres, an object may itself lie within BOUNCE_RANGE.
_VISIBLE = 0.03  # Light under this share of the mean histogram's peak cannot show a gate.
_OPENING_BINS = 4  # A gate opens within this many bins.
_AT_ONCE = 0.9  # It then lights this share of the points that Poisson's law would have lit.
_DARK_SHARE = 0.25  # Darkness kept before the first echo for the filters, as a share of the echo.
_DARK_BINS = 24  # At least this many dark bins are kept.
_TAIL_RANGE = 0.005  # The bounce's tail is smoothed over this range in metres.
_TAIL_PHOTONS = 50  # A faint tail is smoothed over this many photons instead,
_TAIL_SHARE = 0.025  # but over no more than this share of the bins.
_LEAST_ECHO = 0.25  # A rise under this share of the highest is often a reflection in the optics.
_LEAST_BOUNCE = 1.5  # A bounce is at least this many times as high as the valley behind it.
_TAIL_END = 1.25  # The tail has ended once it is within this factor of the valley,
_TAIL_DEVIATIONS = 3  # plus this many standard deviations of the valley's noise.
_DENSE_BINS = 30  # With fewer lit bins at each point, long runs of zeros are chance.
_MOST_CLOSED = 0.5  # Gates that only pooled points show are closed for under this share of bins.
_SETTLED = 1 / 3  # In such sparse data, every gate is taken to be open after this share of bins.
_AMBIENT_QUANTILE = 0.15  # The ambient level is this quantile of the smoothed mean histogram.
_AMBIENT_SEGMENTS = 64  # The smoothing reaches over one part in this many.
_FLAT_TOLERANCE = 0.3  # Light that stays within this share of the ambient level counts as flat.
_FLAT_SHARE = 0.2  # Ambient light is believed only if this share of the bins is flat.
# A faint background stays within this share, over so many of the bins.
_EVEN, _EVEN_SHARE = 0.1, 0.1
_POOLED_PHOTONS = 0.5  # To find faint gates, points are pooled until a bin holds so many photons,
_POOLED_SHARE = 1 / 8  # but over no more than this share of the wall.
# So many bins after a gate hold this share of the ambient at least.
_OPENED_BINS, _DARKER = 32, 0.2
_EDGE_BINS = 16  # The level beside a gate is the mean of this many bins.


def empty_lead(photons: Float[np.ndarray, "point bin"]) -> int:
    """How many empty bins to drop from the start: all after a gate, but darkness is data.

    A gate lets light in at every point at once, whereas a first echo reaches only some.
    """
    # NumPy sums an array's columns several times as fast in their stored order.
    step = 1 if photons.strides[1] > 0 else -1
    lit = np.asarray(photons[:, ::step].any(axis=0))[::step]
    first, last = np.flatnonzero(lit)[[0, -1]]
    opening = np.abs(photons[:, first : first + _OPENING_BINS])
    bright = opening.mean() > _VISIBLE * photons[:, ::step].mean(axis=0).max()
    darkness = (
        0
        if bright and lights_everywhere(opening)
        else max(int(_DARK_SHARE * (last - first)), _DARK_BINS)
    )
    return int(max(first - darkness, 0))


def lights_everywhere(photons: Float[np.ndarray, "point bin"]) -> bool:
    """Whether about as many points hold some of these photons as would if all had the same mean."""
    return bool(
        photons.any(axis=1).mean() > _AT_ONCE * -np.expm1(-np.abs(photons).sum(axis=1).mean())
    )


def end_of_bounce(
    total: Float[np.ndarray, " bin"], ranges: Float[np.ndarray, " bin"], wall: float
) -> int:
    """The bin at which the tail of the wall's own return has sunk to the valley behind it.

    The scanned `wall` is so many metres wide. A small one's lengths shrink with it.
    """
    scale = min(wall / _SMALL_WALL, 1)
    start = int(np.argmax(total[: max(int(np.searchsorted(ranges, scale * BOUNCE_RANGE)), 3)]))
    total = total[start:]
    sparse = min(_TAIL_PHOTONS / max(np.median(total), 1e-9), _TAIL_SHARE * len(total))
    half = int(max(scale * _TAIL_RANGE / (ranges[1] - ranges[0]), sparse))
    tail = moving_mean(total, half)
    lowest = np.minimum.accumulate(tail)
    rise = np.maximum(tail - lowest - rise_noise(tail, half), 0)
    rise[max(len(rise) - half, 0) :] = 0  # There the mean repeats the last bin, with all its noise.
    echo = int(np.argmax(rise >= _LEAST_ECHO * rise.max())) if rise.any() else len(tail) - 1
    valley = max(lowest[echo], 0.0)
    deviation = np.sqrt(valley / (2 * half + 1))
    # The lowest of many noisy levels is too low, and the highest of the first few bins too high.
    level, runs = valley + _TAIL_DEVIATIONS * deviation, np.array([1, half + 1])
    heads = np.cumsum(total)[np.minimum(runs, len(total)) - 1] / runs
    chance = (heads < level + SIGNIFICANT * np.sqrt(max(level, 1) / runs)).all()
    if chance or tail[0] <= _LEAST_BOUNCE * valley + SIGNIFICANT * deviation:
        return 0
    ended = _TAIL_END * valley + _TAIL_DEVIATIONS * deviation
    if not rise.any():  # With no echo to end it, the valley's noise would go on to the last bin.
        usual = np.maximum(np.median(tail), 1 / (2 * half + 1))
        return start + int(np.argmax(tail <= usual + rise_noise(usual, half) / 2))
    above = np.flatnonzero(tail[: np.argmin(tail[: echo + 1]) + 1] > ended)
    return start + (int(above[-1]) + 1 if len(above) else 0)


def end_of_ambient(total: Float[np.ndarray, " bin"]) -> int:
    """How many bins come before a faint, even background stops, as where histograms were shifted.

    What follows was not measured everywhere. A background that is brighter shows each point's own
    end, which `hardware_gates` finds.
    """
    half = max(len(total) // _AMBIENT_SEGMENTS, 1)
    level, peak = moving_mean(total, half), int(moving_mean(total, half).argmax())
    later, length = level[peak:], int(_EVEN_SHARE * len(total))
    if len(later) <= length or length < _EDGE_BINS:
        return len(total)
    runs = np.lib.stride_tricks.sliding_window_view(later, length)
    usual, noise = runs.mean(axis=1), rise_noise(runs.mean(axis=1), half)
    drift = np.abs(runs[:, : length // 2].mean(axis=1) - runs[:, length // 2 :].mean(axis=1))
    even = (np.ptp(runs, axis=1) < noise + _EVEN * usual) & (drift < noise / 4 + _EVEN * usual / 2)
    even &= (noise < usual) & (usual < _VISIBLE * level[peak])
    if not even.any():
        return len(total)
    first = int(even.argmax())
    fallen = np.flatnonzero(later[first:] < usual[first] - max(noise[first], usual[first] / 2))
    if not len(fallen):
        return len(total)
    before = later[first : first + fallen[0]] > (1 - _EVEN) * usual[first] - noise[first] / 4
    return peak + first + int(np.flatnonzero(before)[-1]) - half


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
    zeros, usual = np.where(lit.any(axis=1), zeros, bins - 1), np.median(lit[scanned].sum(axis=1))
    rough, side = _pooled(zeros, shape, usual / (_DENSE_BINS + 1))
    # Pooled, a short echo with no ambient light would pass for a gate that is hardly open.
    wide = side == 1 or np.median(rough.sum(axis=0)[scanned]) < _MOST_CLOSED * bins
    if usual * side**2 > _DENSE_BINS and wide:
        live = _is_open(rough[:, scanned], bins).sum(axis=0)
        settled = live >= live.max() / 2
    mean = (photons.sum(axis=0) / np.maximum(live, 1))[settled]
    mean = moving_mean(mean, max(bins // _AMBIENT_SEGMENTS, 1))
    ambient = max(float(np.quantile(mean, _AMBIENT_QUANTILE)), 0.0)
    flat = np.mean(np.abs(mean - ambient) < _FLAT_TOLERANCE * ambient) >= _FLAT_SHARE
    if ambient < _VISIBLE * mean.max() or not flat:
        return 0 * zeros, ambient
    zeros, side = _pooled(zeros, shape, ambient / _POOLED_PHOTONS)
    # A room's light never dies away, and passes for ambient. Before it, chance leaves zeros too.
    after = np.minimum(zeros[0, :, None] + np.arange(_OPENED_BINS), bins - 1)
    is_dark = (
        np.median(np.take_along_axis(photons, after, 1)[scanned].mean(axis=1)) < _DARKER * ambient
    )
    zeros = zeros * np.array([[side > 1 or not is_dark], [True]]) * scanned
    zeros *= zeros * ambient * side**2 > MISSING_PHOTONS
    if side == 1:
        for closed, view in zip(zeros, (photons, photons[:, ::-1]), strict=True):
            closed[closed > 0] = _despite_leaks(view[closed > 0], ambient)
    return zeros, ambient


def _despite_leaks(
    photons: Float[np.ndarray, "point bin"], ambient: float
) -> Int[np.ndarray, " point"]:
    """The likeliest number of closed bins, if a closed gate passes one photon in a thousand."""
    odds = np.cumsum(ambient - MISSING_PHOTONS * np.abs(photons[:, :-1]), axis=1)
    return np.asarray(odds.argmax(axis=1) + 1)


def _pooled(
    zeros: Int[np.ndarray, "2 point"], shape: list[int], light: float
) -> tuple[Int[np.ndarray, "2 point"], int]:
    """Neighbours' shortest runs, and their number a side, if one point's `light` is under 1."""
    if len(shape) != 2 or light >= 1:
        return zeros, 1
    half = int(min(max(light, 1e-9) ** -0.5 / 2 + 0.5, _POOLED_SHARE * min(shape)))
    side, margins = 2 * half + 1, [(0, 0), (half, half), (half, half)]
    padded = np.pad(zeros.reshape(2, *shape), margins, mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (1, side, side))
    return windows.reshape(*zeros.shape, -1).min(axis=-1), side


def hold_edges(photons: Float[np.ndarray, "point bin"], closed: Int[np.ndarray, "2 point"]) -> None:
    """Fills closed bins, in place, with the mean of the open ones next to them."""
    index = np.arange(photons.shape[1])
    for view, count in zip((photons, photons[:, ::-1]), closed[..., None], strict=True):
        if not count.any():
            continue
        beside = np.minimum(count + np.arange(_EDGE_BINS), index[-1])
        level = np.take_along_axis(view, beside, axis=1).mean(axis=1, keepdims=True)
        np.copyto(view, level, where=index < count)


def _is_open(closed: Int[np.ndarray, "2 point"], bins: int) -> Bool[np.ndarray, "point bin"]:
    return (np.arange(bins) >= closed[0, :, None]) & (np.arange(bins) < bins - closed[1, :, None])
