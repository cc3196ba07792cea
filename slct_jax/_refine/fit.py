"""One round of the fit: the surface grows, casts its shadows, and takes some steps of Adam."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from slct_jax._numerics.arrays import Real, Scalar
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._refine import tuning
from slct_jax._refine.likelihood import Noise, inverse_deviation, misfit
from slct_jax._refine.patches import (
    BRIGHTNESS,
    DEPTH,
    FIELDS,
    LAYERS,
    LEAN,
    LOG_ALBEDO,
    Patches,
    Table,
    Values,
    cover,
    darkened,
    facing,
    limited,
    regrow,
)
from slct_jax._refine.prior import prior
from slct_jax._refine.render import Histograms, Instrument, Scan, faces_the_scan, render, visibility
from slct_jax._refine.seeds import find_seeds
from slct_jax._solver.loop import Scalars

_Unknown = tuple[Values, Instrument]


@pytree
@dataclasses.dataclass(frozen=True)
class Task:
    """All that the fit is given. Lengths are in pixel pitches.

    Attributes:
        scan: the measurement, with its points in a random order.
        start: the first surface, with zeros where there is none.
        instrument: a first guess.
        depths: where to look for new surface.
        patches: the length of their list.
        held_out: how many of the first points are left out until the surface has been tested.
    """

    scan: Scan
    start: Float[Array, "field pixel"]
    instrument: Instrument
    depths: Float[Array, " z"]
    patches: int = static()
    held_out: int = static()


@pytree
class Fit(NamedTuple):
    """The state between two rounds.

    Attributes:
        table: the patches' values, then Adam's mean squares of their gradients.
        seeds: likewise for new patches.
        instrument: as fitted.
        mean_square: Adam's, for the instrument.
        noise: as measured.
        untested: the values from before the held-out points came in.
        round: how many are done.
    """

    table: Table
    seeds: Float[Array, "field pixel"]
    instrument: Instrument
    mean_square: Instrument
    noise: Noise
    untested: Table
    round: Int[Array, ""]


def init(task: Task, _: None) -> Fit:
    """The start as the first layer."""
    table = jnp.pad(task.start[:, None], [(0, FIELDS), (0, LAYERS - 1), (0, 0)])
    crowding = jnp.float32(max(len(task.scan.ends) / tuning.UNCROWDED_POINTS, 1))
    noise = Noise(jnp.ones(task.scan.counts.shape[1] // 2 + 1), jnp.float32(1), crowding)
    still = jax.tree.map(jnp.zeros_like, task.instrument)
    return Fit(table, 0 * table[:, 0], task.instrument, still, noise, table[:FIELDS], jnp.int32(0))


def step(task: Task, _: None, fit: Fit) -> tuple[Fit, Scalars]:
    """One round, on a fresh draw of the points."""
    grid, total = task.scan.grid, len(task.scan.ends)
    patches, mean_square = regrow(fit.table, fit.seeds, grid, task.patches)
    patches = darkened(patches, fit.round >= tuning.DARKENED_ROUND)
    batch, testing = min(tuning.BATCH, total), fit.round < tuning.TESTED_ROUND
    drawn = jax.random.permutation(jax.random.key(fit.round), total)
    drawn = drawn[: min(total, tuning.ROUND_POINTS) // batch * batch]
    scan = task.scan.at(drawn, counted=(drawn >= task.held_out) | ~testing)
    (values, instrument), squares, noise, residual = _descend(task, scan, patches, fit, mean_square)

    due, none = testing & (fit.round % tuning.SEED_EVERY == 1), jnp.zeros_like(task.start)
    seeds = jax.lax.cond(due, lambda: find_seeds(scan, residual, task.depths), lambda: none)
    seeds = jnp.concatenate([seeds, none + squares[0].mean(axis=1, keepdims=True)])
    table = patches.on_grid(jnp.concatenate([values, squares[0]]), grid)
    untested = jnp.where(testing, table[:FIELDS], fit.untested)
    misfit_left = jnp.sqrt(safe_divide(jnp.sum(residual**2), scan.measured.sum()))
    new = Fit(table, seeds, instrument, squares[1], noise, untested, fit.round + 1)
    return new, {"refine_residual": misfit_left}


def _descend(
    task: Task, scan: Scan, patches: Patches, fit: Fit, mean_square: Values
) -> tuple[_Unknown, _Unknown, Noise, Histograms]:
    """Steps of Adam on batches of the round's points, with the list and the shadows held fixed.

    It returns the unknowns, their gradients' mean squares, the noise and the weighted residual.
    """
    centres, batch = scan.grid.centres(patches.pixel), min(tuning.BATCH, len(scan.ends))
    visible = visibility(scan.ends, centres, patches.values) & patches.live
    is_new = task.start[BRIGHTNESS, patches.pixel] == 0
    usual = jnp.mean(
        patches.values[LOG_ALBEDO], where=~is_new & (cover(patches.values) > tuning.OPAQUE)
    )
    # Only a first echo proves a dark surface. Light from unseen sides mimics any other.
    proven = ~is_new | faces_the_scan(scan.ends, centres, patches.values)
    darkest = jnp.nan_to_num(usual) + jnp.log(
        jnp.where(proven, tuning.DARKEST, tuning.DARKEST_ASIDE)
    )
    adam = optax.scale_by_adam(tuning.MOMENTUM, tuning.MEMORY)

    def loss(unknown: _Unknown, points: Array, noise: Noise, progress: Real) -> tuple[Scalar, Any]:
        part = scan.at(points)
        echo = render(part, centres, unknown[0], visible[points], unknown[1], hold_widths=True)
        mean, seen = misfit(part, echo, inverse_deviation(part, echo), noise)
        # Growth is free at first. The more light is unexplained, the firmer the start's outline.
        firmness = tuning.AREA_PER_STRAY * jnp.log(noise.stray)
        price = tuning.AREA + jnp.where(is_new, progress * (tuning.NEW_AREA + firmness), -firmness)
        expected = prior(unknown[0], patches, scan.grid, price, progress)
        return len(task.scan.ends) * mean + expected, seen

    def update(k: Array, carry: Any) -> Any:
        unknown, moments, noise, residual = carry
        done, points = fit.round * tuning.STEPS + k, (k * batch + jnp.arange(batch)) % len(visible)
        progress = done / (tuning.ROUNDS * tuning.STEPS)
        slope, (seen, left) = jax.grad(loss, has_aux=True)(unknown, points, noise, progress)
        move, moments = adam.update((_smoothed(slope[0], patches, progress), slope[1]), moments)
        rate = jnp.maximum(tuning.NOISE_RATE, 1 / (done + 1))
        unknown = _moved(unknown, move, patches, progress, darkest)
        noise = optax.incremental_update(seen, noise, rate)
        return unknown, moments, noise, residual.at[points].set(left)

    unknown, squares = (patches.values, fit.instrument), (mean_square, fit.mean_square)
    moments = adam.init(unknown)._replace(nu=squares, count=fit.round * tuning.STEPS)
    first = unknown, moments, fit.noise, jnp.zeros_like(scan.counts)
    unknown, moments, noise, residual = jax.lax.fori_loop(0, tuning.STEPS, update, first)
    return unknown, moments.nu, noise, residual


def _smoothed(values: Values, patches: Patches, progress: Real) -> Values:
    """Shared with the links, less and less, so that the broad shape settles before the detail."""
    share = tuning.FIRST_SHARING + progress * (tuning.LAST_SHARING - tuning.FIRST_SHARING)
    return values + share * (patches.around(values).mean(axis=1) - values)


def _moved(
    unknown: _Unknown,
    move: _Unknown,
    patches: Patches,
    progress: Real,
    darkest: Float[Array, " patch"],
) -> _Unknown:
    """A step of Adam's direction, alike along any normal, and kept within what is physical."""
    (values, instrument), upright = unknown, facing(unknown[0])
    rate = optax.cosine_decay_schedule(1.0, 1, tuning.LAST_RATE)(progress)
    way = jnp.clip(move[0], -tuning.LONGEST_MOVE, tuning.LONGEST_MOVE)
    way, albedo = rate * _smoothed(way, patches, progress), jnp.exp(values[LOG_ALBEDO])
    rows = [
        jnp.maximum(values[DEPTH] - tuning.DEPTH_RATE / upright * way[DEPTH], 1),
        *limited(values[LEAN] - tuning.LEAN_RATE * upright * way[LEAN]),
        jnp.maximum(values[BRIGHTNESS] - tuning.COVER_RATE * albedo * way[BRIGHTNESS], 0),
        jnp.maximum(values[LOG_ALBEDO] - tuning.ALBEDO_RATE * way[LOG_ALBEDO], darkest),
    ]
    rate *= tuning.INSTRUMENT_RATE
    jitter, tail, wall = jax.tree.map(lambda value, m: value - rate * m, instrument, move[1])
    tail, wall = jnp.clip(tail, 0, tuning.MOST_TAIL), jnp.clip(wall, tuning.LEAST_WALL, 1)
    return jnp.stack(rows), Instrument(jitter, tail, wall)
