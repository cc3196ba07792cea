"""The one loop over patches: the light that arrives in each bin, and its derivative.

Each echo depends on one patch alone, so one forward-mode pass gives a slope of them all. Those are
kept. A product with the Jacobian is then two scatters, and one with its transpose two gathers. On a
CPU the pairs of points and patches go in tiles, and the tiles that hold only padding are skipped.
An accelerator takes them all as one tile.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._fit.scan import BINS, Scan
from slct_jax._model.reflection import Leg, Reflectance, returned
from slct_jax._numerics.arrays import Real, added, column_sums, matmul
from slct_jax._numerics.device import on_accelerator
from slct_jax._numerics.loops import for_all, mapped, unfused
from slct_jax._numerics.pytrees import pytree

Arrivals: TypeAlias = Float[Array, "point bin"]
_Pairs: TypeAlias = Float[Array, "member block"]
_Tree = TypeVar("_Tree")
_Term = TypeVar("_Term")

LIT = 5120  # So many of a mesh's quads can return light.
POINTS, PATCHES = 64, 256  # A tile on a CPU. Its arrays stay in the processor's cache.


@pytree
class Facets(NamedTuple):
    """Small flat pieces of surface.

    Attributes:
        centre: in metres.
        normal: towards the light, with a length of 1.
        brightness: the photons that each returns, if it faces a point from the usual distance.
    """

    centre: Float[Array, "3 patch"]
    normal: Float[Array, "3 patch"]
    brightness: Float[Array, " patch"]


@pytree
class Optics(NamedTuple):
    """How the light travels.

    Attributes:
        falloff: as in `Surface`; likewise `gloss` and `roughness`.
        wall_cosine: as in `Rig`.
        distance: the usual one from the wall to the objects, in metres.
        wall: the error of a wall point's x, y and z, and of its path, in its `monomials`.
    """

    falloff: Real
    gloss: Real
    roughness: Real
    wall_cosine: Real
    distance: Real
    wall: Float[Array, "4 6"]


def monomials(points: Any) -> list[Any]:
    """Of the points' x and y, up to their squares. It takes NumPy's arrays, or JAX's."""
    x, y = points[:, 0], points[:, 1]
    return [1 + 0 * x, x, y, x * x, y * y, x * y]


def echoes(
    patches: Facets, optics: Optics, laser: Float[Array, "member 3"], sensor: Array
) -> tuple[_Pairs, _Pairs]:
    """Each echo's light and path."""
    out, back = (Leg.of(patches.centre, patches.normal, wall) for wall in (laser, sensor))
    apart = jnp.sum((laser - sensor) ** 2, axis=1, keepdims=True)
    reflectance = Reflectance(optics.falloff, optics.gloss, optics.roughness)
    light = returned(out, back, apart, reflectance, optics.wall_cosine, optics.distance)
    return patches.brightness * light, out.length + back.length


class Tile(NamedTuple):
    """One tile's own part of a `Sight`, and of any arrays over the patches."""

    number: Int[Array, ""]
    rows: Int[Array, "member 1"]  # Where each point's histogram begins among them all.
    laser: Float[Array, "member 3"]
    sensor: Float[Array, "member 3"]
    first: Float[Array, " member"]
    step: Real
    visible: _Pairs
    own: Any

    def echoes(self, patches: Facets, optics: Optics) -> tuple[_Pairs, _Pairs]:
        """The light of its patches, under their shadows, and its time in bins."""
        ends = self.laser, self.sensor
        out, back = (matmul(jnp.stack(monomials(end), axis=1), optics.wall.T) for end in ends)
        light, path = echoes(patches, optics, self.laser + out[:, :3], self.sensor + back[:, :3])
        time = (path - (self.first - back[:, 3])[:, None]) / self.step
        return light * jnp.where((time > 0) & (time < BINS - 1), self.visible, 0), time

    def row(self, tables: Any) -> Any:
        """Its part of arrays that have one for each tile."""
        return jax.tree.map(lambda a: a.at[self.number].get(wrap_negative_indices=False), tables)

    def flat(self, early: Int[Array, "member block"]) -> list[Int[Array, "member block"]]:
        """These bins and the next, as indices into all the histograms."""
        return [(self.rows + k + early).astype(np.uint32) for k in (0, 1)]


