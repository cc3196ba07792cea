"""Sets the priors' strengths from the photons, as MacKay (1992) does.

A prior is as strong as the evidence asks if it costs about as many nats as there are numbers that
the data fix. More photons fix more numbers, and so leave more detail. The price of an edge instead
follows the noise, as an L1 penalty's should: it grows only as the root of the photons.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants
from slct_jax._fit.energy import Balance, Unknowns
from slct_jax._fit.instrument import SHARED, TERMS, Terms
from slct_jax._fit.prior import Roughness, Strengths
from slct_jax._fit.scan import WAVES
from slct_jax._fit.skin import Skin
from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.proximal import safe_divide


def first_balance(is_plate: Bool[Array, ""]) -> Balance:
    """For a good rig, and a surface that has not yet shown its own weights."""
    knee = constants.SHAPE_EVIDENCE / constants.SHAPE / 2
    tint = ~is_plate * constants.TINT * constants.DEAREST
    outline = is_plate * constants.OUTLINE
    strengths = Strengths(constants.SHAPE, knee, 1e3, constants.ALBEDO, tint, 0.0, outline)
    spreads = {name: term.spread for name, term in TERMS.items()}
    strengths, spreads, blur = jax.tree.map(jnp.float32, (strengths, spreads, 0.0))
    return Balance(strengths, spreads, blur, is_plate)


def field_spreads(
    spreads: Terms, terms: Terms, pull: Terms, known: Terms, free: dict[str, Bool[Array, ""]]
) -> Terms:
    """Each field's spread: the root of its sum of squares over the numbers fixed.

    `pull` and `known` are the likelihood's force on each number, and its curvature.
    """
    found = {}
    for name in sorted(TERMS.keys() - SHARED):
        # The shape's own errors pass for a focus, so those delays are no evidence.
        taken = slice(len(WAVES) if name == "smooth_delay" else None)
        value, force, curvature = (each[name][taken] for each in (terms, pull, known))
        variance = 1 / (curvature + 1 / spreads[name] ** 2)
        squares = jnp.sum((variance * (curvature * value + force)) ** 2)
        spread = jnp.sqrt(safe_divide(squares, jnp.sum(curvature * variance)))
        found[name] = jnp.where(free[name], jnp.maximum(spread, TERMS[name].spread), spreads[name])
    return spreads | found


def for_shape(balance: Balance, rough: Roughness, known: Skin) -> Strengths:
    """With the weights that suit the typical curvature where photons show it, and their evidence.

    A plate pays for its area. A solid pays only for an unusual albedo, or the flanks that no photon
    shows would melt. A plate's bare hem bends with it, which doubles the cost of its curvature.
    """
    weight = jnp.sqrt(known.offset) * (rough.around[0] > 0)
    logarithm = jnp.sum(weight * jnp.log(rough.squares[0] + constants.FLATTEST**2))
    typical = jnp.exp(safe_divide(logarithm, 2 * weight.sum()))
    per_curvature = constants.SHAPE_EVIDENCE / (1 + balance.is_plate)
    shape = jnp.maximum(per_curvature / typical, constants.SHAPE / 2)
    front = rough.area[1] * rough.values[4] ** 2 * jnp.maximum(-rough.values[2], 0)
    evidence = safe_divide(known.log_albedo.sum(), 4 * front.sum(where=known.log_albedo > 0))
    price = jnp.minimum(constants.AREA * evidence, constants.DEAREST)
    return balance.strengths._replace(
        shape=shape,
        knee=per_curvature / shape / 2,
        edge=constants.EDGE * jnp.sqrt(evidence),
        tint=~balance.is_plate * constants.TINT * price,
        area=balance.is_plate * price,
    )


def for_albedo(strengths: Strengths, rough: Roughness, known: Skin, fixed: Scalar) -> Strengths:
    """With the weight for so many fixed numbers, but within a factor of three of the last."""
    cost = jnp.sum(rough.norms[1], where=known.offset > 0)
    wanted = safe_divide(constants.ALBEDO_EVIDENCE * fixed, cost)
    return strengths._replace(albedo=jnp.clip(wanted, strengths.albedo / 3, strengths.albedo * 3))


def fixed_numbers(noise: Unknowns, answer: Unknowns) -> Float[Array, " 3"]:
    """How many the data fix of the shape, the albedo and the rig: the hat matrix's traces.

    They are estimated from the force of one sample of noise, and the change that this would cause.
    """
    rig = sum(jnp.sum(v * answer.terms[k]) for k, v in noise.terms.items())
    shape, albedo, cover = (jnp.sum(a * b) for a, b in zip(noise.skin, answer.skin, strict=True))
    return jnp.stack([shape + cover, albedo, rig])
