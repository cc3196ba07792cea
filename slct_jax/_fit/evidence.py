"""Sets the priors' strengths from the photons, as MacKay (1992) does.

A prior is as strong as the evidence asks if it costs about as many nats as there are numbers that
the data fix. More photons fix more numbers, and so leave more detail.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants
from slct_jax._fit.energy import Unknowns
from slct_jax._fit.instrument import SHARED, TERMS, Terms
from slct_jax._fit.prior import Roughness, Skin, Strengths
from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.proximal import safe_divide


def first_strengths() -> Strengths:
    """Those for a surface that has not yet shown its own."""
    values = constants.SHAPE, constants.ALBEDO, constants.AREA, constants.KNEE
    return Strengths(*map(jnp.float32, values))


def first_spreads() -> Terms:
    """Those of a good rig."""
    return {name: jnp.float32(term.spread) for name, term in TERMS.items()}


def field_spreads(
    spreads: Terms, terms: Terms, pull: Terms, known: Terms, free: dict[str, Bool[Array, ""]]
) -> Terms:
    """Each field's spread: the root of its sum of squares over the numbers fixed.

    `pull` and `known` are the likelihood's force on each number, and its curvature.
    """
    found = {}
    for name in sorted(TERMS.keys() - SHARED):
        variance = 1 / (known[name] + 1 / spreads[name] ** 2)
        squares = jnp.sum((variance * (known[name] * terms[name] + pull[name])) ** 2)
        spread = jnp.sqrt(safe_divide(squares, jnp.sum(known[name] * variance)))
        found[name] = jnp.where(free[name], jnp.maximum(spread, TERMS[name].spread), spreads[name])
    return spreads | found


def for_shape(strengths: Strengths, rough: Roughness, known: Skin) -> Strengths:
    """With the weight and knee of a norm that suits the typical curvature where photons show it."""
    weight = jnp.sqrt(known.offset)
    logarithm = jnp.sum(weight * jnp.log(rough.squares[0] + constants.FLATTEST**2))
    typical = jnp.exp(safe_divide(logarithm, 2 * weight.sum()))
    return strengths._replace(shape=constants.SHAPE_EVIDENCE / typical, knee=typical / 2)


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
    return jnp.stack([*(jnp.sum(a * b) for a, b in zip(noise.skin, answer.skin, strict=True)), rig])
