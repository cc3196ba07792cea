"""Moves a surface from one grid of pixels to another."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._fit import constants
from slct_jax._fit.lattice import LAYERS, Pixels, Shape
from slct_jax._numerics.arrays import Real, weighted_sum
from slct_jax._numerics.proximal import safe_divide

_Tree = TypeVar("_Tree")
_SCRAP = 0.08  # A scrap holds at most this share of the surface.


def regridded(table: Shape, carried: _Tree, old: Pixels, new: Pixels) -> tuple[Shape, _Tree]:
    """The tables on other pixels, interpolated within each surface and never across two.

    A new patch is the mean of the old ones at its four corners, weighted by nearness and cover. Its
    depth follows from theirs along the mean of both normals, which is exact on a sphere.
    """
    (i, across, x), (j, up, y) = map(_corners, old, new)
    corners = (2, 2, len(new.x), len(new.y))
    pixel, weight, x, y = (
        jnp.broadcast_to(values, corners).reshape(4, -1)
        for values in (
            i[:, None, :, None] * len(old.y) + j[:, None],
            across[:, None, :, None] * up[:, None],
            x[:, None, :, None],
            y[:, None],
        )
    )
    rows, tree = jax.tree.flatten((table, carried))
    offers = jnp.stack(rows)[:, :, pixel].reshape(len(rows), 4 * LAYERS, -1)
    weight, x, y = (jnp.tile(values, (LAYERS, 1)) for values in (weight, x, y))
    near = Shape(*offers[: len(table)])
    flat = near.depth + (near.lean_x * x + near.lean_y * y) / near.facing
    left, layers = weight * near.cover, []
    for _ in range(LAYERS):
        best = left.argmax(axis=0)[None]
        depth, facing = (jnp.take_along_axis(values, best, 0) for values in (flat, near.facing))
        share = left * (jnp.abs(flat - depth) * facing < constants.SAME_SURFACE * old.pitch.max())
        cover, left = share.sum(axis=0), left - share
        share = safe_divide(share, cover)
        mean, others = jax.tree.unflatten(tree, list(weighted_sum(offers, share)))
        run = (near.lean_x + mean.lean_x) * x + (near.lean_y + mean.lean_y) * y
        depth = jnp.sum(share * (near.depth + run / (near.facing + mean.facing)), axis=0)
        layers.append((mean._replace(depth=depth, cover=cover), others))
    return jax.tree.map(lambda *each: jnp.stack(each), *layers)


def _corners(
    old: Float[Array, " old"], new: Float[Array, " new"]
) -> tuple[Int[Array, "2 new"], Float[Array, "2 new"], Float[Array, "2 new"]]:
    """Along one axis: the old pixels on either side, their weights, and the way from them."""
    pitch = old[1] - old[0]
    place = (new - old[0]) / pitch
    index = jnp.floor(place).astype(np.int32) + np.array([[0], [1]], np.int32)
    way = place - index
    weight = (1 - jnp.abs(way)) * (index >= 0) * (index < len(old))
    return jnp.clip(index, 0, len(old) - 1), weight, way * pitch


def zoomed(pixels: Pixels, table: Shape, aperture: Real) -> Pixels:
    """As many pixels over just the part that holds surface, or the same if little is gained."""
    solid = table.cover > constants.SOLID
    filled = solid.any(axis=0).reshape(len(pixels.x), -1)
    spans = [_span(axis, filled.sum(axis=1 - k)) for k, axis in enumerate(pixels)]
    shares = [high - low for low, high in spans]
    least, most = constants.ZOOMS
    resolved = jnp.sqrt(solid.sum() / constants.ZOOMED_PATCHES) / aperture
    share = jnp.stack([*shares, resolved, 1 / most]).max()
    share = jnp.where((least * share < 1) & solid.any(), share, 1)

    def finer(axis: Float[Array, " n"], span: Float[Array, " 2"]) -> Float[Array, " n"]:
        first = jnp.clip(span.mean() - share / 2, 0, 1 - share) * (axis[-1] - axis[0])
        return axis + first - (1 - share) * (axis - axis[0])

    return Pixels(*map(finer, pixels, spans))


def _span(axis: Float[Array, " n"], solid: Int[Array, " n"]) -> Float[Array, " 2"]:
    """The first and last line with solid pixels, and a margin, as shares of the axis.

    A scrap at the window's edge only stands in for light from beyond it, such as the floor's.
    """

    def first(counts: Int[Array, " n"]) -> Int[Array, ""]:
        scrap = counts * jnp.cumprod(counts + jnp.roll(counts, -1) + jnp.roll(counts, -2) > 0)
        return jnp.argmax(counts - scrap * (scrap.sum() < _SCRAP * counts.sum()) > 0)

    margin = constants.ZOOM_MARGIN
    ends = jnp.stack([first(solid) - margin, len(axis) - 1 - first(solid[::-1]) + margin])
    return jnp.clip(ends.astype(axis.dtype) / (len(axis) - 1), 0, 1)
