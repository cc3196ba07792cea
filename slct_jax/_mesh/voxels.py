"""Between a signed distance on voxels and its mesh, by surface nets (Gibson 1998).

A mesh can move smoothly, but cannot merge, split or grow far. A signed distance can, so after each
move the mesh is pressed into the voxels and drawn anew. The distance is negative inside, counted in
voxels, and kept only near the surface. The voxels form one flat list.
"""

import itertools
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._mesh.quads import Mesh, Vectors, areas, centres, dot, unit
from slct_jax._numerics.arrays import Real, matmul
from slct_jax._numerics.device import on_accelerator
from slct_jax._numerics.loops import unfused
from slct_jax._numerics.pytrees import pytree

Distance: TypeAlias = Float[Array, " voxel"]

SIDE = 80  # Voxels along each axis.
QUADS = 8192  # The length of a mesh's lists.
FARTHEST = 1.0  # A vertex that slid farther could cross its neighbours.
FAR = 2.0  # The distance is kept up to this many voxels.
_STRIDES = np.array([SIDE**2, SIDE, 1], np.int32)
_CUBE = np.array(list(itertools.product((0, 1), repeat=3)), np.int32)
_NEAREST = 0.35  # Over this many voxels, a quad's say in a voxel's values falls to a Gaussian's.


@pytree
class Frame(NamedTuple):
    """Where the voxels lie, in metres: the middle of them all, and their spacing on each axis."""

    middle: Float[Array, " 3"]
    spacing: Float[Array, " 3"]

    def metres(self, places: Vectors) -> Vectors:
        """From voxels, counted from the first."""
        middle, spacing = (v.reshape(3, *(1,) * (places.ndim - 1)) for v in self)
        return middle + (places - (SIDE - 1) / 2) * spacing

    def voxels(self, places: Vectors) -> Vectors:
        """The inverse of `metres`."""
        middle, spacing = (v.reshape(3, *(1,) * (places.ndim - 1)) for v in self)
        return (places - middle) / spacing + (SIDE - 1) / 2

    def axes(self) -> Float[Array, "3 side"]:
        """The voxels' x, y and z."""
        return self.metres(jnp.arange(SIDE, dtype=self.middle.dtype)[None])


def meshed(distance: Distance) -> tuple[Mesh, Bool[Array, ""]]:
    """The surface where the distance is 0, and whether it fits into the lists.

    Each cell between eight voxels that the surface passes gets a vertex, at the mean of its cut
    edges. Each cut edge gets a quad, which joins the vertices of the four cells around it.
    """
    inside = jnp.pad(distance < 0, (0, _STRIDES.sum())).astype(np.int8)
    count = jnp.asarray(sum(inside[k : k + SIDE**3] for k in _CUBE @ _STRIDES))
    cell, vertices = _listed((count > 0) & (count < 8), QUADS, SIDE)
    values = distance[cell + (_CUBE @ _STRIDES)[:, None]]
    ends = np.array([(a, a + k) for k in (4, 2, 1) for a in range(8) if not a & k]).T
    first, last = values[ends[0]], values[ends[1]]
    cut = ((first < 0) != (last < 0)) & (np.arange(QUADS) < vertices)
    share = jnp.where(cut, first / jnp.where(cut, first - last, 1), 0)
    starts, ways = (
        v.T.astype(np.float32) for v in (_CUBE[ends[0]], np.diff(_CUBE[ends], axis=0)[0])
    )
    cuts = matmul(starts, cut.astype(share.dtype)) + matmul(ways, share)
    corner = jnp.stack(jnp.unravel_index(cell, (SIDE,) * 3)).astype(share.dtype)
    rest = corner + cuts / jnp.maximum(cut.sum(axis=0), 1)

    # A cell owns the three edges at its first corner.
    edge, quads = _listed(cut[::4].ravel(), QUADS, 64)
    axis, owner = jnp.divmod(edge, QUADS)
    live = quads > np.arange(QUADS)
    u, v = (jnp.asarray(np.roll(_STRIDES, -k))[axis] for k in (1, 2))
    u, v = jnp.where(values[0, owner] < 0, jnp.stack([u, v]), jnp.stack([v, u]))
    places = jnp.where(np.arange(QUADS) < vertices, cell, SIDE**3)
    number = jnp.zeros(SIDE**3, np.uint16).at[places].set(np.arange(QUADS, dtype=np.uint16))
    corners = number[cell[owner] - jnp.stack([0 * u, u, u + v, v])].astype(np.uint32)
    crossing = corner[:, owner] + (axis == np.arange(3)[:, None]) * share[::4].ravel()[edge]
    mesh = Mesh(rest, rest, jnp.where(live, corners, QUADS - 1), crossing, axis, live)
    direction = unit(mesh.around(areas(mesh.at_corners(rest))))
    return mesh._replace(direction=direction), jnp.maximum(vertices, quads) < QUADS


