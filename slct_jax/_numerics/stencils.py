"""Periodic finite differences, their adjoints, and the FFT solve that they diagonalise."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import matmul

_ROOT_TWO = math.sqrt(2)


def gradient(values: Float[Array, "*shape"]) -> Float[Array, "axis *shape"]:
    """Forward differences along every axis."""
    return jnp.stack([_ahead(values, axis) for axis in range(values.ndim)])


def divergence(field: Float[Array, "axis *shape"]) -> Float[Array, "*shape"]:
    """Backward differences, summed: the negative adjoint of `gradient`."""
    parts = [_behind(field[axis], axis) for axis in range(len(field))]
    return sum(parts[1:], parts[0])


def hessian(image: Float[Array, "x y"]) -> Float[Array, "3 x y"]:
    """(D_xx, sqrt(2) D_xy, D_yy), so that the vector's length is the Frobenius norm."""
    across, up = _ahead(image, 0), _ahead(image, 1)
    return jnp.stack([_behind(across, 0), _ROOT_TWO * _ahead(across, 1), _behind(up, 1)])


def second_divergence(field: Float[Array, "3 x y"]) -> Float[Array, "x y"]:
    """div^2, the adjoint of `hessian`."""
    across = _ahead(field[0], 0) + _ROOT_TWO * _behind(field[1], 1)
    return _behind(across, 0) + _behind(_ahead(field[2], 1), 1)


def laplacian_symbol(shape: tuple[int, ...]) -> Float[np.ndarray, "*half_shape"]:
    """K = sum over axes of 4 sin^2(theta / 2): the symbol of -div grad, laid out for `rfftn`."""
    axes = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return np.float32(sum(4 * np.sin(np.pi * f) ** 2 for f in np.meshgrid(*axes, indexing="ij")))  # type: ignore[return-value]


def fft_solve(
    right: Float[Array, "*shape"], symbol: Float[Array, "*half_shape"]
) -> Float[Array, "*shape"]:
    """F^-1 [F(right) / symbol]."""
    spectrum = jnp.fft.rfftn(right)
    return jnp.fft.irfftn(spectrum / symbol.astype(spectrum.dtype), right.shape, range(right.ndim))


def blur_lateral(values: Float[Array, "*z x y"]) -> Float[Array, "*z x y"]:
    """The binomial filter (1, 2, 1) / 4 along x and y, zero outside.

    Written as products: XLA's CPU back end would fuse a stencil into each of its consumers and
    compute it again for every one, which was ten times slower.
    """
    rows, columns = values.shape[-2:]
    return matmul(_binomial(rows), matmul(values, _binomial(columns)))


def blur_volume(volume: Float[Array, "z x y"]) -> Float[Array, "z x y"]:
    """The same filter along all three axes."""
    along = matmul(_binomial(len(volume)), volume.reshape(len(volume), -1))
    return blur_lateral(along.reshape(volume.shape))


def dct_matrix(size: int) -> Float[np.ndarray, "frequency size"]:
    """The orthonormal DCT-II: cos(pi k (n + 1/2) / size), with rows of unit length."""
    waves = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(np.float32)


def _binomial(size: int) -> Float[Array, "size size"]:
    return jnp.asarray((2 * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)) / 4, jnp.float32)


def _ahead(values: Array, axis: int) -> Array:
    return jnp.roll(values, -1, axis) - values


def _behind(values: Array, axis: int) -> Array:
    return values - jnp.roll(values, 1, axis)
