"""One Gauss-Newton step: the equations are solved, and the answer is cut back to a safe length."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._fit import constants
from slct_jax._fit.corrections import FIELDS, Corrections
from slct_jax._fit.equations import Equations, reach
from slct_jax._fit.lattice import Shape
from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.proximal import safe_divide


def gauss_newton_step(
    equations: Equations, corrections: Corrections, steps: int
) -> tuple[Shape, Corrections]:
    """The change of the shape and the corrections' new values, by so many conjugate gradients."""
    change, shared = equations.solved(equations.right, steps)
    new = {
        name: corrections[name] + jnp.clip(step, -FIELDS[name].longest, FIELDS[name].longest)
        for name, step in equations.named(shared).items()
    }
    new = {name: jnp.clip(value, *FIELDS[name].bounds) for name, value in new.items()}
    for name, sums in equations.points.items():
        new[name] = _point_step(corrections[name], sums, FIELDS[name].spread)
    return Shape(*change), new


def moved(shape: Shape, change: Shape, pitch: Scalar) -> Shape:
    """The shape after a change, cut back to the distance over which the model is linear."""
    longest = Shape(*reach(shape, pitch))
    return jax.tree.map(lambda v, d, r: v + jnp.clip(d, -r, r), shape, change, longest).limited()


def _point_step(
    value: Float[Array, " point"], sums: Float[Array, "2 point"], most: float
) -> Float[Array, " point"]:
    """Each point's own best value, shrunk towards 0 as far as their scatter is only noise.

    `sums` holds the misfit's downhill gradient and its curvature. The values' true spread is
    estimated from them, and is at most `most`.
    """
    pull, information = sums
    evidence = pull + information * value
    excess = jnp.sum(safe_divide(evidence**2, information) - (information > 0))
    variance = jnp.clip(constants.POINT_SHARE * safe_divide(excess, information.sum()), 0, most**2)
    best = evidence * variance / (1 + information * variance)
    return best - best.mean()
