"""Finds how the patches have moved since the last frame, and puts them back on the pixels."""

from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._lattice.constants import SAME_SURFACE
from slct_jax._lattice.patches import LAYERS, Lattice, Shape
from slct_jax._model.shadows import OPAQUE
from slct_jax._numerics.arrays import Scalar, matmul
from slct_jax._numerics.linear_solves import conjugate_gradients
from slct_jax._numerics.loops import unfused
from slct_jax._numerics.proximal import safe_divide
from slct_jax._video import constants
from slct_jax._video.footage import Footage
from slct_jax._video.misfit import misfit_of

Motion: TypeAlias = Float[Array, "3 patch"]  # In metres along x, y and z.
_ANCHORS = 64  # The motion is smooth between this many patches.
_Tree = TypeVar("_Tree")


def aligned(
    frame: Footage,
    lattice: Lattice,
    shape: Shape,
    wall_cosine: Scalar,
    motion: Motion,
    steps: int | Array,
) -> Motion:
    """Up to so many Gauss-Newton steps from a predicted motion, with the shape held.

    The preconditioner averages over nearby patches, so every step is smooth. Objects that lie
    apart, across the wall or in depth, move on their own.
    """
    position, pitch = lattice.centres(shape), lattice.pixels.pitch.max()
    full = jnp.sum(shape.cover > OPAQUE)  # The list holds these first.
    anchors = position[:, np.arange(_ANCHORS, dtype=np.int32) * full // _ANCHORS, None]
    distance = (
        sum((own - other) ** 2 for own, other in zip(position, anchors, strict=True)) / pitch**2
    )
    basis = (
        1 + distance / (4 * constants.MOTION_WIDTH) ** 2
    ) ** -8  # Nearly Gaussian, but never 0.
    basis /= matmul(jnp.ones_like(basis[:, 0]), basis)
    across = unfused(jnp.transpose, basis, pitch > 0)  # Or each product would transpose it again.

    def step(state: tuple[Array, Motion, Array]) -> tuple[Array, Motion, Array]:
        k, motion, _ = state
        misfit = misfit_of(frame, lattice, shape, motion, wall_cosine, (0, 1, 2))
        own = misfit.own_curvature()[0]
        scale = safe_divide(jnp.ones_like(pitch), matmul(basis, own))

        curvature = misfit.quick_curvature()
        change = conjugate_gradients(
            lambda move: curvature(jnp.pad(move, [(0, 1), (0, 0)]))[:3],
            lambda force: matmul(scale * matmul(force, across), basis),
            misfit.pull()[:3],
            constants.ALIGNING_CONJUGATE_STEPS,
        )
        far = jnp.sum(change**2, axis=0) > (constants.LINEAR_REACH * pitch) ** 2
        again = jnp.sum(far * shape.cover) > constants.FAR_SHARE * shape.cover.sum()
        return k + 1, motion + jnp.clip(change, -pitch, pitch), again

    first = jnp.int32(0), motion, jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2] & (state[0] < steps), step, first)[1]


def resampled(
    lattice: Lattice, shape: Shape, carried: _Tree, shift: Float[Array, "2 patch"]
) -> tuple[Shape, _Tree]:
    """The tables of patches that have moved so far across the wall, and of what they carry.

    The cover is interpolated as by Catmull and Rom, since a linear rule would blur it in every
    frame. In each pixel, the nearest surface takes the first layer.
    """
    pixels, taps = lattice.pixels, np.arange(-1, 3, dtype=np.int32)[:, None]

    def spread(index: Array, move: Array, pitch: Scalar, size: int) -> tuple[Array, Array, Array]:
        target = index + jnp.floor(move / pitch).astype(np.int32) + taps
        way = target - index - move / pitch
        gap = jnp.abs(way)
        near, far = (1.5 * gap - 2.5) * gap**2 + 1, ((2.5 - 0.5 * gap) * gap - 4) * gap + 2
        weight = jnp.where(gap < 1, near, far) * (target >= 0) * (target < size)
        return jnp.clip(target, 0, size - 1), weight, way * pitch

    rows, columns = jnp.divmod(lattice.pixel, len(pixels.y))
    i, across, x = spread(rows, shift[0], pixels.pitch[0], len(pixels.x))
    j, up, y = spread(columns, shift[1], pixels.pitch[1], len(pixels.y))
    pixel, cover = i[:, None] * len(pixels.y) + j, across[:, None] * up * shape.cover
    depth = shape.depth + (shape.lean_x * x[:, None] + shape.lean_y * y) / shape.facing
    share = jnp.maximum(cover, 0)
    nearest = jnp.full(pixels.size, jnp.inf, depth.dtype)
    nearest = nearest.at[pixel].min(jnp.where(jnp.abs(cover) > 1e-3, depth, jnp.inf))
    gap = (depth - nearest[pixel]) * shape.facing / pixels.pitch.max()
    behind = gap > SAME_SURFACE
    values, tree = jax.tree.flatten((shape._replace(depth=depth), carried))
    parts = jnp.stack([*(share * value for value in values), share, cover], axis=-1)
    sums = jnp.zeros((LAYERS, pixels.size, parts.shape[-1]), parts.dtype)
    *totals, share, cover = jnp.moveaxis(sums.at[behind.astype(np.int32), pixel].add(parts), -1, 0)
    table, carried = jax.tree.unflatten(tree, [safe_divide(total, share) for total in totals])
    return table._replace(cover=jnp.maximum(cover, 0)), carried
