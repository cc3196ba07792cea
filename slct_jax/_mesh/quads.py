"""A closed surface of quads, whose vertices can slide along their normals. Lengths are voxels."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._numerics.device import on_accelerator
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree

Vectors: TypeAlias = Float[Array, "3 *place"]
Corners: TypeAlias = Float[Array, "3 4 quad"]
_Axes: TypeAlias = Vectors | np.ndarray | Sequence[Array]

_LEAST_AREA = 0.02  # This keeps the normal of a collapsed quad finite.


@pytree
class Mesh(NamedTuple):
    """Lists of a fixed length. Their padding has no area.

    Attributes:
        rest: where each vertex lies before it slides.
        direction: the unit normal along which it slides, outwards.
        corners: each quad's vertices, in the order that makes its normal point outwards.
        crossing: where the surface cuts the edge between two voxels that this quad stands for.
        axis: the direction of that edge.
        live: False for the padding.
    """

    rest: Float[Array, "3 vertex"]
    direction: Float[Array, "3 vertex"]
    corners: Int[Array, "4 quad"]
    crossing: Float[Array, "3 quad"]
    axis: Int[Array, " quad"]
    live: Bool[Array, " quad"]

    def at_corners(self, values: Float[Array, "*row vertex"]) -> Float[Array, "*row 4 quad"]:
        """The values of each quad's four vertices."""
        if values.ndim > 1:
            return jnp.stack([self.at_corners(row) for row in values])
        return values.at[self.corners].get(mode="promise_in_bounds")

    def at_vertices(self, values: Float[Array, "*row 4 quad"]) -> Float[Array, "*row vertex"]:
        """The transpose of `at_corners`: the sum over the corners that meet in each vertex."""
        if on_accelerator():  # Its threads would queue for the one vertex that all padding shares.
            empty = jnp.zeros((*values.shape[:-2], self.rest.shape[1]), values.dtype)
            corners = jnp.where(self.live, self.corners, self.rest.shape[1])
            return empty.at[..., corners].add(values, mode="drop")
        if values.ndim > 2:
            return jnp.stack([self.at_vertices(row) for row in values])
        empty = jnp.zeros(self.rest.shape[1], values.dtype)
        return empty.at[self.corners].add(values, mode="promise_in_bounds")

    def around(self, values: Float[Array, "*row quad"]) -> Float[Array, "*row vertex"]:
        """The sum over the quads around each vertex."""
        return self.at_vertices(values[..., None, :])

    def mean_around(self, values: Float[Array, " quad"]) -> Float[Array, " vertex"]:
        """Their mean, which is 0 in the padding."""
        live = self.live.astype(values.dtype)
        return safe_divide(self.around(values * live), self.around(live))

    def placed(self, offset: Float[Array, " vertex"]) -> Corners:
        """The quads' corners, once each vertex has slid so far outwards."""
        return self.at_corners(self.rest + offset * self.direction)

    def pieces(self, joining: Bool[Array, " quad"]) -> Int[Array, " quad"]:
        """For each quad that is `joining`, the first vertex of the piece that such quads form."""

        def spread(labels: tuple[Array, Array]) -> tuple[Array, Array]:
            lowest = jnp.where(joining, self.at_corners(labels[0]).min(axis=0), len(own))
            least = labels[0].at[self.corners].min(lowest)
            return least[least], labels[0]

        own = jnp.arange(self.rest.shape[1], dtype=jnp.int32)
        labels = jax.lax.while_loop(
            lambda both: jnp.any(both[0] != both[1]), spread, (own, own - 1)
        )
        return labels[0][self.corners[0]]

    def reordered(self, order: Int[Array, " quad"]) -> "Mesh":
        """The same surface, with its quads in this order."""
        own = jax.tree.map(lambda values: values[..., order], self[2:])
        return Mesh(self.rest, self.direction, *own)


def centres(corners: Corners) -> Float[Array, "3 quad"]:
    """The mean of each quad's corners."""
    return (corners[:, 0] + corners[:, 1] + corners[:, 2] + corners[:, 3]) / 4


def areas(corners: Corners, other: Corners | None = None) -> Float[Array, "3 quad"]:
    """Each quad's normal times its area: half the cross product of its diagonals.

    The second diagonal may be that of `other` corners.
    """
    other = corners if other is None else other
    return cross(corners[:, 2] - corners[:, 0], other[:, 3] - other[:, 1]) / 2


def size(area: Vectors) -> Float[Array, "*place"]:
    """The length of an area's vector, which never quite vanishes."""
    return jnp.sqrt(dot(area, area) + _LEAST_AREA**2)


def unit(vectors: Vectors) -> Vectors:
    """With a length of 1, or 0 if they have none."""
    return vectors * jax.lax.rsqrt(dot(vectors, vectors) + 1e-12)


def dot(a: _Axes, b: _Axes) -> Float[Array, "*place"]:
    """Written out, since a reduction over three is slow on a CPU."""
    return jnp.add(a[0] * b[0] + a[1] * b[1], a[2] * b[2])


def cross(a: _Axes, b: _Axes) -> Vectors:
    """Along the first axis."""
    return jnp.stack([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])
