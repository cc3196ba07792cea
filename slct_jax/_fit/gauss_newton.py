"""One Gauss-Newton step on the patches and the rig's corrections together."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from slct_jax._fit import constants
from slct_jax._fit.corrections import FIELDS, Corrections
from slct_jax._fit.lattice import Lattice, Shape
from slct_jax._fit.measurement import BINS, Measurement
from slct_jax._fit.misfit import Misfit, Rows, linearise
from slct_jax._fit.prior import expand_prior
from slct_jax._numerics.arrays import Real, Scalar, matmul, weighted_sum
from slct_jax._numerics.linear_solves import conjugate_gradients, inverses
from slct_jax._numerics.loops import zeros_for
from slct_jax._numerics.proximal import safe_divide
from slct_jax._solver.params import Params

_ALL_FIELDS = ("depth", "slope_x", "slope_y", "brightness")


class Step(NamedTuple):
    """What a step found.

    Attributes:
        change: of the shape.
        corrections: their new values.
        misfit: of the last group, before the step.
        variance: of each patch's depth, if all else were known.
    """

    change: Shape
    corrections: Corrections
    misfit: Misfit
    variance: Float[Array, " patch"]


def gauss_newton_step(
    data: Measurement,
    lattice: Lattice,
    shape: Shape,
    corrections: Corrections,
    weights: Params,
    *,
    last_group: int | Array = 0,
    rounds_done: int | Array = constants.ROUNDS,
    fields: Sequence[str] = _ALL_FIELDS,
    expected: Real = 0.0,
    shadows: bool = True,
    steps: int = constants.CONJUGATE_STEPS,
) -> Step:
    """Solves (J^T C^-1 J + prior'') change = J^T C^-1 residual - prior' by conjugate gradients.

    Args:
        data: the measurement. All its groups add to the gradient.
        lattice: where the patches lie.
        shape: their values.
        corrections: those that are fitted.
        weights: of the prior.
        last_group: the group that stands for all of them in the curvature.
        rounds_done: so far, which decides the corrections that are free.
        fields: those of the renderer's patches that the photons may change.
        expected: how surely a linear result shows each patch, from 0 to 1.
        shadows: whether patches cast them.
        steps: of conjugate gradients.
    """
    patches, groups = lattice.patches(shape, data.falloff), len(data.groups)
    shared = {name: value for name, value in corrections.items() if not FIELDS[name].each_point}
    flat, unflatten = ravel_pytree(shared)

    def to_rows(shape: Shape) -> Rows:
        return {name: getattr(lattice.patches(shape, data.falloff), name) for name in fields}

    def columns(misfit: Misfit) -> Float[Array, "correction point*bin"]:
        blocks = [misfit.columns[k].reshape(-1, misfit.residual.size) for k in sorted(shared)]
        return jnp.concatenate([misfit.residual.reshape(1, -1)[:0], *blocks])

    def pull(number: Array) -> tuple[Misfit, Any]:
        """One group's misfit, and its share of the gradient."""
        group, index = data.group(number), data.groups[number]
        own = {name: value[index] for name, value in corrections.items() if name not in shared}
        cover = shape.cover if shadows else None
        misfit = linearise(group, patches, shared | own, fields, cover, groups)
        weighted, points = misfit.noise.weighted(misfit.residual), {}
        for name in own:
            column = misfit.columns[name][0]
            sums = jnp.stack(
                [(weighted * column).sum(axis=1), misfit.noise.own_information(column)]
            )
            points[name] = jnp.zeros((2, len(data.counts)), sums.dtype).at[:, index].add(sums)
        return misfit, (misfit.adjoint(weighted), matmul(columns(misfit), weighted.ravel()), points)

    misfit, (row_pull, shared_pull, point_pulls) = _over_groups(pull, groups, last_group)
    forward = jax.linearize(to_rows, shape)[1]
    backward = jax.linear_transpose(forward, shape)
    prior, dense = expand_prior(lattice, shape, weights, expected), columns(misfit)
    right = jax.tree.map(jnp.subtract, backward(row_pull)[0], prior.gradient)
    blocks = groups * _patch_blocks(misfit, forward, shape)
    unit = jnp.eye(len(shape), dtype=blocks.dtype)[..., None]
    damping = _damping(shape, right, lattice.pixels.pitch.max())
    stiffness = ravel_pytree({k: 0 * v + _stiffness(k, rounds_done) for k, v in shared.items()})[0]
    inverse = inverses(blocks + unit * (damping + jnp.stack(prior.diagonal)))
    weighted = jax.vmap(misfit.noise.weighted)(dense.reshape(-1, *misfit.residual.shape))
    overlaps = groups * matmul(dense, weighted.reshape(dense.shape).T)
    shared_inverse = inverses((overlaps + jnp.diag(stiffness))[..., None])[..., 0]

    def product(change: tuple[Array, Array]) -> tuple[Array, Array]:
        own = Shape(*change[0])
        mean = misfit.forward(forward(own)) + matmul(change[1], dense).reshape(-1, BINS)
        weighted = groups * misfit.noise.weighted(mean)
        seen, held = backward(misfit.adjoint(weighted))[0], prior.curvature(own)
        return (
            jnp.stack(seen) + jnp.stack(held) + damping * change[0],
            matmul(dense, weighted.ravel()) + stiffness * change[1],
        )

    def precondition(residual: tuple[Array, Array]) -> tuple[Array, Array]:
        return weighted_sum(inverse, residual[0]), matmul(shared_inverse, residual[1])

    both = jnp.stack(right), shared_pull - stiffness * flat
    change, moved = conjugate_gradients(product, precondition, both, steps)
    moved = jnp.clip(moved, -constants.LONGEST_CORRECTION, constants.LONGEST_CORRECTION)
    new = unflatten(flat + moved) | {
        name: _point_step(corrections[name], sums, FIELDS[name].spread)
        for name, sums in point_pulls.items()
    }
    return Step(Shape(*change), new, misfit, inverse[0, 0])


