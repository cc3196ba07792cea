"""Sums a large scan into fewer histograms, as far as the band cannot tell the difference.

A box of voxels has a limited width, so neighbouring wall points see nearly the same echo, only
shifted in time. Each histogram is moved to a node by the shift that the box's middle line has: the
normal moveout of seismics. A voxel at the offset d from that line, and a point at the offset e from
its node, are then wrong by about d . e / r in range. The nodes are made close enough to keep that
far below the band's width. No photon is lost, and the solver's cost stops growing with the scan.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._capture.geometry import SAME_POINT, scanned_points
from slct_jax._numerics.pytrees import pytree
from slct_jax._operators.selection import operator_name
from slct_jax._photons.histograms import Histograms
from slct_jax._photons.noise import hidden_noise, photon_value

# The RMS timing error that binning may cause, over the band's width. It dims the band by 8 %.
_TOLERANCE = 0.4
_CHEAP_SIDE = 64  # With fewer nodes a side than this, more of them cost little,
_STRICT = 0.25  # so this tighter tolerance holds.
_DIMMING = 0.1  # The RMS share by which a pair may be dimmer than its node. Wide pairs exceed it.
_SIDES = (32, 48, 64, 96, 128, 192)  # The nodes a side that are tried. Fewer would alias.
_LARGE = 1024  # A scan of up to this many points is quick as it is.
_NODES_PER_GRID_POINT = 0.5  # Binning a confocal grid saves time up to this many nodes a point.
_NODES_PER_POINT = 4  # Other layouts gain even with more nodes, since those get a quicker operator.
_NODES_PER_PAIR = 0.75  # Nodes that are pairs themselves save time up to this many.
_PAIR_SIDES = (16, 22, 32, 48, 64, 96, 128)  # The cells a side that are tried for their ends.
_FEWEST_PAIRS = 128  # Fewer would alias.
_SHARED_NOISE = 1.2  # Sums of independent points stay within this factor of Poisson's variance.
_SOME_POINTS = 512  # The timing error is measured on this many points.
_SAME_SHIFT = 8  # This many neighbouring bins share one shift.
_SLAB_VALUES = 2**21  # This many values are moved at a time, which bounds the memory.

_Ends = Float[np.ndarray, "2 *points 3"]


@pytree
class PointBinning(NamedTuple):
    """Where each point goes, in metres.

    Attributes:
        node: each point's, as a flat index.
        ends: the nodes' laser and sensor points.
        line: the x and y of the line on which the shift is exact, and the least z on it.
    """

    node: Int[np.ndarray, " point"]
    ends: _Ends
    line: Float[np.ndarray, " 3"]

    def capture(self, original: Capture) -> Capture:
        """The nodes' geometry, with blank histograms."""
        blank = np.zeros((*self.ends.shape[1:-1], original.histograms.shape[-1]), np.float32)
        return dataclasses.replace(
            original, histograms=blank, laser=self.ends[0], sensor=self.ends[1]
        )

    def histograms(self, capture: Capture, histograms: Histograms) -> Histograms:
        """Each node's mean histogram, times the mean number of points in a node."""
        points = np.flatnonzero(histograms.scanned)
        points = points[np.argsort(self.node[points], kind="stable")]
        size, bins = math.prod(self.ends.shape[1:-1]), len(histograms.ranges)
        sums, ends = np.zeros((2, size, bins), np.float32), _ends(capture)
        weight = np.broadcast_to(histograms.trust**2, len(self.node)).astype(np.float32)
        some = histograms.ranges[
            np.minimum(np.arange(0, bins, _SAME_SHIFT) + _SAME_SHIFT // 2, bins - 1)
        ]
        for slab in np.array_split(points, len(points) * bins // _SLAB_VALUES + 1):
            shift = np.rint(self.shift(ends[:, slab], self.node[slab], some) / histograms.step)
            index = np.repeat(shift.astype(np.int32), _SAME_SHIFT, axis=1)[:, :bins]
            index += np.arange(bins, dtype=np.int32)
            index = np.clip(index, 0, bins - 1, out=index) + bins * np.arange(len(slab))[:, None]
            nodes, first = np.unique(self.node[slab], return_index=True)
            for total, values in zip(sums, (histograms.counts, histograms.noise), strict=True):
                total[nodes] += _summed(values[slab].take(index) * weight[slab, None], first)
        number = np.bincount(self.node[points], weight[points], size)
        usual, edges = float(number[number > 0].mean()), np.full((2, size), -np.inf)
        np.maximum.at(edges[0], self.node[points], histograms.opens[points])
        np.maximum.at(edges[1], self.node[points], -histograms.closes[points])
        sums *= (usual / np.where(number > 0, number, 1)).astype(np.float32)[:, None]
        # Neighbours that were interpolated or smoothed share their noise, which then adds up.
        shared = photon_value(sums[0][number > 0]) * hidden_noise(sums[0][number > 0])
        return histograms._replace(
            counts=sums[0],
            noise=sums[1] * np.float32(np.sqrt(shared) if shared > _SHARED_NOISE else 1),
            opens=edges[0],
            closes=-edges[1],
            scanned=number > 0,
            photon=histograms.photon / usual,
            ambient=histograms.ambient * usual,
            trust=np.sqrt(number / usual),
            hot=np.zeros(size, np.float32),
        )

    def shift(self, ends: _Ends, node: Int[np.ndarray, " point"], ranges: np.ndarray) -> np.ndarray:
        """How much later each point hears the line than its node, at these ranges."""
        nodes = self.ends.reshape(2, -1, 3)[:, node]
        aside = ((nodes[..., :2] - self.line[:2]) ** 2).sum(axis=-1).mean(axis=0)
        z = np.sqrt(np.maximum(ranges**2 - aside[:, None], self.line[2] ** 2), dtype=np.float32)
        x, y = self.line[:2]
        return _ranges(ends, x, y, z) - _ranges(nodes, x, y, z)


def find_binning(
    capture: Capture, voxels: Float[np.ndarray, "n 3"], width: float
) -> PointBinning | None:
    """The fewest nodes that serve these voxels and a band of this width, if they save any work."""
    ends, line = _ends(capture), np.array([*voxels[:, :2].mean(axis=0), voxels[:, 2].min()])
    some = np.random.default_rng(0).permutation(ends.shape[1])[:_SOME_POINTS]
    own = np.stack([_ranges(end[None, some], *voxels.T) for end in ends])
    for node, nodes, tolerance in _candidates(capture):
        binning = PointBinning(node, nodes, line)
        theirs = np.stack(
            [_ranges(end.reshape(1, -1, 3)[:, node[some]], *voxels.T) for end in nodes]
        )
        ranges = theirs.mean(axis=0)
        error = own.mean(axis=0) - ranges - binning.shift(ends[:, some], node[some], ranges)
        dimming = 2 * np.log(own.prod(axis=0) / theirs.prod(axis=0))
        if _rms(error) < tolerance * width and _rms(dimming) < _DIMMING:
            return binning
    return None


def _candidates(capture: Capture) -> Iterator[tuple[Int[np.ndarray, " point"], _Ends, float]]:
    """Each point's node, the nodes, and the timing error that they may cause; quickest first."""
    ends, count = _ends(capture), capture.sensor[..., 0].size
    chirp = operator_name(capture) == "chirp"
    is_grid = capture.is_grid and chirp
    for side in _SIDES if count > _LARGE else ():
        node, points = _blocks(capture, side) if is_grid else _cells(ends, side)
        if points[..., 0].size > count * (_NODES_PER_GRID_POINT if is_grid else _NODES_PER_POINT):
            break
        yield node, np.stack([points, points]), _STRICT if side < _CHEAP_SIDE else _TOLERANCE
    for side in () if chirp else _PAIR_SIDES:
        node, nodes = _clusters(ends, side)
        if _FEWEST_PAIRS <= nodes.shape[1] < _NODES_PER_PAIR * count:
            yield *_in_capture_order(capture, node, nodes), _TOLERANCE


def _clusters(ends: _Ends, side: int) -> tuple[Int[np.ndarray, " point"], _Ends]:
    """The means of the pairs whose ends lie in the same two cells, either way round."""
    flat = ends[..., :2] - ends[..., :2].min(axis=(0, 1))
    cells = (flat / (flat.max(axis=(0, 1)) + SAME_POINT) * side).astype(np.int64) @ [side, 1]
    _, first, node = np.unique(
        np.sort(cells, axis=0).T @ [side**2, 1], return_index=True, return_inverse=True
    )
    turned = (cells[0] != cells[0, first][node])[:, None]
    sums = np.zeros((len(first), 2, 3))
    np.add.at(sums, node, np.where(turned, ends[::-1], ends).swapaxes(0, 1))
    return node, sums.swapaxes(0, 1) / np.bincount(node)[:, None]


def _in_capture_order(
    capture: Capture, node: Int[np.ndarray, " point"], nodes: _Ends
) -> tuple[Int[np.ndarray, " point"], _Ends]:
    """A capture may sort its points, so each node carries its own index through one."""
    labels = np.repeat(np.arange(nodes.shape[1])[:, None], MIN_BINS, axis=1)
    listed = dataclasses.replace(capture, histograms=labels, laser=nodes[0], sensor=nodes[1])
    return np.argsort(listed.histograms[..., 0].ravel())[node], np.stack(
        [listed.laser, listed.sensor]
    )


def _blocks(capture: Capture, side: int) -> tuple[np.ndarray, Float[np.ndarray, "x y 3"]]:
    """Nodes in the middle of blocks of a grid's points."""
    points = scanned_points(capture)
    i, j = (np.arange(n) // math.ceil(n / side) for n in points.shape[:2])
    x = np.bincount(i, points[:, :, 0].mean(axis=1)) / np.bincount(i)
    y = np.bincount(j, points[:, :, 1].mean(axis=0)) / np.bincount(j)
    return (i[:, None] * len(y) + j).ravel(), _grid(x, y)


def _cells(ends: _Ends, side: int) -> tuple[np.ndarray, Float[np.ndarray, "x y 3"]]:
    """An even grid of nodes on z = 0, and the nearest to each pair's middle."""
    middles = ends.mean(axis=0)[:, :2]
    low, size = middles.min(axis=0), np.ptp(middles, axis=0) + SAME_POINT
    i, j = ((middles - low) / size * side).astype(np.int64).T
    x, y = low[:, None] + size[:, None] * (np.arange(side) + 0.5) / side
    return i * side + j, _grid(x, y)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _grid(x: np.ndarray, y: np.ndarray) -> Float[np.ndarray, "x y 3"]:
    return np.stack(np.broadcast_arrays(x[:, None], y, 0.0), axis=-1)


def _ends(capture: Capture) -> Float[np.ndarray, "2 point 3"]:
    return np.stack([capture.laser, capture.sensor]).reshape(2, -1, 3)


def _ranges(ends: _Ends, *position: float | np.ndarray) -> Float[np.ndarray, "point n"]:
    """Half the path from each pair to each position."""
    x, y, z = (np.float32(position[k] - ends[..., k, None]) for k in range(3))
    return np.sqrt(x * x + y * y + z * z).mean(axis=0)


def _summed(rows: Float[np.ndarray, "row bin"], first: Int[np.ndarray, " run"]) -> np.ndarray:
    """The sums of runs of rows. NumPy's `reduceat` takes many times as long."""
    length = np.diff(first, append=len(rows))
    total = rows[first]
    for k in range(1, int(length.max())):
        total[length > k] += rows[first[length > k] + k]
    return total
