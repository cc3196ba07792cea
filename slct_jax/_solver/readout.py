"""From a volume, or from regularised maps, to the albedo, depth and normals of a result."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._results.result import STEEPEST_SLOPE, Result
from slct_jax._solver.problem import USUAL_SIDE, ConeFrame, Frame
from slct_jax._solver.projection import project_peaks
from slct_jax._solver.proximal import Real
from slct_jax._solver.stencils import blur_lateral
from slct_jax._transport.base import Volume, matmul

# A surface is at least this share of the brightest one. Its edge lies where the albedo has fallen
# to about half of that nearby, as the edge of any blurred step does.
FAINTEST = 0.18
_EDGE = 0.5
# A little further out, anything below this share is the bright surface's halo.
_HALO = 0.33
# A nearer layer is the front surface unless it is much fainter than the one behind it.
_FRONT = 0.4


def read_surface(
    volume: Volume,
    albedo: Float[Array, "layer x y"],
    depth: Float[Array, "layer x y"],
    frame: Frame,
    faintest: Real = FAINTEST,
) -> Result:
    """The result for a box of voxels and its layers; `depth` is in voxels from 0."""
    albedo = jnp.maximum(albedo, 0)
    reach = 2 * max(len(frame.x) // USUAL_SIDE, 1)
    floor = faintest * blur_lateral(albedo[0]).max()
    nearer = (depth[-1] < depth[0]) & (albedo[-1] > _FRONT * albedo[0])
    nearer &= _foreground(albedo[-1], floor, reach)
    front, level = jnp.where(nearer, albedo[-1], albedo[0]), jnp.where(nearer, depth[-1], depth[0])
    level = jnp.clip(level, 0, len(frame.z) - 1)
    metres = frame.z[0] + level * (frame.z[1] - frame.z[0])
    there = _foreground(albedo[0], floor, reach)
    rise = _neighbours(metres, 0.0) - metres[None]
    joined = there[None] & _neighbours(there, False) & (jnp.abs(rise) < largest_rise(frame))
    there = _without_speckle(there, joined)
    below = jnp.minimum(level.astype(jnp.int32), len(frame.z) - 2)
    share = level - below.astype(level.dtype)
    front = front * (frame.gain[below] * (1 - share) + frame.gain[below + 1] * share)

    def placed(box: Array, fill: float | Array) -> Array:
        whole = jnp.full((len(frame.x), len(frame.y), *box.shape[2:]), fill, box.dtype)
        corner = (*frame.corner, *jnp.zeros(box.ndim - 2, frame.corner.dtype))
        return jax.lax.dynamic_update_slice(whole, box, corner)

    facing = jnp.array([0.0, 0.0, -1.0], volume.dtype)
    return Result(
        volume=placed(jnp.moveaxis(volume * frame.gain[:, None, None], 0, -1), 0.0),
        x=frame.x,
        y=frame.y,
        z=frame.z,
        albedo=placed(jnp.where(there, front, 0), 0.0),
        depth=placed(jnp.where(there, metres, jnp.nan), jnp.nan),
        normal=placed(_normals(rise, joined & there[None], frame), facing),
    )


def read_volume(volume: Volume, frame: Frame | ConeFrame) -> Result:
    """The result for a method that has only a volume: each column's strongest peak."""
    if isinstance(frame, ConeFrame):
        volume = matmul(frame.to_depth, volume.reshape(len(volume), -1)).reshape(
            -1, *volume.shape[1:]
        )
        frame = Frame.whole(frame.x, frame.y, frame.z, jnp.ones_like(frame.z))
    volume = jnp.maximum(volume, 0)
    top = volume.max()
    volume = volume / jnp.where(top > 0, top, 1)
    return read_surface(
        volume, *project_peaks(volume, 2.0, 1), frame._replace(gain=frame.gain * top)
    )


def _foreground(albedo: Float[Array, "x y"], floor: Real, reach: int) -> Bool[Array, "x y"]:
    """Where `albedo` is above `floor`, and bright against what lies within one and two reaches."""
    there = albedo > floor
    nearby, side = jax.lax.stop_gradient(blur_lateral(albedo)), 2 * reach + 1
    for share in (_EDGE, _HALO):
        for window in ((side, 1), (1, side)):
            nearby = jax.lax.reduce_window(nearby, -jnp.inf, jax.lax.max, window, (1, 1), "SAME")
        there &= albedo > share * nearby
    return there


def largest_rise(frame: Frame) -> Float[Array, ""]:
    """The most that depth changes between neighbouring pixels of one surface, in metres."""
    return STEEPEST_SLOPE * jnp.max(jnp.stack([axis[1] - axis[0] for axis in frame[:3]]))


def _neighbours(values: Array, fill: float | bool) -> Array:
    """The four neighbours of each pixel, as (+x, -x, +y, -y, x, y); `fill` beyond the edge.

    One gather compiles far quicker than four shifted copies.
    """
    rows, columns = values.shape
    index = np.pad(
        np.arange(rows * columns, dtype=np.int32).reshape(rows, columns),
        1,
        constant_values=rows * columns,
    )
    around = np.stack([index[2:, 1:-1], index[:-2, 1:-1], index[1:-1, 2:], index[1:-1, :-2]])
    return values.ravel().at[around].get(mode="fill", fill_value=fill)


def _without_speckle(there: Bool[Array, "x y"], joined: Bool[Array, "4 x y"]) -> Bool[Array, "x y"]:
    """Keeps the pixels within two steps of the inside of some surface."""
    inside = there & (joined.sum(axis=0) >= 3)
    return jax.lax.fori_loop(
        0,
        2,
        lambda _, kept: kept | (there & (joined & _neighbours(kept, False)).any(axis=0)),
        inside,
    )


def _normals(
    rise: Float[Array, "4 x y"], joined: Bool[Array, "4 x y"], frame: Frame
) -> Float[Array, "x y 3"]:
    """(dD/dx, dD/dy, -1), normalised, from differences within one surface only; D in metres."""
    rise, count = jnp.where(joined, rise, 0), joined.astype(rise.dtype)
    pitch = jnp.stack([frame.x[1] - frame.x[0], frame.y[1] - frame.y[0]])[:, None, None]
    slope = (rise[::2] - rise[1::2]) / jnp.maximum(count[::2] + count[1::2], 1) / pitch
    normal = jnp.stack([slope[0], slope[1], -jnp.ones_like(slope[0])], axis=-1)
    return normal / jnp.linalg.norm(normal, axis=-1, keepdims=True)
