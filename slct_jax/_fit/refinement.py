"""The fit of a still scene as an `Algorithm`: its start, one round, and its result."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._fit import constants
from slct_jax._fit.corrections import (
    FIELDS,
    REFLECTANCE,
    Corrections,
    coating,
    is_matte,
    no_corrections,
)
from slct_jax._fit.deviations import SLACK, deviations
from slct_jax._fit.equations import normal_equations
from slct_jax._fit.gauss_newton import gauss_newton_step, moved
from slct_jax._fit.lattice import NEW_COVER, Lattice, Pixels, Shape, in_room, normalised, regrow
from slct_jax._fit.likelihood import measure_noise
from slct_jax._fit.measurement import BINS, Measurement
from slct_jax._fit.misfit import linearise
from slct_jax._fit.readout import (
    in_counts,
    is_crowded,
    maps_on,
    read_albedo,
    read_surface,
    solid_patches,
    without_new_rim,
)
from slct_jax._fit.search import find_seeds
from slct_jax._fit.task import Task
from slct_jax._fit.zoom import regridded, zoomed
from slct_jax._model.echoes import echoes
from slct_jax._model.rig import Rig, at_points
from slct_jax._model.surface import Surface
from slct_jax._numerics.arrays import Scalar, matmul
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.programs import THOROUGH
from slct_jax._numerics.proximal import relative_change, safe_divide
from slct_jax._numerics.pytrees import pytree
from slct_jax._solver.loop import Algorithm, Scalars
from slct_jax._solver.params import Params

_LEFT_OUT = 8  # One point in this many is left out at first, to test the surface on.
_TESTED_ROUND = 2 * constants.ROUNDS // 3  # The shape has settled by then, and they join in.
Start: TypeAlias = tuple[Task, FrontMaps]


@pytree
class Fit(NamedTuple):
    """The state between two rounds.

    Attributes:
        pixels: their grid, which closes in on the objects.
        table: the patches.
        last_step: their change in the last round.
        seeds: new patches for the next round.
        corrections: of the rig.
        tested: the echoes of the start and of the surface, for the group with the left-out points.
        round: how many are done.
    """

    pixels: Pixels
    table: Shape
    last_step: Shape
    seeds: Shape
    corrections: Corrections
    tested: Float[Array, "2 point bin"]
    round: Int[Array, ""]


def init(given: Start, weights: Params) -> Fit:
    """The start as the first layer, with one albedo everywhere and its shading as cover."""
    task, start = given
    data, (albedo, cover) = task.data, _shading(start)
    lean_x, lean_y, _ = jnp.nan_to_num(start.normal.reshape(-1, 3).T)
    first = Shape(jnp.nan_to_num(start.depth.ravel()), lean_x, lean_y, cover, 0 * cover).limited()
    # The linear methods' own model: voxels that face the wall, with no cosine at the wall.
    light, pixel = jax.lax.top_k(jnp.pad(albedo, (0, task.patches)), task.patches)
    flat = Shape(jnp.maximum(first.depth[pixel], 1e-3), 0 * light, 0 * light, light, 0 * light)
    voxels = Lattice(task.grid, pixel, pixel, light > 0, pixel).patches(flat, data.falloff)
    group = data.group(_TESTED_ROUND % len(data.groups))
    misfit = linearise(group, voxels, {"wall_cosine": -jnp.asarray(group.rig.wall_cosine)}, ())
    linear = group.counts - misfit.residual - group.backdrop(group.rig)
    found = echoes(voxels._replace(brightness=cover[pixel] * (light > 0)), group.rig).light
    echo = (group.counts - group.backdrop(group.rig)) * group.measured
    wanted = jnp.maximum(echo.sum(), jnp.sqrt(group.counts.sum()))
    share = constants.START_SHARE * jnp.sqrt(data.aperture)
    level = jnp.log(share * safe_divide(wanted, found.sum()) + 1e-30)
    first = first._replace(log_albedo=first.log_albedo + level)
    table = jax.tree.map(lambda values: jnp.stack([values, 0 * values]), first)
    if task.pixels.size > task.grid.size:
        table = regridded(table, (), task.grid, task.pixels)[0]
    return Fit(
        pixels=task.pixels,
        table=table,
        last_step=jax.tree.map(jnp.zeros_like, table),
        seeds=jax.tree.map(lambda values: 0 * values[0], table),
        corrections=no_corrections(len(data.counts)),
        tested=jnp.stack([linear, linear]),
        round=jnp.int32(0),
    )


def _start_as_surface(given: Start) -> Surface:
    """The start, in arrays of the fitted surface's shapes."""
    task, start = given
    i, j = (
        jnp.abs(fine[:, None] - coarse).argmin(axis=1)
        for fine, coarse in zip(task.pixels, task.grid, strict=True)
    )
    albedo, depth, normal = (values[i][:, j] for values in start)
    return Surface(
        x=task.pixels.x,
        y=task.pixels.y,
        depth=jnp.stack([depth, np.nan * depth]),
        albedo=jnp.stack([albedo, 0 * albedo]),
        normal=jnp.stack([normal, normal]),
        cover=jnp.isfinite(jnp.stack([depth, np.nan * depth])).astype(depth.dtype),
        falloff=task.data.falloff,
    )


