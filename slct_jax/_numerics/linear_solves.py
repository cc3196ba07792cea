"""Solvers for positive definite systems: one large one on pytrees, or many small ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.device import on_accelerator
from slct_jax._numerics.loops import chosen
from slct_jax._numerics.proximal import safe_divide

_Tree = TypeVar("_Tree")
_FREE_STEPS = 6  # A return into the box costs a product and breaks conjugacy, so it is rare.


def conjugate_gradients(
    product: Callable[[_Tree], _Tree],
    precondition: Callable[[_Tree], _Tree],
    right: _Tree,
    steps: int | Array,
    guess: _Tree | None = None,
    box: tuple[_Tree, _Tree] | None = None,
) -> _Tree:
    """So many steps towards the least x A x / 2 - b x, with one `product` by A in each.

    It begins at the guess or at 0. In a `box` of lower and upper bounds, a value that has reached
    one goes no farther, and every few steps one is spent on taking back what overshot. JAX's own
    solver has no bounds, spends another product on the start, and compiles it twice.
    """

    def inside(solution: _Tree) -> _Tree:
        return solution if box is None else jax.tree.map(jnp.clip, solution, *box)

    def inwards(solution: _Tree, way: _Tree) -> _Tree:
        return way if box is None else jax.tree.map(_inwards, solution, way, *box)

    def step(k: Array, state: Any) -> Any:
        solution, residual, last, bent = state
        smoothed = precondition(inwards(solution, residual))
        direction = inwards(solution, _plus(smoothed, -_dot(smoothed, bent), last))
        # The way to the guess is taken in the same loop, so that the product is compiled once.
        target = inside(chosen(k < 0, first, solution))
        jump = jax.tree.map(jnp.subtract, target, solution)
        due = (k % _FREE_STEPS == _FREE_STEPS - 1) & (k < steps - 1) & (_dot(jump, jump) > 0)
        direction = chosen(jumps := (k < 0) | due, jump, direction)
        image = product(direction)
        softness = safe_divide(1.0, _dot(direction, image))
        length = jnp.where(jumps, 1, _dot(residual, direction) * softness)
        solution = chosen(jumps, target, _plus(solution, length, direction))
        new = direction, jax.tree.map(lambda values: values * softness, image)
        return solution, _plus(residual, -length, image), *chosen(jumps, (last, bent), new)

    zero = jax.tree.map(jnp.zeros_like, right)
    first, begin = (zero, 0) if guess is None else (guess, -1)
    return inside(jax.lax.fori_loop(begin, steps, step, (zero, right, zero, zero))[0])


def inverses(matrices: Float[Array, "n n batch"]) -> Float[Array, "n n batch"]:
    """By Gauss-Jordan elimination, which vectorises over the batch where LAPACK would loop.

    A stored program that calls LAPACK also crashes in a process that has not traced such a call.
    """
    size = len(matrices)
    unit = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype)[..., None], matrices.shape)

    def eliminate(k: Array, both: Array) -> Array:
        row = both[k] / both[k, k]
        return (both - both[:, k, None] * row).at[k].set(row)

    both = jnp.concatenate([matrices, unit], 1)
    return jax.lax.fori_loop(0, size, eliminate, both, unroll=on_accelerator())[:, size:]


def _inwards(value: Array, way: Array, low: Array, high: Array) -> Array:
    return jnp.where((value <= low) & (way < 0) | (value >= high) & (way > 0), 0, way)


def _dot(first: _Tree, second: _Tree) -> Scalar:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda a, b: jnp.sum(a * b), first, second))


def _plus(first: _Tree, factor: Scalar, second: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: a + factor * b, first, second)
