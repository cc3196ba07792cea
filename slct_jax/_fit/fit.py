"""The fit's state, and one round of it: the driver that walks through the table of stages."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._fit import constants, drafts, evidence, instrument, stages
from slct_jax._fit.descent import descended
from slct_jax._fit.drafts import Draft
from slct_jax._fit.energy import Balance, Chart, Counts, Energy, Unknowns
from slct_jax._fit.prior import Strengths
from slct_jax._fit.seeds import SEEDS, find_seeds
from slct_jax._fit.stages import BEST, LAST, PLATE, SOLID, STEPS, Stage
from slct_jax._fit.task import Setting
from slct_jax._fit.transport import LIT, Arrivals, Facets
from slct_jax._mesh.voxels import Distance
from slct_jax._numerics.arrays import Scalar, largest
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.loops import chosen
from slct_jax._numerics.pytrees import pytree
from slct_jax._solver.loop import Scalars
from slct_jax._solver.params import Params


@pytree
class Candidate(NamedTuple):
    """One explanation of the photons.

    Attributes:
        distance: from which the chart was drawn.
        chart: of the surface.
        unknowns: on that chart.
        arrivals: the surface's light.
        balance: of the energy.
        speed: how far each vertex slid before the chart was drawn.
        damping: for the next step.
        fixed: how many numbers the data fix of the shape, the albedo and the rig.
        score: the misfit that is expected of other photons, by Akaike's rule, in nats.
        crowded: whether it has outgrown the mesh's lists.
    """

    distance: Distance
    chart: Chart
    unknowns: Unknowns
    arrivals: Arrivals
    balance: Balance
    speed: Float[Array, " vertex"]
    damping: Scalar
    fixed: Float[Array, " 3"]
    score: Scalar
    crowded: Bool[Array, ""]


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
        """The one with the lower score."""
        return chosen(self.rival.score < self.now.score, self.rival, self.now)


def init(task: Setting, x: Float[Array, " x"], y: Float[Array, " y"], maps: FrontMaps) -> Course:
    """The two starts for a linear result's maps on these pixels, and no candidate yet."""
    quads = {row.begins: row.quads for row in stages.STAGES if isinstance(row.begins, int)}
    thickness = {SOLID: constants.SOLID, PLATE: constants.PLATE}
    solid, plate = (drafts.from_maps(x, y, maps, quads[k], thickness[k]) for k in (SOLID, PLATE))
    shapes = jax.eval_shape(lambda: _first(task, solid))
    none = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    none, zero = none._replace(score=jnp.float32(np.inf)), jnp.int32(0)
    energies = jnp.full(STEPS * stages.STAGES[-1].rounds, np.nan, np.float32)
    return Course(
        (solid, plate), _brightest(x, y, maps), none, none, zero, zero, jnp.array(False), energies
    )


def step(task: Setting, weights: Params, course: Course) -> tuple[Course, Scalars]:
    """One more round, unless the last stage has ended."""
    running = course.stage < len(stages.STAGES)
    new = jax.lax.cond(running, lambda: _round(task, weights, course), lambda: course)
    now, counts = new.now, Counts.of(task.scan, constants.FINEST_BLUR)
    noise = counts.measured.sum() * instrument.passed(constants.FINEST_BLUR) / 2
    return new, {
        "refine_change": running
        * jnp.sqrt(jnp.sum(now.speed**2) / (1 + now.chart.mesh.live.sum())),
        "refine_residual": jnp.sqrt((now.score - now.fixed.sum()) / noise),
    }


def mean_counts(task: Setting, candidate: Candidate, blur: float) -> Arrivals:
    """What it predicts."""
    terms = candidate.unknowns.terms
    own = instrument.point_values(task.scan, task.stated, terms)
    parts = instrument.detected(task.scan, task.stated, terms, own, candidate.arrivals, blur)
    return jnp.maximum(parts[0] + parts[1], 0) + constants.LEAST_PHOTONS


