"""Transport from one fixed spot to a grid, as a Radon transform.

With the spot at the origin, R = |x| and a wall point s, the ellipsoid R + |x - s| = l is the plane

    R - p . (x, y) = q,    with p = s / l and q = l (1 - |p|^2) / 2

in the coordinates (x, y, R). Integrals over planes separate by axis in the Fourier domain, so the
chirp's chain of products computes them for a grid of p. For one l, q depends only on |p|, so one
matrix takes a whole ring of slopes from frequencies to bins. The rest is interpolation: from z to R
before, and from p to s after.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._numerics.arrays import Transient, Volume, matmul, on_device, round_up
from slct_jax._numerics.pytrees import pytree
from slct_jax._transport.base import Falloff, Timing, Voxels
from slct_jax._transport.chirp import Separable, interleave, phasor, spectrum_taper

_OVERSAMPLING = 5  # Samples per period of the highest frequency, for linear interpolation.
_RING = 32  # Slopes in a ring. Grids of slopes have sides that are multiples of 8.
_GUARD_PERIODS = 3  # Of the highest frequency, on either side of the planes that meet a voxel.
_LOBES = 3  # Of the Lanczos kernel.
_MOST_TERMS, _TERM_ERROR = 4, 0.02  # The fall-off gets the fewest terms that are this close (RMS).
_UNREACHED = 1e-3  # Its fit's weight where no echo can lie.


@pytree
class FixedSpot(NamedTuple):
    """The operator. The fall-off on the way back is a sum of terms that separate in R and l."""

    cell: Int[Array, "z x y"]
    share: Float[Array, "2 z x y"]
    before: Float[Array, "term radius"]
    radon: Separable
    into_rings: Int[Array, " slope"]
    out_of_rings: Int[Array, " slope"]
    synthesis: Float[Array, "ring 2*frequency bin"]
    after: Float[Array, "term bin"]
    rows: Float[Array, "bin row slope_x"]
    columns: Float[Array, "bin slope_y column"]
    filter: Float[Array, "time bin"]

    @property
    def scatters(self) -> bool:
        """For `_numerics/programs.py`."""
        return True

    def forward(self, volume: Volume) -> Transient:
        """A u."""
        i, j = np.ogrid[: volume.shape[1], : volume.shape[2]]
        shells = jnp.zeros((self.before.shape[1], *volume.shape[1:]), volume.dtype)
        for k in (0, 1):
            shells = shells.at[self.cell + k, i[None], j[None]].add(volume * self.share[k])
        slopes = jnp.zeros((len(self.into_rings), self.after.shape[1]), volume.dtype)
        for before, after in zip(self.before, self.after, strict=True):
            rings = self.radon.forward(shells * before[:, None, None]).T[self.into_rings]
            planes = matmul(rings.reshape(len(self.synthesis), _RING, -1), self.synthesis)
            slopes += planes.reshape(slopes.shape) * after[None]
        grid = slopes[self.out_of_rings].T.reshape(len(self.rows), self.rows.shape[2], -1)
        wall = matmul(matmul(self.rows, grid), self.columns)
        return matmul(self.filter, wall.reshape(len(wall), -1))

    def adjoint(self, transient: Transient) -> Volume:
        """A^T tau."""
        wall = matmul(self.filter.T, transient).reshape(*self.rows.shape[:2], -1)
        grid = matmul(self.rows.mT, matmul(wall, self.columns.mT))
        slopes = grid.reshape(len(grid), -1).T[self.into_rings]
        shells = jnp.zeros((self.before.shape[1], *self.cell.shape[1:]), transient.dtype)
        for before, after in zip(self.before, self.after, strict=True):
            planes = (slopes * after[None]).reshape(len(self.synthesis), _RING, -1)
            rings = matmul(planes, self.synthesis.mT).reshape(len(slopes), -1)
            shells += self.radon.adjoint(rings[self.out_of_rings].T) * before[:, None, None]
        low, high = (jnp.take_along_axis(shells, self.cell + k, 0, mode="clip") for k in (0, 1))
        return low * self.share[0] + high * self.share[1]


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
    # q is shifted by path[0] |p|^2 / 2. That separates by axis too, and narrows the range of q.
    squared = (slopes[0][:, None] ** 2 + slopes[1] ** 2).ravel()
    order = np.argsort(squared).astype(np.int32)
    rings = squared[order].reshape(-1, _RING).mean(axis=1)
    intercept = ((path - (path - path[0]) * rings[:, None]) / 2)[:, None]
    shift_x, shift_y = (
        p[:, None] * (path[0] / 2 * p[:, None] - v) for p, v in zip(slopes, lateral, strict=True)
    )
    margin = _GUARD_PERIODS / timing.cutoff
    first = (radius + shift_x.min(axis=0)[:, None] + shift_y.min(axis=0)).min() - margin
    last = (radius + shift_x.max(axis=0)[:, None] + shift_y.max(axis=0)).max() + margin
    period = last - first
    omega = 2 * np.pi / period * np.arange(round_up(highest * period / (2 * np.pi), 8))
    amplitude = np.where(omega > 0, 2, 1) / period * spectrum_taper(len(omega))
    amplitude *= timing.transfer(omega)
    amplitude /= np.sinc(omega * spacing / (2 * np.pi)) ** 2  # Undoes the interpolation to R.
    waves = amplitude.astype(np.float32)[:, None] * phasor(-omega[:, None] * intercept)
    waves *= (intercept > first) & (intercept < last)
    rows, columns = (phasor(-omega[:, None, None] * shift) for shift in (shift_x, shift_y))
    radon = Separable.of(interleave(phasor(-omega * radii[:, None])).T, rows, columns)

    farthest = float(np.sqrt(voxels.z[-1] ** 2 + reach[0] ** 2 + reach[1] ** 2))
    before, after = _separated(exponent - 1, radii, path, voxels.z[0], farthest)
    across, up = (_lanczos(s / path[:, None], p) for s, p in zip(wall, slopes, strict=True))
    return FixedSpot(
        cell=jax.device_put(position.astype(np.int32)),
        share=on_device(np.stack([1 - position % 1, position % 1]) * outward),
        before=on_device(before),
        radon=radon,
        into_rings=jax.device_put(order),
        out_of_rings=jax.device_put(np.argsort(order).astype(np.int32)),
        synthesis=on_device(interleave(waves)),
        after=on_device(after * 2 * timing.step / path),
        rows=on_device(across),
        columns=on_device(up.transpose(0, 2, 1)),
        filter=on_device(timing.filter),
    )


def _slope_grid(wall: np.ndarray, path: np.ndarray, spacing: float) -> Float[np.ndarray, " slope"]:
    needed = np.clip(wall[[0, -1], None] / path[[0, -1]], -1, 1)
    count = round_up(np.ptp(needed) / spacing + 2 * _LOBES + 1, 8)
    return needed.min() + spacing * (np.arange(count) - _LOBES)


def _lanczos(
    wanted: Float[np.ndarray, "bin point"], grid: np.ndarray
) -> Float[np.ndarray, "bin point slope"]:
    offset = (wanted[..., None] - grid) / (grid[1] - grid[0])
    return np.sinc(offset) * np.sinc(offset / _LOBES) * (np.abs(offset) < _LOBES)


def _separated(
    power: float,
    radii: Float[np.ndarray, " radius"],
    path: Float[np.ndarray, " bin"],
    near: float,
    far: float,
) -> tuple[Float[np.ndarray, "term radius"], Float[np.ndarray, "term bin"]]:
    """Terms with sum before(R) after(l) = (l - R)^-power, wherever near <= l - R <= far."""
    back, offset = path[:, None] - radii, radii - radii.mean()
    weight = np.where((back >= near) & (back <= far), 1, _UNREACHED)
    relative = weight * np.clip(back, near, far) ** power  # Each bin counts by its own value.
    for terms in range(1, _MOST_TERMS + 1):
        before = np.exp(power * offset / np.sqrt(near * far)) * offset ** np.arange(terms)[:, None]
        design = relative[..., None] * before.T
        after = np.linalg.pinv(design) @ weight[..., None]
        error = np.linalg.norm((design @ after)[..., 0] - weight)
        if error < _TERM_ERROR * np.linalg.norm(weight):
            break
    return before, after[..., 0].T
