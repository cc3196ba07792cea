"""Loops and branches, each in the form that suits the device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from slct_jax._numerics.device import at_once, on_accelerator

_Tree = TypeVar("_Tree")
_Term = TypeVar("_Term")


def mapped(function: Callable[[Any], _Term], members: Any, values: int, on_cpu: int = 1) -> _Term:
    """The function of each member along the leading axis, in blocks as `at_once` sizes them."""
    size = at_once(len(jax.tree.leaves(members)[0]), values, on_cpu)
    return jax.lax.map(function, members, batch_size=size if size > 1 else None)


def summed(function: Callable[[Any], Array], members: Any, total: Array) -> Array:
    """The total plus the function of each member, without all of those terms at once."""
    count = len(jax.tree.leaves(members)[0])
    size = at_once(count, total.size)

    def add(total: Array, block: Any) -> tuple[Array, None]:
        if size == 1:
            return total + function(jax.tree.map(lambda values: values[0], block)), None
        return total + jax.vmap(function)(block).sum(axis=0), None

    whole = count // size * size
    blocks = jax.tree.map(lambda v: v[:whole].reshape(-1, size, *v.shape[1:]), members)
    total = jax.lax.scan(add, total, blocks)[0]
    return total if whole == count else add(total, jax.tree.map(lambda v: v[whole:], members))[0]


def unfused(function: Callable[[_Tree], _Term], given: _Tree, true: Array | bool) -> _Term:
    """function(given), on a CPU under a condition that always holds, though XLA cannot tell.

    That keeps arithmetic out of a scatter or a gather, where a CPU would do it value by value.
    """
    if on_accelerator():
        return function(given)
    function = jax.jit(function)  # So that it is traced once.

    def zeros(given: _Tree) -> _Term:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, given))

    return jax.lax.cond(true, function, zeros, given)


def chosen(condition: Array, first: _Tree, second: _Tree) -> _Tree:
    """The first pytree if the condition holds, and else the second."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


@jax.custom_batching.custom_vmap
def for_all(count: Array) -> Array:
    """A loop's length, which under `vmap` is the longest of the batch.

    A loop with a length for each member would copy all that it carries in every step.
    """
    return count


@for_all.def_vmap
def _longest(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return for_all(count.max(axis=0)), False
