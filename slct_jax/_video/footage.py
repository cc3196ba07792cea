"""What all frames of a video share, and one frame's photons in the form that the fit takes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._base.errors import check_shape
from slct_jax._capture.capture import Capture
from slct_jax._fit.scan import BINS, Pooling, Scan, mean_ends
from slct_jax._fit.task import room_light
from slct_jax._lattice.patches import Pixels
from slct_jax._model.planes import Planes
from slct_jax._model.rig import Rig
from slct_jax._numerics.arrays import Real, on_device
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._room.room import Room

_AMBIENT_QUANTILE = 0.2  # Echoes seldom leave less than this share of the bins to ambient light.
_RUN = 8  # So many bins are averaged for that.


@pytree
@dataclasses.dataclass(frozen=True)
class Footage:
    """A scan of moving objects. Lengths are in metres.

    Attributes:
        scan: with one frame's photons, or none.
        pooling: of a frame's histograms.
        rig: as the capture states it, with the jitter.
        response: the detector's, as a matrix from the light that arrives to that which is counted.
        modes: orthonormal functions that are smooth over the scan's points.
        pixels: behind which the patches lie.
        span: the nearest and farthest depth at which new surface is sought.
        planes: those of the room, in a list of fixed length.
        falloff: as in `Surface`.
        photon: the capture's value for one.
        factor: as in `Pooling`.
        patches: the length of their list.
    """

    scan: Scan
    pooling: Pooling
    rig: Rig
    response: Float[Array, "bin bin"]
    modes: Float[Array, "mode point"]
    pixels: Pixels
    span: Float[Array, " 2"]
    planes: Planes
    falloff: Real
    photon: Real
    factor: int = static()
    patches: int = static()

    def with_frame(self, histograms: Float[Array, "*points recorded"]) -> "Footage":
        """With these counts, and their own ambient light. A point with a NaN is left out."""
        scan, (pool, begin, *_), bins = self.scan, self.pooling, self.rig.bins
        check_shape("histograms", histograms, (*self.rig.gain.shape, bins))
        taken = begin[:, None] + np.arange(BINS * self.factor, dtype=np.int32)
        rows = histograms.reshape(-1, bins).astype(np.float32)
        rows = jnp.take_along_axis(rows, taken, axis=1, mode="clip").reshape(len(pool), BINS, -1)
        counts = jnp.zeros_like(scan.counts).at[pool].add(rows.sum(axis=2)) / self.photon
        measured = scan.measured & (jnp.isfinite(counts) | ~scan.measured).all(1, keepdims=True)
        counts, members = jnp.where(measured, jnp.maximum(counts, 0), 0), scan.members[:, None]
        light, seen = (
            jnp.sum(v * measured, axis=0).reshape(-1, _RUN).sum(axis=1)
            for v in (counts - scan.room * members, members)
        )
        level = jnp.nan_to_num(jnp.nanquantile(light / seen, np.float32(_AMBIENT_QUANTILE)))
        background = jnp.broadcast_to(level.clip(0) * members, counts.shape)
        scan = scan._replace(counts=counts, measured=measured, background=background)
        return dataclasses.replace(self, scan=scan)

    def in_room(self, capture: Capture, room: Room) -> "Footage":
        """With this room's light and planes."""
        light = room_light(self.scan, capture, jax.device_get(self.pooling), room, None)
        scan = self.scan._replace(room=light)
        return dataclasses.replace(self, scan=scan, planes=on_device(room.others()))

    def at_wall(self, capture: Capture) -> "Footage":
        """With the wall points of this capture, which must have as many."""
        ends = mean_ends(capture, np.asarray(self.pooling.pool))
        filling = [(0, 0), (0, len(self.scan.first) - ends.shape[1]), (0, 0)]
        laser, sensor = map(on_device, np.pad(ends, filling, "edge"))
        return dataclasses.replace(self, scan=self.scan._replace(laser=laser, sensor=sensor))

    def fitted_rig(self, wall_cosine: Real) -> Rig:
        """The stated one, with the frame's ambient light."""
        level = self.scan.background[0, 0] / self.scan.members[0] * self.photon / self.factor
        ambient = jnp.full_like(self.rig.ambient, level)
        return dataclasses.replace(self.rig, ambient=ambient, wall_cosine=wall_cosine)
