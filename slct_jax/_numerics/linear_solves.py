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
    guess: _Tree | None = None,
) -> _Tree:
    """So many steps towards A x = b from a guess or from 0, with one `product` by A in each.

    JAX's own solver spends another product on the start, and compiles it twice.
    """

    def dot(first: _Tree, second: _Tree) -> Scalar:
        return jax.tree.reduce(jnp.add, jax.tree.map(lambda a, b: jnp.sum(a * b), first, second))

    def plus(first: _Tree, factor: Scalar, second: _Tree) -> _Tree:
        return jax.tree.map(lambda a, b: a + factor * b, first, second)

    def step(k: Array, state: Any) -> Any:
        solution, residual, direction, last = state
        smoothed = precondition(residual)
        size = dot(residual, smoothed)
        direction = plus(smoothed, safe_divide(size, last), direction)
        # The step to the guess is taken in the same loop, so that the product is compiled once.
        direction = jax.tree.map(lambda a, b: jnp.where(k < 0, a, b), first, direction)
        image = product(direction)
        length = jnp.where(k < 0, 1, safe_divide(size, dot(direction, image)))
        solution, residual = plus(solution, length, direction), plus(residual, -length, image)
        return solution, residual, direction, size * (k >= 0)

    zero = jax.tree.map(jnp.zeros_like, right)
    first, begin = (zero, 0) if guess is None else (guess, -1)
    return jax.lax.fori_loop(begin, steps, step, (zero, right, zero, dot(zero, zero)))[0]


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
