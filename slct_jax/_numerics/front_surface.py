"""From a volume, or from layers of albedo and depth, to the front surface."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._numerics.arrays import Real, Scalar, Volume
from slct_jax._numerics.projection import project_peaks
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree
from slct_jax._numerics.stencils import blur_lateral

Axes: TypeAlias = tuple[Float[Array, " x"], Float[Array, " y"], Float[Array, " z"]]

USUAL_SIDE = 64  # Pixels a side for a sparse scan. Lengths in pixels were chosen on this grid.
STEEPEST_SLOPE = 2.5  # Neighbours of a depth map that is steeper (68 degrees) lie across a jump.
FAINTEST = 0.18  # A surface is at least this share of the brightest one.
_OVER_HAZE, _CLEAN_FAINTEST = 2.0, 0.08  # Less will do in a clean volume, down to its sidelobes.
_FAR, _LOWEST = 1.5, 0.2  # Where echoes are this many times dimmer it falls, at most to this share.
_EDGE = 0.5  # A blurred step's edge lies where it has fallen to half of the albedo nearby.
_HALO = 0.33  # A little further out, less than this is the halo, as between the dots of a chart.
_FRONT = 0.4  # A nearer layer is the front surface if it has this share of the other's albedo.


@pytree
class FrontMaps(NamedTuple):
    """The three maps of a `Result`."""

    albedo: Float[Array, "x y"]
    depth: Float[Array, "x y"]
    normal: Float[Array, "x y 3"]


def front_surface(
    albedo: Float[Array, "layer x y"],
    depth: Float[Array, "layer x y"],
    axes: Axes,
    gain: Float[Array, " z"],
    faintest: Real = FAINTEST,
    noise: Real = np.inf,
) -> FrontMaps:
    """The nearest bright layer. `depth` is in voxels from 0, and `gain` multiplies its albedo.

    A surface needs the share `faintest` of the brightest. One that lies far behind that is clear of
    its clutter, and needs less for its distance, but no less than the share `noise`.
    """
    albedo, z = jnp.maximum(albedo, 0), axes[2]
    reach = 2 * max(len(axes[0]) // USUAL_SIDE, 1)
    blurred = blur_lateral(albedo[0]).ravel()
    far = gain[jnp.clip(depth[0], 0, len(z) - 1).astype(np.int32)]
    lower = jnp.maximum(_FAR * safe_divide(far.ravel()[blurred.argmax()], far), _LOWEST)
    floor = jnp.minimum(jnp.maximum(faintest * lower, noise), faintest) * blurred.max()
    nearer = (depth[-1] < depth[0]) & (albedo[-1] > _FRONT * albedo[0])
    nearer &= _foreground(albedo[-1], floor, reach)
    front, level = jnp.where(nearer, albedo[-1], albedo[0]), jnp.where(nearer, depth[-1], depth[0])
    level = jnp.clip(level, 0, len(z) - 1)
    metres = z[0] + level * (z[1] - z[0])
    there = _foreground(albedo[0], floor, reach)
    rise = neighbours(metres, 0.0) - metres[None]
    joined = there[None] & neighbours(there, False) & (jnp.abs(rise) < largest_rise(axes))
    there = _without_speckle(there, joined)
    front *= jax.scipy.ndimage.map_coordinates(gain, [level], 1, mode="nearest")
    normal = _normals(rise, joined & there[None], axes)
    return FrontMaps(jnp.where(there, front, 0), jnp.where(there, metres, jnp.nan), normal)


def peak_surface(
    volume: Volume, axes: Axes, gain: Float[Array, " z"], faintest: Real | None
) -> FrontMaps:
    """The surface of each column's strongest peak, for a volume that is not negative."""
    top = volume.max()
    albedo, depth = project_peaks(volume / jnp.where(top > 0, top, 1), 2.0, 1)
    if faintest is None:  # With no measure of the noise, the median column's haze stands in.
        haze = safe_divide(jnp.median(albedo), blur_lateral(albedo[0]).max())
        faintest = jnp.clip(_OVER_HAZE * haze, _CLEAN_FAINTEST, FAINTEST)
    return front_surface(albedo, depth, axes, gain * top, faintest)


def depth_normals(
    depth: Float[Array, "x y"], x: Float[Array, " x"], y: Float[Array, " y"]
) -> Float[Array, "x y 3"]:
    """The normals of a depth map that is NaN where it is empty. No difference spans a jump."""
    there, metres = jnp.isfinite(depth), jnp.nan_to_num(depth)
    rise = neighbours(metres, 0.0) - metres
    joined = there & neighbours(there, False) & (jnp.abs(rise) < 2 * largest_rise((x, y)))
    return _normals(rise, joined, (x, y))


def largest_rise(axes: Sequence[Array]) -> Scalar:
    """The most that depth changes between neighbouring pixels of one surface, in metres."""
    return STEEPEST_SLOPE * jnp.max(jnp.stack([axis[1] - axis[0] for axis in axes]))


def neighbours(values: Array, fill: float | bool) -> Array:
    """The four neighbours of each pixel, as (+x, -x, +y, -y, x, y); `fill` beyond the edge.

    One gather compiles far quicker than four shifted copies.
    """
    return values.ravel().at[neighbour_index(*values.shape)].get(mode="fill", fill_value=fill)


def neighbour_index(rows: int, columns: int) -> Int[np.ndarray, "4 x y"]:
    """The flat index of those neighbours; the number of pixels beyond the edge."""
    index = np.arange(rows * columns, dtype=np.int32).reshape(rows, columns)
    index = np.pad(index, 1, constant_values=index.size)
    return np.stack([index[2:, 1:-1], index[:-2, 1:-1], index[1:-1, 2:], index[1:-1, :-2]])


def _without_speckle(there: Bool[Array, "x y"], joined: Bool[Array, "4 x y"]) -> Bool[Array, "x y"]:
    """Keeps the pixels within two steps of the inside of some surface."""

    def grown(_: int, kept: Bool[Array, "x y"]) -> Bool[Array, "x y"]:
        return kept | (there & (joined & neighbours(kept, False)).any(axis=0))

    return jax.lax.fori_loop(0, 2, grown, there & ((~joined).sum(axis=0) <= 1))


def _foreground(albedo: Float[Array, "x y"], floor: Real, reach: int) -> Bool[Array, "x y"]:
    """Where `albedo` is above `floor`, and bright against what lies within one and two reaches."""
    there = albedo > floor
    nearby, side = jax.lax.stop_gradient(blur_lateral(albedo)), 2 * reach + 1
    for share in (_EDGE, _HALO):
        for window in ((side, 1), (1, side)):
            nearby = jax.lax.reduce_window(nearby, -jnp.inf, jax.lax.max, window, (1, 1), "SAME")
        there &= albedo > share * nearby
    return there


def _normals(
    rise: Float[Array, "4 x y"], joined: Bool[Array, "4 x y"], axes: Sequence[Array]
) -> Float[Array, "x y 3"]:
    """(dD/dx, dD/dy, -1), normalised, from differences within one surface only; D in metres."""
    rise, count = jnp.where(joined, rise, 0), joined.astype(rise.dtype)
    pitch = jnp.stack([axis[1] - axis[0] for axis in axes[:2]])[:, None, None]
    slope = (rise[::2] - rise[1::2]) / jnp.maximum(count[::2] + count[1::2], 1) / pitch
    normal = jnp.stack([slope[0], slope[1], -jnp.ones_like(slope[0])], axis=-1)
    return normal / jnp.linalg.norm(normal, axis=-1, keepdims=True)
