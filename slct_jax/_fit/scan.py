"""A capture as the fit takes it: a list of wall points, each with its own window of bins."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import SAME_POINT, spread
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.pytrees import pytree
from slct_jax._photons.histograms import Histograms

BINS = 256  # One length lets all captures share a compiled program.
GUARD = 8  # So many bins at either end are left out, since light from beyond is blurred into them.
LENGTHS = (256, 1024)  # The list of points has one of these. A denser scan is pooled.
_VIEWS = 16  # Shadows are cast from so many wall points a side, and interpolated between them.
_ORDER = 6  # A field that is smooth over the wall has cosines of up to this many half waves.
GLOW = 0.02  # About this share of an echo has bounced between the objects' own faces.
WAVES = np.array([(i, n - i) for n in range(_ORDER + 1) for i in range(n + 1)])


@pytree
class Scan(NamedTuple):
    """Photons and their geometry, in metres. Points that only fill the list measure nothing.

    Attributes:
        laser: each histogram's lit point, as stated; likewise `sensor`.
        first: the light's path at the centre of each one's first bin.
        step: the path that a bin spans.
        counts: the photons.
        measured: False where a gate was closed, or nothing was recorded.
        background: the photons that are expected of an empty scene.
        members: how many of the capture's histograms each one sums.
        room: the light that arrives from the room's planes.
        viewpoints: from which shadows are cast.
        sight: the weights that interpolate those to the laser's points, and to the sensor's.
        rank: of each point by its photons. Random numbers follow this, and not the list's order,
            so that a mirrored scan gives the mirrored result.
        waves: cosines over the scanned wall, as listed in `WAVES`.
    """

    laser: Float[Array, "point 3"]
    sensor: Float[Array, "point 3"]
    first: Float[Array, " point"]
    step: Real
    counts: Float[Array, "point bin"]
    measured: Bool[Array, "point bin"]
    background: Float[Array, "point bin"]
    members: Float[Array, " point"]
    room: Float[Array, "point bin"]
    viewpoints: Float[Array, "view 3"]
    sight: Float[Array, "2 point view"]
    rank: Int[Array, " point"]
    waves: Float[Array, "point wave"]


@pytree
class Pooling(NamedTuple):
    """Which of a capture's photons go where.

    Neighbours are summed once each has been shifted to the same path over the object. The sum is
    then nearly what a wider spot on the wall would record.

    Attributes:
        pool: for each of the capture's points, its place in the scan; -1 if it was not scanned.
        begin: for each, the first of its bins that is taken.
        factor: how many bins are summed.
        ends: each pool's mean laser and sensor point.
        first: as in `Scan`.
        margin: the path by which a window reaches beyond the known echoes, in metres.
    """

    pool: Int[np.ndarray, " stated"]
    begin: Int[np.ndarray, " stated"]
    factor: int
    ends: Float[np.ndarray, "2 point 3"]
    first: Float[np.ndarray, " point"]
    margin: float

    def summed(
        self, values: Float[np.ndarray, "stated recorded"]
    ) -> Float[np.ndarray, "point bin"]:
        """Each pool's window of these histograms, which count as 0 where they end."""
        length, sums = BINS * self.factor, np.zeros((len(self.first), BINS * self.factor), "f4")
        for point in np.flatnonzero(self.pool >= 0):
            begin = self.begin[point]
            taken = values[point, max(begin, 0) : max(begin + length, 0)]
            sums[self.pool[point], max(-begin, 0) :][: len(taken)] += taken
        return sums.reshape(-1, BINS, self.factor).sum(axis=2)


def paths_over(ends: Float[np.ndarray, "2 point 3"], places: np.ndarray) -> np.ndarray:
    """The light's path from each laser point over each of the (place, 3) to the sensor's."""
    return np.asarray(np.linalg.norm(ends[:, :, None] - places, axis=-1).sum(axis=0))


