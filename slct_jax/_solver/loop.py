"""Drivers for any iterative method: one compiled graph, or the same loop in pieces."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._numerics.programs import QUICK, ahead

Scalars: TypeAlias = dict[str, Float[Array, ""]]
History: TypeAlias = dict[str, Float[Array, " iteration"]]
# Called on the host with the iterations done and their total.
Progress: TypeAlias = Callable[[int, int], None]
_PIECE, _LEAST_REPORTS = 10, 5  # The most iterations between two reports; the fewest reports.


class Algorithm(NamedTuple):
    """Three pure functions, each of which takes the problem and the parameters first.

    Attributes:
        init: returns the first state.
        step: takes a state; returns the next, and the scalars to record.
        finish: takes the last state; returns the output.
        recorded: the names of those scalars.
        effort: how far the command optimises `init` and `finish`, and at least `step`.
    """

    init: Callable[[Any, Any], Any]
    step: Callable[[Any, Any, Any], tuple[Any, Scalars]]
    finish: Callable[[Any, Any, Any], Any]
    recorded: tuple[str, ...] = ("change", "residual")
    effort: int = QUICK


def run(
    algorithm: Algorithm,
    problem: Any,
    params: Any,
    iterations: int,
    progress: Progress | None = None,
) -> tuple[Any, History]:
    """Runs an algorithm. Without `progress` this is pure: one graph with no host callback."""
    params = as_float32(params, problem)
    if progress is None:
        return _whole(algorithm, problem, params, iterations)
    progress(0, iterations)
    pieces = Pieces(algorithm, problem, params)
    state, history = pieces.advance(problem, pieces.start, iterations, progress)
    return pieces.finish(problem, state), history


class Pieces:
    """An algorithm as three programs that the host calls, so that it can report or go on."""

    def __init__(self, algorithm: Algorithm, problem: Any, params: Any) -> None:
        """Computes `start`, the first state."""
        self._recorded, self._given = algorithm.recorded, (problem, as_float32(params))
        # All three compile at once, where the first one's shapes are known before it has run.
        first = ahead(algorithm.init, (), *self._given, effort=algorithm.effort)
        shapes = first.output() or first.call(*self._given)
        most, least = max(algorithm.effort, QUICK), min(algorithm.effort, QUICK)
        self._middle = ahead(_piece, (algorithm,), *self._given, shapes, np.int32(0), effort=most)
        self._last = ahead(algorithm.finish, (), *self._given, shapes, effort=least)
        self.start = first.call(*self._given) if first.output() else shapes

    def advance(
        self, problem: Any, state: Any, iterations: int, progress: Progress
    ) -> tuple[Any, History]:
        """The state after so many more iterations, on any problem with the first one's shapes."""
        history = {name: np.zeros(iterations, np.float32) for name in self._recorded}
        length = int(np.clip(math.ceil(iterations / _LEAST_REPORTS), 1, _PIECE))
        for done in range(0, iterations, length):
            count = min(length, iterations - done)
            state, piece = self._middle.call(problem, self._given[1], state, np.int32(count))
            for name, values in piece.items():
                history[name][done : done + count] = np.asarray(values)[:count]
            progress(done + count, iterations)
        return state, jax.device_put(history)

    def finish(self, problem: Any, state: Any) -> Any:
        """The algorithm's output."""
        return self._last.call(problem, self._given[1], state)


def as_float32(params: Any, problem: Any = None) -> Any:
    """Numbers as float32, so that 1, 1.0 and a NumPy scalar share one program; text as None.

    Traced ones take the type of the problem, which a user may have made float64.
    """
    kind = problem.weight.dtype if hasattr(problem, "weight") else np.float32
    params = jax.tree.map(lambda v: None if isinstance(v, str) else v, params)
    return jax.tree.map(
        lambda v: v.astype(kind) if isinstance(v, jax.core.Tracer) else np.float32(v), params
    )


@functools.partial(jax.jit, static_argnums=0)
def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as one program."""
    return function(*arguments)


def repeat(count: int, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    """`lax.fori_loop` from 0 to `count`, whose gradient stores about 2 sqrt(count) states."""
    if count == 0:
        return carry
    root = math.isqrt(count)
    inner = next((n for n in range(root, root // 2, -1) if count % n == 0), root)
    step = jax.checkpoint(body, prevent_cse=False)

    def counted(k: Any, carry: Any) -> Any:
        # Skipping the surplus of the last block compiles the body once, where a tail would twice.
        if count % inner == 0:
            return step(k, carry)
        return jax.lax.cond(k < count, step, lambda _, same: same, k, carry)

    def block(first: Any, carry: Any) -> Any:
        return jax.lax.fori_loop(0, inner, lambda k, c: counted(first * inner + k, c), carry)

    blocks = math.ceil(count / inner)
    return jax.lax.fori_loop(0, blocks, jax.checkpoint(block, prevent_cse=False), carry)


def _recording(algorithm: Algorithm, problem: Any, params: Any) -> Callable[[Any, Any], Any]:
    def body(k: Any, carry: tuple[Any, History]) -> tuple[Any, History]:
        state, scalars = algorithm.step(problem, params, carry[0])
        rows = carry[1].items()
        return state, {name: row.at[k].set(scalars[name].astype(row.dtype)) for name, row in rows}

    return body


def _blank(algorithm: Algorithm, length: int) -> History:
    return {name: jnp.zeros(length, jnp.float32) for name in algorithm.recorded}


@functools.partial(jax.jit, static_argnums=(0, 3))
def _whole(algorithm: Algorithm, problem: Any, params: Any, iterations: int) -> tuple[Any, History]:
    start = algorithm.init(problem, params), _blank(algorithm, iterations)
    state, history = repeat(iterations, _recording(algorithm, problem, params), start)
    return algorithm.finish(problem, params, state), history


def _piece(algorithm: Algorithm, problem: Any, params: Any, state: Any, count: int) -> Any:
    body = _recording(algorithm, problem, params)
    return jax.lax.fori_loop(0, count, body, (state, _blank(algorithm, _PIECE)))