def _shading(start: FrontMaps) -> tuple[Float[Array, " pixel"], Float[Array, " pixel"]]:
    """The start's albedo over its brightest, and as a cover, which is 1 from its usual value on."""
    there = jnp.isfinite(start.depth.ravel())
    albedo = start.albedo.ravel() * there
    albedo = jnp.where(albedo.any(), albedo / albedo.max(), there)
    return albedo, jnp.minimum(safe_divide(albedo, jnp.sum(albedo**2) / albedo.sum()), 1)


def _expected(given: Start, lattice: Lattice, shape: Shape) -> Float[Array, " patch"]:
    """How surely the start shows each patch. The root undoes its shading by two cosines."""
    grid, start = given[0].grid, given[1]
    i, j = (
        jnp.clip(jnp.rint((place - axis[0]) / pitch), 0, len(axis) - 1).astype(np.int32)
        for place, axis, pitch in zip(lattice.patches(shape, 0)[:2], grid, grid.pitch, strict=True)
    )
    gap = jnp.abs(shape.depth - start.depth[i, j]) / grid.pitch.max()
    return jnp.sqrt(_shading(start)[1][i * len(grid.y) + j]) * (gap < constants.NEAR_START)


def step(given: Start, weights: Params, fit: Fit) -> tuple[Fit, Scalars]:
    """One round: the surface grows, takes a Gauss-Newton step, and now and then looks for more."""
    task, number = given[0], fit.round % len(given[0].data.groups)
    fit = jax.lax.cond(fit.round == constants.ZOOM_ROUND, lambda: _zoomed(task, fit), lambda: fit)
    lattice, shape, last_step = regrow(
        fit.pixels, fit.table, fit.last_step, fit.seeds, task.patches
    )
    early = fit.round <= _TESTED_ROUND
    measured = task.data.measured & ~(early & _left_out(task.data))[:, None]
    data = dataclasses.replace(task.data, measured=measured)
    held = _held(task, fit)
    equations = normal_equations(
        data,
        lattice,
        shape,
        fit.corrections,
        weights,
        last_group=number,
        held=held,
        expected=_expected(given, lattice, shape),
    )
    change, corrections = gauss_newton_step(equations, fit.corrections, constants.CONJUGATE_STEPS)
    corrections = {name: jnp.where(held[name], 0, value) for name, value in corrections.items()}
    # The points' own delays leave what is smooth over the wall to the surface and the focus.
    corrections["delay_mm"] -= matmul(matmul(data.trends, corrections["delay_mm"]), data.trends)
    # New patches have no last step, and the last two rounds let the surface settle.
    settling = (fit.round >= constants.ROUNDS - 2) & held["focus"]
    momentum = constants.MOMENTUM * (~settling & (shape.cover != NEW_COVER)).astype(np.float32)
    change = jax.tree.map(lambda now, last: now + momentum * last, change, last_step)
    new, misfit = moved(shape, change, fit.pixels.pitch.max()), equations.misfit
    new = in_room(lattice, new._replace(cover=new.cover * task.allows(new.depth)), data.planes)
    change, new = jax.tree.map(jnp.subtract, new, shape), normalised(lattice, new)
    rig = at_points(data.corrected(fit.corrections), data.groups[number])

    def search() -> Shape:
        shared = data.sharing_legs(rig)
        return find_seeds(shared, data.planes, misfit, fit.pixels, task.span, new.usual_log_albedo)

    due = early & (fit.round % constants.SEARCH_EVERY == 1)
    seeds = jax.lax.cond(due, search, lambda: jax.tree.map(jnp.zeros_like, fit.seeds))
    group = data.group(number)
    echo = group.counts - misfit.residual - group.backdrop(rig)
    tested = fit.tested.at[1].set(jnp.where(early, echo, fit.tested[1]))
    weighted = misfit.noise.weight * misfit.residual
    history = {
        "refine_change": relative_change(new.cover, shape.cover),
        "refine_residual": jnp.sqrt(jnp.mean(weighted**2, where=misfit.noise.weight > 0)),
    }
    tables = lattice.as_table((new, change))
    return Fit(fit.pixels, *tables, seeds, corrections, tested, fit.round + 1), history


