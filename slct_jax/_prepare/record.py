"""Decides which histograms and bins hold echoes, and repairs the others."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from slct_jax._capture import Capture, bin_ranges, is_scanned
from slct_jax._errors import InputError

# The wall's own return peaks within this range of zero (metres), whatever the jitter.
_BOUNCE_RANGE = 0.05
# A run of empty bins that should have held this many photons is a closed gate (p < 0.001).
_MISSING_PHOTONS = 7.0


class Record(NamedTuple):
    """The usable part of a capture, as one list of points.

    Attributes:
        counts: histograms in photons. Bins that a gate closed hold the level at the gate's edge,
            so that no filter rings there; points that were not scanned hold zeros.
        noise: a draw of noise alone, with the variance that each bin of `counts` has.
        ranges: the centre of each bin in metres of range (half the path).
        opens: the range from which each point measured, or -inf from the start.
        closes: the range up to which it measured, or inf to the end.
        scanned: which points hold a measurement.
        photon: the capture's value for one photon.
        ambient: the background in photons per bin and point.
        warnings: what was repaired.
    """

    counts: Float[np.ndarray, "point bin"]
    noise: Float[np.ndarray, "point bin"]
    ranges: Float[np.ndarray, " bin"]
    opens: Float[np.ndarray, " point"]
    closes: Float[np.ndarray, " point"]
    scanned: Bool[np.ndarray, " point"]
    photon: float
    ambient: float
    warnings: tuple[str, ...]

    @property
    def step(self) -> float:
        """Metres of range per bin."""
        return float(self.ranges[1] - self.ranges[0])

    def between(self, near: float, far: float) -> "Record":
        """The bins whose range lies in [near, far]."""
        keep = slice(*np.searchsorted(self.ranges, [near, far]))
        return self._replace(
            counts=self.counts[:, keep], noise=self.noise[:, keep], ranges=self.ranges[keep]
        )

    def rebinned(self, factor: int) -> "Record":
        """Sums each run of `factor` bins."""
        if factor <= 1:
            return self
        bins = len(self.ranges) // factor
        counts, noise, ranges = (
            np.asarray(sum(values[..., k : bins * factor : factor] for k in range(factor)))
            for values in (self.counts, self.noise, self.ranges / factor)
        )
        return self._replace(
            counts=counts, noise=noise, ranges=ranges, ambient=self.ambient * factor
        )

    def at(self, points: Int[np.ndarray, " kept"]) -> "Record":
        """These points only."""
        names = ("counts", "noise", "opens", "closes", "scanned")
        return self._replace(**{name: getattr(self, name)[points] for name in names})


def make_record(capture: Capture, gate: float | None = None, earliest: float = np.inf) -> Record:
    """Gates and repairs a capture.

    Args:
        capture: the histograms.
        gate: the range in metres before which bins are dropped; found from the data if None.
        earliest: a range known to hold echoes, which the gate that is found will not pass.
    """
    scanned = is_scanned(capture).ravel()
    counts = np.where(scanned[:, None], capture.histograms.reshape(len(scanned), -1), np.float32(0))
    if counts.max() <= 0:
        raise InputError("The capture holds no signal: no bin is above zero. Check the recording.")
    peak, counted = counts.max(), _is_counted(counts)
    counts /= peak
    ranges = bin_ranges(capture)
    hot = _repair_common_spikes(counts, ranges)
    photon = _photon_size(counts)
    mean = _median_of_three(counts.sum(axis=0, dtype=np.float64)) / photon
    live = counts[counts.any(axis=1)] / np.float32(photon)
    first, last = _empty_lead(live), len(ranges) - _empty_lead(live[:, ::-1])
    if gate is None:
        bounce = _end_of_bounce(mean, ranges, first, last)
        first = max(first, min(bounce, int(np.searchsorted(ranges, earliest))))
    else:
        first = max(first, int(np.searchsorted(ranges, gate)))
    first = max(first, int(np.searchsorted(ranges, 0.0)))
    if last - first < 8:
        raise InputError(
            f"The recording covers ranges of {ranges[0]:.3g} to {ranges[-1]:.3g} m, and under 8 "
            "bins remain after the wall's own return; check the gate, bin width and start time."
        )
    counts, ranges = counts[:, first:last] / np.float32(photon), ranges[first:last]
    hot += _repair_lone_spikes(counts)
    photon_left = _photon_size(counts)  # Again, without the bounce's sharp edge.
    counts /= np.float32(photon_left)
    totals = counts.sum(axis=1)
    # An empty histogram is a fault only if every other one holds several photons.
    if totals.min(where=totals > 0, initial=np.inf) > _MISSING_PHOTONS / 2:
        scanned = scanned & counts.any(axis=1)
    opens, closes, ambient = _gates(counts, scanned, capture.histograms.shape[:-1])
    _hold_edges(counts, opens, closes)
    warnings = [f"{hot} hot bins were replaced by their neighbours' mean."] * (hot > 0)
    if not scanned.all():
        warnings.append(f"{(~scanned).sum()} scan points are dead or NaN and count as not scanned.")
    return Record(
        counts,
        _noise_twin(counts, counted),
        ranges,
        np.where(opens > 0, ranges[opens], -np.inf),
        np.where(closes < len(ranges), ranges[closes - 1], np.inf),
        scanned,
        photon * photon_left * float(peak),
        ambient,
        tuple(warnings),
    )


def moving_mean(values: Float[np.ndarray, "*shape"], half: int, axis: int = -1) -> np.ndarray:
    """The mean over `half` samples either side, with the ends repeated."""
    values = np.moveaxis(values, axis, -1)
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half + 1, half)], mode="edge")
    total = np.cumsum(padded, axis=-1, dtype=np.float64)
    mean = (total[..., 2 * half + 1 :] - total[..., : -2 * half - 1]) / (2 * half + 1)
    return np.moveaxis(mean, -1, axis)


def _photon_size(counts: Float[np.ndarray, "point bin"]) -> float:
    """Variance over mean, which for Poisson counts is the value of one photon.

    A fourth difference passes noise, with 70 times its variance, and almost no echo. The median
    over bins leaves out edges and spikes; a render without noise gets a tiny value.
    """
    sample = counts[:: max(len(counts) // 1024, 1)]
    variance = (np.diff(sample, 4, axis=1) ** 2).mean(axis=0) / 70
    level = np.abs(sample[:, 2:-2]).mean(axis=0)
    half = max(len(level) // 64, 2)
    variance, level = moving_mean(variance, half), moving_mean(level, half)
    lit = level > 1e-9 * level.max()
    ratio = np.median(variance[lit] / level[lit]) if lit.any() else 1.0
    return float(max(ratio, 1e-7 * level.max(), 1e-20))


def _noise_twin(
    counts: Float[np.ndarray, "point bin"], counted: bool
) -> Float[np.ndarray, "point bin"]:
    """The fourth difference keeps each bin's noise variance, and random signs make it white.

    Whatever is done to the data can be done to this twin, to see what noise alone would give. An
    echo as sharp as a bin leaks into the difference; if photons were `counted`, that shows as
    more variance than Poisson's law allows, and the law is used in its place.
    """
    signs = np.random.default_rng(0).integers(0, 2, counts.shape, dtype=np.int8) * 2 - 1
    size = np.pad(np.diff(counts, 4, axis=1), [(0, 0), (2, 2)], mode="edge") / np.float32(70**0.5)
    if counted and np.sum(size**2) > 1.5 * counts.sum():
        size = np.sqrt(np.maximum(counts, 0))
    return np.asarray(size * signs)


def _is_counted(values: Float[np.ndarray, "point bin"]) -> bool:
    """Whether the values are whole multiples of one step, as photon counts are at any scale."""
    levels = np.unique(values[:: max(len(values) // 64, 1)])[:32].astype(np.float64)
    gaps = np.diff(levels)
    return len(gaps) > 0 and bool(np.abs((gaps / gaps.min() + 0.5) % 1 - 0.5).max() < 0.01)


def _median_of_three(values: Float[np.ndarray, " bin"]) -> Float[np.ndarray, " bin"]:
    padded = np.pad(values, 1, mode="edge")
    return np.asarray(np.median([padded[:-2], values, padded[2:]], axis=0))


def _repair_common_spikes(
    counts: Float[np.ndarray, "point bin"], ranges: Float[np.ndarray, " bin"]
) -> int:
    """Mends a bin that is hot at most points, in place. No echo keeps one range across the wall."""
    total = counts.sum(axis=0)
    suspects = 1 + np.flatnonzero(total[1:-1] > 1.5 * np.maximum(total[:-2], total[2:]))
    repaired = 0
    for k in suspects[ranges[suspects] > _BOUNCE_RANGE]:
        if np.mean(counts[:, k] > 1.5 * np.maximum(counts[:, k - 1], counts[:, k + 1])) > 0.75:
            counts[:, k] = (counts[:, k - 1] + counts[:, k + 1]) / 2
            repaired += len(counts)
    return repaired


def _repair_lone_spikes(counts: Float[np.ndarray, "point bin"]) -> int:
    """Mends, in place, bins far above their neighbours and above what other points ever reach."""
    peaks = np.sort(counts.max(axis=1))
    usual = peaks[max(len(peaks) - 3 - len(peaks) // 25, 0)]
    point, k = np.nonzero(counts > 2 * usual + 10)
    end = counts.shape[1] - 1
    before, after = counts[point, np.abs(k - 1)], counts[point, end - np.abs(end - k - 1)]
    lone = counts[point, k] > 3 * np.maximum(before, after)
    counts[point[lone], k[lone]] = (before + after)[lone] / 2
    return int(lone.sum())


def _empty_lead(photons: Float[np.ndarray, "point bin"]) -> int:
    """How many empty bins to drop from the start: all after a gate, but darkness is data.

    A gate lets light in at every point at once, whereas a first echo reaches only some.
    """
    lit = np.flatnonzero(photons.any(axis=0))
    opening = np.abs(photons[:, lit[0] : lit[0] + 4])
    bright = opening.mean() > 0.03 * photons.mean(axis=0).max()
    everywhere = opening.any(axis=1).mean() > 0.9 * -np.expm1(-opening.sum(axis=1).mean())
    darkness = 0 if bright and everywhere else max((lit[-1] - lit[0]) // 4, 24)
    return int(max(lit[0] - darkness, 0))


def _end_of_bounce(
    total: Float[np.ndarray, " bin"], ranges: Float[np.ndarray, " bin"], first: int, last: int
) -> int:
    """The bin at which the tail of the wall's own return has sunk to the valley behind it."""
    head = min(max(int(np.searchsorted(ranges, _BOUNCE_RANGE)), first + 3), last)
    start = first + int(np.argmax(total[first:head]))
    half = int(0.005 / (ranges[1] - ranges[0]))
    # With few photons, smooth until a bin of background holds enough of them to be read.
    half = max(half, min(int(50 / max(np.median(total[start:last]), 1e-9)), (last - start) // 40))
    tail = moving_mean(total[start:last], half)
    lowest = np.minimum.accumulate(tail)
    rise = tail - lowest - 5 * np.sqrt(2 * np.abs(tail) / (2 * half + 1))
    # A bump under a quarter of the highest rise is a reflection in the optics, as often as not.
    echo = int(np.argmax(rise >= rise.max() / 4)) if rise.max() > 0 else len(tail) - 1
    valley = max(lowest[echo], 0.0)
    if tail[0] <= 1.5 * valley + 5 * np.sqrt(valley / (2 * half + 1)):
        return first
    bottom = int(np.argmin(tail[: echo + 1]))
    above = np.flatnonzero(
        tail[: bottom + 1]
        > 1.25 * valley + 1e-4 * max(rise.max(), 0) + 3 * np.sqrt(valley / (2 * half + 1))
    )
    return start + (int(above[-1]) + 1 if len(above) else 0)


def _gates(
    counts: Float[np.ndarray, "point bin"],
    scanned: Bool[np.ndarray, " point"],
    shape: tuple[int, ...],
) -> tuple[Int[np.ndarray, " point"], Int[np.ndarray, " point"], float]:
    """Each point's first and one-past-last measured bin, and the ambient level.

    A hardware gate opens at a different range for each point. It shows as a run of zeros that the
    ambient light could not have left. Without ambient light it cannot be told from darkness.
    """
    bins = counts.shape[1]
    lit = counts != 0
    first, last = lit.argmax(axis=1), bins - lit[:, ::-1].argmax(axis=1)
    index = np.arange(bins)
    # Few photons leave long runs of zeros anyway, so only a dense record is trimmed here.
    dense = np.median(lit[scanned].sum(axis=1)) > 30
    live = (
        ((index >= first[:, None]) & (index < last[:, None]))[scanned].sum(axis=0)
        if dense
        else np.full(bins, scanned.sum())
    )
    settled = (live >= live.max() / 2) & (dense or index >= bins // 3)
    mean = moving_mean((counts.sum(axis=0) / np.maximum(live, 1))[settled], max(bins // 64, 1))
    ambient = max(float(np.quantile(mean, 0.15)), 0.0)
    if ambient < 0.03 * mean.max() or np.mean(np.abs(mean - ambient) < 0.3 * ambient) < 0.2:
        return np.zeros_like(first), np.full_like(last, bins), ambient
    rate = ambient
    if len(shape) == 2 and ambient < 0.5:
        # Too few photons for one point to show its gate, so pool it with its neighbours.
        half = min(int(np.sqrt(0.5 / ambient) / 2 + 0.5), min(shape) // 8)
        windows = [
            np.lib.stride_tricks.sliding_window_view(
                np.pad(np.where(lit.any(axis=1), edge, bins).reshape(shape), half, mode="edge"),
                (2 * half + 1,) * 2,
            )
            .min(axis=(2, 3))
            .ravel()
            for edge in (first, bins - last)
        ]
        first, last, rate = (
            np.minimum(windows[0], bins - 1),
            np.maximum(bins - windows[1], 1),
            ambient * (2 * half + 1) ** 2,
        )
    opens = np.where(first * rate > _MISSING_PHOTONS, first, 0)
    return opens, np.where((bins - last) * rate > _MISSING_PHOTONS, last, bins), ambient


def _hold_edges(
    counts: Float[np.ndarray, "point bin"],
    opens: Int[np.ndarray, " point"],
    closes: Int[np.ndarray, " point"],
) -> None:
    """Fills closed bins, in place, with the mean of the 16 open ones next to them."""
    index, near = np.arange(counts.shape[1]), np.arange(16)
    for closed, beside in (
        (index < opens[:, None], opens[:, None] + near),
        (index >= closes[:, None], closes[:, None] - 1 - near),
    ):
        level = np.take_along_axis(counts, np.clip(beside, 0, index[-1]), axis=1).mean(axis=1)
        np.copyto(counts, level[:, None], where=closed)
