"""What is expected of a video's surface before any photon is counted, in nats.

The shape operator of a depth map D is S = grad(grad D / sqrt(1 + |grad D|^2)): the gradient of the
normal's x and y. Its norm is the paper's prior, and is taken here between linked patches. Each
penalty is replaced by the square that touches it from above, so that Gauss-Newton can solve it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._lattice import constants
from slct_jax._lattice.patches import Lattice, Shape, outwards, slip
from slct_jax._numerics.arrays import Real, Scalar

_fixed = jax.lax.stop_gradient


class Prior(NamedTuple):
    """The prior near one shape.

    Attributes:
        gradient: by each field.
        curvature: the product of its Hessian with a change.
        diagonal: about that Hessian's diagonal.
    """

    gradient: Shape
    curvature: Callable[[Shape], Shape]
    diagonal: Shape


def expand_prior(lattice: Lattice, shape: Shape) -> Prior:
    """The sum of `penalties`, of a price for each pixel's light, and of a reward for convexity."""
    beside = lattice.around(shape)
    values, forward = jax.linearize(functools.partial(penalties, lattice), shape, beside)
    transpose = jax.linear_transpose(forward, shape, beside)

    def backward(terms: list[Array]) -> Shape:
        own, linked = transpose(terms)
        return jax.tree.map(jnp.add, own, lattice.gathered(linked))

    def diagonal(name: str) -> Float[Array, " patch"]:
        own, linked = jax.tree.map(jnp.zeros_like, (shape, beside))
        terms = forward(own._replace(**{name: own.depth + 1}), linked)
        # The neighbours' terms hold a patch about as firmly as its own do.
        return 2 * jnp.sum(
            jnp.concatenate([t.reshape(-1, t.shape[-1]) for t in terms]) ** 2, axis=0
        )

    def linear(own: Shape) -> Scalar:
        # The divergence of the normals, summed over a surface, is their outflow at its edge.
        inflow = outwards(own.lean_x, own.lean_y) * _hold(lattice, shape, beside)
        return constants.CONVEXITY * inflow.sum() + constants.AREA * _light(own).sum()

    return Prior(
        gradient=jax.tree.map(jnp.add, backward(values), jax.grad(linear)(shape)),
        curvature=lambda change: backward(forward(change, lattice.around(change))),
        diagonal=Shape(*map(diagonal, Shape._fields)),
    )


def penalties(lattice: Lattice, own: Shape, beside: Shape) -> list[Array]:
    """Terms whose half squares have the gradient of these penalties.

    - |S|, and |grad S|, which lets a curve go on where the light fails;
    - log(1 + slip^2), which ties the normals to the depths and gives way where the surface tears;
    - the length of the outline;
    - (cover - 1)^2 inside a surface, and wherever the cover exceeds 1;
    - the total variation of the log albedo.
    """
    linked, hold = lattice.linked, _hold(lattice, own, beside)
    turn = jnp.stack([beside.lean_x - own.lean_x, beside.lean_y - own.lean_y])
    bend, stiffness = turn[:, ::2] + turn[:, 1::2], constants.SHAPE
    gap = slip(own, beside, lattice.pixels.pitch)
    # An edge is seen from both of its sides, unless there is no patch beyond it.
    edge = (_light(beside) * linked - _light(own)) * jnp.where(linked, 0.5**0.5, lattice.live)
    inside = jnp.minimum(own.cover, 1) * jnp.minimum(beside.cover * linked, 1).mean(axis=0) ** 2
    step = beside.log_albedo - own.log_albedo
    return [
        _norm(turn * jnp.sqrt(hold / 2), (0, 1), stiffness, constants.SHAPE_KNEE),
        _norm(
            bend,
            0,
            constants.BEND * stiffness * jnp.minimum(hold[::2], hold[1::2]),
            constants.SHAPE_KNEE,
        ),
        gap * _fixed(jnp.sqrt(2 * constants.SLIP * hold / (constants.SLIP_KNEE**2 + gap**2))),
        _norm(edge, 0, constants.PERIMETER, constants.PERIMETER_KNEE),
        (own.cover - 1) * _fixed(jnp.sqrt(constants.FULL * (inside + 2 * (own.cover > 1)))),
        _norm(step, (), constants.ALBEDO * hold, constants.ALBEDO_KNEE),
    ]


def _hold(lattice: Lattice, own: Shape, beside: Shape) -> Float[Array, "4 patch"]:
    """The strength of each link, which is full between two full patches."""
    both = _fixed(jnp.minimum(jnp.minimum(own.cover, beside.cover), 1))
    return lattice.linked * (constants.RIM_HOLD + (1 - constants.RIM_HOLD) * both)


def _light(shape: Shape) -> Float[Array, "*patch"]:
    """The cover, changing as the brightness does. Else its penalties would raise the albedo."""
    return shape.cover * jnp.exp(shape.log_albedo - _fixed(shape.log_albedo))


def _norm(values: Array, axes: int | tuple[int, ...], weight: Real, knee: Real) -> Array:
    """The term for weight * sqrt(|values|^2 + knee^2)."""
    length = jnp.sqrt(jnp.sum(values**2, axes, keepdims=True) + knee**2)
    return values * _fixed(jnp.sqrt(weight / length))
