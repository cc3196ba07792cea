"""Finds where the objects are, by a quick sparse reconstruction of everything at low resolution.

A back-projection alone will not do: on a sparse scan, a bright object's arcs outshine a faint one.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from slct_jax._capture import MIN_BINS, Capture
from slct_jax._numerics.arrays import Scalar, Volume, round_up
from slct_jax._numerics.programs import HASTY, ahead
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.stencils import blur_volume
from slct_jax._prepare.condense import find_condenser
from slct_jax._prepare.model import GATE_SETTLING, Band, Optics, build_model
from slct_jax._prepare.noise import moving_mean, rise_noise
from slct_jax._prepare.operators import operator_name
from slct_jax._prepare.record import Record
from slct_jax._solver.loop import Scalars
from slct_jax._solver.problem import Problem
from slct_jax._solver.sparse import measure_fit, measure_scales, sparse_volume
from slct_jax._transport.base import Voxels

# Enough to place an object.
PREVIEW_SIDE, _MOST_DEPTHS, _MOST_PAIRS, _ITERATIONS = 32, 128, 256, 16
_WIDTH_PER_PITCH, _DEPTH_PER_WIDTH = 0.35, 1.3  # The coarsest voxels that still model the band.
# Noise alone rarely passes four deviations among 10^5 voxels; model error stays under 3 %.
_DEVIATIONS, _SPARSITY = 4.0, 0.03
# An object is at least this share of the brightest, after a steep tilt has made up for distance.
_FAINTEST, _TILT = 0.06, 1.5
_SOME_VOXELS = 64  # Enough to tell how far a scan can be summed down.
_LENIENCE = 2  # A preview need only place an object, so its scan is summed down further.
_MARGIN = 2  # Coarse voxels around the objects.
_SUPPORT_FAINTEST, _SUPPORT_MARGIN = 0.02, 1.5  # The same for voxels that may hold anything.
_CLOSEST = 0.05  # Of the wall's size, or of the record. Nearer voxels outshine all others.
_EMPTY_FRONT = 0.2  # Of the wall's size. So much of a given window is skipped, if it has no echo.
_SEGMENTS = 128  # The summed histogram is smoothed over about this many parts.
_LEAST_RISE = 1e-3  # Of the highest, for renders without noise.
_DARK_START = 0.1  # Of the highest rise. A record that starts higher may have missed an echo.
_BEFORE_ECHO = 0.7  # Of the first echo's range, which may come from a point off to one side.


class Preview(NamedTuple):
    """The coarse reconstruction.

    Attributes:
        significance: the brightest voxel, over the brightest that noise alone gives.
        fit: of the coarse volume, as in a `Result`.
        voxels: the coarse grid.
        brightness: the coarse volume, with a maximum of 1 unless it is empty.
    """

    significance: float
    fit: dict[str, float]
    voxels: Voxels
    brightness: Float[np.ndarray, "z x y"]

    def extent(self, name: str) -> tuple[float, float]:
        """The span along "x", "y" or "z" that holds every object, in metres."""
        centres = getattr(self.voxels, name)
        others = tuple(axis for axis in range(3) if axis != "zxy".index(name))
        seen = centres[(self.brightness > _FAINTEST).any(axis=others)]
        seen = seen if len(seen) else centres
        margin = _MARGIN * (centres[1] - centres[0])
        return float(max(seen[0] - margin, centres[0])), float(min(seen[-1] + margin, centres[-1]))

    def positions(self) -> Float[np.ndarray, "n 3"]:
        """The x, y and z of some voxels of the objects."""
        return some_voxels(self.voxels, self.brightness >= _FAINTEST * self.brightness.max())

    def support(self, voxels: Voxels) -> Bool[np.ndarray, "z x y"]:
        """Which of these voxels lie near anything that was seen, however faint."""
        near = self.brightness >= _SUPPORT_FAINTEST * self.brightness.max()
        for name in "zxy":  # Each product moves its axis to the end.
            coarse, fine = getattr(self.voxels, name), getattr(voxels, name)
            close = np.abs(coarse[:, None] - fine) <= _SUPPORT_MARGIN * (coarse[1] - coarse[0])
            near = np.tensordot(np.float32(near), np.float32(close), (0, 0)) > 0
        return near


def some_voxels(
    voxels: Voxels, among: Bool[np.ndarray, "z x y"] | None = None
) -> Float[np.ndarray, "n 3"]:
    """The x, y and z of a fixed random choice of them."""
    chosen = math.prod(voxels.shape) if among is None else np.flatnonzero(among)
    k, i, j = np.unravel_index(np.random.default_rng(0).choice(chosen, _SOME_VOXELS), voxels.shape)
    return np.column_stack([voxels.x[i], voxels.y[j], voxels.z[k]])


def make_preview(
    capture: Capture,
    record: Record,
    axes: tuple[np.ndarray, np.ndarray],
    optics: Optics,
    depth: tuple[float, float] | None,
) -> Preview:
    """Searches `depth`, or all that was recorded."""
    x, y = (np.linspace(axis[0], axis[-1], PREVIEW_SIDE) for axis in axes)
    wall, beyond = max(np.ptp(x), np.ptp(y)), aside(capture, axes)
    near, far = depth or _searchable(record, _CLOSEST * wall, beyond)
    if depth and near < _EMPTY_FRONT * wall:
        near = max(near, min(_searchable(record, near, beyond)[0], _EMPTY_FRONT * wall, far / 2))
    voxels, band = preview_band(x, y, (near, far), max(optics.finest, record.step))
    condenser = find_condenser(capture, some_voxels(voxels), _LENIENCE * band.width)
    nodes = condenser.capture(capture) if condenser else capture
    if (
        not (operator_name(nodes) == "chirp" and nodes.is_grid)
        and len(record.scanned) > _MOST_PAIRS
    ):
        (capture, record), condenser = _some_points(capture, record), None
    model = build_model(capture, record, voxels, optics, band, None, condenser)
    observation, _ = model.sampling.observe(capture, record)
    problem = Problem(operator=model.operator, frame=None, **observation)
    significance, fit, brightness = jax.device_get(
        ahead(_reconstruct, (), problem, effort=HASTY).call(problem)
    )
    return Preview(float(significance), jax.tree.map(float, fit), voxels, brightness)


def preview_band(
    x: np.ndarray, y: np.ndarray, depth: tuple[float, float], finest: float
) -> tuple[Voxels, Band]:
    """Depths for these columns, and the band that such voxels can model."""
    pitch, span = max(x[1] - x[0], y[1] - y[0]), depth[1] - depth[0]
    width = max(_WIDTH_PER_PITCH * pitch, span / _MOST_DEPTHS, finest)
    z = np.linspace(depth[0], depth[1], round_up(span / (_DEPTH_PER_WIDTH * width), 16))
    return Voxels(x, y, z), Band(width, 1.0, _TILT)


def aside(capture: Capture, axes: tuple[np.ndarray, np.ndarray]) -> float:
    """How far the pixels reach beyond the scanned points, in metres."""
    points = np.concatenate([capture.laser, capture.sensor]).reshape(-1, 3)[:, :2]
    first, last = np.array([axis[[0, -1]] for axis in axes]).T
    beyond = np.maximum(points.min(axis=0) - first, last - points.max(axis=0))
    return float(np.linalg.norm(np.maximum(beyond, 0)))


def _searchable(record: Record, closest: float, beyond: float) -> tuple[float, float]:
    """The depths that most points recorded, from a little before the first echo."""
    opens, closes = (np.median(edge[record.scanned]) for edge in (record.opens, record.closes))
    far = min(record.ranges[-1], closes - GATE_SETTLING)
    half = max(len(record.ranges) // _SEGMENTS, 1)
    total = moving_mean(record.counts.sum(axis=0), half)
    rise = total - np.minimum.accumulate(total)
    risen = rise > np.maximum(rise_noise(total, half), _LEAST_RISE * rise.max())
    starts_dark = total[0] < 2 * total.min() + _DARK_START * rise.max()
    first_echo = record.ranges[np.argmax(risen)] if starts_dark else 0.0
    near = max(record.ranges[0], opens, _BEFORE_ECHO * first_echo)
    # An object beside the scan is nearer to the wall than to any point.
    near = max(np.sqrt(max(near**2 - beyond**2, (near / 2) ** 2)), closest)
    if far - near < MIN_BINS * record.step:
        return max(record.ranges[0], _CLOSEST * record.ranges[-1]), record.ranges[-1]
    return near, far


def _some_points(capture: Capture, record: Record) -> tuple[Capture, Record]:
    """A fixed random choice of points, since the sum over pairs costs as much for each."""
    scanned = np.flatnonzero(record.scanned)
    chosen = np.sort(np.random.default_rng(0).permutation(scanned)[:_MOST_PAIRS])
    # The capture may sort its points, so each histogram carries its own index through.
    labels = np.repeat(chosen[:, None], MIN_BINS, axis=1)
    sensor, laser = (points.reshape(-1, 3)[chosen] for points in (capture.sensor, capture.laser))
    fewer = dataclasses.replace(capture, histograms=labels, sensor=sensor, laser=laser)
    return fewer, record.at(fewer.histograms[..., 0].ravel().astype(np.int64))


def _reconstruct(problem: Problem) -> tuple[Scalar, Scalars, Volume]:
    scales = measure_scales(problem)
    echo = safe_divide(scales.echo, scales.noise_level).max()
    noise = safe_divide(jnp.abs(scales.noise), scales.noise_level).max()
    gamma = scales.gamma(_SPARSITY, _DEVIATIONS)
    volume = sparse_volume(problem, scales, gamma, _ITERATIONS)
    # The L1 weight shrinks the volume, the more so in noise. The best scale undoes that.
    predicted, square = problem.operator.forward(volume), problem.weight**2
    predicted *= safe_divide(
        jnp.vdot(square * predicted, problem.data), jnp.vdot(square, predicted**2)
    )
    fit, volume = measure_fit(problem, predicted), blur_volume(volume)
    noiseless = jnp.where(scales.echo.max() > 0, jnp.inf, 0)  # Any echo is then significant.
    significance = jnp.where(noise > 0, safe_divide(echo, noise), noiseless)
    return significance, fit, safe_divide(volume, volume.max())