def refocused(course: Course, focus: Float[Array, " 3"]) -> Course:
    """With this focus, for a task in which its numbers have come to mean other errors."""

    def changed(old: Candidate) -> Candidate:
        terms = old.unknowns.terms | {"focus": focus}
        return old._replace(unknowns=old.unknowns._replace(terms=terms))

    return course._replace(now=changed(course.now), rival=changed(course.rival))


def factors_of(weights: Params) -> Strengths:
    """The user's weights over their defaults. An outline is a rim, which costs its curvature."""
    own = Params(
        *(value / usual if usual else 0 for value, usual in zip(weights, Params(), strict=True))
    )
    shape = own.curvature * (1 + own.perimeter_weight) / 2
    return Strengths(shape, own.albedo_tv_weight, own.area_weight, 1.0)


def _round(task: Setting, weights: Params, course: Course) -> Course:
    stage, begins = stages.stage(course.stage), course.round == 0
    fresh = begins & (stage.begins < LAST)
    now = chosen(begins & (stage.begins == BEST), course.best, course.now)
    rival = chosen(fresh, now, course.rival)
    rival = rival._replace(score=jnp.where(stage.begins == BEST, np.inf, rival.score))
    start = chosen(stage.begins == PLATE, *course.starts[::-1])

    def one_step(carry: tuple[Array, Candidate, Array, Array]) -> tuple[Any, ...]:
        k, now, _, energies = carry
        now = jax.lax.cond(
            stage.redraws > 0,
            lambda: _redrawn(task, stage, now, start, begins & (k == 0)),
            lambda: now._replace(speed=0 * now.speed),
        )
        blur = stage.blur * now.chart.frame.spacing.mean() / task.scan.step
        balance = now.balance._replace(blur=jnp.maximum(blur, constants.FINEST_BLUR))
        energy, testing = (
            Energy.of(task, now.chart, balance),
            (k == STEPS - 1) & (stage.redraws > 0),
        )
        unknowns = jax.lax.cond(
            fresh & (k == 0), lambda: _lit(energy, now.unknowns), lambda: now.unknowns
        )
        done = descended(
            energy, unknowns, stage, now.damping, now.speed, factors_of(weights), testing
        )
        now = now._replace(
            **{k: getattr(done, k) for k in ("unknowns", "arrivals", "balance", "damping")}
        )
        later = (np.arange(len(energies)) >= STEPS * course.round + k) & (stage.redraws == 0)
        now = now._replace(fixed=jnp.where(testing, done.fixed, now.fixed))
        return k + 1, now, done.settled, jnp.where(later, done.energy, energies)

    def goes_on(carry: tuple[Array, Candidate, Array, Array]) -> Bool[Array, ""]:
        return (carry[0] < STEPS) & ~(carry[2] & (stage.redraws == 0))

    first = jnp.int32(0), now, jnp.array(False), course.energies
    _, now, settled, energies = jax.lax.while_loop(goes_on, one_step, first)
    blur = constants.FINEST_BLUR
    score = Counts.of(task.scan, blur).deviance(mean_counts(task, now, blur)) + now.fixed.sum()
    now = now._replace(score=jnp.nan_to_num(score, nan=np.inf, posinf=np.inf))
    slow = ~begins & (now.score > course.now.score - constants.GAIN * now.score)
    ended = jnp.where(stage.redraws > 0, slow, settled) | (course.round + 1 >= stage.rounds)
    counters = course.stage + ended, (course.round + 1) * ~ended
    return Course(*course[:2], now, rival, *counters, settled, energies)


