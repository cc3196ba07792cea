"""Reads the timing resolution and the usable bandwidth off the histograms' power spectrum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._photons.histograms import Histograms
from slct_jax._photons.noise import SIGNIFICANT

# Up to this many points, a period counts as measured if one histogram shows it. A larger scan
# shows as much with fewer photons at each point.
USUAL_POINTS = 256
_MOST_POOLING = 16  # More points cannot tell the spectrum from the noise floor any further down.
_MOST_POINTS = 2048  # More points would not make the mean spectrum any surer.
_TAPERED = 0.1  # This share of the bins fades out at either end, so that the ends are no steps.
_LOWEST = 6  # Harmonics below this one hold the scene's shape, and are left out.
_BANDS = 40  # The other harmonics are averaged in this many bands.
_JITTERS = 40  # This many values of the jitter are tried, about 10 % apart.
_PERIODS = 64  # Likewise for the period at which echo and noise are equal.
_LEAST_JITTER = 0.2  # The least jitter that a spectrum can show, in bins.
_MOST_JITTER = 1 / 24  # The most that it can show, as a share of the histogram's length.
_STEEPEST = 0.6  # Under a blur of s bins, no echo climbs by more than this / s of its peak a bin.
_SHARP_QUANTILE = 0.9  # The sharpest tenth of the points counts, so that no single one does.


class Spectrum(NamedTuple):
    """Two lengths in metres of range.

    Attributes:
        jitter: the standard deviation of the blur on every echo, the laser spot's included.
        noise_period: the period below which the scan holds more noise than echo.
    """

    jitter: float
    noise_period: float


def fit_spectrum(histograms: Histograms) -> Spectrum:
    """Fits power(f) = noise * (1 + snr * exp(-(2 pi f jitter)^2) / f^2) by Whittle's likelihood.

    A surface's echo starts with a step, whose power falls as 1 / f^2. Jitter steepens that, and
    photon noise adds a flat floor. Frequencies f are in cycles per bin.
    """
    counts = histograms.counts[histograms.scanned]
    counts = counts[:: max(len(counts) // _MOST_POINTS, 1)]
    bins = counts.shape[1]
    ramp = np.minimum((bins / 2 - np.abs(np.arange(bins) + 0.5 - bins / 2)) / bins / _TAPERED, 1)
    taper = (np.sin(np.pi / 2 * ramp) ** 2).astype(np.float32)
    spectra = np.fft.rfft((counts - counts.mean(axis=1, keepdims=True)) * taper, axis=1)
    power = (np.abs(spectra) ** 2).mean(axis=0).astype(np.float64) + 1e-20
    edges = np.unique(np.geomspace(min(_LOWEST, len(power) // 2), len(power), _BANDS).astype(int))
    width = np.diff(edges)
    power = np.add.reduceat(power, edges[:-1]) / width
    frequency = (edges[:-1] + edges[1:] - 1) / 2 / bins

    jitter = np.geomspace(_LEAST_JITTER, max(_MOST_JITTER * bins, 1), _JITTERS)[:, None, None]
    period = np.geomspace(1.0, bins, _PERIODS)[None, :, None]
    exponent = (2 * np.pi * jitter) ** 2 * (period**-2.0 - frequency**2)
    model = 1 + np.exp(np.float32(np.clip(exponent, -50, 50))) * np.float32(
        (frequency * period) ** -2
    )
    # Each band counts by the root of its width: its error is part noise and part the model's.
    share = np.sqrt(width) / np.sqrt(width).sum()
    cost = np.log((1 / model) @ np.float32(share * power / power.max())) + np.log(
        model
    ) @ np.float32(share)
    best = np.unravel_index(np.argmin(cost), cost.shape)
    fitted, crossing, periods = jitter.flat[best[0]], period.flat[best[1]], period.ravel()
    log_snr = (2 * np.pi * fitted) ** 2 * (crossing**-2 - periods**-2)
    log_snr += 2 * np.log(periods / crossing)
    pooled = np.log(np.clip(histograms.scanned.sum() / USUAL_POINTS, 1, _MOST_POOLING))
    lengths = min(fitted, _widest_blur(counts)), np.interp(-pooled, log_snr, periods)
    return Spectrum(*(float(length) * histograms.step for length in lengths))


def _widest_blur(counts: Float[np.ndarray, "point bin"]) -> float:
    """The most jitter, in bins, that the sharpest echoes allow; infinite if noise hides them.

    The fit alone can take a smooth scene for a blurred one.
    """
    peak = np.maximum(counts.max(axis=1), 1e-9)
    climb = (np.diff(counts, axis=1).max(axis=1) - SIGNIFICANT * np.sqrt(2 * peak)) / peak
    steep = float(np.quantile(climb, _SHARP_QUANTILE))
    if steep <= 0:
        return np.inf
    # The bin's own width blurs too, and the operator models that apart.
    return float(np.sqrt(max((_STEEPEST / steep) ** 2 - 1 / 6, _LEAST_JITTER**2)))
