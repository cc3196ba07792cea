"""Between steps the surface is a solid on voxels, which can merge, split and take in new parts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants
from slct_jax._fit.energy import Chart
from slct_jax._fit.scan import Scan
from slct_jax._fit.skin import BARE, Skin
from slct_jax._fit.transport import LIT
from slct_jax._mesh import voxels
from slct_jax._mesh.front import solid_behind
from slct_jax._mesh.quads import Mesh, areas, centres, dot, unit
from slct_jax._mesh.shadows import visibility
from slct_jax._mesh.voxels import QUADS, SIDE, Frame
from slct_jax._model.planes import Planes, clearance
from slct_jax._model.shadows import OPAQUE
from slct_jax._numerics.arrays import Real, Scalar, matmul
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.pytrees import pytree

_SPARE = 7  # A frame leaves so many voxels on either side of the surface, for it to grow into.


@pytree
class Draft(NamedTuple):
    """A solid.

    Attributes:
        frame: of its voxels.
        distance: to its surface.
        level: its usual log albedo.
        tint: the log albedo less that, near the surface.
        cover: likewise.
        speed: how far the surface there slid in the last step.
    """

    frame: Frame
    distance: voxels.Distance
    level: Scalar
    tint: Float[Array, " voxel"]
    cover: Float[Array, " voxel"]
    speed: Float[Array, " voxel"]


def from_maps(
    x: Float[Array, " x"], y: Float[Array, " y"], maps: FrontMaps, quads: Real, thickness: Real
) -> Draft:
    """The solid behind a front view that is to be so many quads, and is so many voxels thick."""
    there = jnp.isfinite(maps.depth)
    places = jnp.stack(jnp.broadcast_arrays(x[:, None], y, maps.depth))
    low, high = _box(places.reshape(3, -1), there.ravel())
    voxel = jnp.sqrt(there.sum() * (x[1] - x[0]) * (y[1] - y[0]) / quads)
    voxel = jnp.maximum(voxel, jnp.max(high - low) / (SIDE - 3 * _SPARE))
    frame = Frame(((low + high) / 2).at[2].add(voxel * thickness / 2), jnp.full(3, voxel))
    behind = thickness / jnp.maximum(-maps.normal[..., 2], 0.4)
    distance = solid_behind(frame, x, y, maps.depth, behind)
    return Draft(frame, distance, jnp.float32(0), 0 * distance, 1 + 0 * distance, 0 * distance)


def widened(draft: Draft) -> Draft:
    """With a voxel more around each broad part, two voxels back, where a solid's flanks begin.

    Thin parts stay as they are, or the gaps between them would close.
    """
    distance = shape = draft.distance.reshape((SIDE,) * 3)
    for extreme in (jnp.max, jnp.min, jnp.min):
        beside = [jnp.roll(shape, k, axis) for k in (-1, 1) for axis in (0, 1)]
        shape = extreme(jnp.stack([shape, *beside]), axis=0)
    return draft._replace(distance=voxels.closed(jnp.minimum(distance, jnp.roll(shape, 2, 2))))


def hemmed(draft: Draft) -> Draft:
    """A plate with a bare hem around what it covers, into which the cover can spread.

    The hem grows by a voxel at a time, and is cut off where the cover has drawn back.
    """
    own, cover = (values.reshape((SIDE,) * 3) for values in (draft.distance, draft.cover))
    through, beside, hem, behind = range(-4, 5), range(-1, 2), range(-3, 4), range(-4, 7)
    is_old = _largest(-own, through, 2) > 0.5
    grown = jnp.where(is_old, own, -_largest(-own, beside, 0, 1))
    cover *= is_old
    near = _largest(_largest(cover, behind, 2), hem, 0, 1) > constants.HEMMED
    return draft._replace(distance=jnp.maximum(grown, 1 - 3 * near).ravel(), cover=cover.ravel())


def pressed(distance: voxels.Distance, chart: Chart, skin: Skin) -> Draft:
    """The solid of a mesh that was drawn from this distance, and has since slid."""
    level = usual_log_albedo(chart, skin)
    carried = jnp.stack([skin.log_albedo - level, skin.cover])
    distance, speed, (tint, cover) = voxels.pressed(distance, chart.mesh, skin.offset, carried)
    return Draft(chart.frame, distance, level, tint, cover, speed)


def usual_log_albedo(chart: Chart, skin: Skin) -> Scalar:
    """From the mean of its root over the lit and covered quads."""
    lit = (np.arange(QUADS) < jnp.maximum(chart.lit, 1)) * (skin.cover + BARE)
    return 2 * jnp.log(jnp.average(jnp.exp(skin.log_albedo / 2), weights=lit))


def reframed(
    draft: Draft,
    chart: Chart,
    quads: Real,
    coarser: Real,
    seeds: Float[Array, "3 seed"],
    sown: Bool[Array, "seed"],
) -> Draft:
    """On voxels that suit so many lit quads, or so many times coarser ones.

    A small ball is added behind each seed that is sown. The draft must be near the chart's
    mesh. The seeds are in metres.
    """
    mesh, old = chart.mesh, draft.frame
    places = jnp.hstack([old.metres(centres(mesh.at_corners(mesh.rest))), seeds])
    low, high = _box(places, jnp.append(mesh.live, sown))
    factor = jnp.sqrt(
        jnp.maximum(jnp.where(quads > 0, chart.lit / quads, 1), mesh.live.sum() / (0.8 * QUADS))
    )
    factor = jnp.maximum(factor, jnp.max((high - low) / old.spacing) / (SIDE - 2 * _SPARE))
    # Finer voxels would show the facets of the old ones.
    frame = Frame((low + high) / 2, old.spacing * (factor := coarser * jnp.maximum(factor, 0.5)))
    distance, tint, cover = voxels.resampled(
        jnp.stack([draft.distance, draft.tint, draft.cover]), old, frame
    )
    radius = constants.SOLID_THICKNESS / 2
    middles = frame.voxels(seeds).at[2].add(radius)
    x, y, z = (np.arange(SIDE, dtype=np.float32) - middles[..., None]) ** 2
    x += jnp.where(sown, 0, SIDE**2)[:, None]
    nearest = jnp.min(x[:, :, None, None] + y[:, None, :, None] + z[:, None, None], axis=0)
    to_seed = jnp.sqrt(nearest).ravel() - radius
    tint = jnp.where(to_seed < voxels.FAR, constants.SEED_TINT, tint)
    distance = jnp.minimum(distance / factor, to_seed)
    return Draft(frame, distance, draft.level + 2 * jnp.log(factor), tint, cover, 0 * tint)


def drawn(
    draft: Draft, scan: Scan, planes: Planes, true: Frame, is_plate: Bool[Array, ""]
) -> tuple[voxels.Distance, Chart, Skin, Float[Array, " vertex"], Bool[Array, ""]]:
    """The solid within the planes, its chart, skin and speed, and whether it fits into the lists.

    `true` is the frame in which the planes see it.
    """
    x, y, z = true.axes()
    outside = -clearance(planes, x[:, None, None], y[:, None], z) / true.spacing[2]
    distance = voxels.thickened(draft.distance.reshape(outside.shape), constants.THINNEST)
    distance = voxels.closed(jnp.maximum(distance, outside))
    mesh, fits = voxels.meshed(distance)
    # A plate's back casts its shadow, but only behind the cover.
    behind = _largest(draft.cover.reshape(outside.shape), range(0, 7, 2), 2)
    casts = ~is_plate | (voxels.at_quads(mesh, behind.ravel()) > OPAQUE)
    chart, lit = _charted(draft.frame, mesh, scan.viewpoints, is_plate, casts)
    tint, cover, speed = (voxels.at_quads(chart.mesh, v) * chart.mesh.live for v in draft[3:])
    speed = chart.mesh.mean_around(speed)
    cover = jnp.where(is_plate, cover.clip(0, 1) * (np.arange(QUADS) < chart.lit), 1)
    return distance, chart, Skin(0 * speed, draft.level + tint, cover), speed, fits & (lit <= LIT)


def _charted(
    frame: Frame,
    mesh: Mesh,
    viewpoints: Float[Array, "view 3"],
    is_plate: Bool[Array, ""],
    casts: Bool[Array, " quad"],
) -> tuple[Chart, Array]:
    """With the lit quads first, and the number of those."""
    corners, views = mesh.at_corners(mesh.rest), frame.voxels(viewpoints.T).T
    centre, normal = centres(corners), unit(areas(corners))
    visible = visibility(views, centre, normal, mesh.live, casts)
    visible *= ~is_plate | (-normal[2] > constants.FACE)
    lit = (visible * (matmul(views, normal) > dot(centre, normal))).max(axis=0) > 0
    place = jnp.where(lit, jnp.cumsum(lit), lit.sum() + jnp.cumsum(~lit)) - 1
    order = jnp.zeros_like(place).at[place].set(np.arange(QUADS, dtype=np.int32))
    visible, count = (visible * lit)[:, order[:LIT]], lit.sum(dtype=np.int32)
    return Chart(frame, mesh.reordered(order), visible, jnp.minimum(count, LIT)), count


def _box(places: Float[Array, "3 place"], taken: Bool[Array, " place"]) -> tuple[Array, Array]:
    low = places.min(axis=1, where=taken, initial=np.inf)
    return low, places.max(axis=1, where=taken, initial=-np.inf)


def _largest(values: Array, shifts: range, *axes: int) -> Array:
    """Of the values, shifted so along each of these axes in turn."""
    for axis in axes:
        values = jnp.max(jnp.stack([jnp.roll(values, k, axis) for k in shifts]), axis=0)
    return values
