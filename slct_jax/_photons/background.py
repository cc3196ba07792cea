"""Measures the background that all points share, where it changes with time.

Daylight that piles up, afterpulses and the tail of the wall's own return only ever fall, so they
are a sum of decays. A timer's uneven bins add a ripple. An echo differs from point to point.
"""

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._photons.noise import SIGNIFICANT, moving_mean

_SEGMENTS = 64  # The points are compared in about this many parts of a histogram.
_LIFETIMES = np.geomspace(1 / 32, 4, 8)  # Of the decays, as shares of the record.
_HEAD = 4  # A curve is only fitted if twice so many parts at the start exceed as many later.
_GAINS = 0.3  # A background differs between points by up to this share, and an echo by more.
_DOUBT = 3  # A part is taken to hold an echo if it is so many standard deviations off.
_RIPPLE_RUNS = (1, 4, 16)  # A ripple is looked for in sums of so many bins.
_RIPPLED = 2.0  # There is one if the mean bends this many times as much as its noise does.
_MOST_RIPPLE = 1.25  # It stays within this factor of the decays. Anything higher is an echo.
_NEARBY_HARMONICS = 8  # Its spectrum is a mean over so many either side.
_LEAST_RUNS = 8  # Fewer sums than this cannot show a ripple.
_MEDIAN_SIZE = 0.6745  # The median size of a standard normal number.