def _held(task: Task, fit: Fit) -> dict[str, Bool[Array, ""]]:
    """Which corrections must stay at 0 in this round."""
    held = {k: (fit.round < f.first_round) | task.held.get(k, False) for k, f in FIELDS.items()}
    matte = is_matte(fit.corrections) & (fit.round >= constants.MATTE_ROUND)
    return held | {name: held[name] | matte for name in ("gloss", "log_roughness")}


def listed(task: Task, fit: Fit) -> tuple[Lattice, Shape]:
    """The patches as they stand."""
    none = jax.tree.map(jnp.zeros_like, fit.seeds)
    lattice, shape, _ = regrow(fit.pixels, fit.table, (), none, task.patches)
    return lattice, without_new_rim(shape._replace(cover=shape.cover * task.allows(shape.depth)))


def _zoomed(task: Task, fit: Fit) -> Fit:
    pixels = zoomed(fit.pixels, fit.table, task.data.aperture)
    tables = (fit.table, fit.last_step), regridded(fit.table, fit.last_step, fit.pixels, pixels)
    finer = pixels.pitch[0] < fit.pixels.pitch[0]
    table, last_step = jax.tree.map(lambda old, new: jnp.where(finer, new, old), *tables)
    seeds = fit.seeds._replace(cover=fit.seeds.cover * ~finer)
    return fit._replace(pixels=pixels, table=table, last_step=last_step, seeds=seeds)


@pytree
class Refined(NamedTuple):
    """What the fit changes in a `Result`, under the same names. The rig is not yet restated."""

    albedo: Float[Array, "x y"]
    depth: Float[Array, "x y"]
    normal: Float[Array, "x y 3"]
    depth_sd: Float[Array, "x y"]
    surface: Surface
    rig: Rig
    histograms: dict[str, Array]
    settings: dict[str, Array]


