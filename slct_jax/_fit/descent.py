"""One step of Levenberg's method, which is taken only if it lowers the energy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants, evidence, instrument
from slct_jax._fit.energy import Balance, Energy, Unknowns
from slct_jax._fit.equations import Equations
from slct_jax._fit.instrument import SHARED, TERMS
from slct_jax._fit.linear_model import linear_model
from slct_jax._fit.prior import Stiffness, Strengths
from slct_jax._fit.stages import MOVE, WEIGH, Stage
from slct_jax._fit.transport import Arrivals
from slct_jax._mesh.voxels import FARTHEST
from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.loops import chosen, for_all

_TRIES = 3  # A step that raises the energy is cut to a third, and then to a ninth.


class Step(NamedTuple):
    """Where a step has led.

    Attributes:
        unknowns: the new ones, or the old if nothing lowered the energy.
        arrivals: their light.
        balance: as the evidence now sets it.
        damping: for the next step.
        energy: after the step.
        gain: by which it lowered the energy.
        fixed: as from `fixed_numbers`, if the evidence was tested.
    """

    unknowns: Unknowns
    arrivals: Arrivals
    balance: Balance
    damping: Scalar
    energy: Scalar
    gain: Scalar
    fixed: Float[Array, " 3"]


def descended(
    energy: Energy,
    unknowns: Unknowns,
    stage: Stage,
    damping: Scalar,
    speed: Float[Array, " vertex"],
    factors: Strengths,
    testing: Bool[Array, ""],
) -> Step:
    """One step, under a balance whose strengths the user has asked to have multiplied by `factors`.

    `speed` is how far each vertex slid in the last step.
    """
    learning, own = stage.redraws > 0, energy.balance
    free = instrument.free_terms(energy.task.stated, unknowns.terms, stage)
    model, counts = linear_model(energy, unknowns, free), energy.counts
    pull = model.adjoint(counts.measured * (counts.photons / model.mean - 1))
    changing = {name: value & learning for name, value in free.items()}
    known = model.diagonal
    spreads = evidence.field_spreads(own.spreads, unknowns.terms, pull.terms, known.terms, changing)
    strengths = jax.tree.map(jnp.multiply, own.strengths, factors)
    energy = energy._replace(balance=own._replace(strengths=strengths, spreads=spreads))

    prior, slope = jax.value_and_grad(energy.prior)(unknowns)
    force, before = jax.tree.map(jnp.subtract, pull, slope), counts.deviance(model.mean) + prior
    for name, term in SHARED.items():
        value, way = unknowns.terms[name], force.terms[name]
        free[name] &= ~jnp.any((value <= term.low) & (way < 0) | (value >= term.high) & (way > 0))
    longest = {k: term.spread if k in SHARED else 1.0 for k, term in TERMS.items()}
    firm = constants.FLOOR + 1e4 * ~stage.does(MOVE)
    floor = Unknowns.even(
        firm, 4 * constants.FLOOR, constants.FLOOR, {k: v**-2 for k, v in longest.items()}
    )
    held = jax.tree.map(lambda value: damping * value, floor)
    stiffness = Stiffness.of(energy.chart.mesh, unknowns.skin, strengths, own.is_plate)
    equations = Equations(energy, model, stiffness, free, held)

    none = jax.tree.map(jnp.zeros_like, unknowns)
    guess = none._replace(skin=none.skin._replace(offset=constants.MOMENTUM * speed))
    noise = equations.photon_noise(jax.random.key(0), own.blur)
    cover, loose = unknowns.skin.cover, own.is_plate & stage.does(MOVE) & (known.skin.cover > 0)
    # The answer to noise is linear, so a cover that has not reached a bound has none there.
    far = jnp.where(loose & (cover > 0) & (cover < 1), jnp.inf, 0)
    rights = (force, (-cover * loose, (1 - cover) * loose), guess), (noise, (-far, far), none)

    def solve(k: Array, found: tuple[Unknowns, Unknowns]) -> tuple[Unknowns, Unknowns]:
        """The step and then the answer to noise, in a loop so that they are compiled once."""
        right, bounds, first = chosen(k == 0, *rights)
        new = equations.solved(right, constants.CONJUGATE_STEPS, bounds, first)
        return chosen(k == 0, (new, found[1]), (found[0], new))

    change, answer = jax.lax.fori_loop(0, for_all(1 + testing), solve, (none, none))
    most = Unknowns.even(0.8 * FARTHEST, 1.0, 1.0, longest)
    change = jax.tree.map(lambda value, most: jnp.clip(value, -most, most), change, most)
    tries, new, arrivals, after = _searched(energy, unknowns, change, model.arrivals, before)

    fixed, rough = evidence.fixed_numbers(noise, answer), stiffness.rough
    strengths = chosen(stage.does(WEIGH), evidence.for_shape(own, rough, known.skin), own.strengths)
    wanted = evidence.for_albedo(strengths, rough, known.skin, fixed[1])
    strengths = chosen(stage.does(WEIGH) & testing, wanted, strengths)
    return Step(
        *chosen(after < before, (new, arrivals), (unknowns, model.arrivals)),
        balance=own._replace(strengths=strengths, spreads=spreads),
        damping=jnp.where(tries == 1, jnp.maximum(damping / 1.5, 0.3), damping * 3),
        energy=jnp.fmin(before, after),
        gain=jnp.fmax(before - after, 0),
        fixed=fixed,
    )


def _searched(
    energy: Energy, unknowns: Unknowns, change: Unknowns, arrivals: Arrivals, before: Scalar
) -> tuple[Array, Unknowns, Arrivals, Scalar]:
    """The number of tries, and the last one's unknowns, light and energy."""

    def tried(last: tuple[Any, ...]) -> tuple[Array, Unknowns, Arrivals, Scalar]:
        skin, terms = jax.tree.map(lambda a, b: a + b / 3 ** last[0], unknowns, change)
        skin = skin._replace(
            offset=jnp.clip(skin.offset, -FARTHEST, FARTHEST), cover=skin.cover.clip(0, 1)
        )
        new = Unknowns(
            skin, {k: jnp.clip(v, TERMS[k].low, TERMS[k].high) for k, v in terms.items()}
        )
        arrivals = energy.arrivals(new)
        return last[0] + 1, new, arrivals, energy.misfit(new.terms, arrivals) + energy.prior(new)

    first = jnp.float32(0), unknowns, arrivals, before
    return jax.lax.while_loop(lambda last: ~(last[3] < before) & (last[0] < _TRIES), tried, first)
