"""Solvers for positive definite systems: one large one on pytrees, or many small ones."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import matmul
from slct_jax._numerics.device import on_accelerator
from slct_jax._numerics.proximal import safe_divide

_Tree = TypeVar("_Tree")
_Vector: TypeAlias = Float[Array, " unknown"]
_FREE_STEPS = 6  # A return into the box costs a product and breaks conjugacy, so it is rare.


def conjugate_gradients(
    product: Callable[[_Tree], _Tree],
    precondition: Callable[[_Tree], _Tree],
    right: _Tree,
    steps: int,
    guess: _Tree | None = None,
    box: tuple[_Tree, _Tree] | None = None,
) -> _Tree:
    """So many steps towards the least x A x / 2 - b x, with one `product` by A in each.

    It begins at the guess or at 0. In a `box` of lower and upper bounds, a value that has reached
    one goes no farther, and every few steps one is spent on taking back what overshot. JAX's own
    solver has no bounds, spends another product on the start, and compiles it twice.

    Each direction is made conjugate to all the earlier ones. The usual recurrence looks only at the
    last, and in float32 that magnifies a rounding error to a visible one within a dozen steps. A
    bound that cuts in spoils their conjugacy, so all but the last are then forgotten.
    """
    force, tree = ravel_pytree(right)

    def flat(values: _Tree) -> _Vector:
        full = jax.tree.map(lambda v, like: jnp.full_like(like, v), values, right)
        return ravel_pytree(full)[0]

    low, high = (-jnp.inf, jnp.inf) if box is None else map(flat, box)

    def inwards(solution: _Vector, way: _Vector) -> _Vector:
        return jnp.where((solution <= low) & (way < 0) | (solution >= high) & (way > 0), 0, way)

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, earlier, bent, known, jumped = state
        smoothed = flat(precondition(tree(inwards(solution, residual))))
        conjugate = smoothed - matmul(matmul(bent, smoothed) * known, earlier)
        direction = inwards(solution, conjugate)
        is_cut = jnp.any(direction != conjugate)
        # The way to the guess is taken in the same loop, so that the product is compiled once.
        target = jnp.clip(jnp.where(k < 0, first, solution), low, high)
        due = (k % _FREE_STEPS == _FREE_STEPS - 1) & (k < steps - 1) & jnp.any(target != solution)
        direction = jnp.where(jumps := (k < 0) | due, target - solution, direction)
        image = flat(product(tree(direction)))
        softness = safe_divide(1.0, jnp.sum(direction * image))
        length = jnp.where(jumps, 1, jnp.sum(residual * direction) * softness)
        solution = jnp.where(jumps, target, solution + length * direction)
        earlier, bent = earlier.at[k].set(direction), bent.at[k].set(image * softness)
        known = (np.arange(steps, dtype=np.int32) == k - jumps) | known & ~(jumps | jumped | is_cut)
        return solution, residual - length * image, earlier, bent, known, jumps

    zero, none = jnp.zeros_like(force), jnp.zeros((steps, len(force)), force.dtype)
    first, begin = (zero, 0) if guess is None else (flat(guess), -1)
    start = zero, force, none, none, jnp.zeros(steps, bool), jnp.array(False)
    return tree(jnp.clip(jax.lax.fori_loop(begin, steps, step, start)[0], low, high))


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
