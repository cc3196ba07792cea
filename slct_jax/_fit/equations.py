"""The fit's normal equations, for the patches and the rig's corrections together."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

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
from slct_jax._numerics.arrays import Real, Scalar, matmul, signs_like, weighted_sum
from slct_jax._numerics.linear_solves import conjugate_gradients, inverses
from slct_jax._numerics.loops import zeros_for
from slct_jax._numerics.proximal import safe_divide
from slct_jax._solver.params import Params

_ALL_FIELDS = ("depth", "slope_x", "slope_y", "brightness")
_HELD = 1e9  # The prior of a correction that is held is this much firmer.
Unknowns: TypeAlias = tuple[Float[Array, "field patch"], Float[Array, " correction"]]


class Equations(NamedTuple):
    """(J^T C^-1 J + prior'') change = J^T C^-1 residual - prior', for patches and shared fields.

    Attributes:
        product: of the matrix with a change.
        precondition: about that of its inverse.
        right: the right side.
        shaken: draws a right side whose covariance is the matrix. The solution's is its inverse.
        named: the shared corrections by name, from their part of the unknowns.
        points: for each correction that a point has for itself, its own two sides.
        misfit: of the group that stands for all in the matrix.
        firm: how many times each patch's prior was raised, since its photons count for less.
    """

    product: Callable[[Unknowns], Unknowns]
    precondition: Callable[[Unknowns], Unknowns]
    right: Unknowns
    shaken: Callable[[Array], Unknowns]
    named: Callable[[Array], Corrections]
    points: dict[str, Float[Array, "2 point"]]
    misfit: Misfit
    firm: Real

    def solved(self, right: Unknowns, steps: int | Array) -> Unknowns:
        """The change for this right side, after so many conjugate gradients."""
        return conjugate_gradients(self.product, self.precondition, right, steps)


def normal_equations(
    data: Measurement,
    lattice: Lattice,
    shape: Shape,
    corrections: Corrections,
    weights: Params,
    *,
    last_group: int | Array = 0,
    held: Mapping[str, Array] | None = None,
    fields: Sequence[str] = _ALL_FIELDS,
    expected: Real = 0.0,
    shadows: bool = True,
    follows_photons: bool = True,
    slack: float = 1.0,
) -> Equations:
    """The equations of a step from this shape and these corrections.

    Args:
        data: the measurement. All its groups add to the gradient.
        lattice: where the patches lie.
        shape: their values.
        corrections: those that are fitted.
        weights: of the prior.
        last_group: the group that stands for all of them in the curvature.
        held: for some of the corrections, whether they must stay at 0.
        fields: those of the renderer's patches that the photons may change.
        expected: how surely a linear result shows each patch, from 0 to 1.
        shadows: whether patches cast them.
        follows_photons: whether the prior's strength does.
        slack: a factor on the prior's variance.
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
        misfit = linearise(group, patches, shared | own, fields, cover, groups, held)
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
    blocks, dense = groups * _patch_blocks(misfit, forward, shape), columns(misfit)
    evidence = Shape(*jnp.diagonal(blocks).T).cover
    strength = _strength(shape.cover, evidence) if follows_photons else 1
    # Flat patches are no exact model, and a very bright one would break up to fit its errors.
    firm = jnp.maximum(evidence / constants.MOST_EVIDENCE, 1) if follows_photons else 1
    prior = expand_prior(lattice, shape, weights, expected, strength, slack, firm)
    right = jax.tree.map(jnp.subtract, backward(row_pull)[0], prior.gradient)
    unit = jnp.eye(len(shape), dtype=blocks.dtype)[..., None]
    damping = _damping(shape, right, lattice.pixels.pitch.max())
    # One group cannot show all the curvature of the others, whose pull would then overshoot.
    unseen = constants.UNSEEN_CURVATURE * (1 - 1 / groups) * data.aperture**2
    damping += unseen * jnp.diagonal(blocks).T
    firmness = {k: (1 + _HELD * (held or {}).get(k, 0)) / FIELDS[k].spread ** 2 for k in shared}
    stiffness = ravel_pytree({k: 0 * v + firmness[k] for k, v in shared.items()})[0]
    inverse = inverses(blocks + unit * (damping + jnp.stack(prior.diagonal)))
    overlaps = groups * misfit.noise.overlaps(dense.reshape(-1, *misfit.residual.shape))
    shared_inverse = inverses((overlaps + jnp.diag(stiffness))[..., None])[..., 0]

    def product(change: tuple[Array, Array]) -> tuple[Array, Array]:
        own = Shape(*change[0])
        mean = misfit.forward(forward(own)) + matmul(change[1], dense).reshape(-1, BINS)
        weighted = groups * misfit.noise.weighted(mean)
        seen, bent = backward(misfit.adjoint(weighted))[0], prior.curvature(own)
        return (
            jnp.stack(seen) + jnp.stack(bent) + damping * change[0],
            matmul(dense, weighted.ravel()) + stiffness * change[1],
        )

    def precondition(residual: tuple[Array, Array]) -> tuple[Array, Array]:
        return weighted_sum(inverse, residual[0]), matmul(shared_inverse, residual[1])

    def shaken(key: Array) -> Unknowns:
        bins, terms, steps, rig = signs_like(
            key, (misfit.residual, prior.terms, damping, stiffness)
        )
        photons = groups**0.5 * misfit.noise.root(bins)
        own = jnp.stack(backward(misfit.adjoint(photons))[0]) + jnp.stack(prior.pull(terms))
        return (
            own + jnp.sqrt(damping) * steps,
            matmul(dense, photons.ravel()) + jnp.sqrt(stiffness) * rig,
        )

    both = jnp.stack(right), shared_pull - stiffness * flat
    return Equations(product, precondition, both, shaken, unflatten, point_pulls, misfit, firm)


def reach(shape: Shape, pitch: Scalar) -> Float[Array, "field patch"]:
    """How far each field may change before the model is no longer linear."""
    turn, one = constants.LONGEST_STEP * shape.facing, jnp.ones_like(shape.depth)
    return jnp.stack([constants.LONGEST_STEP * pitch / shape.facing, turn, turn, one, one / 2])


def _strength(cover: Float[Array, " patch"], evidence: Float[Array, " patch"]) -> Scalar:
    """A factor on the prior, from the chi-squared by which a whole patch shows in the photons.

    Many photons show the model's own errors, which a firmer prior must keep out of the surface.
    With few, or on finer pixels, the same prior would round every outline to a blob.
    """
    usual = safe_divide(jnp.sum(cover**2 * evidence), jnp.sum(cover**2)) / constants.USUAL_EVIDENCE
    return jnp.clip(usual, *constants.EVIDENCE_RANGE) ** constants.FOLLOWING


def _damping(shape: Shape, descent: Shape, pitch: Scalar) -> Float[Array, "field patch"]:
    """Keeps steps within their reach, and slows a falling cover so that it stops at 0."""
    damping = Shape(*constants.DAMPING / reach(shape, pitch) ** 2)
    barrier = constants.BARRIER * jnp.maximum(-descent.cover, 0) / (shape.cover + 1e-3)
    return jnp.stack(damping._replace(cover=damping.cover + barrier))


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
