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

from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._grid.pixels import overhang
from slct_jax._model.planes import clearance
from slct_jax._numerics.arrays import Scalar, Volume, round_up
from slct_jax._numerics.programs import HASTY, ahead
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.stencils import blur_volume
from slct_jax._operators.band import Band, Optics, build_model
from slct_jax._operators.binning import find_binning
from slct_jax._operators.selection import operator_name
from slct_jax._photons.gate import GATE_SETTLING
from slct_jax._photons.histograms import Histograms
from slct_jax._photons.noise import moving_mean, rise_noise
from slct_jax._solver.loop import Scalars
from slct_jax._solver.problem import Problem
from slct_jax._solver.sparse import (
    Scales,
    back_projections,
    measure_fit,
    operator_norm,
    sparse_volume,
)
from slct_jax._transport.base import Voxels
from slct_jax._transport.pairs import Pairs

PREVIEW_SIDE = 32  # This many pixels a side are enough to place an object.
_MOST_DEPTHS = 128  # So are this many depths,
_MOST_PAIRS = 256  # this many wall points where each has a cost of its own,
_ITERATIONS = 16  # and this many iterations.
_LIKELY_VOXELS = 4  # With pairs, only the one voxel in so many that back-projects best is fitted.
_WIDTH_PER_PITCH = 0.35  # The narrowest band that voxels can model, as a share of their width.
_DEPTH_PER_WIDTH = 1.3  # The deepest voxels that can model a band, over its width.
_DEVIATIONS = 4.0  # The L1 weight removes this much noise, which few of 10^5 voxels exceed,
_SPARSITY = 0.03  # and this share of the brightest echo, which covers the model's error.
_TILT = 1.5  # Late bins are raised by this power of their range, so that far objects show.
_FAINTEST = 0.06  # An object is then at least this share of the brightest one.
_MARGIN = 2  # The box around the objects has a margin of this many coarse voxels.
_SUPPORT_FAINTEST = 0.02  # A voxel may hold something if a coarse one of this brightness
_SUPPORT_MARGIN = 1.5  # lies within this many coarse voxels of it.
_SOME_VOXELS = 64  # This many voxels are enough to tell how far the wall points can be binned.
_LENIENCE = 2  # A preview need only place an object, so it bears this many times the timing error.
_CLOSEST = 0.05  # Voxels nearer than this share of the wall's size would outshine all others.
_EMPTY_FRONT = 0.2  # A user's window skips up to this share of the wall's size that has no echo.
_CLEAR = 1.5  # Within this many coarse voxels of a plane, only its own errors would show.
_SEGMENTS = 128  # The summed histogram is smoothed over one part in this many.
_LEAST_RISE = 1e-3  # A render without noise has its first echo at this share of the highest rise.
_DARK_START = 0.1  # Data that start above this share of the highest rise may have missed an echo.
# The search starts at this share of the first echo's range, which may be oblique. It goes on until
# the last light is at this share of its own.
_BEFORE_ECHO = 0.7
_WHOLE_ECHO = 4  # An echo is whole if the record goes on for this many band widths.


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
        profile = self.brightness.max(axis=others)
        seen = np.flatnonzero(profile > _FAINTEST)
        first, last = seen[[0, -1]] if len(seen) else (0, len(centres) - 1)
        # A receding face fades out slowly. If it were cut off, its light would pile up at the end.
        faded = last + np.argmax(np.append(profile[last:], 0) < _SUPPORT_FAINTEST)
        last = max(last + _MARGIN, faded if name == "z" else 0)
        return float(centres[max(first - _MARGIN, 0)]), float(centres[min(last, len(centres) - 1)])

    def brightest(self) -> Float[np.ndarray, " 3"]:
        """The x, y and z of the brightest voxel."""
        k, i, j = np.unravel_index(self.brightness.argmax(), self.brightness.shape)
        return np.array([self.voxels.x[i], self.voxels.y[j], self.voxels.z[k]])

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
    histograms: Histograms,
    axes: tuple[np.ndarray, np.ndarray],
    optics: Optics,
    depth: tuple[float, float] | None,
    planes: Float[np.ndarray, "plane 4"],
) -> Preview:
    """Searches `depth`, or all that was recorded, as far as it lies before the `planes`."""
    x, y = (np.linspace(axis[0], axis[-1], PREVIEW_SIDE) for axis in axes)
    wall, beyond = max(np.ptp(x), np.ptp(y)), overhang(capture, axes)
    near, far = depth or _searchable(histograms, _CLOSEST * wall, beyond)
    if depth and near < _EMPTY_FRONT * wall:
        near = max(
            near, min(_searchable(histograms, near, beyond)[0], _EMPTY_FRONT * wall, far / 2)
        )
    clear = _CLEAR * max(x[1] - x[0], y[1] - y[0])
    if len(planes):
        z = np.linspace(near, far, _MOST_DEPTHS)
        inside = (clearance(planes, x[:, None, None], y[:, None], z) > clear).any(axis=(0, 1))
        far = max(z.max(where=inside, initial=0), z[_MOST_DEPTHS // 8])
    voxels, band = preview_band(x, y, (near, far), max(optics.finest, histograms.step))
    binning = find_binning(capture, some_voxels(voxels), _LENIENCE * band.width)
    nodes = binning.capture(capture) if binning else capture
    if (
        not (operator_name(nodes) == "chirp" and nodes.is_grid)
        and len(histograms.scanned) > _MOST_PAIRS
    ):
        (capture, histograms), binning = _some_points(capture, histograms), None
    model = build_model(capture, histograms, voxels, optics, band, None, binning)
    observation, _ = model.sampling.observe(capture, histograms)
    problem = Problem(operator=model.operator, grid=None, **observation)
    significance, fit, brightness = jax.device_get(
        ahead(_reconstruct, (), problem, effort=HASTY).call(problem)
    )
    # Of a voxel at the record's end only the band's dip before the echo is seen, which matches the
    # long dip after any bright object.
    whole = np.inf if depth else max(histograms.ranges[-1] - _WHOLE_ECHO * band.width, far / 2)
    z = voxels.z[:, None, None]
    brightness = brightness * (z < whole)
    if len(planes):
        brightness *= clearance(planes, x[:, None], y, z) > clear
    significance, brightness = significance * brightness.max(), brightness / (brightness.max() or 1)
    return Preview(float(significance), jax.tree.map(float, fit), voxels, brightness)


def preview_band(
    x: np.ndarray, y: np.ndarray, depth: tuple[float, float], finest: float
) -> tuple[Voxels, Band]:
    """Depths for these columns, and the band that such voxels can model."""
    pitch, span = max(x[1] - x[0], y[1] - y[0]), depth[1] - depth[0]
    width = max(_WIDTH_PER_PITCH * pitch, span / _MOST_DEPTHS, finest)
    z = np.linspace(depth[0], depth[1], round_up(span / (_DEPTH_PER_WIDTH * width), 16))
    return Voxels(x, y, z), Band(width, 1.0, _TILT)


def _searchable(histograms: Histograms, closest: float, beyond: float) -> tuple[float, float]:
    """The depths that most points recorded, from before the first echo to after the last."""
    opens, closes = (
        np.median(edge[histograms.scanned]) for edge in (histograms.opens, histograms.closes)
    )
    far = min(histograms.ranges[-1], closes - GATE_SETTLING)
    half = max(len(histograms.ranges) // _SEGMENTS, 1)
    total = moving_mean(histograms.counts.sum(axis=0), half)
    rise = total - np.minimum.accumulate(total)
    risen = rise > np.maximum(rise_noise(total, half), _LEAST_RISE * rise.max())
    starts_dark = total[0] < 2 * total.min() + _DARK_START * rise.max()
    first_echo = histograms.ranges[np.argmax(risen)] if starts_dark else 0.0
    variance = moving_mean(np.einsum("pb,pb->b", *[histograms.noise] * 2), half) / (2 * half + 1)
    lit = total - np.median(total[-len(total) // 4 :]) > _DEVIATIONS * np.sqrt(variance)
    if lit.any():
        far = min(far, histograms.ranges[lit][-1] / _BEFORE_ECHO)
    near = max(histograms.ranges[0], opens, _BEFORE_ECHO * first_echo)
    # An object beside the scan is nearer to the wall than to any point.
    near = max(np.sqrt(max(near**2 - beyond**2, (near / 2) ** 2)), closest)
    if far - near < MIN_BINS * histograms.step:
        return max(histograms.ranges[0], _CLOSEST * histograms.ranges[-1]), histograms.ranges[-1]
    return near, far


def _some_points(capture: Capture, histograms: Histograms) -> tuple[Capture, Histograms]:
    """A fixed random choice of points, since the sum over pairs costs as much for each."""
    scanned = np.flatnonzero(histograms.scanned)
    chosen = np.sort(np.random.default_rng(0).permutation(scanned)[:_MOST_PAIRS])
    # The capture may sort its points, so each histogram carries its own index through.
    labels = np.repeat(chosen[:, None], MIN_BINS, axis=1)
    sensor, laser = (points.reshape(-1, 3)[chosen] for points in (capture.sensor, capture.laser))
    fewer = dataclasses.replace(capture, histograms=labels, sensor=sensor, laser=laser)
    return fewer, histograms.at(fewer.histograms[..., 0].ravel().astype(np.int64))


def _reconstruct(problem: Problem) -> tuple[Scalar, Scalars, Volume]:
    seen = back_projections(problem)
    if isinstance(problem.operator, Pairs):
        narrowed = problem.operator.narrowed(jnp.maximum(seen[0], 0), _LIKELY_VOXELS)
        problem = dataclasses.replace(problem, operator=narrowed)
    scales = Scales(*seen, operator_norm(problem))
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
