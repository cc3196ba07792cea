"""Loops whose length is known only when they run, so that unused padding costs nothing."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

_Tree = TypeVar("_Tree")
_Term = TypeVar("_Term")


def accumulated(
    add: Callable[[_Tree, Array, _Term], _Tree],
    term: Callable[[Array], _Term],
    count: Array,
    total: _Tree,
) -> _Tree:
    """The total after add(total, k, term(k)) for each k under `count`."""

    def step(k: Array, total: _Tree) -> _Tree:
        return add(total, k, unfused(term, k, k < count))

    return jax.lax.fori_loop(0 * count, count, step, total)


def unfused(function: Callable[[_Tree], _Term], given: _Tree, true: Array | bool) -> _Term:
    """function(given), under a condition that always holds, though XLA cannot tell.

    That keeps arithmetic out of a scatter or a gather, where a CPU would do it value by value.
    """
    function = jax.jit(function)  # So that it is traced once.

    def zeros(given: _Tree) -> _Term:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, given))

    return jax.lax.cond(true, function, zeros, given)


def stacked(row: Callable[[Array], _Tree], count: Array, length: int) -> _Tree:
    """So many rows, of which those from `count` on are zeros."""

    def fill(rows: _Tree, k: Array, new: _Tree) -> _Tree:
        return jax.tree.map(lambda table, values: table.at[k].set(values), rows, new)

    return accumulated(fill, row, count, zeros_for(row, length))


def chosen(condition: Array, first: _Tree, second: _Tree) -> _Tree:
    """The first pytree if the condition holds, and else the second."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def zeros_for(function: Callable[[Array], _Tree], *rows: int) -> _Tree:
    """Zeros like the output of a function of an index, with these leading axes."""
    shapes = jax.eval_shape(function, jnp.int32(0))
    return jax.tree.map(lambda leaf: jnp.zeros((*rows, *leaf.shape), leaf.dtype), shapes)


@jax.custom_batching.custom_vmap
def for_all(count: Array) -> Array:
    """A loop's length, which under `vmap` is the longest of the batch.

    A loop with a length for each member would copy all that it carries in every step.
    """
    return count


@for_all.def_vmap
def _longest(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return for_all(count.max(axis=0)), False
