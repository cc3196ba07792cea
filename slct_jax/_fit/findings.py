"""What a candidate says of the scene and the rig, in shapes that do not depend on the capture."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._capture.response import FWHM_PER_SIGMA
from slct_jax._fit import constants, instrument
from slct_jax._fit.deviations import deviations
from slct_jax._fit.energy import Energy, Unknowns
from slct_jax._fit.fit import Course, factors_of
from slct_jax._fit.instrument import PADDED, TAIL_BINS, Terms
from slct_jax._fit.scan import BINS, Scan
from slct_jax._fit.task import Setting
from slct_jax._fit.transport import Arrivals, Facets, Optics
from slct_jax._fit.views import Shell, believed
from slct_jax._model.planes import clearance
from slct_jax._model.surface import Surface
from slct_jax._numerics.arrays import Scalar, matmul
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree
from slct_jax._solver.params import Params

_KNOTS = 64  # Those of the background's curve.


@pytree
class Findings(NamedTuple):
    """Light is counted in photons, and the points are the scan's.

    Attributes:
        shell: the mesh.
        surface: the same, as `render` takes it.
        optics: as they were fitted.
        errors: the fields of the `Misalignment` that was fitted.
        focus_draws: errors of its three numbers, drawn from the posterior.
        spreads: of the rig's terms, as the evidence sets them.
        voxel: in metres.
        points: each point's own fields of a `Rig`.
        shared: the fields of a `Rig` that all points share.
        mean: of the counts.
        fit: as in `Result`.
        settings: likewise.
    """

    shell: Shell
    surface: Surface
    optics: Optics
    errors: Float[Array, " 6"]
    focus_draws: Float[Array, "draw 6"]
    spreads: Terms
    voxel: Scalar
    points: dict[str, Float[Array, " point"]]
    shared: dict[str, Array]
    mean: Arrivals
    fit: dict[str, Scalar]
    settings: dict[str, Any]


def findings_of(task: Setting, weights: Params, course: Course) -> Findings:
    """Of the better candidate. All that is said of its fit holds for the surface that is shown."""
    best, (scan, stated, *_) = course.best, task
    strengths = jax.tree.map(jnp.multiply, best.balance.strengths, factors_of(weights))
    balance = best.balance._replace(strengths=strengths, blur=constants.FINEST_BLUR)
    energy, (skin, terms) = Energy.of(task, best.chart, balance), best.unknowns
    frame = instrument.true_frame(stated, terms, best.chart.frame)
    optics, unsure = instrument.optics_of(stated, terms), deviations(energy, best.unknowns)
    per_area = optics.distance**optics.falloff / frame.spacing.mean() ** 2
    real = believed(scan, best.chart, skin, unsure.photons, course.starts[0])
    places = frame.metres(best.chart.mesh.placed(skin.offset))
    real &= (clearance(task.planes, *places) > 0).all(axis=0)  # A vertex may have slid beyond one.
    shell = Shell.of(best.chart, frame, skin, unsure.offset, real, per_area)

    own = instrument.point_values(scan, stated, terms)
    shown = Unknowns(skin._replace(log_albedo=jnp.where(real, skin.log_albedo, -np.inf)), terms)
    echo, start, rest = _lights(energy, shown, course.voxels)
    mean = jnp.maximum(echo + rest, 0) + constants.LEAST_PHOTONS
    # The start was fitted to these photons too, with at least as many numbers.
    fixed = best.fixed.sum()
    ratio = (energy.counts.deviance(mean) + fixed) / (_start_misfit(energy, start, rest) + fixed)
    points, shared = _rig_fields(task, terms)
    fit, seconds = _fit(energy, mean, rest), 1 / LIGHT_SPEED
    settings = {
        "refined": (ratio <= 1) & shell.shown.any(),
        "refine_converged": course.settled,
        "refine_held_out": ratio,
        "refine_jitter_seconds": shared["jitter_seconds"],
        "refine_tail": instrument.response_of(stated, terms).share,
        "refine_spot": instrument.spot_of(terms),
        "refine_wall": optics.wall_cosine,
        **{f"refine_{name}": getattr(optics, name) for name in ("falloff", "gloss", "roughness")},
        "refine_crowded": best.crowded,
        "refine_stray": fit["residual_over_noise"] ** 2,
        "refine_focus_sd": jnp.sqrt(jnp.mean(matmul(unsure.focus, stated.effects.focus.T) ** 2)),
        "refine_voxel": frame.spacing.mean(),
        "refine_shape_weight": strengths.shape,
        "refine_albedo_weight": strengths.albedo,
        "rig_delays_seconds": seconds * own["delay"][:, 0].std(where=scan.members > 0),
        "rig_delays_seconds_sd": seconds * unsure.points["delay"],
        "rig_gains": own["gain"][:, 0].std(where=scan.members > 0),
        "rig_gains_sd": unsure.points["gain"],
    }
    return Findings(
        shell=shell,
        surface=_surface(shell, optics),
        optics=optics,
        errors=matmul(stated.effects.errors, terms["focus"]),
        focus_draws=matmul(unsure.focus, stated.effects.errors.T),
        spreads=best.balance.spreads,
        voxel=frame.spacing.mean(),
        points=points,
        shared=shared,
        mean=mean,
        fit=fit,
        settings=settings,
    )


def _surface(shell: Shell, optics: Optics) -> Surface:
    x, y = shell.pixels()
    (albedo, depth, normal), cover, _ = shell.seen(x, y)
    finish = {name: getattr(optics, name) for name in ("falloff", "gloss", "roughness")}
    return Surface(x=x, y=y, depth=depth, albedo=albedo, normal=normal, cover=cover, **finish)


def _lights(energy: Energy, shown: Unknowns, voxels: Facets) -> tuple[Arrivals, ...]:
    """The counts of the surface, of the linear result's voxels, and of all else."""
    (scan, stated, *_), (skin, terms) = energy.task, shown
    fitted = energy.patches(energy.chart.mesh.placed(skin.offset), skin.log_light, terms)
    optics, own = instrument.optics_of(stated, terms), instrument.point_values(scan, stated, terms)
    # The linear methods' own model has no shadow, and no cosine at either end.
    plain = Optics(
        stated.falloff, 0.0, 1.0, 1 - stated.falloff / 2, stated.distance, 0 * optics.wall
    )
    scenes = (
        (fitted, optics, energy.chart.lit, 0.0),
        (voxels, plain, jnp.sum(voxels.brightness > 0), 1.0),
    )

    def arrivals(scene: tuple[Facets, Optics, Array, Array]) -> Arrivals:
        visible = jnp.maximum(energy.sight.visible, scene[3])
        return energy.sight._replace(visible=visible, lit=scene[2]).arrivals(*scene[:2])

    def counted(arrivals: Arrivals) -> Arrivals:
        return jnp.add(
            *instrument.detected(scan, stated, terms, own, arrivals, energy.balance.blur)
        )

    both = jax.lax.map(arrivals, jax.tree.map(lambda *v: jnp.stack(v), *scenes))
    surface, start, rest = jax.lax.map(counted, jnp.pad(both, [(0, 1), (0, 0), (0, 0)]))
    return surface - rest, start - rest, rest


