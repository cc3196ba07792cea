"""The array types, and the few helpers that all JAX code here shares."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

Volume: TypeAlias = Float[Array, "z x y"]
Transient: TypeAlias = Float[Array, "time point"]
Scalar: TypeAlias = Float[Array, ""]
Real: TypeAlias = float | Float[Array, "..."]


def matmul(left: Float[Array, "... i k"], right: Float[Array, "... k j"]) -> Array:
    """A product in full float32. GPUs and TPUs default to less, which scrambles phases."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def on_device(values: ArrayLike) -> Array:
    """Host values as a float32 device array, with nothing compiled for the conversion."""
    return jax.device_put(np.array(values, dtype=np.float32, order="C"))


def round_up(count: float, multiple: int) -> int:
    """The next multiple. Rounded shapes let similar captures share a compiled program."""
    return max(int(np.ceil(count / multiple)), 1) * multiple
