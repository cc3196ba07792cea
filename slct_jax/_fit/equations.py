"""Gauss and Newton's equations for the energy, and their solution by conjugate gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from slct_jax._fit import constants, instrument
from slct_jax._fit.energy import Energy, Unknowns
from slct_jax._fit.instrument import SHARED
from slct_jax._fit.linear_model import Model
from slct_jax._fit.prior import Stiffness
from slct_jax._numerics.arrays import Real, matmul
from slct_jax._numerics.linear_solves import conjugate_gradients, inverses


class Equations(NamedTuple):
    """(J^T J / mean + the priors' curvature + damping) change = force.

    Attributes:
        energy: that they are for.
        model: of its likelihood.
        stiffness: of its surface's prior.
        free: which of the rig's terms may change.
        damping: for each unknown.
    """

    energy: Energy
    model: Model
    stiffness: Stiffness
    free: dict[str, Bool[Array, ""]]
    damping: Unknowns

    def solved(
        self, force: Unknowns, steps: int, cover: tuple[Real, Real], guess: Unknowns | None = None
    ) -> Unknowns:
        """The change, with the `cover`'s between these bounds.

        The shared terms overlap strongly, so their block is inverted whole.
        """
        model, spreads = self.model, self.energy.balance.spreads
        weight = self.energy.counts.measured / model.mean
        terms = {k: v + 1 / spreads[k] ** 2 for k, v in self.damping.terms.items()}
        own = Unknowns(self.damping.skin, terms)

        def with_prior(total: Unknowns, prior: tuple[Array, ...]) -> Unknowns:
            skin = jax.tree.map(lambda a, b: a + constants.SOFTER * b, total.skin, prior)
            return total._replace(skin=skin)

        def product(change: Unknowns) -> Unknowns:
            seen = model.adjoint(weight * model.forward(change))
            total = jax.tree.map(lambda a, b, c: a + b * c, seen, own, change)
            return with_prior(total, self.stiffness.product(change.skin))

        whole = with_prior(jax.tree.map(jnp.add, model.diagonal, own), self.stiffness.diagonal())
        flat, named = ravel_pytree({k: terms[k] + 0 * force.terms[k] for k in SHARED})
        loose = ravel_pytree({k: self.free[k] + 0 * force.terms[k] for k in SHARED})[0]
        block = model.overlaps * loose * loose[:, None] + jnp.diag(flat)
        inverse = inverses(block[..., None])[..., 0] * loose

        def precondition(residual: Unknowns) -> Unknowns:
            found = jax.tree.map(jnp.divide, residual, whole)
            shared = matmul(inverse, ravel_pytree({k: residual.terms[k] for k in SHARED})[0])
            terms = found.terms | named(shared)
            return Unknowns(found.skin, {k: v * self.free[k] for k, v in terms.items()})

        low, high = (
            Unknowns.even(far, far, bound, dict.fromkeys(force.terms, far))
            for far, bound in zip((-np.inf, np.inf), cover, strict=True)
        )
        return conjugate_gradients(product, precondition, force, steps, guess, (low, high))

    def photon_noise(self, key: Array, blur: Real) -> Unknowns:
        """The force of random photon noise, smoothed by this blur."""
        noise = jax.random.rademacher(key, self.model.mean.shape, np.float32)
        noise = noise[self.energy.task.scan.rank]
        weight = self.energy.counts.measured * jax.lax.rsqrt(self.model.mean)
        return self.model.adjoint(weight * instrument.smoothed(noise, blur))
