"""A capture's usable histograms, in photons, with their noise."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._capture.geometry import bin_ranges, is_scanned
from slct_jax._capture.options import Options
from slct_jax._photons import gate, hot_bins, noise
from slct_jax._photons.background import common_background
from slct_jax._photons.gaps import bridge_gaps
from slct_jax._photons.hot_points import hot_points, trust_of
from slct_jax._photons.scales import own_scales

_WINDOW_LEAD = 0.85  # An automatic gate opens before this share of the user's nearest depth.
_SCALED = (
    "Each histogram was scaled to its own peak or sum. That was undone, as far as its noise shows; "
    "the raw counts would be better."
)
_BY_BIN = ("counts", "noise", "ranges", "background")
_SOME_POINTS = 4096  # More points would not make a level noticeably surer.
_HALF_BIN = 0.49  # A gap's neighbours lie half a bin from it, less any rounding.
_FEW_DEAD = 0.015  # A good scan loses this share of its points at the corners, with no warning.


class Histograms(NamedTuple):
    """The usable part of a capture, as one list of points.

    Attributes:
        counts: histograms in photons. Bins that a gate closed hold the level at the gate's edge,
            so that no filter rings there; points that were not scanned hold zeros.
        noise: a sample of noise alone, with the variance that each bin of `counts` has.
        ranges: the centre of each bin in metres of range (half the path).
        opens: the range from which each point measured, or -inf from the start.
        closes: the range up to which it measured, or inf to the end.
        scanned: which points hold a measurement.
        photon: the capture's value for one photon.
        ambient: the background in photons per bin and point.
        warnings: what was repaired.
        notes: what was repaired and can hardly matter.
        trust: each point's weight, which is less if it is hot or holds fewer histograms.
        hot: the photons per bin that were taken off each point, as its own dark counts.
        gaps: the ranges between which no point measured. Their bins join the levels at both ends.
        background: the photons that were taken off each bin, as all points' uneven background.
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
    notes: tuple[str, ...]
    trust: Float[np.ndarray, " point"]
    hot: Float[np.ndarray, " point"]
    gaps: Float[np.ndarray, "gap 2"]
    background: Float[np.ndarray, " bin"]

    @property
    def step(self) -> float:
        """Metres of range per bin."""
        return float(self.ranges[1] - self.ranges[0])

    def between(self, near: float, far: float) -> "Histograms":
        """The bins whose range lies in [near, far]."""
        keep = slice(*np.searchsorted(self.ranges, [near, far]))
        return self._replace(**{name: getattr(self, name)[..., keep] for name in _BY_BIN})

    def rebinned(self, factor: int) -> "Histograms":
        """Sums each run of `factor` bins."""
        if factor <= 1:
            return self
        bins = len(self.ranges) // factor
        sums: dict[str, Any] = {
            name: sum(getattr(self, name)[..., k : bins * factor : factor] for k in range(factor))
            for name in _BY_BIN
        }
        levels = {"ambient": self.ambient * factor, "hot": self.hot * factor}
        return self._replace(**sums | levels | {"ranges": sums["ranges"] / factor})

    def as_counted(self) -> Float[np.ndarray, "point bin"]:
        """The photons with all that was taken off them, whose variance is their mean."""
        return self.counts + self.hot[:, None] + self.background * self.scanned[:, None]

    def measured(self) -> Bool[np.ndarray, "point bin"]:
        """Where a point was scanned, and its gate was open and had settled."""
        after, before = self.opens + gate.GATE_SETTLING, self.closes - gate.GATE_SETTLING
        is_open = (self.ranges > after[:, None]) & (self.ranges < before[:, None])
        is_open &= self.from_gaps(self.ranges) > _HALF_BIN * self.step
        # Where even the darkest bin usually holds many photons, an empty one was not measured.
        some = self.counts[:: len(self.counts) // _SOME_POINTS + 1]
        bright = np.median(some, axis=0).min() > gate.MISSING_PHOTONS
        return is_open & self.scanned[:, None] & ~(bright & (self.counts == -self.background))

    def from_gaps(self, ranges: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """How far these ranges lie from the nearest gap, in metres; negative within one."""
        beyond = np.maximum(
            self.gaps[:, 0] - ranges[..., None], ranges[..., None] - self.gaps[:, 1]
        )
        return np.asarray(beyond.min(axis=-1, initial=np.inf))

    def at(self, points: Int[np.ndarray, " kept"]) -> "Histograms":
        """These points only."""
        names = ("counts", "noise", "opens", "closes", "scanned", "trust", "hot")
        return self._replace(**{name: getattr(self, name)[points] for name in names})

    def settings(self) -> dict[str, float]:
        """What was measured, in the capture's units."""
        return {
            "gated_points": int((np.isfinite(self.opens) | np.isfinite(self.closes)).sum()),
            "scanned_points": int(self.scanned.sum()),
            "ambient": self.ambient * self.photon,
            "photon_value": self.photon,
        }


def clean_histograms(capture: Capture, options: Options, kept: slice | None = None) -> Histograms:
    """Gates and repairs a capture. The bins to keep are found, unless they are given."""
    scanned, ranges = is_scanned(capture).ravel(), bin_ranges(capture)
    counts = np.where(scanned[:, None], capture.histograms.reshape(len(scanned), -1), np.float32(0))
    if (scales := own_scales(counts)) is not None:
        counts /= scales
    peak, counted = float(counts.max()), noise.is_counted(counts)
    if peak <= 0:
        raise InputError("The capture holds no signal: no bin is above zero. Check the recording.")
    counts /= peak
    hot = hot_bins.repair_common(counts, ranges)
    rough = noise.photon_value(counts)
    counts /= np.float32(rough)
    kept = kept or _usable_bins(counts, capture, options)
    counts, ranges = counts[:, kept], ranges[kept]
    hot += hot_bins.repair_lone(counts)
    hidden = noise.hidden_noise(counts)
    correction = hidden * noise.photon_value(counts)  # Again, without the bounce's sharp edge.
    counts, photon = counts / np.float32(correction), peak * rough * correction
    totals = counts.sum(axis=1)
    # An empty histogram is a fault only if every other one holds several photons.
    if gate.MISSING_PHOTONS / 2 < totals.min(where=totals > 0, initial=np.inf) < np.inf:
        scanned = scanned & counts.any(axis=1)
    gaps, excess = bridge_gaps(counts), hot_points(counts, scanned)
    cool = np.where(excess[:, None] > 0, np.float32(0), counts) if excess.any() else counts
    shape = (*capture.sensor.shape[:-1], -1)
    closed, ambient = gate.hardware_gates(cool.reshape(shape), scanned & (excess == 0))
    gate.hold_edges(counts, closed := closed * (excess == 0))
    sample = noise.noise_sample(counts, counted and hidden == 1)
    sample *= hidden**0.5
    counts[excess != 0] -= excess[excess != 0, None]
    trust = trust_of(counts, scanned, excess)
    if options.photon_value is not None:
        ratio, photon = photon / options.photon_value, options.photon_value
        counts, sample, ambient = counts * ratio, sample * ratio**0.5, ambient * ratio
        excess = excess * ratio
    warnings = [f"{hot} hot bins were replaced by their neighbours' mean."] * (hot > 0)
    warnings += [_SCALED] * (scales is not None)
    edges = ranges[gaps] - (ranges[1] - ranges[0]) / 2
    notes = [
        f"No point has a photon from {a:.3f} to {b:.3f} m of range, so that counts as not measured."
        for a, b in edges
    ]
    if excess.any():
        notes.append(
            f"{np.count_nonzero(excess)} points are hot; their own dark counts were taken off."
        )
    dead = (~scanned).sum()
    if dead:
        text = f"{dead} scan points are dead or NaN and count as not scanned."
        (warnings if dead > _FEW_DEAD * len(scanned) else notes).append(text)
    opens = np.where(closed[0] > 0, ranges[closed[0]], -np.inf)
    closes = np.where(closed[1] > 0, ranges[-1 - closed[1]], np.inf)
    rest = tuple(warnings), tuple(notes), trust, excess, edges, np.zeros(len(ranges), np.float32)
    found = Histograms(counts, sample, ranges, opens, closes, scanned, photon, ambient, *rest)
    return _with_background(found, options.ambient)


def _with_background(histograms: Histograms, given: float | None) -> Histograms:
    """With an even background. Its level may be `given` by the user, in the capture's units."""
    counts, sample, ambient = histograms.counts, histograms.noise, histograms.ambient
    some = histograms.at(np.arange(0, len(counts), len(counts) // _SOME_POINTS + 1))
    if uneven := common_background(some.counts, some.noise, some.measured()):
        ambient, background = uneven
        counts = counts - background * histograms.scanned[:, None]
        histograms = histograms._replace(background=background)
    if given is not None:
        change = given / histograms.photon - ambient
        sample, ambient = noise.with_ambient(sample, counts.mean(axis=0), change), ambient + change
    return histograms._replace(counts=counts, noise=sample, ambient=ambient)


def _usable_bins(
    photons: Float[np.ndarray, "point bin"], capture: Capture, options: Options
) -> slice:
    """The bins after time zero and the wall's own return, within any gate that all points share."""
    ranges, points = bin_ranges(capture), np.stack([capture.laser, capture.sensor]).reshape(-1, 3)
    live = photons if (lit := photons.any(axis=1)).all() else photons[lit]
    first, last = gate.empty_lead(live), len(ranges) - gate.empty_lead(live[:, ::-1])
    last = first + gate.end_of_ambient(live[:, first:last].sum(axis=0, dtype=np.float64))
    start = options.gate or 0.0
    if options.gate is None and last - first >= MIN_BINS:
        padded = np.pad(live.sum(axis=0, dtype=np.float64), 1, mode="edge")
        total = np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0)
        wall = float(np.ptp(points, axis=0).max())
        bounce = first + gate.end_of_bounce(total[first:last], ranges[first:last], wall)
        latest = np.inf if options.depth is None else _WINDOW_LEAD * options.depth[0]
        start = max(min(np.append(ranges, np.inf)[bounce], latest), 0.0)
    first = max(first, int(np.searchsorted(ranges, start)))
    if last - first < MIN_BINS:
        raise InputError(
            f"The recording covers ranges of {ranges[0]:.3g} to {ranges[-1]:.3g} m, and under 8 "
            "bins remain after the wall's own return; check the gate, bin width and start time."
        )
    return slice(first, last)
