"""Finds where the objects are, by a quick sparse reconstruction of everything at low resolution.

A back-projection alone will not do: on a sparse scan, a bright object's arcs outshine a faint one.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from slct_jax._capture import Capture
from slct_jax._prepare.record import Record, moving_mean
from slct_jax._prepare.system import (
    GATE_SETTLING,
    Band,
    Optics,
    build_system,
    operator_name,
)
from slct_jax._solver.problem import Problem, bare
from slct_jax._solver.proximal import safe_divide
from slct_jax._solver.sparse import measure_scales, sparse_volume
from slct_jax._solver.stencils import binomial, blur_lateral
from slct_jax._transport.base import Scalar, Volume, Voxels, matmul, round_up

_SIDE, _MOST_DEPTHS, _MOST_PAIRS, _ITERATIONS = 32, 128, 256, 16
# Noise alone rarely passes four deviations among 10^5 voxels; model error stays under 3 %.
_DEVIATIONS, _SPARSITY = 4.0, 0.03
# An object is at least this share of the brightest, after a steep tilt has made up for distance.
_FAINTEST, _TILT = 0.06, 1.5
_MARGIN = 2  # coarse voxels


class Sighting(NamedTuple):
    """What the scout saw.

    Attributes:
        significance: the brightest voxel, over the brightest that noise alone gives.
        voxels: the coarse grid.
        brightness: the coarse volume, with a maximum of 1 unless it is empty.
    """

    significance: float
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

    def support(self, voxels: Voxels) -> Bool[np.ndarray, "z x y"]:
        """Which of these voxels lie near anything that was seen, however faint."""
        near = self.brightness > _FAINTEST / 3 if self.brightness.any() else self.brightness == 0
        for axis, name in enumerate("zxy"):
            coarse, fine = getattr(self.voxels, name), getattr(voxels, name)
            close = np.abs(fine[:, None] - coarse) <= 1.5 * (coarse[1] - coarse[0])
            near = (
                np.moveaxis(np.tensordot(np.float32(close), np.float32(near), (1, axis)), 0, axis)
                > 0
            )
        return near


def scout(
    capture: Capture,
    record: Record,
    axes: tuple[np.ndarray, np.ndarray],
    optics: Optics,
    finest: float,
    depth: tuple[float, float] | None,
) -> Sighting:
    """Searches `depth`, or all that was recorded, with a band no narrower than `finest` metres."""
    x, y = (np.linspace(axis[0], axis[-1], _SIDE) for axis in axes)
    near, far = depth or _searchable(record, 0.05 * max(np.ptp(x), np.ptp(y)))
    width = max(
        0.35 * max(x[1] - x[0], y[1] - y[0]), finest, (far - near) / _MOST_DEPTHS, record.step
    )
    voxels = Voxels(x, y, np.linspace(near, far, round_up((far - near) / (1.3 * width), 16)))
    if operator_name(capture) != "chirp" and len(record.scanned) > _MOST_PAIRS:
        capture, record = _some_points(capture, record)
    problem = build_system(capture, record, voxels, optics, Band(width, 1.0, _TILT))
    significance, brightness = _look(bare(problem))
    return Sighting(float(significance), voxels, np.asarray(brightness))


def _searchable(record: Record, closest: float) -> tuple[float, float]:
    """The depths that most points recorded, from a little before the first echo."""
    opens, closes = (
        float(np.median(edge[record.scanned])) for edge in (record.opens, record.closes)
    )
    far = min(record.ranges[-1], closes - GATE_SETTLING)
    # An echo shows as a rise in the summed histogram. The scene may be somewhat nearer than its
    # first echo, which comes from a scan point off to one side.
    half = max(len(record.ranges) // 128, 1)
    total = moving_mean(record.counts.sum(axis=0), half)
    rise = total - np.minimum.accumulate(total)
    risen = rise > np.maximum(5 * np.sqrt(2 * np.abs(total) / (2 * half + 1)), 1e-3 * rise.max())
    first_echo = (
        record.ranges[np.argmax(risen)] if total[0] < 2 * total.min() + 0.1 * rise.max() else 0.0
    )
    near = max(record.ranges[0], opens, closest, 0.7 * first_echo)
    if far - near < 8 * record.step:
        return max(record.ranges[0], record.ranges[-1] / 20), record.ranges[-1]
    return near, far


def _some_points(capture: Capture, record: Record) -> tuple[Capture, Record]:
    """A fixed random choice of points, since the sum over pairs costs as much for each."""
    scanned = np.flatnonzero(record.scanned)
    chosen = np.sort(np.random.default_rng(0).permutation(scanned)[:_MOST_PAIRS])
    # The capture may sort its points, so each histogram carries its own index through.
    labels = np.repeat(chosen[:, None], 8, axis=1)
    sensor, laser = (points.reshape(-1, 3)[chosen] for points in (capture.sensor, capture.laser))
    fewer = dataclasses.replace(capture, histograms=labels, sensor=sensor, laser=laser)
    return fewer, record.at(fewer.histograms[..., 0].ravel().astype(np.int64))


@jax.jit
def _look(problem: Problem) -> tuple[Scalar, Volume]:
    scales = measure_scales(problem)
    echo, noise = (
        safe_divide(values, scales.noise_level).max()
        for values in (scales.echo, jnp.abs(scales.noise))
    )
    volume = sparse_volume(problem, scales, scales.gamma(_SPARSITY, _DEVIATIONS), _ITERATIONS)
    volume = blur_lateral(
        matmul(binomial(len(volume)), volume.reshape(len(volume), -1)).reshape(volume.shape)
    )
    # Without any noise, any echo is significant.
    significance = jnp.where(
        noise > 0, safe_divide(echo, noise), jnp.where(scales.echo.max() > 0, jnp.inf, 0)
    )
    return significance, safe_divide(volume, volume.max())
