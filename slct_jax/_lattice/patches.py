"""A surface as a list of patches behind the pixels, with links between neighbours.

A pixel holds up to two patches, so one object can go on behind another. The list has a fixed
length, and `regrow` chooses its members afresh in every round. Lengths are in metres.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._lattice import constants
from slct_jax._model.planes import Planes, clearance
from slct_jax._numerics.arrays import Real, Scalar, largest, weighted_sum
from slct_jax._numerics.front_surface import neighbour_index
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree

LAYERS = 2
NEW_COVER = 0.125  # A new patch is this faint. A power of 2 stays exact in a weighted mean.
_DIRECTIONS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]], np.float32)
_OPPOSITE = np.array([1, 0, 3, 2], np.int32)[:, None]
_Tree = TypeVar("_Tree")


@pytree
class Pixels(NamedTuple):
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

    def neighbours(self) -> Int[Array, "4 pixel"]:
        """Each pixel's neighbours along +x, -x, +y and -y; `size` beyond the edge."""
        return jnp.asarray(neighbour_index(len(self.x), len(self.y)).reshape(4, -1))


@pytree
class Shape(NamedTuple):
    """What is fitted of each patch. As a table, each field has the axes (layer, pixel).

    Attributes:
        depth: its z.
        lean_x: its unit normal's x; likewise `lean_y`.
        cover: the share of its pixel that it fills; 0 where there is no patch.
        log_albedo: the logarithm of its albedo. The photons show only cover times albedo.
    """

    depth: Float[Array, "*patch"]
    lean_x: Float[Array, "*patch"]
    lean_y: Float[Array, "*patch"]
    cover: Float[Array, "*patch"]
    log_albedo: Float[Array, "*patch"]

    @property
    def facing(self) -> Float[Array, "*patch"]:
        """The cosine between the patch and the wall."""
        return jnp.sqrt(1 - self.lean_x**2 - self.lean_y**2)

    @property
    def usual_log_albedo(self) -> Scalar:
        """The mean over the surface."""
        return safe_divide(jnp.sum(self.cover**2 * self.log_albedo), jnp.sum(self.cover**2))

    def limited(self) -> "Shape":
        """With no negative cover, and no normal steeper than a depth map can hold."""
        factor = 1 / jnp.maximum(jnp.hypot(self.lean_x, self.lean_y) / constants.STEEPEST, 1)
        leans = {"lean_x": factor * self.lean_x, "lean_y": factor * self.lean_y}
        return self._replace(**leans, cover=jnp.maximum(self.cover, 0))


@pytree
class Lattice(NamedTuple):
    """Where the listed patches lie.

    Attributes:
        pixels: the grid.
        layer: which of its pixel's two places each patch takes.
        pixel: that pixel's flat index.
        live: False for the list's padding.
        link: the patch of the same surface in each neighbouring pixel, or else itself.
    """

    pixels: Pixels
    layer: Int[Array, " patch"]
    pixel: Int[Array, " patch"]
    live: Bool[Array, " patch"]
    link: Int[Array, "4 patch"]

    @property
    def linked(self) -> Bool[Array, "4 patch"]:
        """Where `link` leads to another patch."""
        return self.link != jnp.arange(len(self.live), dtype=self.link.dtype)

    def around(self, values: _Tree) -> _Tree:
        """The values at each patch's four links."""
        return jax.tree.map(lambda a: a.at[self.link].get(mode="promise_in_bounds"), values)

    def gathered(self, values: _Tree) -> _Tree:
        """The transpose of `around`. Links are mutual, so it needs no scatter."""
        side = jnp.where(self.linked, _OPPOSITE, _OPPOSITE[_OPPOSITE[:, 0]])
        back = side.astype(self.link.dtype) * len(self.live) + self.link
        return jax.tree.map(lambda a: sum(a.ravel().at[back].get(mode="promise_in_bounds")), values)

    def surfaces(self) -> Int[Array, " patch"]:
        """For each patch, the first in the list that it is joined to by a chain of links."""

        def spread(labels: tuple[Array, Array]) -> tuple[Array, Array]:
            least = jnp.minimum(labels[0], self.around(labels[0]).min(axis=0))
            return least[least], labels[0]

        own = jnp.arange(len(self.live), dtype=np.int32)
        return jax.lax.while_loop(lambda both: (both[0] != both[1]).any(), spread, (own, own - 1))[
            0
        ]

    def as_table(self, values: _Tree) -> _Tree:
        """The values in their (layer, pixel) places, and zeros elsewhere."""

        def placed(row: Array) -> Array:
            empty = jnp.zeros((LAYERS, self.pixels.size), row.dtype)
            return empty.at[self.layer, self.pixel].set(row * self.live, unique_indices=True)

        return jax.tree.map(placed, values)

    def centres(self, shape: Shape) -> Float[Array, "3 patch"]:
        """Each patch's x, y and z."""
        i, j = jnp.divmod(self.pixel, len(self.pixels.y))
        return jnp.stack([self.pixels.x[i], self.pixels.y[j], shape.depth])


def normalised(lattice: Lattice, shape: Shape) -> Shape:
    """The same light, with each surface's albedo scaled so that it nears the usual cover.

    The photons show only cover times albedo, and the prior alone would part them too slowly. A
    surface's cover is the mean over its fuller patches. A speck takes that of the whole scene.
    """
    surface, powers = lattice.surfaces(), jnp.stack([shape.cover**4, shape.cover**3])
    own = jnp.zeros_like(powers).at[:, surface].add(powers)[:, surface]
    whole = safe_divide(*powers.sum(axis=1))
    cover = (own[0] + constants.SPECK * whole) / (own[1] + constants.SPECK)
    factor = jnp.where(cover > 0, cover / constants.USUAL_COVER, 1) ** constants.NORMALISING
    return shape._replace(cover=shape.cover / factor, log_albedo=shape.log_albedo + jnp.log(factor))