def pooling_for(
    capture: Capture,
    histograms: Histograms,
    places: Float[np.ndarray, "place 3"],
    margin: float,
    detail: float,
) -> Pooling:
    """Windows that hold the echoes of these places, and a margin, in bins as long as `detail`.

    The margin and the detail are metres of path.
    """
    pool, step = pools_of(capture, histograms.scanned), 2 * histograms.step
    paths = paths_over(mean_ends(capture, pool), places)
    needed = (np.ptp(paths, axis=1).max() + 2 * margin) / (BINS - 2 * GUARD)
    factor = max(int(np.ceil(needed / step)), int(detail / step))
    # Light that is delayed outlasts the echoes, so the spare bins go mostly behind them.
    spare = BINS * factor * step - np.ptp(paths, axis=1) - 2 * margin
    wanted = paths.min(axis=1) - margin - np.maximum(spare / 4, GUARD * factor * step)
    return aligned_pooling(capture, histograms, pool, places.mean(axis=0), wanted, factor, margin)


def aligned_pooling(
    capture: Capture,
    histograms: Histograms,
    pool: Int[np.ndarray, " stated"],
    target: Float[np.ndarray, " 3"],
    wanted: Float[np.ndarray, " point"],
    factor: int,
    margin: float,
) -> Pooling:
    """Windows that begin at about the `wanted` paths, and in which the target's echoes coincide."""
    ends, step, scanned = mean_ends(capture, pool), 2 * histograms.step, pool >= 0
    later = (paths_over(_ends(capture), target[None]) - paths_over(ends, target[None])[pool])[:, 0]
    begin = np.rint((wanted[pool] + later - 2 * histograms.ranges[0]) / step).astype(int)
    taken = 2 * histograms.ranges[0] + (begin + (factor - 1) / 2) * step - later
    first = np.bincount(pool[scanned], taken[scanned]) / np.bincount(pool[scanned])
    return Pooling(pool, begin, factor, ends, first, margin)


def pools_of(capture: Capture, scanned: Bool[np.ndarray, " stated"]) -> Int[np.ndarray, " stated"]:
    """As in `Pooling`. Points are pooled if both their ends share a cell of a grid.

    That is the finest grid that leaves few enough pools.
    """
    places = _within(_ends(capture)[:, scanned, :2])
    pool, cells = np.where(scanned, np.cumsum(scanned) - 1, -1), int(LENGTHS[-1] ** 0.5) + 1
    while pool.max() >= LENGTHS[-1]:
        cells -= 1
        index = np.minimum(np.hstack(list(places * cells)).astype(int), cells - 1)
        flat = np.ravel_multi_index(tuple(index.T), (cells,) * 4)
        pool[scanned] = np.unique(flat, return_inverse=True)[1]
    return pool


def mean_ends(capture: Capture, pool: Int[np.ndarray, " stated"]) -> Float[np.ndarray, "2 point 3"]:
    """As in `Pooling`."""
    members = np.bincount(pool[pool >= 0])
    ends = np.zeros((len(members), 2, 3))
    np.add.at(ends, pool[pool >= 0], _ends(capture).swapaxes(0, 1)[pool >= 0])
    return np.asarray(ends.swapaxes(0, 1) / members[:, None])


