"""The chirp operator: confocal transport on a flat wall as a chain of matrix products.

In v = r^2, a voxel's echo is delta((x - x')^2 + (y - y')^2 + z^2 - v). Its Fourier transform is
exp(-i w (x - x')^2) exp(-i w (y - y')^2) exp(-i w z^2), one factor for each axis:

    U_w = sum_z exp(-i w z^2) u_z,    V_w = F_w U_w F_w^T,    tau_t = Re sum_w G[t, w] V_w.

Complex matrices are stored as real blocks, which XLA multiplies faster.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from slct_jax._numerics.arrays import Transient, Volume, matmul, on_device, round_up
from slct_jax._numerics.pytrees import pytree
from slct_jax._transport.base import Falloff, Timing, Voxels

_GUARD_PERIODS = 4  # Of the highest frequency, between the record and its wrapped copy.
_DEEPEST = 6  # Far over near depth. The bound keeps the frequencies few in a window from the wall.
_EARLIEST = 0.8  # Of the near depth. No echo arrives before, so the fall-off need not grow there.
_TAPERED = 0.25  # Of a spectrum. A sharper end rings along the whole record.


@pytree
class Matrix(NamedTuple):
    """A matrix stored both ways round: XLA would otherwise transpose it in every iteration."""

    plain: Float[Array, "*batch i j"]
    transposed: Float[Array, "*batch j i"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "*batch i j"]) -> "Matrix":
        """Both copies in float32 on the device."""
        return cls(*(on_device(part) for part in (values, np.swapaxes(values, -1, -2))))


@pytree
class Separable(NamedTuple):
    """V_w = F_w U_w G_w^T with U_w = sum_z d[w, z] u_z, for any complex d, F and G.

    Shapes, with w for frequency: depth (2w, z), rows (w, 2 row, 2x), columns (w, y, 2 column).
    """

    depth: Matrix
    rows: Matrix
    columns: Matrix

    @classmethod
    def of(
        cls,
        depth: Float[np.ndarray, "2*frequency z"],
        rows: Complex[np.ndarray, "frequency row x"],
        columns: Complex[np.ndarray, "frequency column y"],
    ) -> "Separable":
        """Packs the three factors into real blocks on the device."""
        packed = np.concatenate([columns.real, columns.imag], axis=1).transpose(0, 2, 1)
        return cls(*map(Matrix.of, (depth, _block(rows), packed)))

    def forward(self, volume: Volume) -> Float[Array, "2*frequency point"]:
        """V, with the real and imaginary part of each frequency side by side."""
        count, rows, columns = self._sizes()
        spectrum = matmul(self.depth.plain, volume.reshape(len(volume), -1))
        half = matmul(self.rows.plain, spectrum.reshape(count, -1, volume.shape[2]))
        both = matmul(half, self.columns.plain).reshape(count, 2, rows, 2, columns)
        return (both[:, :, :, 0] + _times_i(both[:, :, :, 1])).reshape(2 * count, -1)

    def adjoint(self, values: Float[Array, "2*frequency point"]) -> Volume:
        """The transpose of `forward`."""
        count, rows, columns = self._sizes()
        wall = values.reshape(count, 2, rows, columns)
        both = jnp.concatenate([wall, -_times_i(wall)], axis=3).reshape(count, 2 * rows, -1)
        spectrum = matmul(self.rows.transposed, matmul(both, self.columns.transposed))
        volume = matmul(self.depth.transposed, spectrum.reshape(2 * count, -1))
        return volume.reshape(len(volume), -1, spectrum.shape[2])

    def _sizes(self) -> tuple[int, int, int]:
        count, rows, _ = self.rows.plain.shape
        return count, rows // 2, self.columns.plain.shape[2] // 2


@pytree
class GridChirp(NamedTuple):
    """Transport to the rows x columns of a scan, however uneven. `time` is G, as (time, 2w)."""

    chain: Separable
    time: Matrix

    def forward(self, volume: Volume) -> Transient:
        """A u."""
        return matmul(self.time.plain, self.chain.forward(volume))

    def adjoint(self, transient: Transient) -> Volume:
        """A^T tau."""
        return self.chain.adjoint(matmul(self.time.transposed, transient))


@pytree
class ScatteredChirp(NamedTuple):
    """Transport to any list of confocal points: one row of each F for each point.

    Shapes are those of `GridChirp` and its chain, with rows (w, 2 point, 2x).
    """

    depth: Matrix
    rows: Matrix
    columns: Float[Array, "frequency 2 point y"]
    time: Matrix

    def forward(self, volume: Volume) -> Transient:
        """A u."""
        count = len(self.columns)
        spectrum = matmul(self.depth.plain, volume.reshape(len(volume), -1))
        half = matmul(self.rows.plain, spectrum.reshape(count, -1, volume.shape[2]))
        half = half.reshape(self.columns.shape)
        real, imaginary = ((half * self.columns[:, k : k + 1]).sum(axis=-1) for k in (0, 1))
        return matmul(self.time.plain, (real + _times_i(imaginary)).reshape(2 * count, -1))

    def adjoint(self, transient: Transient) -> Volume:
        """A^T tau."""
        count, _, points, height = self.columns.shape
        wall = matmul(self.time.transposed, transient).reshape(count, 2, points, 1)
        half = wall * self.columns[:, :1] - _times_i(wall) * self.columns[:, 1:]
        spectrum = matmul(self.rows.transposed, half.reshape(count, -1, height))
        volume = matmul(self.depth.transposed, spectrum.reshape(2 * count, -1))
        return volume.reshape(len(volume), -1, height)


def chirp_frequencies(
    points: Float[np.ndarray, "*points 3"], voxels: Voxels, timing: Timing
) -> Float[np.ndarray, " frequency"]:
    """w_k = 2 pi k / P in rad/m^2, with a period P that keeps wrap-around out of the record."""
    reach = sum(
        max(points[..., axis].max() - centres[0], centres[-1] - points[..., axis].min()) ** 2
        for axis, centres in enumerate((voxels.x, voxels.y))
    )
    first, last = max(timing.ranges[0], 0.0), timing.ranges[-1]
    span = max(voxels.z[-1] ** 2 + reach - first**2, last**2 - voxels.z[0] ** 2)
    period = span + _GUARD_PERIODS * last / timing.cutoff
    # A wave of frequency w makes w r / pi cycles per metre at range r, so the nearest voxel counts.
    highest = np.pi * timing.cutoff / max(voxels.z[0], voxels.z[-1] / _DEEPEST)
    return 2 * np.pi / period * np.arange(round_up(highest * period / (2 * np.pi), 16))


def build_chirp(
    points: Float[np.ndarray, "*points 3"],
    voxels: Voxels,
    timing: Timing,
    falloff: Falloff,
    gain: Float[np.ndarray, " z"],
) -> GridChirp | ScatteredChirp:
    """The operator for an (x, y, 3) grid or an (n, 3) list of points.

    G[t, w] = (2 if w > 0 else 1) / P * exp(i w r^2) * 2 r dr / r^(power + cosines)
    * sinc(w r dr / pi) * exp(-(2 w r jitter)^2 / 2), followed by the timing's filter.
    `gain` multiplies each depth of the volume first.
    """
    omega = chirp_frequencies(points, voxels, timing)
    exponent = falloff.power + falloff.cosines
    r = np.maximum(timing.ranges, timing.step / 2)[:, None]
    # The fall-off is taken at the bin and not at the voxel, which would skew a blurred echo early.
    skew = (exponent - 1) * (timing.jitter**2 + timing.step**2 / 12) / np.maximum(r, voxels.z[0])
    r = r - np.minimum(skew, np.minimum(timing.jitter, r / 2))
    taper = spectrum_taper(len(omega))
    amplitude = np.where(omega > 0, 2, 1) * taper * omega[1] / (2 * np.pi) * 2 * r * timing.step
    amplitude *= timing.transfer(2 * omega * r) / np.maximum(r, _EARLIEST * voxels.z[0]) ** exponent
    time = timing.filter @ interleave(amplitude * phasor(-omega * r**2))
    depth = interleave(phasor(-omega * voxels.z[:, None] ** 2)).T * gain * voxels.z**falloff.cosines

    def lateral(wall: np.ndarray, centres: np.ndarray) -> Complex[np.ndarray, "w wall voxel"]:
        return phasor(-omega[:, None, None] * (wall[:, None] - centres) ** 2)

    if points.ndim == 3:
        rows = lateral(points[:, :, 0].mean(axis=1), voxels.x)
        columns = lateral(points[:, :, 1].mean(axis=0), voxels.y)
        return GridChirp(Separable.of(depth, rows, columns), Matrix.of(time))
    columns = lateral(points[:, 1], voxels.y)
    return ScatteredChirp(
        Matrix.of(depth),
        Matrix.of(_block(lateral(points[:, 0], voxels.x))),
        on_device(np.stack([columns.real, columns.imag], axis=1)),
        Matrix.of(time),
    )


def spectrum_taper(count: int) -> Float[np.ndarray, " frequency"]:
    """A soft end for a spectrum."""
    return np.sin(np.pi / 2 * np.clip((1 - np.arange(count) / count) / _TAPERED, 0, 1)) ** 2


def phasor(phase: Float[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
    """exp(i phase). The phase is reduced in float64, then float32 is enough, and far faster."""
    turns = phase / (2 * np.pi)
    reduced = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(reduced) + np.complex64(1j) * np.sin(reduced)


def interleave(waves: Complex[np.ndarray, "row w *rest"]) -> Float[np.ndarray, "row 2*w *rest"]:
    """The real and imaginary part of each frequency w side by side."""
    return np.stack([waves.real, waves.imag], axis=2).reshape(len(waves), -1, *waves.shape[2:])


def _block(matrix: Complex[np.ndarray, "w i j"]) -> Float[np.ndarray, "w 2*i 2*j"]:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _times_i(parts: Float[Array, "w 2 *rest"]) -> Float[Array, "w 2 *rest"]:
    """(real, imaginary) -> (-imaginary, real)."""
    signs = np.array([-1, 1], parts.dtype).reshape(1, 2, *[1] * (parts.ndim - 2))
    return parts[:, ::-1] * signs
