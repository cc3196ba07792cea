"""One explanation of the photons: how it is drawn anew between steps, and how it is scored."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants, drafts, evidence, instrument
from slct_jax._fit.drafts import Draft
from slct_jax._fit.energy import Balance, Chart, Counts, Energy, Unknowns
from slct_jax._fit.seeds import SEEDS, find_seeds
from slct_jax._fit.stages import LAST, PLATE, SEEK, Stage
from slct_jax._fit.task import Setting
from slct_jax._fit.transport import Arrivals
from slct_jax._mesh.voxels import Distance
from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.loops import chosen
from slct_jax._numerics.pytrees import pytree

_COARSER = 1.12  # Voxels that are so much wider need a fifth fewer quads.


@pytree
class Candidate(NamedTuple):
    """A surface and a rig.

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
        handicap: by which its score must beat a rival's.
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
    handicap: Scalar
    crowded: Bool[Array, ""]

    @property
    def rank(self) -> Scalar:
        """The lower of two rivals' wins."""
        return self.score + self.handicap

    @property
    def chance(self) -> Scalar:
        """The standard deviation of the score between two fits that are equally good."""
        return (2 * abs(self.fixed.sum())) ** 0.5

    def mean(self, task: Setting) -> Arrivals:
        """The counts that it predicts, under the finest blur."""
        scan, stated, terms = task.scan, task.stated, self.unknowns.terms
        own = instrument.point_values(scan, stated, terms)
        parts = instrument.detected(scan, stated, terms, own, self.arrivals, constants.FINEST_BLUR)
        return jnp.maximum(parts[0] + parts[1], 0) + constants.LEAST_PHOTONS

    def misfit(self, task: Setting) -> Scalar:
        """The deviance of the counts from that mean."""
        return Counts.of(task.scan, constants.FINEST_BLUR).deviance(self.mean(task))

    def scored(self, task: Setting) -> "Candidate":
        """With its misfit, and a nat for each number that was fitted to these very photons."""
        score = self.misfit(task) + self.fixed.sum()
        return self._replace(score=jnp.nan_to_num(score, nan=np.inf, posinf=np.inf))

    def doubted(self, task: Setting) -> "Candidate":
        """With a handicap. A bolder claim must win by more than chance and the model's errors.

        A misfit of the order of the noise is no such error, but a mesh that is too coarse.
        """
        beyond = jnp.clip(self.score - (noise := noise_score(task)), 0, constants.DOUBT * noise)
        return self._replace(handicap=3 * self.chance + constants.DOUBT * beyond)

    def matte(self) -> "Candidate":
        """With no gloss, and so with no score yet."""
        terms = self.unknowns.terms | {"gloss": jnp.float32(0), "roughness": jnp.float32(0)}
        return self._replace(
            unknowns=self.unknowns._replace(terms=terms), score=jnp.float32(np.inf)
        )


def noise_score(task: Setting) -> Scalar:
    """About the deviance that photon noise alone would leave."""
    return task.scan.measured.sum() * instrument.passed(constants.FINEST_BLUR) / 2


def blank(task: Setting, start: Draft) -> Candidate:
    """One with no surface, which loses to any other."""
    drawn = jax.eval_shape(drafts.drawn, start, task.scan, task.planes, start.frame, np.False_)
    distance, chart, skin, speed, fits = jax.tree.map(jnp.zeros_like, drawn)
    unknowns, one = Unknowns(skin, instrument.no_terms(len(task.scan.first))), jnp.float32(1)
    return Candidate(
        distance=distance,
        chart=chart,
        unknowns=unknowns,
        arrivals=0 * task.scan.counts,
        balance=evidence.first_balance(jnp.array(False)),
        speed=speed,
        damping=one,
        fixed=jnp.zeros(3, np.float32),
        score=np.inf * one,
        handicap=0 * one,
        crowded=fits,
    )


def redrawn(task: Setting, stage: Stage, old: Candidate, start: Draft, begins: Array) -> Candidate:
    """With a new chart, on coarser voxels if its lists would overflow, or else with the old one.

    A stage that `begins` may take the `start` instead, change the voxels, or sow seeds.
    """
    fresh, is_plate = begins & (stage.begins < LAST), stage.begins == PLATE
    # The plate keeps any focus that the solid has found.
    stated = jax.tree.map(jnp.zeros_like, old.unknowns.terms)
    stated["focus"] = old.unknowns.terms["focus"] * is_plate
    terms, balance, damping = chosen(
        fresh,
        (stated, evidence.first_balance(is_plate), jnp.float32(1)),
        (old.unknowns.terms, old.balance, old.damping),
    )
    draft = jax.lax.cond(
        fresh, lambda: start, lambda: drafts.pressed(old.distance, old.chart, old.unknowns.skin)
    )
    none = jnp.zeros((3, SEEDS), np.float32), jnp.zeros(SEEDS, bool)
    seeds, sown = jax.lax.cond(begins & stage.does(SEEK), lambda: _seeds(task, old), lambda: none)
    most = jnp.maximum(constants.QUADS_PER_NUMBER * old.fixed[:2].sum(), old.chart.lit)
    quads = jnp.minimum(stage.quads, most) * (begins & ~fresh)

    def attempt(last: tuple[Array, Candidate]) -> tuple[Array, Candidate]:
        tries = last[0]
        own = jax.lax.cond(
            (quads > 0) | sown.any() | (tries > 0),
            lambda: drafts.reframed(draft, old.chart, quads, _COARSER**tries, seeds, sown),
            lambda: draft,
        )
        own = jax.lax.cond(balance.is_plate, lambda: drafts.hemmed(own), lambda: own)
        true = instrument.true_frame(task.stated, terms, own.frame)
        distance, chart, skin, speed, fits = drafts.drawn(
            own, task.scan, task.planes, true, balance.is_plate
        )
        new = old._replace(distance=distance, chart=chart, speed=speed, crowded=~fits)
        return tries + 1, new._replace(
            unknowns=Unknowns(skin, terms), balance=balance, damping=damping
        )

    old = old._replace(speed=0 * old.speed, crowded=jnp.array(True))
    _, new = jax.lax.while_loop(
        lambda last: last[1].crowded & (last[0] < 3 - 2 * fresh), attempt, (jnp.float32(0), old)
    )
    return chosen(new.crowded & ~fresh, old, new)


def _seeds(task: Setting, old: Candidate) -> tuple[Array, Array]:
    mean = old.mean(task)
    residual = task.scan.measured * (task.scan.counts - mean) * jax.lax.rsqrt(mean + 1)
    return find_seeds(task, old.chart, residual)


def lit(energy: Energy, unknowns: Unknowns) -> Unknowns:
    """With the even albedo that returns most of the light that was counted."""
    scan = energy.task.scan
    light = jnp.sum(energy.arrivals(unknowns) * scan.members[:, None], where=scan.measured)
    wanted = scan.counts - scan.background - scan.room * scan.members[:, None]
    wanted = jnp.maximum(jnp.sum(wanted, where=scan.measured), jnp.sqrt(scan.counts.sum()))
    log_albedo = unknowns.skin.log_albedo + jnp.log(0.7 * wanted / jnp.maximum(light, 1e-9))
    return unknowns._replace(skin=unknowns.skin._replace(log_albedo=log_albedo))
