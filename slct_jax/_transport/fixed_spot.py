"""Transport from one fixed spot to a grid, as a Radon transform.

With the spot at the origin, R = |x| and a wall point s, the ellipsoid R + |x - s| = l is the plane

    R - p . (x, y) = q,    with p = s / l and q = l (1 - |p|^2) / 2

in the coordinates (x, y, R). Integrals over planes separate by axis in the Fourier domain, so the
chirp's chain of products computes them for a grid of p. The rest is interpolation: from z to R
before it, and from (p, q) to (s, l) after it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._transport.base import (
    Falloff,
    Timing,
    Transient,
    Volume,
    Voxels,
    matmul,
    on_device,
    round_up,
)
from slct_jax._transport.chirp import GridChirp, grid_chirp, interleave, phasor, spectrum_taper

# Samples per period of the highest frequency, where the interpolation is linear.
_OVERSAMPLING = 5


class FixedSpot(NamedTuple):
    """The operator. The fall-off on the way back is a sum of terms that separate in R and l."""

    cell: Int[Array, "z x y"]
    share: Float[Array, "2 z x y"]
    before: Float[Array, "term radius"]
    radon: GridChirp
    sample: Int[Array, "bin slope"]
    blend: Float[Array, "bin slope"]
    after: Float[Array, "term bin"]
    rows: Float[Array, "bin row slope_x"]
    columns: Float[Array, "bin slope_y column"]
    filter: Float[Array, "time bin"]

    def forward(self, volume: Volume) -> Transient:
        """A u."""
        i, j = np.ogrid[: volume.shape[1], : volume.shape[2]]
        shells = jnp.zeros((self.before.shape[1], *volume.shape[1:]), volume.dtype)
        for k in (0, 1):
            shells = shells.at[self.cell + k, i[None], j[None]].add(volume * self.share[k])
        slopes = jnp.zeros(self.blend.shape, volume.dtype)
        for before, after in zip(self.before, self.after, strict=True):
            planes = self.radon.forward(shells * before[:, None, None])
            low, high = (
                jnp.take_along_axis(planes, self.sample + k, 0, mode="clip") for k in (0, 1)
            )
            slopes += after[:, None] * (low * (1 - self.blend) + high * self.blend)
        slopes = slopes.reshape(len(slopes), self.rows.shape[2], -1)
        wall = matmul(matmul(self.rows, slopes), self.columns)
        return matmul(self.filter, wall.reshape(len(wall), -1))

    def adjoint(self, transient: Transient) -> Volume:
        """A^T tau."""
        like = jax.ShapeDtypeStruct(self.cell.shape, transient.dtype)
        return jax.linear_transpose(self.forward, like)(transient)[0]


def build_fixed_spot(
    spot: Float[np.ndarray, " 3"],
    points: Float[np.ndarray, "row column 3"],
    voxels: Voxels,
    timing: Timing,
    falloff: Falloff,
    gain: Float[np.ndarray, " z"],
) -> FixedSpot:
    """The operator for a grid of points on a flat wall; `gain` multiplies each depth first."""
    wall = points[:, :, 0].mean(axis=1) - spot[0], points[:, :, 1].mean(axis=0) - spot[1]
    lateral, z = (voxels.x - spot[0], voxels.y - spot[1]), voxels.z[:, None, None]
    path = 2 * np.maximum(timing.ranges, voxels.z[0] / 2)
    radius = np.sqrt(z**2 + lateral[0][:, None] ** 2 + lateral[1] ** 2)
    reach = [max(s[-1] - v[0], v[-1] - s[0]) for s, v in zip(wall, lateral, strict=True)]

    # dl / dq = l / r_sensor: about 2, and more where the voxel is nearer the sensor than the spot.
    highest = 2 * np.pi * timing.cutoff * (1 + float((radius / z).max())) / 2
    spacing = 2 * np.pi / highest / _OVERSAMPLING
    radii = radius.min() + spacing * np.arange(round_up(np.ptp(radius) / spacing + 2, 16))
    position = (radius - radii[0]) / spacing
    exponent = (falloff.power + falloff.cosines) / 2
    outward = gain[:, None, None] * z**falloff.cosines / radius**exponent

    slopes = [_slope_grid(s, path, np.pi / (highest * r)) for s, r in zip(wall, reach, strict=True)]
    intercept = path[:, None] / 2 * (1 - (slopes[0][:, None] ** 2 + slopes[1] ** 2).ravel())
    tilt = sum(np.abs(p).max() * np.abs(v).max() for p, v in zip(slopes, lateral, strict=True))
    margin = 3 / timing.cutoff
    first, last = radii[0] - tilt - margin, radius.max() + tilt + margin
    omega = (
        2 * np.pi / (last - first) * np.arange(round_up(highest * (last - first) / (2 * np.pi), 8))
    )
    intercepts = first + spacing * np.arange(round_up((last - first) / spacing, 16))
    amplitude = np.where(omega > 0, 2, 1) / (last - first) * spectrum_taper(len(omega))
    amplitude *= np.sinc(omega * timing.step / (2 * np.pi)) * np.exp(
        -((omega * timing.jitter) ** 2) / 2
    )
    amplitude /= np.sinc(omega * spacing / (2 * np.pi)) ** 4  # Undoes both linear interpolations.
    synthesis = interleave(amplitude * phasor(-omega * intercepts[:, None]))
    synthesis[(intercepts < first + 2 * spacing) | (intercepts > last - 3 * spacing)] = 0
    rows, columns = (
        phasor(omega[:, None, None] * p[:, None] * v) for p, v in zip(slopes, lateral, strict=True)
    )
    radon = grid_chirp(interleave(phasor(-omega * radii[:, None])).T, rows, columns, synthesis)
    sample = np.clip((intercept - first) / spacing, 0, len(intercepts) - 2)

    farthest = float(np.sqrt(voxels.z[-1] ** 2 + reach[0] ** 2 + reach[1] ** 2))
    rates, weights = _exponential_sum(exponent - 1, voxels.z[0], farthest)
    inward = np.maximum(path - radii.mean(), voxels.z[0] - np.ptp(radii))
    across, up = (_lanczos(s / path[:, None], p) for s, p in zip(wall, slopes, strict=True))
    return FixedSpot(
        cell=jax.device_put(position.astype(np.int32)),
        share=on_device(np.stack([1 - position % 1, position % 1]) * outward),
        before=on_device(np.exp(rates[:, None] * (radii - radii.mean()))),
        radon=radon,
        sample=jax.device_put(sample.astype(np.int32)),
        blend=on_device(sample % 1),
        after=on_device(
            weights[:, None] * np.exp(-rates[:, None] * inward) * 2 * timing.step / path
        ),
        rows=on_device(across),
        columns=on_device(up.transpose(0, 2, 1)),
        filter=on_device(timing.filter),
    )


def _slope_grid(wall: np.ndarray, path: np.ndarray, spacing: float) -> Float[np.ndarray, " slope"]:
    needed = np.clip(wall[[0, -1], None] / path[[0, -1]], -1, 1)
    return np.asarray(
        needed.min() + spacing * (np.arange(round_up(np.ptp(needed) / spacing + 7, 8)) - 3)
    )


def _lanczos(
    wanted: Float[np.ndarray, "bin point"], grid: np.ndarray
) -> Float[np.ndarray, "bin point slope"]:
    offset = (wanted[..., None] - grid) / (grid[1] - grid[0])
    return np.asarray(np.sinc(offset) * np.sinc(offset / 3) * (np.abs(offset) < 3))


def _exponential_sum(power: float, near: float, far: float) -> tuple[np.ndarray, np.ndarray]:
    """Rates b and weights a with sum a exp(-b r) = r^-power on [near, far], to 2 % if 4 will do."""
    r = np.geomspace(near, far, 64)
    for terms in range(1, 5):
        rates = (
            power
            / np.geomspace(near, far, 2 * terms + 1)[1::2]
            * np.geomspace(2, 0.5, 2 * terms + 1)[1::2]
        )
        basis = np.exp(-rates * r[:, None]) * r[:, None] ** power
        weights = np.linalg.lstsq(basis, np.ones_like(r))[0]
        if np.abs(basis @ weights - 1).max() < 0.02:
            break
    return rates, weights
