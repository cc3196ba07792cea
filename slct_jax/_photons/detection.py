"""Decides whether any echo stands out of the background, at a stated rate of false alarms.

Without an echo, the photons follow Poisson's law about a curve that the points share, times a
factor for each point that changes slowly. An echo shows in one of two ways. The sum of all points
rises and falls again by more than a background does, or the photons that could come from one place
outnumber what the shared curve gives them. Each of the two tests has half of the false alarms.
"""

import statistics

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from slct_jax._capture.capture import Capture
from slct_jax._capture.options import Options
from slct_jax._photons.histograms import Histograms

FALSE_ALARMS = 1e-3  # Noise alone reaches the default `min_significance` in at most this share.
ECHO_REACH = 1.4  # Echoes end at about this many times the farthest depth.
_AT_THE_LIMIT = Options._field_defaults["min_significance"]
_MOST_BINS, _MOST_CELLS = 1024, 256  # Finer bins and points are summed, which loses no photon.
_SEGMENTS = 64  # The sum of all points is followed in about this many parts,
_RUNS = (2, 4, 8, 16)  # in runs of so many,
_SPIKE, _SPIKE_DEVIATIONS = 5, 3  # and less any spike, as from the optics, under half so many wide.
_CONTRAST = 1.5  # No ripple makes one run brighter than another by this factor.
_USUAL_RISE = 3.5  # The highest rise that noise usually gives between runs, in deviations.
# A place is one of so many a side, with a window of range that is 1 / so many of the wall's size.
_SCALES = ((12, 24), (6, 10), (3, 4))
_MOST_DEPTHS = 64  # Windows widen until so many cover the record.
_LEAST_LEVEL = 1e-6  # In photons. No bin is known to be quite dark.
_SLOWLY = 4  # A point's own factor is its mean over so many windows either side.


def significance(
    capture: Capture,
    histograms: Histograms,
    axes: tuple[np.ndarray, np.ndarray],
    depth: tuple[float, float] | None,
) -> float:
    """The surest echo's standard deviations, scaled so that the default limit has FALSE_ALARMS.

    Places are sought across the x and y `axes`, and within `depth` if it is given, in metres.
    """
    photons, exposure, ranges = _counted(histograms)
    near, far = depth or (ranges[0] / 2, ranges[-1])
    lit = (ranges >= near) & (ranges <= ECHO_REACH * far)
    score = _hump(photons.sum(axis=0, dtype=float), exposure.sum(axis=0, dtype=float), lit)
    if score < 1:  # Only then can the slower test change the verdict.
        photons, exposure, pairs = _pooled(capture, photons, exposure)
        shared = exposure * photons.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1)
        score = max(score, _surest_place(photons, shared, pairs, ranges, axes, (near, far), 0)[0])
    return _AT_THE_LIMIT * score


def significance_over(
    capture: Capture,
    histograms: Histograms,
    axes: tuple[np.ndarray, np.ndarray],
    light: Float[np.ndarray, "point bin"],
    doubt: float,
) -> tuple[float, Float[np.ndarray, " 3"]]:
    """The same beside known `light`, which may be too low by the share `doubt`; and its place."""
    photons, exposure, ranges = _counted(histograms)
    known = _counted(histograms._replace(counts=light + histograms.ambient, noise=0 * light))[0]
    photons, known, pairs = _pooled(capture, photons, known + _LEAST_LEVEL * exposure)
    depth = ranges[0] / 2, ranges[-1]
    score, place = _surest_place(photons, known, pairs, ranges, axes, depth, doubt)
    return _AT_THE_LIMIT * score, place


