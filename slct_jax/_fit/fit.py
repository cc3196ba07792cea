"""The driver: the fit's state, and one round of its walk through the table of stages."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._fit import candidates, constants, drafts, stages
from slct_jax._fit.candidates import Candidate
from slct_jax._fit.descent import descended
from slct_jax._fit.drafts import Draft
from slct_jax._fit.energy import Energy
from slct_jax._fit.prior import Strengths
from slct_jax._fit.stages import BEST, FOCUS, LAST, MATTE, PLATE, SOLID, STEPS, Stage
from slct_jax._fit.task import Setting
from slct_jax._fit.transport import LIT, Facets
from slct_jax._numerics.arrays import largest
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.loops import chosen
from slct_jax._numerics.pytrees import pytree
from slct_jax._solver.loop import Scalars
from slct_jax._solver.params import Params


@pytree
class Course(NamedTuple):
    """The state between two rounds.

    Attributes:
        starts: the solid and the plate.
        voxels: the linear result, as it models the light.
        now: the candidate that is being fitted.
        rival: the one that was left for it.
        stage: its row in the table.
        round: how many of that stage are done.
        settled: whether the last step gained next to nothing.
        energies: after each step of the last stage, and then the last of them again.
    """

    starts: tuple[Draft, Draft]
    voxels: Facets
    now: Candidate
    rival: Candidate
    stage: Int[Array, ""]
    round: Int[Array, ""]
    settled: Bool[Array, ""]
    energies: Float[Array, " step"]

    @property
    def best(self) -> Candidate:
        """The one with the lower rank."""
        return chosen(self.rival.rank < self.now.rank, self.rival, self.now)


def init(task: Setting, x: Float[Array, " x"], y: Float[Array, " y"], maps: FrontMaps) -> Course:
    """The two starts for a linear result's maps on these pixels, and no candidate yet."""
    quads = {row.begins: row.quads for row in stages.STAGES}
    solid = drafts.widened(drafts.from_maps(x, y, maps, quads[SOLID], constants.SOLID_THICKNESS))
    plate = drafts.from_maps(x, y, maps, quads[PLATE], constants.PLATE_THICKNESS)
    none, zero, voxels = candidates.blank(task, solid), jnp.int32(0), _brightest(x, y, maps)
    energies = jnp.full(STEPS * stages.STAGES[-1].rounds, np.nan, np.float32)
    return Course((solid, plate), voxels, none, none, zero, zero, jnp.array(False), energies)


def step(task: Setting, weights: Params, course: Course) -> tuple[Course, Scalars]:
    """One more round, unless the last stage has ended."""
    is_matte = course.best.unknowns.terms["gloss"] == 0
    needless = (stages.stage(course.stage).begins == MATTE) & (course.round == 0) & is_matte
    number = course.stage + needless
    number += stages.stage(number).does(FOCUS) & ~task.stated.effects.errors.any()
    course = course._replace(stage=number)
    running = course.stage < len(stages.STAGES)
    new = jax.lax.cond(running, lambda: _round(task, weights, course), lambda: course)
    now = new.now
    change = jnp.sqrt(jnp.sum(now.unknowns.skin.offset**2) / (1 + now.chart.mesh.live.sum()))
    residual = jnp.sqrt(new.best.misfit(task) / candidates.noise_score(task))
    return new, {"refine_change": running * change, "refine_residual": residual}


def factors_of(weights: Params) -> Strengths:
    """The user's weights over their defaults."""
    own = Params(*(v / usual if usual else 0 for v, usual in zip(weights, Params(), strict=True)))
    return Strengths(
        shape=own.curvature,
        knee=1.0,
        edge=own.perimeter_weight,
        albedo=own.albedo_tv_weight,
        tint=own.area_weight,
        area=own.area_weight,
        outline=own.perimeter_weight,
    )


