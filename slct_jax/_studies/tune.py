"""Fits the weights without a reference, by how well they predict scan points that were left out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from slct_jax._base.errors import InputError, check_count
from slct_jax._methods.solve import checked_form
from slct_jax._numerics.arrays import Scalar, on_device
from slct_jax._solver.loop import run
from slct_jax._solver.params import Params
from slct_jax._solver.problem import Problem, as_unknown, bare
from slct_jax._solver.slct import SLCT
from slct_jax._solver.sparse import relative_residual

TUNED = ("lam", "eta", "sparsity", "noise_weight")
_HELD_OUT, _LEAST_POINTS = 0.25, 8  # The rest still make a picture, and two are left out.
_LEARNING_RATE, _LAST_RATE = 0.3, 0.2  # A dozen steps then move a weight tenfold, and settle.


class Tuning(NamedTuple):
    """What `tune` returns.

    Attributes:
        params: the best that were tried.
        losses: the held-out points' relative residual at each step; the first is the start's.
    """

    params: Params
    losses: Float[np.ndarray, " step"]


def tune(
    problem: Problem,
    params: Params | None = None,
    *,
    steps: int = 12,
    iterations: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Tuning:
    """Tunes `lam`, `eta`, `sparsity` and `noise_weight` by Adam on their logarithms.

    A random quarter of the scan points is left out. Each step solves on the rest and
    differentiates the left-out points' residual through the solver. A weight of 0 stays 0.

    Args:
        problem: from `prepare`, for the default method.
        params: where to start, and the values of the other parameters.
        steps: of Adam.
        iterations: as for `solve`.
        seed: of the choice of points.
        progress: called with the steps done and their total.

    Example:
        >>> problem = slct_jax.prepare(slct_jax.simulate(scan=8)[0])
        >>> tuning = slct_jax.tune(problem, steps=3, iterations=5)
        >>> result = slct_jax.solve(problem, tuning.params)
    """
    _, start, count = checked_form(problem, params, iterations)
    if not isinstance(start, Params):
        raise InputError("Only the method slct can be tuned; sweep the others.")
    steps = check_count("steps", steps, 1, 10_000)
    scanned = np.flatnonzero(np.asarray(problem.weight).any(axis=0))
    if len(scanned) < _LEAST_POINTS:
        raise InputError("Tuning needs an echo and 8 scan points; use the automatic weights.")
    held = np.zeros((1, problem.weight.shape[1]))
    held[0, np.random.default_rng(seed).permutation(scanned)[: round(_HELD_OUT * len(scanned))]] = 1

    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, _LAST_RATE))
    logs = jnp.zeros(len(TUNED))
    state, tried, losses = optimiser.init(logs), [], []
    start = Params(*map(on_device, start))
    for step in range(steps):
        if progress:
            progress(step, steps)
        loss, slope = _loss_and_slope(logs, bare(problem), start, on_device(held), count)
        tried.append(logs)
        losses.append(float(loss))
        updates, state = optimiser.update(slope, state)
        logs = jnp.asarray(optax.apply_updates(logs, updates))
    best = _scaled(start, tried[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))])
    return Tuning(Params(*(float(f"{float(value):.6g}") for value in best)), np.array(losses))


def _scaled(params: Params, logs: Float[Array, " tuned"]) -> Params:
    factors = zip(TUNED, jnp.exp(logs), strict=True)
    return params._replace(**{name: getattr(params, name) * factor for name, factor in factors})


@functools.partial(jax.jit, static_argnums=4)
@jax.value_and_grad
def _loss_and_slope(
    logs: Float[Array, " tuned"],
    problem: Problem,
    start: Params,
    held: Float[Array, "1 point"],
    iterations: int,
) -> Scalar:
    kept, left_out = (
        dataclasses.replace(problem, weight=problem.weight * m) for m in (1 - held, held)
    )
    result, _ = run(SLCT, kept, _scaled(start, logs), iterations)
    # The priors shrink the albedo as a whole, which harms no picture, so the scale is free.
    predicted = problem.operator.forward(as_unknown(problem, result.volume))
    weight = left_out.weight**2
    scale = jnp.sum(weight * predicted * problem.data) / (jnp.sum(weight * predicted**2) + 1e-12)
    return relative_residual(left_out, scale * predicted)