def pressed(
    distance: Distance, mesh: Mesh, offset: Float[Array, " vertex"], carried: Float[Array, "n quad"]
) -> tuple[Distance, Float[Array, " voxel"], Float[Array, "n voxel"]]:
    """The distance to a mesh that has slid by less than a voxel; how far it came; and its values.

    Each voxel takes these from the quads nearest to it. Far from all, the values are 0.
    """
    before, after = mesh.at_corners(mesh.rest), mesh.placed(offset)
    normal = unit(areas(before))
    moved = dot(normal, centres(after) - centres(before))
    around = np.array(list(itertools.product((-1, 0, 1, 2), (-1, 0, 1), (-1, 0, 1)))).T
    steps = np.stack([np.roll(around, k, axis=0) for k in range(3)], axis=-1).astype(np.float32)

    def shares(mesh: Mesh) -> tuple[Array, Array]:
        step = sum(steps[..., k, None] * (mesh.axis == k) for k in range(3))
        voxel = jnp.floor(mesh.crossing)[:, None] + step
        way = voxel - mesh.crossing[:, None]
        weight = jnp.exp(-dot(way, way) / (2 * _NEAREST**2)) * mesh.live
        rows = [dot(way, normal[:, None]), moved, *carried]
        index = dot(voxel, _STRIDES).astype(np.int32).clip(0, SIDE**3 - 1).astype(np.uint32)
        return index, jnp.stack([weight, *(weight * row for row in rows)], axis=-1)

    index, parts = unfused(shares, mesh, offset[0] < np.inf)
    sums = jnp.zeros((SIDE**3, parts.shape[-1]), parts.dtype)
    weight, *totals = sums.at[index].add(parts, mode="promise_in_bounds").T
    to_plane, moved, *values = (total / (weight + 1e-30) for total in totals)
    near = jnp.where(weight > 0, jnp.maximum(jnp.sign(distance) * to_plane, 1e-3), FAR)
    return jnp.where(distance < 0, -near, near) - moved, moved, jnp.stack(values)


def at_quads(mesh: Mesh, values: Float[Array, " voxel"]) -> Float[Array, " quad"]:
    """Values on the voxels, interpolated along each quad's edge."""
    first = jnp.floor(mesh.crossing)
    index = dot(first, _STRIDES).astype(np.int32)
    near, far = values[index], values[index + jnp.asarray(_STRIDES)[mesh.axis]]
    return near + (far - near) * (mesh.crossing - first).sum(axis=0)


def thickened(
    distance: Float[Array, "side side side"], least: Real
) -> Float[Array, "side side side"]:
    """With one to two voxels of solid behind every front. Less could fall between the voxels."""
    before, outside = (jnp.roll(distance, k, axis=2) for k in (1, 2))
    crossed = (before < 0) & (outside >= 0)
    behind = 1 + before / jnp.where(crossed, before - outside, 1) - least
    return jnp.where(crossed, jnp.minimum(distance, jnp.maximum(behind, before)), distance)


def closed(distance: Float[Array, "side side side"]) -> Distance:
    """With the two outermost layers of voxels outside, so that every surface is closed."""
    rim = np.abs(np.arange(SIDE, dtype=np.float32) - (SIDE - 1) / 2) - (SIDE / 2 - 2)
    box = jnp.maximum(jnp.maximum(rim[:, None, None], rim[:, None]), rim)
    return jnp.clip(jnp.maximum(distance, box), -FAR, FAR).ravel()


def _listed(
    chosen: Bool[Array, " n"], length: int, width: int
) -> tuple[Int[Array, " length"], Int[Array, ""]]:
    """The first so many indices that are chosen, and the number of all.

    It counts whole rows of this width first, which is far quicker than `jnp.nonzero`.
    """
    rows, place = chosen.reshape(-1, width), np.arange(length, dtype=np.int32)
    counts = rows.sum(axis=1, dtype=np.int32)
    ends = jnp.cumsum(counts)
    method = "scan_unrolled" if on_accelerator() else "scan"
    row = jnp.minimum(jnp.searchsorted(ends, place, side="right", method=method), len(rows) - 1)
    so_far = matmul(rows[row].astype(np.float32), np.triu(np.ones((width, width), np.float32)))
    column = jnp.sum(so_far <= (place - (ends - counts)[row])[:, None], axis=1, dtype=np.int32)
    return jnp.where(place < ends[-1], row * width + column, 0), ends[-1]


def resampled(values: Float[Array, "n voxel"], old: Frame, new: Frame) -> Float[Array, "n voxel"]:
    """Linearly, on another frame's voxels. Beyond the old ones the outermost go on."""
    places = old.voxels(new.axes()).clip(0, SIDE - 1)
    for place in places:
        hats = jnp.maximum(1 - jnp.abs(place - np.arange(SIDE, dtype=np.float32)[:, None]), 0)
        values = matmul(values.reshape(len(values), SIDE, -1).mT, hats)
    return values.reshape(len(values), -1)