def _round(task: Setting, weights: Params, course: Course) -> Course:
    stage, begins = stages.stage(course.stage), course.round == 0
    before = chosen(begins & (stage.begins >= BEST), course.best, course.now)
    before = before._replace(handicap=jnp.float32(0))
    # The bolder of two rivals always goes first.
    is_new = begins & (stage.begins != LAST) & (stage.begins != BEST)
    rival = chosen(is_new, before.doubted(task), course.rival)
    before = chosen(begins & (stage.begins == MATTE), before.matte(), before)
    rival = rival._replace(score=jnp.where(stage.begins == BEST, np.inf, rival.score))
    now, settled, energies = _steps(task, weights, stage, course._replace(now=before))
    now = now.scored(task)
    gain, left = before.score - now.score, stage.rounds - course.round - 1
    judged = (stage.blur == 0) & (stage.redraws > 0) & ~stage.does(FOCUS)
    idle = judged & (gain < constants.PROGRESS * now.chance)
    hopeless = judged & (now.score - left * gain > rival.rank)
    ended = idle | hopeless | (settled & (stage.redraws == 0)) | (left <= 0)
    counters = course.stage + ended, (course.round + 1) * ~ended
    return Course(*course[:2], chosen(idle, before, now), rival, *counters, settled, energies)


def _steps(
    task: Setting, weights: Params, stage: Stage, course: Course
) -> tuple[Candidate, Bool[Array, ""], Float[Array, " step"]]:
    """A round's candidate, whether it has settled, and the course's new `energies`."""
    start, is_last = chosen(stage.begins == PLATE, *course.starts[::-1]), stage.redraws == 0

    def one_step(carry: tuple[Array, Candidate, Array, Array]) -> tuple[Any, ...]:
        k, now, _, energies = carry
        begins, testing = (course.round == 0) & (k == 0), (k == STEPS - 1) & ~is_last
        now = jax.lax.cond(
            k < stage.redraws,
            lambda: candidates.redrawn(task, stage, now, start, begins),
            lambda: now._replace(speed=0 * now.speed),
        )
        blur = stage.blur * now.chart.frame.spacing.mean() / task.scan.step
        balance = now.balance._replace(blur=jnp.maximum(blur, constants.FINEST_BLUR))
        energy, fresh = Energy.of(task, now.chart, balance), begins & (stage.begins < LAST)
        unknowns = jax.lax.cond(
            fresh, lambda: candidates.lit(energy, now.unknowns), lambda: now.unknowns
        )
        factors = factors_of(weights)
        done = descended(energy, unknowns, stage, now.damping, now.speed, factors, testing)
        now = now._replace(
            unknowns=done.unknowns,
            arrivals=done.arrivals,
            balance=done.balance,
            damping=done.damping,
            fixed=jnp.where(testing, done.fixed, now.fixed),
        )
        later = (np.arange(len(energies)) >= STEPS * course.round + k) & is_last
        settled = STEPS * done.gain <= constants.PROGRESS * now.chance
        return k + 1, now, settled, jnp.where(later, done.energy, energies)

    first = jnp.int32(0), course.now, jnp.array(False), course.energies
    return jax.lax.while_loop(lambda c: (c[0] < STEPS) & ~(c[2] & is_last), one_step, first)[1:]


def _brightest(x: Float[Array, " x"], y: Float[Array, " y"], maps: FrontMaps) -> Facets:
    """As many of the maps' pixels as can be lit, all facing the wall."""
    there = jnp.isfinite(maps.depth)
    albedo = jnp.where(jnp.any(maps.albedo * there), maps.albedo * there, there)
    light, index = largest(albedo.ravel() / albedo.max(), LIT)
    i, j = jnp.divmod(index, len(y))
    centre = jnp.stack([x[i], y[j], jnp.nan_to_num(maps.depth[i, j], nan=1)])
    return Facets(centre, jnp.zeros_like(centre).at[2].set(-1), light)