def make_scan(pooling: Pooling, histograms: Histograms) -> Scan:
    """The scan on the host, with no room."""
    members, count = np.bincount(pooling.pool[pooling.pool >= 0]), len(pooling.first)
    measured = pooling.summed(histograms.measured()) == members[:, None] * pooling.factor
    measured[:, :GUARD] = measured[:, -GUARD:] = False
    empty = histograms.ambient + histograms.hot[:, None] + histograms.background
    counts = pooling.summed(histograms.as_counted()) * measured
    background = pooling.summed(empty).clip(0)
    # Some light bounces once more on its way, and comes later. The fit finds how much.
    lag = (np.arange(BINS) - np.c_[:BINS]) * 2 * histograms.step * pooling.factor / pooling.margin
    later = (lag.clip(0) * np.exp(-2 * np.abs(lag))).astype(np.float32)
    glow = (counts - background * measured) @ later / later[0].sum()
    background += GLOW * np.maximum(glow, counts.mean(axis=1, keepdims=True) / 10)
    moments = np.sum(histograms.counts * histograms.ranges, axis=1)
    light = np.bincount(pooling.pool + 1, moments)[1:]
    viewpoints, sight = _viewpoints(pooling.ends)
    filling = min(length for length in LENGTHS if length >= count) - count

    def filled(values: np.ndarray, mode: Any = "constant") -> np.ndarray:
        widths = [(0, filling), *[(0, 0)] * (values.ndim - 1)]
        return np.pad(values.astype(bool if values.dtype == bool else "f4"), widths, mode)

    fields: dict[str, Any] = {
        "laser": filled(pooling.ends[0], "edge"),
        "sensor": filled(pooling.ends[1], "edge"),
        "first": filled(pooling.first, "edge"),
        "step": np.float32(2 * histograms.step * pooling.factor),
        "counts": filled(counts),
        "measured": filled(measured),
        "background": filled(background),
        "members": filled(members),
        "room": filled(np.zeros(measured.shape)),
        "viewpoints": np.float32(viewpoints),
        "sight": np.stack([filled(each) for each in sight]),
        "rank": np.argsort(np.argsort(-filled(light), kind="stable")).astype(np.int32),
        "waves": filled(waves_over(pooling.ends)),
    }
    return Scan(**fields)


def waves_over(ends: Float[np.ndarray, "2 point 3"]) -> Float[np.ndarray, "point wave"]:
    """The `WAVES` at the middle of each point's two ends, with a mean square of 1."""
    middles = _within(ends.mean(axis=0)[:, :2])
    waves = np.cos(np.pi * middles[:, None] * WAVES).prod(axis=2)
    return np.asarray(waves * 2 ** (WAVES > 0).mean(axis=1))


def _within(points: Float[np.ndarray, "*point 2"]) -> Float[np.ndarray, "*point 2"]:
    """From 0 to 1 across the box around them."""
    flat = points.reshape(-1, 2)
    middle = (flat.min(axis=0) + flat.max(axis=0)) / 2
    return np.asarray((points - middle) / np.maximum(np.ptp(flat, axis=0), SAME_POINT) + 0.5)


def _ends(capture: Capture) -> Float[np.ndarray, "2 stated 3"]:
    return np.stack([capture.laser, capture.sensor]).reshape(2, -1, 3)


def _viewpoints(
    ends: Float[np.ndarray, "2 point 3"],
) -> tuple[Float[np.ndarray, "view 3"], Float[np.ndarray, "2 point view"]]:
    """A lattice over the ends that move, and then the one that stands still."""
    still = np.array([spread(each) < SAME_POINT for each in ends])
    moving = ends if still.all() else ends[~still]
    low, high = moving.min(axis=(0, 1)), moving.max(axis=(0, 1))
    axes = np.meshgrid(*np.linspace(low, high, _VIEWS).T[:2], moving[..., 2].mean(), indexing="ij")
    place = (ends - low) / np.maximum(high - low, SAME_POINT) * (_VIEWS - 1)
    u, v = (np.maximum(1 - np.abs(place[..., k, None] - np.arange(_VIEWS)), 0) for k in (0, 1))
    sight = np.pad(
        (u[..., None] * v[..., None, :]).reshape(2, -1, _VIEWS**2), [(0, 0), (0, 0), (0, 1)]
    )
    sight[still] = np.arange(_VIEWS**2 + 1) == _VIEWS**2
    return np.vstack([np.stack(axes, axis=-1).reshape(-1, 3), ends[still.argmax(), 0]]), sight
