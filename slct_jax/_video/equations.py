"""One Gauss-Newton step of a video's surface, and of the wall's cosine."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._fit.scan import BINS, Scan
from slct_jax._lattice.patches import Lattice, Shape
from slct_jax._lattice.prior import expand_prior
from slct_jax._numerics.arrays import Scalar, weighted_sum
from slct_jax._numerics.linear_solves import conjugate_gradients, inverses
from slct_jax._numerics.proximal import safe_divide
from slct_jax._video import constants
from slct_jax._video.misfit import DARKEST, Misfit


def stepped(misfit: Misfit, lattice: Lattice, shape: Shape) -> Shape:
    """The shape after solving (J^T C^-1 J + prior'') change = J^T C^-1 residual - prior'.

    The misfit's patches may move in depth. So few photons say nothing of a single patch's normal,
    which only follows its neighbours.
    """
    one, none = jnp.ones_like(shape.depth), jnp.zeros_like(shape.depth)
    # How the misfit's two rows change with each field of the shape.
    rows = jnp.array([[one, *[none] * 4], [none, none, none, 1 / (shape.cover + DARKEST), one]])

    def to_fields(values: Float[Array, "2 patch"]) -> Float[Array, "field patch"]:
        return rows[0] * values[0] + rows[1] * values[1]

    prior = expand_prior(lattice, shape)
    right = to_fields(misfit.pull()) - jnp.stack(prior.gradient)
    turn = constants.LONGEST_STEP * shape.facing
    deeper = constants.LONGEST_STEP * lattice.pixels.pitch.max() / shape.facing
    reach = jnp.stack([deeper, turn, turn, one, one / 2])
    # A falling cover is slowed, so that it stops at 0.
    barrier = constants.BARRIER * jnp.maximum(-Shape(*right).cover, 0) / (shape.cover + 1e-3)
    damping = constants.DAMPING / reach**2 + jnp.stack(Shape(none, none, none, barrier, none))
    blocks = sum(r[:, None] * r * own for r, own in zip(rows, misfit.own_curvature(), strict=True))
    unit = jnp.eye(len(shape), dtype=np.float32)[..., None]
    inverse = inverses(blocks + unit * (damping + jnp.stack(prior.diagonal)))

    def product(change: Float[Array, "field patch"]) -> Float[Array, "field patch"]:
        seen = to_fields(misfit.curvature(weighted_sum(rows, change)))
        return seen + jnp.stack(prior.curvature(Shape(*change))) + damping * change

    change = conjugate_gradients(
        product, lambda force: weighted_sum(inverse, force), right, constants.CONJUGATE_STEPS
    )
    return jax.tree.map(jnp.add, shape, Shape(*jnp.clip(change, -reach, reach))).limited()


def wall_step(scan: Scan, misfit: Misfit, error: Scalar) -> Scalar:
    """Newton's next value for the error of the stated `wall_cosine`.

    The cosines at the wall are z / r on each leg. An albedo can take up the z, and an echo's time
    shows its r. So a unit of the error multiplies the light by its path to the power -2.
    """
    path = scan.first[:, None] + scan.step * np.arange(BINS, dtype=np.float32)
    factor, echo = -2 * jnp.log(jnp.maximum(path, scan.step)), misfit.echo * scan.measured
    column = echo * (factor - safe_divide(jnp.sum(echo * factor), echo.sum()))
    weighted, firmness = misfit.noise.weighted(column), constants.WALL_SPREAD**-2
    pull = jnp.sum(weighted * misfit.residual) - firmness * error
    return error + jnp.clip(pull / (jnp.sum(weighted * column) + firmness), -0.5, 0.5)
