"""Picks and builds the quickest transport operator that is exact for a capture's layout."""

import math

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._base.memory import check_memory
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import is_flat, scanned_points
from slct_jax._transport.base import Falloff, Timing, Transport, Voxels
from slct_jax._transport.chirp import build_chirp, chirp_frequencies
from slct_jax._transport.pairs import build_pairs

# A diffuse surface that faces the wall has the two cosines of the paper's equation 1.
FALLOFFS = {"diffuse": Falloff(4, 2), "retro": Falloff(2, 0)}
_VOXEL_BYTES = 96  # The memory that a solver needs for each voxel.
_SAMPLE_BYTES = 48  # Likewise for each sample of the data.
_PIXEL_BYTES = 16  # The memory that the chirp operator needs for each pixel and frequency.
_FACTOR_BYTES = 96  # Likewise for each entry of its lateral matrices.


def operator_name(capture: Capture) -> str:
    """The operator for this layout: "chirp" or "pairs"."""
    return "chirp" if is_flat(capture) and capture.is_confocal else "pairs"


def build_operator(
    name: str,
    capture: Capture,
    voxels: Voxels,
    timing: Timing,
    falloff: Falloff,
    gain: Float[np.ndarray, " z"],
    support: Bool[np.ndarray, "z x y"] | None = None,
) -> Transport:
    """That operator. `gain` multiplies each depth; "pairs" skips the voxels outside `support`."""
    points, side = scanned_points(capture), max(voxels.shape[1:])
    samples = len(timing.filter) * points[..., 0].size
    needed = _VOXEL_BYTES * math.prod(voxels.shape) + _SAMPLE_BYTES * samples
    if name == "chirp":
        each = (_PIXEL_BYTES * side + _FACTOR_BYTES * max(points.shape[:-1])) * side
        check_memory(needed + each * len(chirp_frequencies(points, voxels, timing)), side, 3)
        return build_chirp(points, voxels, timing, falloff, gain)
    check_memory(needed, side, 3)
    laser, sensor = capture.laser.reshape(-1, 3), capture.sensor.reshape(-1, 3)
    return build_pairs(laser, sensor, voxels, timing, falloff, gain, support)


def legs(capture: Capture, positions: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "2 n point"]:
    """The distances from each position to each laser point and each sensor point, in metres."""
    ends = np.stack([capture.laser, capture.sensor]).reshape(2, 1, -1, 3)
    return np.sqrt(sum((positions[:, None, k] - ends[..., k]) ** 2 for k in range(3)))


def echo_ranges(capture: Capture, voxels: Voxels) -> tuple[float, float]:
    """Bounds on the range at which any of these voxels echoes, in metres."""
    corners = np.array([[x, y, voxels.z[-1]] for x in voxels.x[[0, -1]] for y in voxels.y[[0, -1]]])
    nearest = voxels.z[0] - max(capture.laser[..., 2].max(), capture.sensor[..., 2].max())
    return nearest, legs(capture, corners).mean(axis=0).max()
