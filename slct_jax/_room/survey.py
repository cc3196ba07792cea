"""The whole recording of some wall points, as the details by which planes are known.

Light that has bounced between the walls is as strong as a plane's own, but it is smooth. So planes
are compared with the photons only in their details: Mexican hats along time, at several widths.
The objects' echoes are not smooth. Wherever details are left unexplained, they count for less.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from slct_jax._capture.capture import Capture
from slct_jax._photons.histograms import Histograms

POINTS, BINS = 256, 256  # One shape lets all captures share a compiled program.
GUARD_BINS = 16  # The last bins hold no data, so that the detector's blur does not wrap round.
_WIDTHS = (0.01, 0.025, 0.06, 0.15)  # Of the range, since a plane's echo scales with its distance.
_LEAST_BINS = (1.0, 2.0, 3.5, 6.0)  # Near the wall the hats are this many bins wide instead.
_APART = 1.5  # Hats of one width lie this many widths apart, which leaves them nearly independent.
_NEARBY = 1.5  # Unexplained details are averaged over this many widths.
_LEAST_VARIANCE = 0.05  # In photons. An empty bin is not known to be dark.
_NOISE_COST = 0.65  # Noise alone costs about so many nats for each detail.
_UNMEASURED = 0.05  # A hat with more of itself on unmeasured bins is left out.
_NEGLIGIBLE = 1e-9  # Tails end here. Subnormal numbers would slow a product tenfold on many CPUs.

Details: TypeAlias = Float[np.ndarray, "*plane point detail"]


class Survey(NamedTuple):
    """A choice of points, with their bins summed.

    Attributes:
        points: their indices. Repeats fill the list up, and have no precision.
        laser: their positions in metres; likewise `sensor`.
        ranges: the centre of each bin, in metres.
        counts: the photons.
        measured: False where a gate was closed, and for the repeats.
        hats: from bins to details.
        precision: one over each detail's deviation by Poisson's law; 0 if it was not measured.
        nearby: averages each detail with those of about its range and width.
    """

    points: Int[np.ndarray, " point"]
    laser: Float[np.ndarray, "point 3"]
    sensor: Float[np.ndarray, "point 3"]
    ranges: Float[np.ndarray, " bin"]
    counts: Float[np.ndarray, "point bin"]
    measured: Bool[np.ndarray, "point bin"]
    hats: Float[np.ndarray, "bin detail"]
    precision: Details
    nearby: Float[np.ndarray, "detail detail"]

    def details(self, histograms: Float[np.ndarray, "*plane point bin"]) -> Details:
        """In standard deviations."""
        rows = histograms[..., : len(self.hats)].reshape(-1, len(self.hats)) @ self.hats
        return np.asarray(rows.reshape(*histograms.shape[:-1], -1) * self.precision)

    def starts(self, plane: Float[np.ndarray, " 4"]) -> Float[np.ndarray, " point"]:
        """The range at which a plane's echo starts, in metres."""
        out, back = (points @ plane[:3] + plane[3] for points in (self.laser, self.sensor))
        return np.sqrt(np.abs(out * back) + np.sum((self.laser - self.sensor) ** 2, axis=1) / 4)

    def weights(self, residual: Details) -> Details:
        """About 1 where the residual is noise, and else one over its power."""
        return np.asarray(2 / (1 + residual**2 @ self.nearby))

    def cost(self, residual: Details) -> float:
        """The negative log likelihood in nats that these weights minimise."""
        return float(np.log1p(residual**2 @ self.nearby).sum(dtype=np.float64))

    def excess(self, residual: Details) -> float:
        """The cost beyond that of noise alone."""
        return max(self.cost(residual) - _NOISE_COST * np.count_nonzero(self.precision), 0.0)


def make_survey(capture: Capture, histograms: Histograms) -> Survey:
    """Of a fixed random choice of the scanned points."""
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(histograms.scanned))[:POINTS]
    points = np.resize(chosen, POINTS)
    pooling = math.ceil(len(histograms.ranges) / (BINS - GUARD_BINS))
    some = histograms.at(points).rebinned(pooling)
    hats, bells, nearby = _hats(some.ranges / some.step)
    variance = np.maximum((some.counts + some.background) @ bells, _LEAST_VARIANCE)
    measured = some.measured() & (np.arange(POINTS) < len(chosen))[:, None]
    missing = np.float32(~measured) @ np.abs(hats) > _UNMEASURED * np.abs(hats).sum(axis=0)
    precision = variance**-0.5 * ~missing
    laser, sensor = (
        p.reshape(-1, 3)[points].astype(np.float32) for p in (capture.laser, capture.sensor)
    )
    return Survey(
        points, laser, sensor, some.ranges, some.counts, measured, hats, precision, nearby
    )


def _hats(ranges: Float[np.ndarray, " bin"]) -> tuple[np.ndarray, ...]:
    """For ranges in bins: hats of unit norm, the bells that average under them, and `nearby`."""
    places, widths, levels = [], [], []
    for number, (share, least) in enumerate(zip(_WIDTHS, _LEAST_BINS, strict=True)):
        width = np.minimum(np.maximum(share * ranges, least), len(ranges) / 4)
        count = np.cumsum(1 / (_APART * width))
        place = np.interp(np.arange(0.5, count[-1]), count, ranges)
        places.append(place)
        widths.append(np.interp(place, ranges, width))
        levels.append(np.full(len(place), number))
    place, width, level = map(np.concatenate, (places, widths, levels))
    way = (ranges[:, None] - place) / width
    bells = np.exp(-(way**2) / 2)
    bells /= bells.sum(axis=0)
    # Blind to a level and a slope, even where the recording ends under the hat.
    way -= (bells * way).sum(axis=0)
    bend = way**2 - (bells * way**2).sum(axis=0)
    bend -= way * (bells * way * bend).sum(axis=0) / (bells * way**2).sum(axis=0)
    hats = -bells * bend / np.linalg.norm(bells * bend, axis=0)
    apart = (place[:, None] - place) / (_NEARBY * np.maximum(width[:, None], width))
    nearby = np.exp(-(apart**2) / 2) * width[:, None] * 0.3 ** np.abs(level[:, None] - level)
    tables = hats, bells, nearby / nearby.sum(axis=0)
    return tuple((table * (np.abs(table) > _NEGLIGIBLE)).astype(np.float32) for table in tables)
