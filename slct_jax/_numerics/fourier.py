"""Fourier transforms of short, padded signals, along their last axis.

An accelerator does them as matrix products, which it can start together with the steps around them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from slct_jax._numerics.arrays import matmul
from slct_jax._numerics.device import on_accelerator


def spectrum_of(values: Float[Array, "*row bin"], length: int) -> Complex[Array, "*row frequency"]:
    """X_k = sum_t x_t exp(-2 pi i k t / length), for k up to half of that even length."""
    if not on_accelerator():
        return jnp.fft.rfft(values, length)
    return jax.lax.complex(*jnp.split(matmul(values, _analysis(values.shape[-1], length)), 2, -1))


def signal_of(spectrum: Complex[Array, "*row frequency"], bins: int) -> Float[Array, "*row bin"]:
    """The first so many bins of the signal that has this `spectrum_of`."""
    if not on_accelerator():
        return jnp.fft.irfft(spectrum)[..., :bins]
    parts = jnp.concatenate([spectrum.real, spectrum.imag], axis=-1)
    return matmul(parts, _synthesis(bins, 2 * spectrum.shape[-1] - 2))


@functools.cache
def _analysis(bins: int, length: int) -> Float[np.ndarray, "bin 2*frequency"]:
    waves = np.fft.rfft(np.eye(bins), length)
    return np.hstack([waves.real, waves.imag], dtype=np.float32)


@functools.cache
def _synthesis(bins: int, length: int) -> Float[np.ndarray, "2*frequency bin"]:
    each = np.eye(length // 2 + 1)
    return np.fft.irfft(np.vstack([each, 1j * each]))[:, :bins].astype(np.float32)