def _start_misfit(energy: Energy, echo: Arrivals, rest: Arrivals) -> Scalar:
    """The deviance of the linear result, with the best gain at each point."""
    counts, rest = energy.counts, jnp.maximum(rest, 0) + constants.LEAST_PHOTONS
    echo = jnp.maximum(echo, 0) * counts.measured

    def better(_: int, gain: Float[Array, "point 1"]) -> Float[Array, "point 1"]:
        """Richardson and Lucy's update."""
        ratio = counts.photons / (gain * echo + rest)
        return gain * safe_divide(
            jnp.sum(echo * ratio, 1, keepdims=True), echo.sum(1, keepdims=True)
        )

    first = safe_divide(counts.photons.sum(1, keepdims=True), echo.sum(1, keepdims=True))
    return counts.deviance(jax.lax.fori_loop(0, 20, better, first) * echo + rest)


def _fit(energy: Energy, mean: Arrivals, rest: Arrivals) -> dict[str, Scalar]:
    """As the linear methods measure it, and the predicted echo's light over the measured one."""
    photons, measured = energy.counts
    rest += constants.LEAST_PHOTONS
    left, total = (jnp.sum((photons - each) ** 2 / mean, where=measured) for each in (mean, rest))
    noise = measured.sum() * instrument.passed(energy.balance.blur)
    predicted, seen = (jnp.sum(each - rest, where=measured) for each in (mean, photons))
    return {
        "residual_over_noise": jnp.sqrt(left / noise),
        "explained": jnp.clip(safe_divide(total - left, jnp.maximum(total - noise, 0)), 0, 1),
        "brightness": safe_divide(predicted, seen),
    }


def _rig_fields(task: Setting, terms: Terms) -> tuple[dict[str, Array], dict[str, Any]]:
    """Those of each point, with the ambient light in photons a second; and those of all."""
    scan, stated = task.scan, task.stated
    own, response = (
        instrument.point_values(scan, stated, terms),
        instrument.response_of(stated, terms),
    )
    seconds, live = scan.step / LIGHT_SPEED, scan.members > 0
    variance = response.variance + instrument.spot_of(terms) ** 2 * stated.slant.mean(where=live)
    background = instrument.detected(scan, stated, terms, own, 0 * scan.counts, 0.0)[1]
    level, curve, paths = _as_product(scan, background)
    points = {
        "delay": own["delay"][:, 0] / LIGHT_SPEED - response.peak * seconds,
        "gain": jnp.exp(own["gain"][:, 0]),
        "ambient": safe_divide(level, scan.members) / seconds,
    }
    return points, {
        "ambient_curve": curve,
        "ambient_seconds": paths / LIGHT_SPEED,
        "jitter_seconds": jnp.sqrt(variance) * FWHM_PER_SIGMA * seconds,
        "response": jnp.fft.irfft(response.tail, PADDED)[:TAIL_BINS].clip(0),
        "response_seconds": seconds,
        "wall_cosine": instrument.optics_of(stated, terms).wall_cosine,
    }


def _as_product(scan: Scan, background: Arrivals) -> tuple[Array, Array, Array]:
    """A level for each point, times a curve at some paths, as a `Rig` has it."""
    paths = scan.first[:, None] + scan.step * np.arange(BINS, dtype=np.float32)
    first, last = (
        paths.min(where=scan.measured, initial=np.inf),
        paths.max(where=scan.measured, initial=0),
    )
    knot = (
        jnp.rint((paths - first) / (last - first) * (_KNOTS - 1))
        .astype(np.int32)
        .clip(0, _KNOTS - 1)
    )
    background, none = background * scan.measured, jnp.zeros(_KNOTS, background.dtype)
    level = safe_divide(background.sum(axis=1), 1.0 * scan.measured.sum(axis=1))
    curve = safe_divide(
        *(none.at[knot].add(v) for v in (background, level[:, None] * scan.measured))
    )
    level = safe_divide(background.sum(axis=1), jnp.sum(curve[knot] * scan.measured, axis=1))
    return level, curve, jnp.linspace(first, last, _KNOTS)