def finish(given: Start, weights: Params, fit: Fit) -> Refined:
    """The surface and its rig, unless the start predicts the left-out points better."""
    task, start = given
    lattice, shape = listed(task, fit)
    held = {name: value for name, value in _held(task, fit).items() if name in REFLECTANCE}
    equations = normal_equations(
        task.data, lattice, shape, fit.corrections, weights, held=held, slack=SLACK
    )
    brighter, reflectance = coating(fit.corrections, task.data.falloff, task.data.distance)
    shape = in_counts(shape, task.photon * brighter)
    solid = solid_patches(lattice, shape.cover) & task.allows(shape.depth)
    albedo, unsure = (
        read_albedo(lattice, shape, solid),
        deviations(equations, lattice, shape, solid, task.data),
    )
    surface = read_surface(lattice, shape, albedo, solid, reflectance)
    maps, depth_sd = maps_on(task.grid, lattice, shape, solid, albedo, unsure.depth)
    ratio = _left_out_ratio(task.data, fit)
    better = (ratio <= constants.START_ADVANTAGE) & jnp.isfinite(maps.depth).any()
    # A start that is kept is as unsure as the two surfaces disagree, or else by a whole pixel.
    gap = jnp.hypot(depth_sd, maps.depth - start.depth)
    gap = jnp.where(jnp.isfinite(gap), gap, task.grid.pitch.max() + 0 * start.depth)
    by = {name: value * better for name, value in fit.corrections.items()}
    maps, depth_sd, surface, rig = jax.tree.map(
        lambda fitted, kept: jnp.where(better, fitted, kept),
        (maps, depth_sd, surface, task.data.corrected(by)),
        (start, gap, _start_as_surface(given), task.data.rig),
    )
    reflectance, seconds = coating(by, task.data.falloff, task.data.distance)[1], 1e-3 / LIGHT_SPEED
    settings: dict[str, Any] = {
        "refined": better,
        "refine_held_out": ratio,
        "refine_jitter_seconds": rig.jitter_seconds,
        "refine_tail": rig.tail,
        "refine_wall": rig.wall_cosine,
        **{f"refine_{name}": value for name, value in reflectance._asdict().items()},
        "refine_crowded": is_crowded(lattice, shape, solid) & better,
        "refine_stray": equations.misfit.noise.rough[:4].mean(),
        "refine_focus_sd": unsure.focus,
        "rig_delays_seconds": seconds * by["delay_mm"].std(),
        "rig_delays_seconds_sd": seconds * unsure.points["delay_mm"],
        "rig_gains": by["log_gain"].std(),
        "rig_gains_sd": unsure.points["log_gain"],
    }
    shown = _shown_histograms(task, jnp.where(better, equations.misfit.residual, jnp.nan))
    return Refined(maps.albedo, maps.depth, maps.normal, depth_sd, surface, rig, shown, settings)


REFINEMENT = Algorithm(init, step, finish, ("refine_change", "refine_residual"), THOROUGH)


def _left_out(data: Measurement) -> Bool[Array, " point"]:
    group = data.groups[_TESTED_ROUND % len(data.groups)]
    return jnp.zeros(len(data.counts), bool).at[group[::_LEFT_OUT]].set(True)


def _left_out_ratio(data: Measurement, fit: Fit) -> Scalar:
    """The surface's misfit of the left-out points, over the start's.

    Both get the same weights, and the best gain at each point.
    """
    measured = data.measured & _left_out(data)[:, None]
    group = dataclasses.replace(data, measured=measured).group(_TESTED_ROUND % len(data.groups))
    ambient = group.backdrop(at_points(data.corrected(fit.corrections), group.groups[0]))
    noise = measure_noise(group, fit.tested[1] + ambient)

    def misfit(echo: Float[Array, "point bin"]) -> Scalar:
        weighted = noise.weighted(echo)
        gain = safe_divide(((group.counts - ambient) * weighted).sum(1), (echo * weighted).sum(1))
        residual = group.counts - ambient - gain[:, None] * echo
        return jnp.sum(residual * noise.weighted(residual))

    start, surface = jax.vmap(misfit)(fit.tested)
    return safe_divide(surface, start)


def _shown_histograms(task: Task, residual: Float[Array, "point bin"]) -> dict[str, Array]:
    """A bright, a usual and a dim point of the first group, in the capture's units."""
    group = task.data.group(0)
    order = jnp.argsort(-(group.counts * group.measured).sum(axis=1))
    points = order[(group.measured.any(axis=1).sum() * np.array([1, 5, 9]) // 10)]
    unit = jnp.where(group.measured[points], task.photon, jnp.nan)
    centres = jnp.arange(BINS, dtype=np.float32) + 0.5
    return {
        "seconds": group.rig.start_seconds + task.late_seconds + centres * group.rig.bin_seconds,
        "points": group.groups[0, points],
        "measured": unit * group.counts[points],
        "predicted": unit * (group.counts - residual)[points],
    }
