"""Solvers for positive definite systems: one large one on pytrees, or many small ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.proximal import safe_divide

_Tree = TypeVar("_Tree")


def conjugate_gradients(
    product: Callable[[_Tree], _Tree],
    precondition: Callable[[_Tree], _Tree],
    right: _Tree,
    steps: int | Array,
) -> _Tree:
    """So many steps towards A x = b from x = 0, with one `product` by A in each.

    JAX's own solver spends another product on the start, and compiles it twice.
    """

    def dot(first: _Tree, second: _Tree) -> Scalar:
        return jax.tree.reduce(jnp.add, jax.tree.map(lambda a, b: jnp.sum(a * b), first, second))

    def plus(first: _Tree, factor: Scalar, second: _Tree) -> _Tree:
        return jax.tree.map(lambda a, b: a + factor * b, first, second)

    def step(_: int, state: Any) -> Any:
        solution, residual, direction, last = state
        smoothed = precondition(residual)
        size = dot(residual, smoothed)
        direction = plus(smoothed, safe_divide(size, last), direction)
        image = product(direction)
        length = safe_divide(size, dot(direction, image))
        return plus(solution, length, direction), plus(residual, -length, image), direction, size

    zero = jax.tree.map(jnp.zeros_like, right)
    return jax.lax.fori_loop(0, steps, step, (zero, right, zero, dot(zero, zero)))[0]


def inverses(matrices: Float[Array, "n n batch"]) -> Float[Array, "n n batch"]:
    """By Gauss-Jordan elimination, which vectorises over the batch where LAPACK would loop.

    A stored program that calls LAPACK also crashes in a process that has not traced such a call.
    """
    size = len(matrices)
    unit = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype)[..., None], matrices.shape)

    def eliminate(k: Array, both: Array) -> Array:
        row = both[k] / both[k, k]
        return (both - both[:, k, None] * row).at[k].set(row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrices, unit], 1))[:, size:]
