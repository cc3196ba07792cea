"""Declares a function linear, so that JAX can transpose it even if it holds loops or roundings.

`jax.linear_transpose` and the solvers that rest on it then work, and a gradient uses the given
transpose. Derivatives by the map's own arrays are those of the function as it is written.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_Map: TypeAlias = Callable[[Any, Array], Array]
_linear = Primitive("linear_map")


def apply_linear(function: _Map, transpose: _Map, arrays: Any, values: Array) -> Array:
    """function(arrays, values), for any pytree of `arrays`. Neither function may close over one."""
    leaves, tree = jax.tree.flatten(arrays)
    return _linear.bind(values, *leaves, maps=(function, transpose), tree=tree, batches=0)


def nan_as_zero(values: Array) -> Array:
    """The identity on numbers, and as linear to JAX as that."""
    return apply_linear(_numbers, _numbers, (), values)


def _numbers(_: Any, values: Array) -> Array:
    return jnp.nan_to_num(values)


def _evaluate(
    values: Array, *leaves: Array, maps: tuple[_Map, _Map], tree: Any, batches: int
) -> Array:
    function: Any = functools.partial(maps[0], jax.tree.unflatten(tree, leaves))
    for _ in range(batches):
        function = jax.vmap(function)
    return function(values)


def _shape(*arguments: Any, **params: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_evaluate, **params))(*arguments).out_avals[0]


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
    out, (values, *leaves) = _linear.bind(*primals, **params), primals
    parts = (
        [] if isinstance(tangents[0], ad.Zero) else [_linear.bind(tangents[0], *leaves, **params)]
    )
    if not all(isinstance(tangent, ad.Zero) for tangent in tangents[1:]):
        changes = [ad.instantiate_zeros(tangent) for tangent in tangents[1:]]
        parts.append(jax.jvp(functools.partial(_evaluate, values, **params), leaves, changes)[1])
    return out, functools.reduce(jnp.add, parts)


def _transposed(
    cotangent: Any, _: Any, *leaves: Array, maps: tuple[_Map, _Map], **rest: Any
) -> list[Any]:
    back = _linear.bind(ad.instantiate_zeros(cotangent), *leaves, maps=maps[::-1], **rest)
    return [back, *[None] * len(leaves)]


def _batched(arguments: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(functools.partial(_evaluate, **params), tuple(axes))(*arguments), 0
    values, more = jnp.moveaxis(arguments[0], axes[0], 0), {"batches": params["batches"] + 1}
    return _linear.bind(values, *arguments[1:], **params | more), 0


_linear.def_impl(jax.jit(_evaluate, static_argnames=("maps", "tree", "batches")))
_linear.def_abstract_eval(_shape)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transposed
batching.primitive_batchers[_linear] = _batched