def common_background(
    counts: Float[np.ndarray, "point bin"],
    noise: Float[np.ndarray, "point bin"],
    measured: Bool[np.ndarray, "point bin"],
) -> tuple[float, Float[np.ndarray, " bin"]] | None:
    """The level at the record's end and what each bin has above it, in photons; None if even."""
    bins, points = counts.shape[1], measured.sum(axis=0)
    length = max(bins // _SEGMENTS, 1)
    whole = _in_runs(measured, length).min(axis=-1)
    level, error, spread = _levels(counts, noise, whole, length)
    seen = whole.sum(axis=0) > max(points.max() / 2, 1)
    usable = seen & (spread <= _GAINS * np.abs(level))
    if usable.sum() <= 2 * _HEAD:
        return None
    mean = np.sum(counts * measured, axis=0) / np.maximum(points, 1)
    variance = np.sum(noise**2 * measured, axis=0) / np.maximum(points, 1) ** 2
    alike = np.pad(np.repeat(usable & (spread == 0), length), (0, bins % length), mode="edge")
    rippled = _has_ripple(mean, variance, alike)
    if rippled:  # It is then the larger error of the levels.
        bend = np.median(np.abs(np.diff(level[usable], 2)))
        error = np.maximum(error, bend / _MEDIAN_SIZE / 6**0.5)

    head = np.flatnonzero(usable)[: 2 * _HEAD]
    drop = level[head].mean() - moving_mean(level[usable], _HEAD)[_HEAD:-_HEAD].min()
    # If light has risen before the first such part, what falls there may be the end of that echo.
    before = level[: head[0]][seen[: head[0]]]
    risen = len(before) > 0 and before.max() > (1 + _GAINS) * before[0]
    if not (rippled or (not risen and drop > _DOUBT * error[head].mean() / _HEAD**0.5)):
        return None
    decays = np.exp(-np.linspace(0, 1, bins) / np.append(np.inf, _LIFETIMES)[:, None])
    parts = _in_runs(decays, length).mean(axis=-1).T
    weights, gain = _lower_envelope(parts[seen], level[seen], error[seen], usable[seen])
    if not (rippled or gain > SIGNIFICANT**2):
        return None
    curve = weights @ decays
    curve = np.minimum(curve, curve[usable.argmax() * length])  # Nothing shows it any earlier.
    ripple = np.zeros(bins)
    if rippled:
        quiet = alike & (moving_mean(mean, length) < _MOST_RIPPLE * curve)
        ripple = _ripple(mean - curve, quiet)
    return float(curve[-1]), (curve - curve[-1] + ripple).astype(np.float32)


def _ripple(left: Float[np.ndarray, " bin"], quiet: Bool[np.ndarray, " bin"]) -> np.ndarray:
    """All that is `left` in the `quiet` bins, and Wiener's estimate of its like elsewhere."""
    if quiet.all() or not quiet.any():
        return left * quiet
    spectra = np.fft.rfft([left * quiet, left * ~quiet], 2 * len(left))
    alone, mixed = moving_mean(np.abs(spectra) ** 2, _NEARBY_HARMONICS)
    share = np.minimum(alone / quiet.sum() * (~quiet).sum() / np.maximum(mixed, 1e-20), 1)
    return np.where(quiet, left, np.fft.irfft(share * spectra[1])[: len(left)])


def _lower_envelope(
    decays: Float[np.ndarray, "part decay"],
    level: Float[np.ndarray, " part"],
    error: Float[np.ndarray, " part"],
    even: Bool[np.ndarray, " part"],
) -> tuple[Float[np.ndarray, " decay"], float]:
    """The decays' weights, and their gain in chi-squared over the first, which is a constant.

    Echoes only add light, so the parts that stand above the curve are dropped until none does.
    A part that is not `even` over the points only bounds it, lest an echo's end pass for a decay.
    """
    from scipy.optimize import nnls

    design, wanted, kept = decays / error[:, None], level / error, even
    for _ in level:
        fitted, (weights, misfit) = kept, nnls(design[kept], wanted[kept])
        above = wanted - design @ weights
        kept = (above <= _DOUBT) & (even | kept | (above < -_DOUBT))
        if (kept == fitted).all():
            break
    return weights, nnls(design[fitted, :1], wanted[fitted])[1] ** 2 - misfit**2


def _in_runs(values: np.ndarray, length: int) -> np.ndarray:
    """The last axis as whole runs of this length."""
    runs = values.shape[-1] // length
    return values[..., : runs * length].reshape(*values.shape[:-1], runs, length)


def _levels(
    counts: Float[np.ndarray, "point bin"],
    noise: Float[np.ndarray, "point bin"],
    whole: Bool[np.ndarray, "point part"],
    length: int,
) -> tuple[Float[np.ndarray, " part"], Float[np.ndarray, " part"], Float[np.ndarray, " part"]]:
    """For each part: the points' mean, its standard error, and their spread beyond noise."""
    points = np.maximum(whole.sum(axis=0), 1)

    def over_points(values: Float[np.ndarray, "point part"]) -> Float[np.ndarray, " part"]:
        return np.sum(values * whole, axis=0, dtype=np.float64) / points

    levels = _in_runs(counts, length).mean(axis=-1)
    mean = over_points(levels)
    # A part without any photon is as uncertain as one with a single photon.
    variance = (over_points(_in_runs(noise**2, length).sum(axis=-1)) + 1 / points) / length**2
    spread = over_points((levels - mean) ** 2) - variance * (1 + _DOUBT * np.sqrt(2 / points))
    return mean, np.sqrt(variance / points), np.sqrt(np.maximum(spread, 0))


def _has_ripple(
    mean: Float[np.ndarray, " bin"],
    variance: Float[np.ndarray, " bin"],
    alike: Bool[np.ndarray, " bin"],
) -> bool:
    """Whether the mean wavers by more than its noise, in most bins where the points are `alike`."""
    for run in _RIPPLE_RUNS:
        sums, noise = (_in_runs(each, run).sum(axis=-1)[2:-2] for each in (mean, variance))
        among = _in_runs(alike, run).min(axis=-1)[2:-2] & (noise > 0)
        if among[2:-2].sum() >= _LEAST_RUNS:
            # A fourth difference, since a steep decay has a second one too.
            bends = np.abs(np.diff(sums, 4))[among[2:-2]] / np.sqrt(70 * noise[2:-2][among[2:-2]])
            if np.median(bends) > _RIPPLED * _MEDIAN_SIZE:
                return True
    return False
