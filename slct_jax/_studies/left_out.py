"""Scores any result by how well it predicts wall points that it was not given."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import bin_ranges, is_scanned
from slct_jax._capture.options import Options
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._photons.spectrum import fit_spectrum
from slct_jax._results.predict import predict
from slct_jax._results.result import Result

_MOST_POINTS = 256  # More would take longer to predict, and hardly change a score.
_ONE_IN = 8  # Where a scan has no point to spare, one in so many is taken out of it.
_SLOW = 4  # What changes over more widths of the jitter than this says little of the shape.
_LAGS = np.arange(-2, 7)  # The detector's response is fitted at so many widths late.


class LeftOut(NamedTuple):
    """Some wall points: as a capture, cleaned, and with their jitter's deviation in bins."""

    capture: Capture
    histograms: Histograms
    width: float

    def explained(self, result: Result) -> float:
        """The share of their echoes' power that the result predicts, beyond the photon noise.

        Every result gets the detector's response and each point's gain that suit it best, so that
        only its surface is judged.
        """
        seen = self.histograms
        first = np.abs(bin_ranges(self.capture) - seen.ranges[0]).argmin()
        mean = np.asarray(predict(result, self.capture))[:, first : first + len(seen.ranges)]
        level = gaussian_filter1d(seen.as_counted().mean(axis=0), self.width).clip(0)
        weight = seen.measured() / np.sqrt(level + level.mean() / 10)

        def detail(values: Float[np.ndarray, "point bin"]) -> Float[np.ndarray, "point bin"]:
            fine, slow = (gaussian_filter1d(values, k * self.width) for k in (0.5, _SLOW))
            return np.asarray(fine - slow)

        echo, noise, mean = weight * detail(seen.counts), weight * detail(seen.noise), detail(mean)
        late = np.stack([weight * np.roll(mean, round(k * self.width), 1) for k in _LAGS], axis=-1)
        gain = np.ones((len(echo), 1))
        for _ in range(3):
            columns = (gain[..., None] * late).reshape(-1, len(_LAGS))
            fitted = late @ np.linalg.lstsq(columns, echo.ravel(), rcond=1e-3)[0]
            power = np.sum(fitted**2, axis=1, keepdims=True)
            gain = np.sum(fitted * echo, axis=1, keepdims=True).clip(0) / (power + 1e-300)
        return float(np.sum(gain**2 * power) / max(np.sum(echo**2 - noise**2), 1e-300))


def leave_out(capture: Capture, part: Capture, options: Options) -> tuple[Capture, LeftOut]:
    """A part of the capture to reconstruct from, and points that it lacks.

    It is the same part, unless that lacks none.
    """
    spare, random = (
        is_scanned(capture).ravel() & ~_is_among(capture, part),
        np.random.default_rng(0),
    )
    if not spare.any():
        scanned = np.flatnonzero(is_scanned(capture))
        if len(scanned) < 2 * _ONE_IN:
            raise InputError(f"Leaving points out needs {2 * _ONE_IN} of them; scan more.")
        spare[random.permutation(scanned)[: min(len(scanned) // _ONE_IN, _MOST_POINTS)]] = True
        dark = spare.reshape(*capture.histograms.shape[:-1], 1)
        part = dataclasses.replace(capture, histograms=np.where(dark, np.nan, capture.histograms))
    index = np.sort(random.permutation(np.flatnonzero(spare))[:_MOST_POINTS])
    arrays = (capture.histograms, capture.laser, capture.sensor)
    counts, laser, sensor = (values.reshape(len(spare), -1)[index] for values in arrays)
    points = dataclasses.replace(capture, histograms=counts, laser=laser, sensor=sensor)
    whole = clean_histograms(capture, options)
    return part, LeftOut(points, whole.at(index), max(fit_spectrum(whole).jitter / whole.step, 1))


def _is_among(capture: Capture, part: Capture) -> Bool[np.ndarray, " point"]:
    own, others = (np.c_[c.laser.reshape(-1, 3), c.sensor.reshape(-1, 3)] for c in (capture, part))
    known = set(map(bytes, others))
    return np.array([bytes(row) in known for row in own])
