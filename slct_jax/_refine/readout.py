"""From the fitted patches to the maps of a result, and the test on the held-out points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree
from slct_jax._refine import tuning
from slct_jax._refine.fit import Fit, Task
from slct_jax._refine.likelihood import inverse_deviation, misfit
from slct_jax._refine.patches import (
    BRIGHTNESS,
    DEPTH,
    FIELDS,
    LEAN,
    LOG_ALBEDO,
    Patches,
    Table,
    cover,
    facing,
    regrow,
)
from slct_jax._refine.render import Instrument, render, visibility
from slct_jax._refine.uncertainty import depth_deviation


@pytree
class Refined(NamedTuple):
    """The front surface as in a `Result`, in pixel pitches, and what was learnt on the way.

    `held_out` is the misfit of the held-out points for the start and for the refined surface.
    """

    albedo: Float[Array, "x y"]
    depth: Float[Array, "x y"]
    normal: Float[Array, "x y 3"]
    depth_sd: Float[Array, "x y"]
    held_out: Float[Array, " 2"]
    instrument: Instrument
    stray: Scalar


def finish(task: Task, _: None, fit: Fit) -> Refined:
    """The nearest solid patch of each pixel."""
    grid = task.scan.grid
    patches = regrow(fit.table, 0 * fit.seeds, grid, task.patches)[0]
    values, solid = patches.values, _solid(task, patches, fit.noise.stray)
    deviation = depth_deviation(task.scan, patches, solid, fit.instrument, fit.noise)
    # Row 1, the depth, is 0 in an empty place.
    rows = jnp.stack(
        [_albedo(patches, solid), values[DEPTH], *values[LEAN], -facing(values), deviation]
    )
    table = patches._replace(live=solid).on_grid(rows, grid)
    first, second = jnp.moveaxis(table, 1, 0).reshape(2, len(rows), len(grid.x), len(grid.y))
    front = jnp.where((second[1] > 0) & ((first[1] == 0) | (second[1] < first[1])), second, first)
    albedo, depth, across, up, towards, deviation = front
    there = depth > 0
    return Refined(
        albedo=albedo,
        depth=jnp.where(there, depth, jnp.nan),
        normal=jnp.stack([across, up, jnp.where(there, towards, -1)], axis=-1),
        depth_sd=jnp.where(there, deviation, jnp.nan),
        held_out=_held_out_misfits(task, fit),
        instrument=fit.instrument,
        stray=fit.noise.stray,
    )


def _solid(task: Task, patches: Patches, stray: Scalar) -> Bool[Array, " patch"]:
    """The patches that fill their pixel, and lie near the inside of a surface that does."""
    own = jnp.minimum(cover(patches.values), 1)
    nearby = (own[patches.link] * patches.linked).mean(axis=0)
    # What the start found is kept on less evidence, the more so the more light is unexplained.
    start = task.start[:, patches.pixel]
    found = (start[BRIGHTNESS] > 0) & (
        jnp.abs(start[DEPTH] - patches.values[DEPTH]) < tuning.SAME_SURFACE
    )
    least = jnp.maximum(tuning.STILL_SOLID / jnp.sqrt(stray), tuning.LEAST_SOLID)
    least = jnp.where(found, least, tuning.SOLID)
    solid = patches.live & (own + tuning.COVER_SHARING * (nearby - own) > least)
    inside = solid & ((solid[patches.link] & patches.linked).sum(axis=0) >= tuning.INSIDE_LINKS)

    def grown(_: int, kept: Bool[Array, " patch"]) -> Bool[Array, " patch"]:
        return solid & (kept | kept[patches.link].any(axis=0))

    solid, grid = jax.lax.fori_loop(0, tuning.INSIDE_REACH, grown, inside), task.scan.grid
    filled = jnp.append(patches.on_grid(solid[None], grid)[0].any(axis=0), False)
    hole = ~filled[:-1] & (filled[grid.neighbours()].sum(axis=0) >= tuning.HOLE_SIDES)
    return solid | (patches.live & hole[patches.pixel] & (patches.layer == 0))


def _albedo(patches: Patches, solid: Bool[Array, " patch"]) -> Float[Array, " patch"]:
    """The brightness where the cover is full, denoised by total variation and carried outwards.

    It minimises sum w (a - log b)^2 / 2 + ALBEDO_TV |a - a_link| by reweighted Jacobi sweeps.
    """
    joined = solid[patches.link] & patches.linked
    inside = joined.all(axis=0)
    weight = (inside & inside[patches.link].all(axis=0)) * facing(patches.values) ** 2
    weight += inside * tuning.RING_WEIGHT
    fitted = patches.values[LOG_ALBEDO]
    wanted = jnp.maximum(
        jnp.log(patches.values[BRIGHTNESS] + 1e-9), fitted + jnp.log(tuning.DIMMEST)
    )

    def sweep(_: int, albedo: Float[Array, " patch"]) -> Float[Array, " patch"]:
        beside = albedo[patches.link]
        pull = joined * tuning.ALBEDO_TV / jnp.hypot(beside - albedo, tuning.PAINT_KNEE)
        change = weight * (wanted - albedo) + jnp.sum(pull * (beside - albedo), axis=0)
        return albedo + change / (weight + pull.sum(axis=0) + 1)

    return jnp.exp(jax.lax.fori_loop(0, tuning.ALBEDO_SWEEPS, sweep, fitted))


def _held_out_misfits(task: Task, fit: Fit) -> Float[Array, " 2"]:
    """For the start, under its own model of voxels that face the wall, and for the refined surface.

    Both get the same weights, their best scale, and a free gain at each point.
    """
    scan = task.scan.at(jnp.arange(task.held_out))
    weight = inverse_deviation(scan, scan.smoothed - scan.ambient)
    noise, light = fit.noise._replace(gain_variance=jnp.array(jnp.inf)), scan.counts - scan.ambient

    def tested(surface: tuple[Table, Scalar]) -> Scalar:
        values = surface[0].reshape(FIELDS, -1)
        _, place = jax.lax.top_k(values[BRIGHTNESS], task.patches)
        values, centres = values[:, place], scan.grid.centres(place % scan.grid.size)
        values = values.at[DEPTH].max(1)
        visible = visibility(scan.ends, centres, values)
        echo = render(scan, centres, values, visible, fit.instrument._replace(wall=surface[1]))
        echo *= safe_divide(jnp.sum(weight**2 * echo * light), jnp.sum((weight * echo) ** 2))
        return misfit(scan, echo, weight, noise)[0]

    start = jnp.zeros_like(fit.untested).at[:, 0].set(task.start.at[LEAN].set(0))
    walls = jnp.stack([0.0, fit.instrument.wall])
    return jax.lax.map(tested, (jnp.stack([start, fit.untested]), walls))