def in_room(lattice: Lattice, shape: Shape, planes: Planes) -> Shape:
    """Without the patches that lie on a plane or behind it."""
    gap = clearance(planes, *lattice.centres(shape)) / lattice.pixels.pitch.max()
    return shape._replace(cover=shape.cover * (gap > constants.CLEARANCE))


def outwards(lean_x: Array, lean_y: Array, pitch: Real = 1.0) -> Float[Array, "4 patch"]:
    """A normal's component towards each of the four neighbours, times their distance."""
    offsets = _DIRECTIONS * pitch
    return lean_x * offsets[:, :1] + lean_y * offsets[:, 1:]


def slip(own: Shape, beside: Shape, pitch: Float[Array, " 2"]) -> Float[Array, "4 patch"]:
    """How many pixels a neighbour lies off the plane of the two's mean normal: 0 on any sphere."""
    run = outwards(own.lean_x + beside.lean_x, own.lean_y + beside.lean_y, pitch)
    return (run - (own.facing + beside.facing) * (beside.depth - own.depth)) / 2 / pitch.max()


def regrow(
    pixels: Pixels, table: Shape, carried: _Tree, seeds: Shape, count: int
) -> tuple[Lattice, Shape, _Tree]:
    """The `count` best patches: those that reflect, a rim around them, and the seeds.

    `carried` is a pytree of other tables. A rim takes its parents' values, and a seed zeros.
    """
    own, tree = jax.tree.flatten((table, carried))
    beside = jnp.pad(jnp.stack(own), [(0, 0), (0, 0), (0, 1)])[:, :, pixels.neighbours()]
    parents, fields = Shape(*beside[: len(table)]), len(table)
    rim = jnp.concatenate([jnp.stack(_continued(parents, pixels.pitch)), beside[fields:]])
    sown = jnp.pad(jnp.stack(seeds), [(0, len(own) - fields), (0, 0)])[:, None]
    offers = jnp.concatenate([jnp.stack(own), rim.reshape(len(own), -1, pixels.size), sown], 1)
    parent = parents.cover.reshape(-1, pixels.size)
    # Three ranks: a pixel's own patch above 2, a seed at 1.5, and a rim up to 1.
    merit = jnp.concatenate(
        [
            (table.cover > NEW_COVER / 2) * (2 + table.cover),
            (parent > constants.PARENT_COVER) * jnp.minimum(parent, 1),
            jnp.sign(seeds.cover[None]) * 1.5,
        ]
    )
    chosen, merits, same = [], [], constants.SAME_SURFACE * pixels.pitch.max()
    for _ in range(LAYERS):
        top = merit.max(axis=0)
        best = jnp.take_along_axis(offers, merit.argmax(axis=0)[None, None], axis=1)
        share = merit * (jnp.abs(offers[0] - best[0]) * Shape(*best[:fields]).facing < same)
        # A rim is the mean of what its neighbours on one surface propose.
        mean = safe_divide(weighted_sum(offers, share), share.sum(axis=0))
        chosen.append(jnp.where(top > 1, best[:, 0], mean))
        merits.append(top)
        merit -= share
    merit, place = largest(jnp.concatenate(merits), count)
    # The padding is an empty copy of the first patch, which keeps every quotient finite.
    rows = jnp.concatenate(chosen, axis=1)[:, jnp.where(merit > 0, place, place[0])]
    shape, carried = jax.tree.unflatten(tree, list(rows))
    depth = jnp.maximum(shape.depth, pixels.pitch.max())
    shape = shape._replace(depth=depth, cover=shape.cover * (merit > 0))
    lattice = Lattice(pixels, *jnp.divmod(place, pixels.size), merit > 0, place)
    return lattice._replace(link=_links(lattice, shape)), shape, carried


def _continued(parents: Shape, pitch: Float[Array, " 2"]) -> Shape:
    """Faint patches that carry on from each pixel's four neighbours, and turn a little away."""
    across, up = constants.ROUNDING * _DIRECTIONS.T[..., None]
    turned = parents._replace(lean_x=parents.lean_x - across, lean_y=parents.lean_y - up).limited()
    run = outwards(parents.lean_x + turned.lean_x, parents.lean_y + turned.lean_y, pitch)
    depth = parents.depth - run / (parents.facing + turned.facing)
    return turned._replace(depth=depth, cover=jnp.full_like(depth, NEW_COVER))


def _links(lattice: Lattice, shape: Shape) -> Int[Array, "4 patch"]:
    """In each neighbouring pixel, the patch that fits best, if it chooses this one in turn."""
    index = jnp.arange(len(lattice.live), dtype=np.int32)
    number = jnp.pad(lattice.as_table(index + 1), [(0, 0), (0, 1)])
    others = number[:, lattice.pixels.neighbours()[:, lattice.pixel]] - 1
    slips = slip(shape, jax.tree.map(lambda a: a[others], shape), lattice.pixels.pitch)
    slips = jnp.where((others >= 0) & lattice.live, jnp.abs(slips), jnp.inf)
    link = jnp.where(slips[0] < slips[1], others[0], others[1])
    link = jnp.where(slips.min(axis=0) < constants.SAME_SURFACE, link, index)
    return jnp.where(link[_OPPOSITE, link] == index, link, index).astype(np.uint32)