class Sight(NamedTuple):
    """A scan, how much of each patch its points see, and how many patches are `lit` at all."""

    scan: Scan
    visible: Float[Array, "point patch"]
    lit: Int[Array, ""]

    def over_tiles(
        self,
        add: Callable[[_Tree, Tile, _Term], _Tree],
        term: Callable[[Tile], _Term],
        own: Any,
        total: _Tree,
    ) -> _Tree:
        """The total after add(total, tile, term(tile)) for each tile that holds a pair."""
        if on_accelerator():
            whole = self.tile(np.int32(0), own)
            return add(total, whole, term(whole))
        count = self._groups * for_all(-(-self.lit // self.tile_shape[1]))

        def step(number: Array, total: _Tree) -> _Tree:
            tile = self.tile(number, own)
            return add(total, tile, unfused(term, tile, number < count))

        return jax.lax.fori_loop(0 * count, count, step, total)

    @property
    def tile_shape(self) -> tuple[int, ...]:
        """Its points and its patches."""
        return self.visible.shape if on_accelerator() else (POINTS, PATCHES)

    def tile(self, number: Any, own: Any) -> Tile:
        """They go through the points first."""
        scan, (block, group), (points, patches) = self.scan, self._place(number), self.tile_shape
        part = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
        every = np.arange(len(scan.first), dtype=np.int32)[:, None] * BINS
        rows, laser, sensor, first = (part(a, group * points, points) for a in (every, *scan[:3]))
        own = jax.tree.map(lambda a: part(a, block * patches, patches, a.ndim - 1), own)
        corner = group * points, block * patches
        visible = jax.lax.dynamic_slice(self.visible, corner, self.tile_shape)
        return Tile(number, rows, laser, sensor, first, scan.step, visible, own)

    def _place(self, number: Any) -> tuple[Any, Any]:
        """A tile's block of patches, and its group of points."""
        return (0, 0) if on_accelerator() else jnp.divmod(number, self._groups)

    @property
    def _groups(self) -> Int[Array, ""]:
        return for_all(-(-jnp.sum(self.scan.members > 0, dtype=np.int32) // self.tile_shape[0]))

    def arrivals(self, patches: Facets, optics: Optics) -> Arrivals:
        """The photons that reach the detector."""

        def echo(tile: Tile) -> tuple[Array, _Pairs, _Pairs]:
            light, time = tile.echoes(tile.own, optics)
            early, share = _taps(time)
            return early, light, light * share

        return self.deposited(echo, patches)

    def deposited(self, echo: Callable[[Tile], tuple[Array, _Pairs, _Pairs]], own: Any) -> Arrivals:
        """The sum of the echoes, each given as its first bin, its light and the next bin's part."""

        def parts(tile: Tile) -> list[tuple[Array, _Pairs]]:
            early, light, late = echo(tile)
            return list(zip(tile.flat(early), (light - late, late), strict=True))

        def add(total: Array, _: Tile, parts: list[tuple[Array, _Pairs]]) -> Array:
            for index, part in parts:
                total = added(total, index, part)
            return total

        dark = jnp.zeros(self.scan.counts.size, self.scan.counts.dtype)
        return self.over_tiles(add, parts, own, dark).reshape(-1, BINS)

    def gathered(
        self, values: Arrivals, early: Array, pulls: Callable[[Tile, _Pairs, _Pairs], list[_Pairs]]
    ) -> Float[Array, "row patch"]:
        """For each patch, the sums over the points of `pulls` at each echo's two bins."""
        flat = values.ravel()

        def taken(tile: Tile) -> list[_Pairs]:
            return [flat.at[k].get(mode="promise_in_bounds") for k in tile.flat(tile.row(early))]

        def add(total: Array, tile: Tile, both: list[_Pairs]) -> Array:
            sums = jnp.stack([column_sums(each) for each in pulls(tile, *both)])
            return total.at[:, self._place(tile.number)[0]].add(sums)

        rows = len(jax.eval_shape(lambda tile: pulls(tile, *taken(tile)), self.tile(self.lit, ())))
        none = jnp.zeros((rows, self.visible.shape[1]), flat.dtype)
        none = none.reshape(rows, -1, self.tile_shape[1])
        return self.over_tiles(add, taken, (), none).reshape(rows, -1)


class Jacobian(NamedTuple):
    """How the arrivals change if each patch moves in some ways, and in its log brightness last.

    Attributes:
        sight: as it was linearised.
        early: for each tile, each echo's first bin.
        share: the second bin's share of the light.
        brighter: for each way, the light that a unit of it adds to each echo.
        later: for each way but the last, the light that it moves to the second bin.
    """

    sight: Sight
    early: Int[Array, "tile member block"]
    share: Float[Array, "tile member block"]
    brighter: list[Float[Array, "tile member block"]]
    later: list[Float[Array, "tile member block"]]

    def arrivals(self) -> Arrivals:
        """The photons themselves."""

        def echo(tile: Tile) -> tuple[Array, _Pairs, _Pairs]:
            early, share, light = tile.row((self.early, self.share, self.brighter[-1]))
            return early, light, light * share

        return self.sight.deposited(echo, ())

    def forward(self, change: Float[Array, "way patch"]) -> Arrivals:
        """J."""

        def echo(tile: Tile) -> tuple[Array, _Pairs, _Pairs]:
            early, share, *slopes = tile.row(self[1:])
            light, moved = (_sum(map(jnp.multiply, each, tile.own)) for each in slopes)
            return early, light, light * share + moved

        return self.sight.deposited(echo, list(change))

    def adjoint(self, values: Arrivals) -> Float[Array, "way patch"]:
        """J^T."""

        def pulls(tile: Tile, first: _Pairs, second: _Pairs) -> list[_Pairs]:
            share, brighter, later = tile.row(self[2:])
            rise = second - first
            level = first + share * rise
            moving = [b * level + s * rise for b, s in zip(brighter, later, strict=False)]
            return [*moving, brighter[-1] * level]

        return self.sight.gathered(values, self.early, pulls)

    def energies(self, weight: Arrivals) -> Float[Array, "2 patch"]:
        """The weighted sums of squares of each patch's light, and of what all its ways move."""

        def pulls(tile: Tile, first: _Pairs, second: _Pairs) -> list[_Pairs]:
            light, later = tile.row((self.brighter[-1], self.later))
            return [(first + second) / 2 * part**2 for part in (light, _sum(later))]

        return self.sight.gathered(weight, self.early, pulls)


def linearised(sight: Sight, patches: Facets, optics: Optics, ways: list[Facets]) -> Jacobian:
    """For these tangents of the patches."""

    def slopes(tile: Tile) -> tuple[Array, _Pairs, list[_Pairs], list[_Pairs]]:
        (light, time), along = jax.linearize(lambda own: tile.echoes(own, optics), tile.own[0])
        brighter, later = zip(*map(along, tile.own[1:]), strict=True)
        return *_taps(time), [*brighter, light], [light * each for each in later]

    def kept(tables: Any, tile: Tile, rows: Any) -> Any:
        return jax.tree.map(lambda table, row: table.at[tile.number].set(row), tables, rows)

    most = sight.visible.size // math.prod(sight.tile_shape)
    shapes = jax.eval_shape(slopes, sight.tile(sight.lit, own := [patches, *ways]))
    tables = jax.tree.map(lambda row: jax.lax.empty((most, *row.shape), row.dtype), shapes)
    return Jacobian(sight, *sight.over_tiles(kept, slopes, own, tables))


def jacobian_bytes(points: int, patches: int) -> int:
    """About the memory of a fit, which is mostly that of its `Jacobian`."""
    return 64 * points * patches


def columns(
    sight: Sight,
    scene: Callable[[Float[Array, " value"]], tuple[Facets, Optics]],
    values: Float[Array, " value"],
    needed: Bool[Array, " value"],
) -> Float[Array, "value point bin"]:
    """How the arrivals change with each of a scene's few values, or zeros if it is not `needed`."""
    (patches, optics), along = jax.linearize(scene, values)

    def column(given: tuple[Array, Array]) -> Arrivals:
        moved, turned = along(given[0])

        def echo(tile: Tile) -> tuple[Array, _Pairs, _Pairs]:
            ways = (tile.own[0], optics), (tile.own[1], turned)
            (light, time), (brighter, later) = jax.jvp(tile.echoes, *ways)
            early, share = _taps(time)
            return early, brighter, brighter * share + light * later

        return sight._replace(lit=sight.lit * given[1]).deposited(echo, (patches, moved))

    ways = jnp.diag(needed.astype(values.dtype))
    return mapped(column, (ways, needed), sight.visible.size)


def _sum(parts: Iterable[_Pairs]) -> _Pairs:
    return functools.reduce(jnp.add, parts)


def _taps(time: _Pairs) -> tuple[Int[Array, "member block"], _Pairs]:
    """The bin before each time, and how far it is to the next."""
    early = jnp.clip(jnp.floor(time), 0, BINS - 2)
    return early.astype(np.int32).astype(np.uint8), time - early
