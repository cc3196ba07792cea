"""A surface as a list of flat patches, each behind one pixel, and the links between neighbours.

Lengths are in pixel pitches. A pixel holds up to two patches, so one object can go on behind
another. The list has a fixed length, and `regrow` chooses its members afresh in every round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._numerics.front_surface import neighbour_index
from slct_jax._numerics.pytrees import pytree
from slct_jax._refine import tuning

LAYERS = 2
# The rows of `Patches.values`. The data see only the brightness, which is cover times albedo.
DEPTH, LEAN, BRIGHTNESS, LOG_ALBEDO = 0, slice(1, 3), 3, 4
FIELDS = 5
_DIRECTIONS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]], np.float32)

Values = Float[Array, "field *patch"]
Table = Float[Array, "field layer pixel"]


@pytree
class Grid(NamedTuple):
    """The pixels' centres."""

    x: Float[Array, " x"]
    y: Float[Array, " y"]

    @property
    def size(self) -> int:
        """The number of pixels."""
        return len(self.x) * len(self.y)

    @property
    def pitch(self) -> Float[Array, " 2"]:
        """A pixel's width and height."""
        return jnp.stack([self.x[1] - self.x[0], self.y[1] - self.y[0]])

    @property
    def offsets(self) -> Float[Array, "2 4 1"]:
        """The x and y from a pixel to its four neighbours."""
        return (self.pitch * _DIRECTIONS).T[..., None]

    def centres(self, pixel: Int[Array, " patch"]) -> Float[Array, "2 patch"]:
        """The x and y of these flat indices."""
        return jnp.stack([self.x[pixel // len(self.y)], self.y[pixel % len(self.y)]])

    def neighbours(self) -> Int[np.ndarray, "4 pixel"]:
        """Each pixel's neighbours along +x, -x, +y and -y; `size` beyond the edge."""
        return neighbour_index(len(self.x), len(self.y)).reshape(len(_DIRECTIONS), -1)


class Patches(NamedTuple):
    """The list.

    Attributes:
        values: depth, the normal's x and y, brightness and log albedo.
        layer: which of its pixel's two places a patch takes.
        pixel: its flat index.
        live: False for the list's padding.
        link: the patch of the same surface in each neighbouring pixel, or else itself.
    """

    values: Values
    layer: Int[Array, " patch"]
    pixel: Int[Array, " patch"]
    live: Bool[Array, " patch"]
    link: Int[Array, "4 patch"]

    @property
    def linked(self) -> Bool[Array, "4 patch"]:
        """Where `link` leads to another patch."""
        return self.link != jnp.arange(len(self.live))

    def around(self, values: Values) -> Float[Array, "field 4 patch"]:
        """The values of each patch's links."""
        return jnp.moveaxis(values.T.at[self.link].get(mode="promise_in_bounds"), -1, 0)

    def on_grid(self, values: Values, grid: Grid) -> Table:
        """Values in their places, and zeros elsewhere."""
        empty = jnp.zeros((len(values), LAYERS, grid.size), values.dtype)
        return empty.at[:, self.layer, self.pixel].set(values * self.live)


def cover(values: Values) -> Float[Array, "*patch"]:
    """The share of its pixel that a patch fills."""
    return values[BRIGHTNESS] * jnp.exp(-values[LOG_ALBEDO])


def facing(values: Values) -> Float[Array, "*patch"]:
    """-n_z: the cosine between a patch and the wall."""
    return jnp.sqrt(1 - values[1] ** 2 - values[2] ** 2)


def slip(values: Values, beside: Values, offsets: Float[Array, "2 4 1"]) -> Float[Array, "4 patch"]:
    """How far a neighbour lies off the plane of the two's mean normal. It is 0 on any sphere."""
    lean = values[LEAN][:, None] + beside[LEAN]
    rise = (facing(values) + facing(beside)) * (beside[DEPTH] - values[DEPTH])
    return (lean[0] * offsets[0] + lean[1] * offsets[1] - rise) / 2


def limited(lean: Float[Array, "2 *patch"]) -> Float[Array, "2 *patch"]:
    """The x and y of normals, shortened to the steepest that a depth map can hold."""
    return lean * tuning.STEEPEST / jnp.maximum(jnp.hypot(lean[0], lean[1]), tuning.STEEPEST)


def regrow(
    table: Table, seeds: Float[Array, "field pixel"], grid: Grid, count: int
) -> tuple[Patches, Values]:
    """The `count` best patches: those that reflect, a rim around them, and the seeds.

    Rows of `table` and `seeds` beyond a patch's values are passed on, and returned apart.
    """
    beside = jnp.pad(table, [(0, 0), (0, 0), (0, 1)])[:, :, grid.neighbours()]
    rim = _continued(beside, -grid.offsets).reshape(len(table), -1, grid.size)
    own, parent = cover(table), cover(beside).reshape(-1, grid.size)
    candidates = jnp.concatenate([table, rim, seeds[:, None]], axis=1)
    # Three ranks: a patch of its own above 2, a seed at 1.5, and a rim up to 1.
    merit = jnp.concatenate(
        [
            jnp.where(own > tuning.KEPT_COVER, 2 + own, 0),
            jnp.where(parent > tuning.PARENT_COVER, jnp.minimum(parent, 1), 0),
            jnp.where(seeds[None, BRIGHTNESS] > 0, 1.5, 0),
        ]
    )
    chosen, merits = [], []
    for _ in range(LAYERS):
        top = merit.max(axis=0)
        best = jnp.take_along_axis(candidates, merit.argmax(axis=0)[None, None], axis=1)
        same = jnp.abs(candidates[DEPTH] - best[DEPTH]) * facing(best) < tuning.SAME_SURFACE
        share = jnp.where(same, merit, 0)
        mean = (candidates * share).sum(axis=1) / jnp.maximum(share.sum(axis=0), 1e-9)
        # A rim is the mean of what its neighbours on one surface propose.
        chosen.append(jnp.where(top > 1, best[:, 0], mean))
        merits.append(top)
        merit -= share
    merit, place = jax.lax.top_k(jnp.concatenate(merits), count)
    # The padding is a dark copy of the first patch, which keeps every quotient finite.
    rows = jnp.concatenate(chosen, axis=1)[:, jnp.where(merit > 0, place, place[0])]
    rows = rows.at[BRIGHTNESS].multiply(merit > 0).at[DEPTH].max(1)
    itself = jnp.broadcast_to(jnp.arange(count), (4, count))
    patches = Patches(rows[:FIELDS], place // grid.size, place % grid.size, merit > 0, itself)
    return patches._replace(link=_links(patches, grid)), rows[FIELDS:]


def darkened(patches: Patches, due: Bool[Array, ""]) -> Patches:
    """A surface that is faint all over is taken to be dark and whole, if that is `due`.

    It then pays for its pixels like any other, and stays only if the photons insist.
    """

    def spread(_: int, most: Float[Array, " patch"]) -> Float[Array, " patch"]:
        return jnp.maximum(most, most[patches.link].max(axis=0))

    fullest = jax.lax.fori_loop(0, tuning.FAINT_REACH, spread, cover(patches.values))
    faint = due & (fullest < tuning.FAINT) & (fullest > 0)
    change = jnp.log(jnp.where(faint, fullest, 1))
    return patches._replace(values=patches.values.at[LOG_ALBEDO].add(change))


def _continued(parents: Values, offsets: Float[Array, "2 4 1"]) -> Values:
    """Almost empty patches that carry on from these, and turn a little away from the wall."""
    offsets = offsets[:, None]
    lean = limited(parents[LEAN] + tuning.ROUNDING * offsets)
    turned = parents.at[LEAN].set(lean)
    rise = ((parents[LEAN] + lean) * offsets).sum(axis=0) / (facing(parents) + facing(turned))
    turned = turned.at[DEPTH].add(rise)
    return turned.at[BRIGHTNESS].set(tuning.RIM_COVER * jnp.exp(parents[LOG_ALBEDO]))


def _links(patches: Patches, grid: Grid) -> Int[Array, "4 patch"]:
    """In each neighbouring pixel, the patch that fits best, unless the surface tears there."""
    index = jnp.arange(len(patches.live))
    number = jnp.pad(patches.on_grid(index[None] + 1, grid)[0], [(0, 0), (0, 1)])
    others = number[:, jnp.asarray(grid.neighbours())[:, patches.pixel]] - 1
    slips = jnp.stack([slip(patches.values, patches.values[:, k], grid.offsets) for k in others])
    slips = jnp.where((others >= 0) & patches.live, jnp.abs(slips), jnp.inf)
    best = jnp.where(slips[0] < slips[1], others[0], others[1])
    return jnp.where(slips.min(axis=0) < tuning.SAME_SURFACE, best, index)
