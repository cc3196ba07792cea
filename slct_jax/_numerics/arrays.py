"""The array types, and the few helpers that all JAX code here shares."""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from slct_jax._base.errors import InputError
from slct_jax._numerics.device import on_accelerator

Volume: TypeAlias = Float[Array, "z x y"]
Transient: TypeAlias = Float[Array, "time point"]
Scalar: TypeAlias = Float[Array, ""]
Real: TypeAlias = float | Float[Array, "..."]


def matmul(
    left: Float[Array | np.ndarray, "... i k"], right: Float[Array | np.ndarray, "... k j"]
) -> Array:
    """A product in full float32. GPUs and TPUs default to less, which scrambles phases."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def column_sums(values: Float[Array, "row column"]) -> Float[Array, " column"]:
    """As a product, a sum needs no copy of its operand on a CPU."""
    if on_accelerator():
        return values.sum(axis=0)
    return matmul(jnp.ones(len(values), values.dtype), values)


def added(total: Float[Array, " bin"], index: Int[Array, "*part"], parts: Array) -> Array:
    """The total with each part added at its index. It cannot be differentiated where a part is 0.

    An accelerator's threads queue for a bin, so those with nothing to add are sent away.
    """
    if on_accelerator():
        return total.at[jnp.where(parts == 0, len(total), index)].add(parts, mode="drop")
    return total.at[index].add(parts, mode="promise_in_bounds")


def weighted_sum(values: Float[Array, "row few n"], weights: Float[Array, "few n"]) -> Array:
    """sum_k values[:, k] weights[k], written out, since a reduction over a few is slow on CPUs."""
    return functools.reduce(jnp.add, (values[:, k] * weight for k, weight in enumerate(weights)))


def largest(values: Float[Array, " n"], count: int) -> tuple[Array, Int[Array, " count"]]:
    """`top_k` of values that are not negative, filled up with zeros. Near ties go by their places.

    Each value's last bits make way for its place, since one list sorts far faster than two.
    """
    values = jnp.pad(values, (0, max(count - len(values), 0)))
    last = np.uint32(2 ** len(values).bit_length() - 1)
    bits = jax.lax.bitcast_convert_type(values.astype(np.float32), np.uint32) << 1  # No sign.
    keys = jax.lax.sort(~bits & ~last | np.arange(len(values), dtype=np.uint32), is_stable=False)
    place = (keys[:count] & last).astype(np.int32)
    return values[place], place


def on_device(values: ArrayLike) -> Array:
    """Host values as a float32 device array, with nothing compiled for the conversion."""
    return jax.device_put(np.array(values, dtype=np.float32, order="C"))


def round_up(count: float, multiple: int) -> int:
    """The next multiple. Rounded shapes let similar captures share a compiled program."""
    return max(int(np.ceil(count / multiple)), 1) * multiple


def filtered(values: Float[Array, "*shape bin"], spectrum: Array) -> Float[Array, "*shape bin"]:
    """A circular convolution along the last axis, by the filter with this `rfft`."""
    return jnp.fft.irfft(jnp.fft.rfft(values) * spectrum, values.shape[-1])


def circulant(spectrum: Array) -> Float[Array, "bin bin"]:
    """M, such that values @ M is `filtered`. One product then takes the place of two FFTs."""
    kernel = jnp.fft.irfft(spectrum)
    bins = len(kernel)
    # Rows that are one shorter than the repeated kernel each start a step earlier in it.
    return jnp.tile(kernel, 2 * bins)[: bins * (2 * bins - 1)].reshape(bins, -1)[:, :bins]


def check_even(**axes: Any) -> None:
    """Refuses axes that are not evenly spaced and ascending. A traced one passes."""
    for name, axis in axes.items():
        steps = np.ones(1) if isinstance(axis, jax.core.Tracer) else np.diff(np.ravel(axis))
        if not (len(steps) and np.ptp(steps) < 0.01 * steps.min()):
            raise InputError(f"{name} is not evenly spaced and ascending; resample the values.")


def signs_like(key: Array, tree: Any) -> Any:
    """Independent values of -1 or 1 in the shape of a pytree, from one draw."""
    flat, unflatten = ravel_pytree(tree)
    return unflatten(jax.random.rademacher(key, flat.shape, flat.dtype))
