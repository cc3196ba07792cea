"""The mesh as it is seen from the wall: as maps on any pixels, and as a `Surface`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants
from slct_jax._fit.drafts import Draft, usual_log_albedo
from slct_jax._fit.energy import Chart
from slct_jax._fit.scan import GLOW, Scan
from slct_jax._fit.skin import BARE, Skin, fullness
from slct_jax._mesh.front import first_hits
from slct_jax._mesh.quads import Corners, Mesh, areas, centres, dot, unit
from slct_jax._mesh.voxels import QUADS, SIDE, Frame
from slct_jax._model.shadows import OPAQUE
from slct_jax._model.surface import LEAST_FACING
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree

PIXELS, LAYERS = 96, 2  # Those of the `Surface`, which closes in on the objects.


class View(NamedTuple):
    """Layers of maps, their cover as in `Shell`, and the deviation of their depth in metres."""

    maps: FrontMaps
    cover: Float[Array, "layer x y"]
    depth_sd: Float[Array, "layer x y"]


@pytree
class Shell(NamedTuple):
    """The fitted mesh in metres, with what is interpolated between its corners.

    Attributes:
        corners: of each quad. Those that are not shown have no area.
        normal: at each corner.
        albedo: there, as in `Surface`.
        cover: there, over the usual one. Where it is not `OPAQUE` there is only a haze.
        deviation: there, along the normal.
        shown: which quads return light.
    """

    corners: Corners
    normal: Corners
    albedo: Float[Array, "4 quad"]
    cover: Float[Array, "4 quad"]
    deviation: Float[Array, "4 quad"]
    shown: Bool[Array, " quad"]

    @staticmethod
    def of(
        chart: Chart,
        frame: Frame,
        skin: Skin,
        deviation: Float[Array, " vertex"],
        shown: Bool[Array, " quad"],
        unit_albedo: Real,
    ) -> "Shell":
        """In this frame, where a log albedo of 0 stands for `unit_albedo`."""
        mesh, corners = chart.mesh, frame.metres(chart.mesh.placed(skin.offset))
        area, (cover, scale) = areas(corners), _cover(mesh, skin)
        front = jnp.maximum(-area[2], 0) * shown * (skin.cover + BARE)
        albedo = safe_divide(mesh.around(front * jnp.exp(skin.log_albedo)), mesh.around(front))
        return Shell(
            corners=corners * shown,
            normal=_corner_normals(mesh, area),
            albedo=mesh.at_corners(albedo) * scale * unit_albedo,
            cover=cover,
            deviation=mesh.at_corners(deviation) * frame.spacing.mean(),
            shown=shown,
        )

    def pixels(self) -> Float[Array, "2 pixel"]:
        """The x and y of square pixels that hold all of it."""
        low = self.corners[:2].min(axis=(1, 2), where=self.shown, initial=1e3)
        high = self.corners[:2].max(axis=(1, 2), where=self.shown, initial=-1e3)
        steps = (np.arange(PIXELS, dtype=np.float32) - (PIXELS - 1) / 2) / (PIXELS - 4)
        return (low + high)[:, None] / 2 + steps * jnp.max(jnp.abs(high - low))

    def seen(self, x: Float[Array, " x"], y: Float[Array, " y"]) -> View:
        """`LAYERS` behind each pixel's centre: the nearest opaque ones, then the densest haze."""
        hits = first_hits(self.corners, x, y, LAYERS + 1)
        rank = jnp.minimum(hits.interpolated(self.cover), OPAQUE)
        order = jnp.argsort(rank, axis=0, descending=True)[:LAYERS]
        i, j = np.indices((len(x), len(y)))
        hits = jax.tree.map(lambda values: values[..., order, i, j], hits)
        facing = np.c_[[0, 0, -1]][..., None, None]
        normal = jnp.where(hits.found, unit(hits.interpolated(self.normal)), facing)
        depth, sd = (
            jnp.where(hits.found, hits.interpolated(v), np.nan)
            for v in (self.corners[2], self.deviation)
        )
        maps = FrontMaps(hits.interpolated(self.albedo), depth, jnp.moveaxis(normal, 0, -1))
        return View(maps, hits.interpolated(self.cover), sd / jnp.maximum(-normal[2], LEAST_FACING))

    def front(
        self, x: Float[Array, " x"], y: Float[Array, " y"]
    ) -> tuple[FrontMaps, Float[Array, "x y"]]:
        """The nearest opaque surface and its deviation. A part of a cover dims the albedo."""
        maps, cover, sd = jax.tree.map(lambda layers: layers[0], self.seen(x, y))
        there = cover > OPAQUE
        depth, sd = (jnp.where(there, values, np.nan) for values in (maps.depth, sd))
        normal = jnp.where(there[..., None], maps.normal, np.array([0, 0, -1], np.float32))
        return FrontMaps(maps.albedo * cover * there, depth, normal), sd


def believed(
    scan: Scan, chart: Chart, skin: Skin, photons: Float[Array, " quad"], start: Draft
) -> Bool[Array, " quad"]:
    """The lit quads, but for the faintest, the specks, and the ghosts.

    Light that has bounced between two objects seems to come from a third. So a piece that the
    linear method did not show must return more of all the echo than such a ghost would, and no
    quad may be fainter than that light.
    """
    opaque = _cover(chart.mesh, skin)[0].max(axis=0) > OPAQUE
    corners, piece = chart.mesh.placed(skin.offset), chart.mesh.pieces(opaque)
    lit, places = chart.lit > np.arange(QUADS), chart.frame.metres(centres(corners))
    voxel = jnp.rint(start.frame.voxels(places)).astype(np.int32).clip(0, SIDE - 1)
    known = start.distance.reshape((SIDE,) * 3)[tuple(voxel)] < 0
    rows = jnp.stack([jnp.maximum(-areas(corners)[2], 0) * skin.cover, known, photons])
    front, known, photons = jnp.zeros_like(rows).at[:, piece].add(rows * (lit & opaque))[:, piece]
    echo = jnp.sum(scan.counts - scan.background, where=scan.measured)
    faintest = usual_log_albedo(chart, skin) + np.log(GLOW).item()
    real = (front > constants.SPECK) & ((known > 0) | (photons > GLOW / 2 * echo))
    return lit & jnp.where(opaque, real & (skin.log_albedo > faintest), skin.log_light > faintest)


def _cover(mesh: Mesh, skin: Skin) -> tuple[Float[Array, "4 quad"], Float[Array, "4 quad"]]:
    """As in `Shell`, and what the skin's was divided by."""
    cover = mesh.at_corners(mesh.mean_around(skin.cover))
    scale = jnp.maximum(cover, fullness(mesh, skin))
    return cover / scale, scale


def _corner_normals(mesh: Mesh, area: Float[Array, "3 quad"]) -> Corners:
    """Those of the vertices, but beside a crease the quad's own."""
    own, smooth = unit(area)[:, None], mesh.at_corners(unit(mesh.around(area)))
    share = jnp.exp((dot(own, smooth) - 1) / constants.CREASE**2)
    return own + share * (smooth - own)
