"""Error bars from the curvature of the fit.

Near its optimum the posterior is Gaussian, and its inverse covariance is the matrix of the normal
equations. That is far too large to invert. But solving it for a right side of pure noise draws one
error of the surface and the rig together, and a few such draws give their variances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants
from slct_jax._fit.corrections import Extent
from slct_jax._fit.equations import Equations, Unknowns
from slct_jax._fit.lattice import Lattice, Shape, slip
from slct_jax._fit.measurement import Measurement
from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.proximal import safe_divide

# The equations hold the shape operator's norm by a square that is as steep as the norm is near its
# knee. A Gaussian with the norm's own variance, 3 / weight^2, is this many times as wide.
SLACK = 3 / (constants.SHAPE * constants.SHAPE_KNEE)


class Deviations(NamedTuple):
    """Standard deviations, for the stated wall and time zero.

    Attributes:
        depth: of each patch, in metres.
        focus: of each of its three numbers.
        points: of a usual point's own corrections, by name.
    """

    depth: Float[Array, " patch"]
    focus: Scalar
    points: dict[str, Scalar]


def deviations(
    equations: Equations,
    lattice: Lattice,
    shape: Shape,
    solid: Bool[Array, " patch"],
    data: Measurement,
) -> Deviations:
    """Those of the posterior, for equations with `SLACK`. The depth's has two more parts."""
    numbers = equations.named(jnp.arange(len(equations.right[1]), dtype=np.float32))["focus"]
    push = jnp.zeros_like(equations.right[1]).at[numbers.astype(np.int32)].set(1)

    def solved(number: Array) -> Unknowns:
        """The first side only pushes on the focus, which then gives way by its variance."""
        patches, shared = equations.shaken(jax.random.key(number))
        right = patches * (number > 0), jnp.where(number > 0, shared, push)
        return equations.solved(right, constants.SAMPLE_STEPS)

    changes, shared = jax.lax.map(solved, np.arange(constants.SAMPLES + 1, dtype=np.uint32))
    depth = Shape(*jnp.mean(changes[1:] ** 2, axis=0)).depth * equations.firm
    focus = jnp.sum(shared[0] * push) / push.sum()
    joined = lattice.around(solid) & lattice.linked
    depth = (depth + jnp.sum(lattice.around(depth) * joined, axis=0)) / (1 + joined.sum(axis=0))
    points = {
        name: jnp.sqrt(safe_divide(jnp.sum(known > 0, dtype=known.dtype), known.sum()))
        for name, (_, known) in equations.points.items()
    }
    depth += _unresolved(lattice, shape) + _unseen(lattice, shape, data.wall) / data.aperture
    return Deviations(jnp.sqrt(depth), jnp.sqrt(focus), points)


def _unresolved(lattice: Lattice, shape: Shape) -> Float[Array, " patch"]:
    """The variance of detail under a pixel, which shows as gaps between neighbours' planes."""
    pitch, linked = lattice.pixels.pitch, lattice.linked
    gaps = jnp.sum(slip(shape, lattice.around(shape), pitch) ** 2 * linked, axis=0)
    return gaps / jnp.maximum(linked.sum(axis=0), 1) * (pitch.max() / shape.facing) ** 2


def _unseen(lattice: Lattice, shape: Shape, wall: Extent) -> Float[Array, " patch"]:
    """The variance of a patch that faces past the scanned wall, in square metres.

    Only a patch that faces some wall point starts an echo, which fixes its place. Any other is
    continued from its neighbours, and can slide by a pixel times the angle by which it misses.
    """
    patches = lattice.patches(shape, 0)
    place, slope = jnp.stack(patches[:2]), jnp.stack([patches.slope_x, patches.slope_y])
    centre, half = wall[..., None]
    way = jnp.clip(place + slope * shape.depth, centre - half, centre + half) - place
    along = shape.facing * (jnp.sum(slope * way, axis=0) + shape.depth)
    missed = 1 - along**2 / (jnp.sum(way**2, axis=0) + shape.depth**2)
    return jnp.maximum(missed, 0) * (lattice.pixels.pitch.max() / shape.facing) ** 2
