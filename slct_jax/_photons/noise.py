"""Measures the photon noise. A fourth difference along time passes it, and almost no echo."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

SIGNIFICANT = 5  # Noise alone does not reach this many standard deviations in any histogram.
_ORDER = 4  # The order of the difference along time.
_VARIANCE_GAIN = 70  # The sum of that difference's squared coefficients.
_MOST_POINTS = 1024  # More points would not make a median any surer.
_SLAB = 256  # The differences of this many points stay in the processor's cache.
_SEGMENTS = 64  # Variance and level are compared in about this many parts of a histogram.
_LEAST_PHOTON = 1e-7  # For a render without noise, a photon is float32's rounding of the peak.
_LEAK = 1.5  # More variance than this times Poisson's means that echoes leak into the difference.
_LEVELS = 32  # This many of the lowest values show whether the data are whole counts.
_WHOLE = 0.01  # Whole counts lie within this share of a step of its multiples.
_RUN = 4  # To find smoothed noise, sums of this many bins are compared with single bins.
_ALIKE = 1.6  # The power of white noise changes by less than this factor with the sums' length.
_COLOURED = 1.5  # A smaller excess of slow noise over quick noise is ignored.
_PARTS = 8  # The comparison is made in this many parts of a histogram.
_DARK_BINS, _ENOUGH_POINTS = 4, 0.25  # A level is a mean over so many bins either side, and points.
_QUIET = 0.3  # This quantile of those parts holds little echo.


def photon_value(counts: Float[np.ndarray, "point bin"]) -> float:
    """Variance over mean, which is one photon. The median over bins leaves out edges and spikes."""
    sample = counts[:: max(len(counts) // _MOST_POINTS, 1)]
    variance = (np.diff(sample, _ORDER, axis=1) ** 2).mean(axis=0) / _VARIANCE_GAIN
    level = np.abs(sample[:, _ORDER // 2 : -_ORDER // 2]).mean(axis=0)
    half = max(len(level) // _SEGMENTS, 2)
    variance, level = moving_mean(variance, half), moving_mean(level, half)
    lit = level > 1e-9 * level.max()
    ratio = np.median(variance[lit] / level[lit]) if lit.any() else 1.0
    return float(max(ratio, _LEAST_PHOTON * level.max(), 1e-20))


def photon_values(counts: Float[np.ndarray, "point bin"]) -> Float[np.ndarray, " point"]:
    """Variance over mean at each point alone. It is rough, and high where an echo is sharp."""
    level = np.abs(sliding_window_view(counts, _ORDER + 1, axis=1).mean(axis=2))
    variance = np.diff(counts, _ORDER, axis=1) ** 2 / _VARIANCE_GAIN
    weight = 1 / (level + level.mean(axis=1, keepdims=True))  # Or the peak's few bins would decide.
    return np.asarray((variance * weight).sum(axis=1) / (level * weight).sum(axis=1))


def noise_sample(counts: Float[np.ndarray, "point bin"], counted: bool) -> np.ndarray:
    """White noise with each bin's variance: the difference, with random signs.

    Whatever is done to the data can be done to this, to see what noise alone would give. If echoes
    as sharp as a bin leak into it and photons were `counted`, Poisson's law takes its place.
    """
    signs = np.random.default_rng(0).integers(0, 2, counts.shape, dtype=np.int8) * 2 - 1
    size, margins = np.empty_like(counts), [(0, 0), (_ORDER // 2,) * 2]
    for first in range(0, len(counts), _SLAB):
        rows = slice(first, first + _SLAB)
        size[rows] = np.pad(np.diff(counts[rows], _ORDER, axis=1), margins, mode="edge")
    size /= np.float32(np.sqrt(_VARIANCE_GAIN))
    if counted and np.einsum("pb,pb->p", size, size).sum() > _LEAK * counts.sum():
        size = np.sqrt(np.maximum(counts, 0))
    return np.multiply(size, signs, out=size)


def hidden_noise(counts: Float[np.ndarray, "point bin"]) -> float:
    """How many times more noise there is at low frequencies than neighbouring bins show.

    Resampling or smoothing leaves the slow noise, and takes away the quick. Sums of several bins
    then show more variance than single bins do, and equally so for longer sums, as no echo would.
    """
    sample = counts[:: max(len(counts) // _MOST_POINTS, 1)].astype(np.float64)
    length = sample.shape[1] // _PARTS // (2 * _RUN) * 2 * _RUN
    if length <= 2 * _RUN * _ORDER:
        return 1.0
    parts = sample[:, : length * _PARTS].reshape(len(sample), _PARTS, length)
    single, short, long = (
        np.mean(
            np.diff(parts.reshape(len(parts), _PARTS, -1, run).sum(axis=-1), _ORDER) ** 2, (0, 2)
        )
        / run
        for run in (1, _RUN, 2 * _RUN)
    )
    flat = (single > 0) & (long < _ALIKE * short)
    excess = float(np.quantile(long[flat] / single[flat], _QUIET)) if flat.mean() >= _QUIET else 1.0
    return excess if excess > _COLOURED else 1.0


def is_counted(values: Float[np.ndarray, "point bin"]) -> bool:
    """Whether the values are whole multiples of one step, as photon counts are at any scale."""
    levels = np.unique(values[:: max(len(values) // _SEGMENTS, 1)])[:_LEVELS]
    gaps = np.diff(levels.astype(np.float64))
    return len(gaps) > 0 and bool(np.abs((gaps / gaps.min() + 0.5) % 1 - 0.5).max() < _WHOLE)


def moving_mean(
    values: Float[np.ndarray, "*point bin"], half: int
) -> Float[np.ndarray, "*point bin"]:
    """The mean over `half` bins either side, with the ends repeated."""
    margins = [(0, 0)] * (values.ndim - 1) + [(half + 1, half)]
    total = np.cumsum(np.pad(values, margins, mode="edge"), axis=-1, dtype=np.float64)
    return (total[..., 2 * half + 1 :] - total[..., : -2 * half - 1]) / (2 * half + 1)


def rise_noise(level: Float[np.ndarray, " bin"], half: int) -> Float[np.ndarray, " bin"]:
    """The most that noise adds to the difference of two moving means of photons at this level."""
    return SIGNIFICANT * np.sqrt(2 * np.abs(level) / (2 * half + 1))


def with_ambient(
    sample: Float[np.ndarray, "point bin"], level: Float[np.ndarray, " bin"], change: float
) -> Float[np.ndarray, "point bin"]:
    """The sample if there were `change` more ambient photons in bins that hold `level` of them."""
    kept = np.clip(1 + change / np.maximum(level, 1e-9), 0, 1)
    return np.copysign(np.sqrt(sample**2 * kept + max(change, 0)), sample).astype(np.float32)


def darkest_level(
    counts: Float[np.ndarray, "point bin"], among: Bool[np.ndarray, "point bin"]
) -> float:
    """The least mean of these bins over the points, or infinity if they are too few."""
    points = among.sum(axis=0)
    usable = points > _ENOUGH_POINTS * among.any(axis=1).sum()
    if usable.sum() < _DARK_BINS:
        return np.inf
    mean = np.sum(counts * among, axis=0)[usable] / points[usable]
    return max(float(moving_mean(mean, _DARK_BINS).min()), 0.0)
