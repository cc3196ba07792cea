"""Error bars from the curvature of the energy.

Near its optimum the posterior is Gaussian, and its inverse covariance is the matrix of Gauss and
Newton's equations. That is far too large to invert. But solving it for a force of pure noise draws
one error of the surface and the rig together, and a few such draws give their variances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._fit import constants, instrument
from slct_jax._fit.energy import Energy, Unknowns
from slct_jax._fit.equations import Equations
from slct_jax._fit.instrument import Terms
from slct_jax._fit.linear_model import linear_model
from slct_jax._fit.prior import Stiffness
from slct_jax._fit.stages import STAGES, stage
from slct_jax._numerics.arrays import signs_like
from slct_jax._numerics.proximal import safe_divide

_DRAWS = 2  # So few suffice, since neighbouring vertices pool theirs.


class Deviations(NamedTuple):
    """Standard deviations, for the wall and time zero as they were fitted.

    Attributes:
        offset: of each vertex along its normal, in voxels.
        points: of a usual point's own delay and gain.
        focus: not a deviation, but the draws themselves.
        photons: those that each quad is expected to have added to the counts.
    """

    offset: Float[Array, " vertex"]
    points: Terms
    focus: Float[Array, "draw 3"]
    photons: Float[Array, " quad"]


def deviations(energy: Energy, unknowns: Unknowns) -> Deviations:
    """For the outline as it was fitted. Neighbouring vertices pool their draws."""
    mesh, (strengths, spreads, _, is_plate) = energy.chart.mesh, energy.balance
    free = instrument.free_terms(energy.task.stated, unknowns.terms, stage(len(STAGES)))
    stiffness = Stiffness.of(mesh, unknowns.skin, strengths, is_plate)
    damping = Unknowns.even(constants.FLOOR, 1.0, 1.0, dict.fromkeys(spreads, 0.0))
    equations = Equations(energy, linear_model(energy, unknowns, free), stiffness, free, damping)

    def draw(key: Array) -> Unknowns:
        photons, surface, rest = jax.random.split(key, 3)
        signs = signs_like(rest, unknowns)
        skin = jax.tree.map(lambda v: constants.SOFTER**0.5 * v, stiffness.shaken(surface))
        skin = skin._replace(offset=skin.offset + signs.skin.offset * constants.FLOOR**0.5)
        prior = Unknowns(skin, {name: v / spreads[name] for name, v in signs.terms.items()})
        force = jax.tree.map(jnp.add, equations.photon_noise(photons, 0.0), prior)
        return equations.solved(force, 2 * constants.CONJUGATE_STEPS, (0.0, 0.0))

    errors = jax.lax.map(draw, jax.random.split(jax.random.key(0), _DRAWS))
    variance = jnp.mean(errors.skin.offset**2, axis=0)
    # A voxel cannot follow what bends within it.
    variance += stiffness.rough.squares[0] * constants.UNRESOLVED**2
    for _ in range(2):
        variance = mesh.mean_around(mesh.at_corners(variance).mean(axis=0))
    known = {name: equations.model.diagonal.terms[f"point_{name}"] for name in ("delay", "gain")}
    points = {k: jnp.sqrt(safe_divide(1.0 * jnp.sum(v > 0), v.sum())) for k, v in known.items()}
    photons = equations.model.adjoint(energy.counts.measured.astype(np.float32)).skin.log_albedo
    return Deviations(jnp.sqrt(variance), points, errors.terms["focus"], photons)
