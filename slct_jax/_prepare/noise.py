"""Measures the photon noise. A fourth difference along time passes it, and almost no echo."""

import numpy as np
from jaxtyping import Float

SIGNIFICANT = 5  # Deviations that noise alone does not reach in a record of any length.
_ORDER, _VARIANCE_GAIN = 4, 70  # The difference, and the sum of its squared coefficients.
_MOST_POINTS = 1024  # More would not make a median any surer.
_SEGMENTS = 64  # Variance and level are compared over about this many parts of a record.
_LEAST_PHOTON = 1e-7  # Of the peak: float32's rounding, for a render without noise.
_LEAK = 1.5  # More variance than this times Poisson's means that echoes leak into the difference.
_LEVELS, _WHOLE = 32, 0.01  # Counts' lowest levels lie within this of whole steps apart.
_RUN, _ALIKE, _COLOURED = 4, 1.6, 1.5  # Bins summed; the most that white noise's power then varies.
_QUIET, _PARTS = 0.3, 8  # This quantile of so many parts of a record holds little echo.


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


def noise_sample(counts: Float[np.ndarray, "point bin"], counted: bool) -> np.ndarray:
    """White noise with each bin's variance: the difference, with random signs.

    Whatever is done to the data can be done to this, to see what noise alone would give. If echoes
    as sharp as a bin leak into it and photons were `counted`, Poisson's law takes its place.
    """
    signs = np.random.default_rng(0).integers(0, 2, counts.shape, dtype=np.int8) * 2 - 1
    size = np.pad(np.diff(counts, _ORDER, axis=1), [(0, 0), (_ORDER // 2,) * 2], mode="edge")
    size /= np.float32(np.sqrt(_VARIANCE_GAIN))
    if counted and np.sum(size**2) > _LEAK * counts.sum():
        size = np.sqrt(np.maximum(counts, 0))
    return size * signs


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


def moving_mean(values: Float[np.ndarray, " bin"], half: int) -> Float[np.ndarray, " bin"]:
    """The mean over `half` samples either side, with the ends repeated."""
    total = np.cumsum(np.pad(values, (half + 1, half), mode="edge"), dtype=np.float64)
    return (total[2 * half + 1 :] - total[: -2 * half - 1]) / (2 * half + 1)


def rise_noise(level: Float[np.ndarray, " bin"], half: int) -> Float[np.ndarray, " bin"]:
    """The most that noise adds to the difference of two moving means of photons at this level."""
    return SIGNIFICANT * np.sqrt(2 * np.abs(level) / (2 * half + 1))


def with_ambient(
    sample: Float[np.ndarray, "point bin"], level: Float[np.ndarray, " bin"], change: float
) -> Float[np.ndarray, "point bin"]:
    """The sample if there were `change` more ambient photons in bins that hold `level` of them."""
    kept = np.clip(1 + change / np.maximum(level, 1e-9), 0, 1)
    return np.copysign(np.sqrt(sample**2 * kept + max(change, 0)), sample).astype(np.float32)
