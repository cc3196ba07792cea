"""What is expected of a surface before any photon is counted, in nats.

The shape operator of a depth map D is S = grad(grad D / sqrt(1 + |grad D|^2)): the gradient of the
normal's x and y. Its norm is the paper's prior, and is taken here between linked patches.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Real, Scalar
from slct_jax._refine import tuning
from slct_jax._refine.patches import BRIGHTNESS, LEAN, LOG_ALBEDO, Grid, Patches, Values, slip

_Each = Float[Array, " patch"]
_fixed = jax.lax.stop_gradient


def prior(values: Values, patches: Patches, grid: Grid, price: _Each, progress: Real) -> Scalar:
    """The sum over patches. `price` is that of covering each one's pixel.

    The albedo is held fixed in the cover, or every penalty on the cover would drive it up.
    """
    beside, linked = patches.around(values), patches.linked
    own, other = (v[BRIGHTNESS] * jnp.exp(-_fixed(v[LOG_ALBEDO])) for v in (values, beside))
    other *= linked
    both = _fixed(jnp.minimum(jnp.minimum(own, other), 1))
    hold = linked * (tuning.RIM_HOLD + (1 - tuning.RIM_HOLD) * both)

    # An edge is seen from both of its sides, unless there is no patch beyond it.
    edge = _length(jnp.sum((other - own) ** 2 * (2 - linked), axis=0) / 2, tuning.OUTLINE_KNEE)
    part = jnp.minimum(own, 1)
    outline = tuning.OUTLINE * edge + price * own + tuning.OVERFULL * (own - part) ** 2
    outline += tuning.HALF_FULL * progress * part * (1 - part)

    step = _length((beside[LOG_ALBEDO] - values[LOG_ALBEDO]) ** 2, tuning.PAINT_KNEE)
    # Inside a surface the cover is full, so there the albedo is drawn to the brightness.
    inside = part * jnp.minimum(other, 1).mean(axis=0) ** 2
    drawn = _fixed(inside * (tuning.FULL - own)) * values[LOG_ALBEDO]
    paint = tuning.PAINT * (hold * step).sum(axis=0) + tuning.FOLLOW * drawn
    return jnp.sum((shape_prior(values, beside, hold, grid) + outline + paint) * patches.live)


def shape_prior(values: Values, beside: Values, hold: Float[Array, "4 patch"], grid: Grid) -> _Each:
    """SHAPE |S| + BEND |grad S| + SLIP log(1 + slip^2), over links of the strength `hold`.

    The second lets a curve go on where the light fails. The last ties the normals to the depths,
    and gives way where the surface tears.
    """
    turn = beside[LEAN] - values[LEAN][:, None]
    shape = _length(jnp.sum(turn**2 * hold, axis=(0, 1)) / 2, tuning.SHAPE_KNEE)
    bend = _length(jnp.sum((turn[:, ::2] + turn[:, 1::2]) ** 2, axis=0), tuning.BEND_KNEE)
    bend = jnp.sum(jnp.minimum(hold[::2], hold[1::2]) * bend, axis=0)
    torn = hold * jnp.log1p((slip(values, beside, grid.offsets) / tuning.SLIP_KNEE) ** 2)
    return tuning.SHAPE * shape + tuning.BEND * bend + tuning.SLIP * torn.sum(axis=0)


def _length(square: Float[Array, "*shape"], knee: Real) -> Float[Array, "*shape"]:
    """A length, rounded off below `knee`."""
    return jnp.sqrt(square + knee**2)