def excess_deviations(
    counted: Float[np.ndarray, "*shape"], expected: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """sign(n - m) sqrt(2 (n log(n / m) - n + m)), which is nearly normal even for a few photons."""
    return np.sign(counted - expected) * np.sqrt(_deviance(counted, expected))


def chance_limit(trials: float, rate: float) -> float:
    """The standard deviations that the highest of so many trials exceeds at this rate at most."""
    return -statistics.NormalDist().inv_cdf(rate / max(trials, 1))


def _deviance(
    counted: Float[np.ndarray, "*shape"], expected: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    counted, expected = np.maximum(counted, 1e-9), np.maximum(expected, 1e-9)
    return np.maximum(2 * (counted * np.log(counted / expected) - counted + expected), 0)


def _counted(histograms: Histograms) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, " bin"]]:
    """By point and bin, the photons and whether they were measured; and the bins' ranges."""
    histograms = histograms.rebinned(len(histograms.ranges) // _MOST_BINS + 1)
    photons, exposure = histograms.as_counted(), histograms.measured().astype(np.float32)
    # A background that the user took off has left its noise, so its photons are put back.
    lacking = np.einsum("pb,pb->b", histograms.noise**2 - photons, exposure)
    lacking /= np.maximum(exposure.sum(axis=0), 1)
    parts = np.array_split(lacking, min(len(lacking), _SEGMENTS // 4))
    photons += max(np.median([part.mean() for part in parts]), 0)
    return photons * exposure, exposure, histograms.ranges


def _pooled(capture: Capture, *values: Float[np.ndarray, "point bin"]) -> tuple[np.ndarray, ...]:
    """Each of the values summed over nearby points, and then their mean laser and sensor."""
    from scipy.sparse import csr_array

    pairs = np.stack([capture.laser, capture.sensor], axis=-2).reshape(-1, 2, 3)
    members = csr_array((np.ones(len(pairs)), (_cells(pairs), np.arange(len(pairs)))))
    centres = members @ pairs.reshape(-1, 6) / members.sum(axis=1)[:, None]
    return *(members @ each for each in values), centres.reshape(-1, 2, 3)


def _cells(pairs: Float[np.ndarray, "point 2 3"]) -> Int[np.ndarray, " point"]:
    """Each point's cell, on the finest grid for lasers and sensors that fills few enough."""
    if len(pairs) <= _MOST_CELLS:
        return np.arange(len(pairs))
    shares = (pairs - pairs.min(axis=0)) / (np.ptp(pairs, axis=0).max() * (1 + 1e-6) + 1e-9)
    for side in (16, 12, 8, 6, 4, 2):
        keys = (shares.reshape(-1, 6) * side).astype(np.int64) @ side ** np.arange(6)
        filled, cell = np.unique(keys, return_inverse=True)
        if len(filled) <= _MOST_CELLS:
            break
    return cell


def _hump(
    photons: Float[np.ndarray, " bin"], exposure: Float[np.ndarray, " bin"], lit: np.ndarray
) -> float:
    """How surely a run of `lit` bins outshines an earlier run and a later one, over the limit.

    It must do so by more than any ripple could, or else by far more than the rest ripples.
    """
    rough = _roughness(photons, exposure)
    starts = np.arange(0, len(photons), max(len(photons) // _SEGMENTS, 1))
    photons, exposure, lit = (np.add.reduceat(each, starts) for each in (photons, exposure, lit))
    level = np.pad(photons / np.maximum(exposure, 1), _SPIKE // 2, mode="reflect")
    usual = np.maximum(np.median(sliding_window_view(level, _SPIKE), axis=1) * exposure, 0)
    photons = np.clip(photons, 0, usual + _SPIKE_DEVIATIONS * np.sqrt(usual + 1))
    first, last = np.array(
        [(k, k + run) for run in _RUNS for k in range(0, len(starts) - run + 1, run // 2)]
    ).T
    inside = (np.arange(len(starts)) >= first[:, None]) & (np.arange(len(starts)) < last[:, None])
    is_earlier, lit = last <= first[:, None], inside @ lit > 0
    far, near = (_outshines(inside @ photons, inside @ exposure, by) for by in (_CONTRAST, 1.0))

    def humps(brighter: Float[np.ndarray, "run run"]) -> Float[np.ndarray, " run"]:
        return np.minimum(*((brighter * side).max(axis=1) for side in (is_earlier, is_earlier.T)))

    best = np.argmax(humps(near) * lit)
    before, after = is_earlier[best], is_earlier[:, best]
    ripples = (
        humps(near * before * before[:, None]).max(),  # An earlier hump.
        (near * is_earlier * after).max(),  # Any later rise.
        near[np.argmax(last), 0],  # An end above the start, as when a gate opens slowly.
    )
    alone = humps(near)[best] * lit[best] / max(1, rough, max(ripples) / _USUAL_RISE)
    surest = max(float(alone), float(np.max(humps(far) * lit)))
    return surest / chance_limit(is_earlier.sum(), FALSE_ALARMS / 2)


def _outshines(
    photons: Float[np.ndarray, " run"], exposure: Float[np.ndarray, " run"], factor: float
) -> Float[np.ndarray, "run run"]:
    """The deviations by which a row's rate exceeds a column's times `factor`; 0 if it does not."""
    own, size = photons[:, None], exposure[:, None] + 1e-9
    both, share = own + own.T, factor * size / (factor * size + size.T)  # By the binomial law.
    deviance = _deviance(own, share * both) + _deviance(own.T, (1 - share) * both)
    return np.sqrt(deviance) * (own > share * both)


def _roughness(photons: Float[np.ndarray, " bin"], exposure: Float[np.ndarray, " bin"]) -> float:
    """The sum's deviation from bin to bin, over Poisson's. Uneven bins raise it above 1."""
    level = photons / np.maximum(exposure, 1)
    variance = np.convolve(np.abs(level) / np.maximum(exposure, 1), [1, 4, 1], "valid")
    return float(np.sqrt(np.mean(np.diff(level, 2) ** 2 / np.maximum(variance, 1e-20))))


def _surest_place(
    photons: Float[np.ndarray, "cell bin"],
    shared: Float[np.ndarray, "cell bin"],
    pairs: Float[np.ndarray, "cell 2 3"],
    ranges: Float[np.ndarray, " bin"],
    axes: tuple[np.ndarray, np.ndarray],
    depth: tuple[float, float],
    doubt: float,
) -> tuple[float, Float[np.ndarray, " 3"]]:
    """The surest excess in a window about any place's ranges, over the limit; and that place.

    The photons are expected to be `shared` times each cell's own slow factor, and 1 + `doubt`.
    """
    step, bins, wall = ranges[1] - ranges[0], len(ranges), np.ptp(pairs, axis=0).max()
    index, rows = np.arange(bins), np.arange(len(photons), dtype=np.int32)
    surest, place, trials = 0.0, np.zeros(3), 0
    for side, windows in _SCALES:
        width = int(max(wall / windows / step, bins / _MOST_DEPTHS, 1))
        # The mean narrows at the record's ends, where a lopsided one would lag behind a slope.
        half = np.minimum(np.minimum(index, index[::-1]), _SLOWLY * width)
        own, usual = (
            total[:, index + half + 1] - total[:, index - half]
            for total in map(_running_total, (photons, shared))
        )
        expected = (1 + doubt) * shared * own / np.maximum(usual, 1e-9)
        # Each window's two sums travel as one complex number, which halves the look-ups.
        total = np.pad(_running_total(photons + 1j * expected), [(0, 0), (width, width)], "edge")
        sums = (total[:, width:] - total[:, :-width]).astype(np.complex64)
        x, y = (np.linspace(axis[0], axis[-1], side) for axis in axes)
        places = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 1, 1, 2)
        across = np.float32(np.sum((places - pairs[..., :2]) ** 2, axis=-1).transpose(2, 0, 1))
        origin = np.float32(ranges[0] / step - width / 2 - 1)
        for z in np.arange(depth[0], min(depth[1], ranges[-1]) + step, width * step / 2):
            out, back = np.sqrt(across + np.float32(z - pairs[..., 2].T[:, None]) ** 2)
            window = ((out + back) / np.float32(2 * step) - origin).clip(0, bins + width)
            found = sums.take(rows * sums.shape[1] + np.int32(window)).sum(axis=1, dtype=complex)
            scores, trials = excess_deviations(found.real, found.imag), trials + len(found)
            if scores.max() > surest:
                surest, place = float(scores.max()), np.append(places[scores.argmax()], z)
    return surest / chance_limit(trials, FALSE_ALARMS / 2), place


def _running_total(values: Float[np.ndarray, "cell bin"]) -> Float[np.ndarray, "cell edge"]:
    return np.pad(np.cumsum(values, axis=1), [(0, 0), (1, 0)])