def moved(shape: Shape, change: Shape, pitch: Scalar) -> Shape:
    """The shape after a change, cut back to the distance over which the model is linear."""
    reach = Shape(*_reach(shape, pitch))
    return jax.tree.map(lambda v, d, r: v + jnp.clip(d, -r, r), shape, change, reach).limited()


def _reach(shape: Shape, pitch: Scalar) -> Float[Array, "field patch"]:
    turn, one = constants.LONGEST_STEP * shape.facing, jnp.ones_like(shape.depth)
    return jnp.stack([constants.LONGEST_STEP * pitch / shape.facing, turn, turn, one, one / 2])


def _damping(shape: Shape, descent: Shape, pitch: Scalar) -> Float[Array, "field patch"]:
    """Keeps steps within their reach, and slows a falling cover so that it stops at 0."""
    damping = Shape(*constants.DAMPING / _reach(shape, pitch) ** 2)
    barrier = constants.BARRIER * jnp.maximum(-descent.cover, 0) / (shape.cover + 1e-3)
    return jnp.stack(damping._replace(cover=damping.cover + barrier))


def _stiffness(name: str, rounds_done: int | Array) -> Scalar:
    """The curvature of a correction's prior. One that is still held is all but fixed at 0."""
    return FIELDS[name].spread ** -2 * jnp.where(rounds_done < FIELDS[name].first_round, 1e6, 1)


def _over_groups(
    pull: Callable[[Array], tuple[Misfit, Any]], groups: int, last: int | Array
) -> tuple[Misfit, Any]:
    """The last group's misfit, and the sum of all groups' pulls."""
    if groups == 1:
        return pull(jnp.int32(0))

    def add(k: Array, carry: tuple[Misfit, Any]) -> tuple[Misfit, Any]:
        misfit, part = pull((last + 1 + k) % groups)
        return misfit, jax.tree.map(jnp.add, carry[1], part)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(groups), add, zeros_for(pull))


def _patch_blocks(
    misfit: Misfit, to_rows: Callable[[Shape], Rows], shape: Shape
) -> Float[Array, "field field patch"]:
    """Each patch's own block of the data's curvature, in the fields of `Shape`."""
    ones = jnp.eye(len(shape), dtype=shape.depth.dtype)[..., None] + 0 * shape.depth
    rows = jax.vmap(lambda change: to_rows(Shape(*change)))(ones)
    half = sum(
        rows[a][:, None] * rows[b] * curvature / (1 + (a == b))
        for (a, b), curvature in misfit.own_curvature().items()
    )
    return half + jnp.swapaxes(half, 0, 1)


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
