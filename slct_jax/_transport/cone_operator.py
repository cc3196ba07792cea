"""The operator A x = J R^T (h * x) on the light cone, as a chain of matrix products.

The cone h is even along x and y, so the volume's even and odd parts about the wall's middle do not
mix, and each takes a real cosine or sine transform of half its length. Written as matrices, these
and the Fourier transform along v skip all of their padding, which FFTs cannot.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Transient, Volume, matmul, on_device, round_up
from slct_jax._numerics.device import on_accelerator
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._transport.chirp import Matrix, phasor
from slct_jax._transport.light_cone import ConeGrid

_AT_ONCE = 4  # The planes of this many frequencies stay in the processor's cache.


@pytree
class Lateral(NamedTuple):
    """From half an axis's even and odd part to its cosines and sines, and back."""

    there: Float[Array, "2 mode half"]
    back: Float[Array, "2 half mode"]


@pytree
@dataclasses.dataclass(frozen=True)
class LightCone:
    """Transport from some cells of v to every wall point of the grid.

    The frequencies come in two halves, for two cores. Each half is a list of batches, and within a
    batch the real parts come first.
    """

    depth: tuple[Matrix, ...]
    across: Lateral
    up: Lateral
    kernel: tuple[Float[Array, "batch 2 frequency mode_x mode_y"], ...]
    time: tuple[Matrix, ...]
    plane: tuple[int, int] = static()

    def forward(self, volume: Volume) -> Transient:
        """A x."""
        light = self._chain(volume, [m.plain for m in self.depth], [m.plain for m in self.time], 1)
        return light.reshape(len(light), -1)

    def adjoint(self, transient: Transient) -> Volume:
        """A^T tau."""
        planes = transient.reshape(-1, *self.plane)
        return self._chain(
            planes, [m.transposed for m in self.time], [m.transposed for m in self.depth], -1
        )

    def _chain(self, planes: Volume, first: list[Array], last: list[Array], sign: int) -> Volume:
        """`sign` is that of the kernel's imaginary part."""
        parts = jnp.stack([jnp.stack(_folded(half, 2), 1) for half in _folded(planes, 1)], 1)
        rows, columns = parts.shape[3:]
        parts = parts.reshape(len(parts), -1)
        # The matrices for each frequency and part, so that no product needs its operands moved.
        shape = (_AT_ONCE, 2, 2)
        to_x, from_x = (jnp.broadcast_to(m[:, None], shape + m.shape[1:]) for m in self.across)
        to_y, from_y = (jnp.broadcast_to(m.mT, shape + m.mT.shape[1:]) for m in self.up)

        def filtered(spectrum: Array, kernel: Array) -> Array:
            a, b = (matmul(matmul(to_x, part), to_y) for part in spectrum)
            real, imaginary = kernel[0, :, None, None], sign * kernel[1, :, None, None]
            product = a * real - b * imaginary, a * imaginary + b * real
            return jnp.stack([matmul(from_x, matmul(v, from_y)) for v in product])

        def convolved(kernel: Array, first: Array, last: Array) -> Array:
            def in_place(k: Array, spectrum: Array) -> Array:
                return spectrum.at[k].set(filtered(spectrum[k], kernel[k]))

            spectrum = matmul(first, parts).reshape(len(kernel), 2, *shape, rows, columns)
            if on_accelerator():
                spectrum = jax.vmap(filtered)(spectrum, kernel)
            else:
                spectrum = jax.lax.fori_loop(0, len(kernel), in_place, spectrum)
            return matmul(last, spectrum.reshape(len(first), -1))

        one, other = map(convolved, self.kernel, first, last)
        parts = (one + other).reshape(-1, 2, 2, rows, columns)
        even, odd = (_unfolded(parts[:, k, 0], parts[:, k, 1], 2, self.plane[1]) for k in (0, 1))
        return _unfolded(even, odd, 1, self.plane[0])