def _brightest(x: Float[Array, " x"], y: Float[Array, " y"], maps: FrontMaps) -> Facets:
    """As many of the maps' pixels as can be lit, all facing the wall."""
    there = jnp.isfinite(maps.depth)
    albedo = jnp.where(jnp.any(maps.albedo * there), maps.albedo * there, there)
    light, index = largest(albedo.ravel() / albedo.max(), LIT)
    i, j = jnp.divmod(index, len(y))
    centre = jnp.stack([x[i], y[j], jnp.nan_to_num(maps.depth[i, j], nan=1)])
    return Facets(centre, jnp.zeros_like(centre).at[2].set(-1), light)


def _first(task: Setting, start: Draft) -> Candidate:
    """A start, with the rig as it was stated."""
    distance, chart, skin, speed, fits = drafts.drawn(start, task.scan, task.planes, start.frame)
    return _unfitted(task)._replace(
        distance=distance,
        chart=chart,
        unknowns=Unknowns(skin, instrument.no_terms(len(task.scan.first))),
        speed=speed,
        crowded=~fits,
    )


def _unfitted(task: Setting) -> Candidate:
    balance = Balance(evidence.first_strengths(), evidence.first_spreads(), jnp.float32(0))
    unknowns = Unknowns(None, instrument.no_terms(len(task.scan.first)))
    one = jnp.float32(1)
    return Candidate(
        None, None, unknowns, 0 * task.scan.counts, balance, None, one, jnp.zeros(3), one, None
    )


def _redrawn(task: Setting, stage: Stage, old: Candidate, start: Draft, begins: Array) -> Candidate:
    """With a new chart. If the mesh would not fit into its lists, the old chart stays."""
    fresh = begins & (stage.begins < LAST)

    def reframed(draft: Draft) -> Draft:
        def search() -> tuple[Array, Array]:
            mean = mean_counts(task, old, constants.FINEST_BLUR)
            residual = task.scan.measured * (task.scan.counts - mean) * jax.lax.rsqrt(mean + 1)
            return find_seeds(task, old.chart, residual)

        none = jnp.zeros((3, SEEDS)), jnp.zeros(SEEDS, bool)
        seeds, sown = jax.lax.cond(stage.sows > 0, search, lambda: none)
        new = drafts.reframed(draft, old.chart, stage.quads, seeds, sown)
        return chosen((stage.quads > 0) | sown.any(), new, draft)

    def moved_on() -> Draft:
        draft = drafts.pressed(old.distance, old.chart, old.unknowns.skin)
        return jax.lax.cond(begins, reframed, lambda same: same, draft)

    draft, blank = jax.lax.cond(fresh, lambda: start, moved_on), _unfitted(task)
    terms, balance, damping = chosen(
        fresh, *((each.unknowns.terms, each.balance, each.damping) for each in (blank, old))
    )
    area = jnp.where(stage.frees > stages.STRAY, constants.AREA, constants.SOLID_AREA)
    balance = balance._replace(strengths=balance.strengths._replace(area=area))
    true = instrument.true_frame(task.stated, terms, draft.frame)
    distance, chart, skin, speed, fits = drafts.drawn(draft, task.scan, task.planes, true)
    new = Candidate(
        distance,
        chart,
        Unknowns(skin, terms),
        old.arrivals,
        balance,
        speed,
        damping,
        old.fixed,
        old.score,
        ~fits,
    )
    return chosen(fits | fresh, new, old._replace(crowded=~fits, speed=0 * speed))


def _lit(energy: Energy, unknowns: Unknowns) -> Unknowns:
    """With the even albedo that returns most of the light that was counted."""
    scan = energy.task.scan
    light = jnp.sum(energy.arrivals(unknowns) * scan.members[:, None], where=scan.measured)
    wanted = scan.counts - scan.background - scan.room * scan.members[:, None]
    wanted = jnp.maximum(jnp.sum(wanted, where=scan.measured), jnp.sqrt(scan.counts.sum()))
    log_albedo = unknowns.skin.log_albedo + jnp.log(0.7 * wanted / jnp.maximum(light, 1e-9))
    return unknowns._replace(skin=unknowns.skin._replace(log_albedo=log_albedo))