def build_light_cone(
    grid: ConeGrid, depths: slice, times: slice, jitter: float = 0.0, power: float = 0.0
) -> LightCone:
    """The operator from the cells that cover the bins `depths` to the bins `times`.

    `jitter` is a standard deviation in metres of range. The output is divided by zeta^power: give
    0 for data that carry that weight, as the paper's do, or 4 (diffuse) or 2 (retroreflective)
    for raw histograms.
    """
    cells = grid.cells(depths)
    reached = slice(cells.start, grid.cells(times).stop)
    count, length = cells.stop - cells.start, reached.stop - reached.start
    gap = (grid.ranges[times, None] - grid.ranges) / max(jitter, 1e-3 * grid.step)
    blur = np.exp(-(gap**2) / 2)
    blur /= blur.sum(axis=1, keepdims=True)
    blur /= np.maximum(grid.zeta[times, None], 1 / grid.bins) ** power
    plane = len(grid.x), len(grid.y)
    lags = grid.lags()[: plane[0], : plane[1]]
    lags = lags[: (lags[:, 0] < length).sum(), : (lags[0] < length).sum()]
    needed = max(count + min(length, int(lags.max())), length)
    # An odd period has no Nyquist term.
    frequencies = round_up((needed + 1) / 2, 2 * _AT_ONCE)
    period = 2 * frequencies - 1
    omega = (2 * np.pi / period * np.arange(frequencies)).reshape(-1, 1, _AT_ONCE, 1)

    def waves(count: int) -> Float[np.ndarray, "batch 2 frequency cell"]:
        turned = phasor(-omega * np.arange(count))
        return np.concatenate([turned.real, turned.imag], axis=1)

    (across, to_x), (up, to_y) = map(_lateral, plane, lags.shape)
    cone = np.pad(waves(length), [(0, 0)] * 3 + [(0, 1)])[..., np.minimum(lags, length)]
    synthesis = (waves(length) * np.where(omega > 0, 2, 1) / period).reshape(-1, length).T
    return LightCone(
        depth=tuple(map(Matrix.of, np.split(waves(count).reshape(-1, count), 2))),
        across=across,
        up=up,
        kernel=tuple(map(on_device, np.split(to_x @ cone @ to_y.T, 2))),
        time=tuple(
            map(Matrix.of, np.split(blur @ grid.resampling()[reached].T @ synthesis, 2, axis=1))
        ),
        plane=plane,
    )


def _lateral(size: int, reach: int) -> tuple[Lateral, Float[np.ndarray, "mode offset"]]:
    """For an axis of this `size`, and the transform of an even kernel with so many offsets."""
    modes = math.ceil((size + reach) / 2)
    angle = 2 * np.pi / (2 * modes - 1) * np.arange(modes)[:, None]
    place = np.arange((size + 1) // 2) - (size - 1) / 2
    waves = np.stack([np.cos(angle * place), np.sin(angle * place)])
    twice = np.where(np.arange(reach) > 0, 2, 1) * np.where(angle > 0, 2, 1) / (2 * modes - 1)
    # Folding counts the middle of an odd axis twice.
    lateral = Lateral(on_device(waves * np.where(place, 1, 0.5)), on_device(waves.mT))
    return lateral, np.asarray(twice * np.cos(angle * np.arange(reach)), np.float32)


def _folded(values: Array, axis: int) -> tuple[Array, Array]:
    """The first half, plus and minus the mirrored second."""
    half = (values.shape[axis] + 1) // 2
    one, other = (
        jax.lax.slice_in_dim(v, 0, half, axis=axis) for v in (values, jnp.flip(values, axis))
    )
    return one + other, one - other


def _unfolded(even: Array, odd: Array, axis: int, size: int) -> Array:
    """The whole axis from its even and odd parts."""
    second = jnp.flip(jax.lax.slice_in_dim(even - odd, 0, size // 2, axis=axis), axis)
    return jnp.concatenate([even + odd, second], axis)
