"""The measurement as the fit takes it: a window of bins, and the wall points in groups."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import SAME_POINT, aperture, device_layout
from slct_jax._capture.options import Options
from slct_jax._fit import constants
from slct_jax._fit.corrections import (
    AMBIENT_KNOTS,
    WALL_PER_FALLOFF,
    Corrections,
    Extent,
    corrected,
)
from slct_jax._fit.focus import defocus
from slct_jax._model.planes import Planes
from slct_jax._model.render import detected
from slct_jax._model.rig import Rig, at_points, listed_rig
from slct_jax._model.surface import FALLOFF
from slct_jax._numerics.arrays import Real, on_device
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._photons.histograms import Histograms
from slct_jax._room.room import Room

BINS = 256  # One length lets all captures share a compiled program.
GUARD_BINS = 16  # The last bins hold no data, so that the detector's blur does not wrap round.


@pytree
@dataclasses.dataclass(frozen=True)
class Measurement:
    """Histograms in photons, and the rig as it was stated for them.

    Attributes:
        rig: with its points as a list.
        counts: the photons.
        measured: False where a gate was closed, or a point was not scanned.
        room: the light that arrives from the room's planes, which is fitted apart.
        planes: those, in a list of fixed length.
        groups: random choices of the points. The last is filled up with repeats.
        modes: orthonormal functions that are smooth over each group's points.
        wall: the scan's centre and size.
        aperture: its `aperture`. A narrower one sees smoother echoes, and less detail.
        patterns: as in `Defocus`; likewise `trends`.
        falloff: as in `Surface`.
        distance: the usual one from the wall to the objects, in metres.
        layout: "confocal", "fixed laser", "fixed detector" or any other.
    """

    rig: Rig
    counts: Float[Array, "point bin"]
    measured: Bool[Array, "point bin"]
    room: Float[Array, "point bin"]
    planes: Planes
    groups: Int[Array, "group member"]
    modes: Float[Array, "*group mode member"]
    wall: Extent
    aperture: Real
    patterns: Float[Array, "point 3"]
    trends: Float[Array, "trend point"]
    falloff: Real
    distance: Real
    layout: str = static()

    def group(self, number: int | Array) -> "Measurement":
        """That group's points alone. Repeats hold no measurement."""
        index, size = self.groups[number], self.groups.shape[1]
        fresh = number * size + np.arange(size, dtype=np.int32) < len(self.counts)
        return dataclasses.replace(
            self,
            rig=at_points(self.rig, index),
            counts=self.counts[index],
            measured=self.measured[index] & fresh[:, None],
            room=self.room[index],
            groups=index[None],
            modes=self.modes[number],
            patterns=self.patterns[index],
        )

    def corrected(self, corrections: Corrections) -> Rig:
        """The rig with these corrections."""
        return corrected(self.rig, corrections, self.wall, self.patterns)

    def backdrop(self, rig: Rig) -> Float[Array, "point bin"]:
        """The mean photons that this rig would record without the objects."""
        return detected(self.room, rig)

    def sharing_legs(self, rig: Rig) -> Rig:
        """The same rig, in the form for which the renderer computes each leg only once."""
        if self.layout == "confocal":
            return dataclasses.replace(rig, laser=rig.sensor)
        if self.layout == "fixed detector":  # Light takes the same paths in either direction.
            return dataclasses.replace(rig, laser=rig.sensor[:1], sensor=rig.laser)
        return dataclasses.replace(rig, laser=rig.laser[:1]) if "fixed" in self.layout else rig


def make_measurement(
    capture: Capture, histograms: Histograms, options: Options, target: Float[np.ndarray, " 3"]
) -> Measurement:
    """For histograms of at most `BINS - GUARD_BINS` bins, and an object about `target`.

    The options give the jitter.
    """
    count = len(histograms.counts)
    size = math.ceil(count / math.ceil(count / constants.GROUP))
    order = np.random.default_rng(0).permutation(count).astype(np.int32)
    groups = np.resize(order, (math.ceil(count / size), size))
    rig = listed_rig(capture, histograms.ranges, BINS, options.jitter_seconds or 0)
    knots = np.linspace(0, 1, AMBIENT_KNOTS, dtype=np.float32) ** 1.5 * len(histograms.ranges)
    ambient = {
        "ambient_seconds": rig.start_seconds + knots * rig.bin_seconds,
        "ambient_curve": 1 + 0 * knots,
    }
    middles = (capture.laser + capture.sensor).reshape(-1, 3)[:, :2] / 2
    matte = 1 + WALL_PER_FALLOFF * (FALLOFF[options.material] - FALLOFF["diffuse"])
    rig = jax.device_put(dataclasses.replace(rig, **ambient, wall_cosine=on_device(matte)))
    low, high = middles.min(axis=0), middles.max(axis=0) + SAME_POINT
    wall = np.array([high + low, high - low]) / 2
    blur, degree = defocus(capture, target), round(constants.SMOOTH_DEGREE * aperture(capture))
    data = Measurement(
        rig=rig,
        counts=rig.gain,
        measured=rig.gain,
        room=on_device(np.zeros((count, BINS))),
        planes=on_device(Room().others()),
        groups=jax.device_put(groups),
        modes=on_device(
            [_smooth_modes(each, degree) for each in (middles[groups] - wall[0]) / wall[1]]
        ),
        wall=on_device(wall),
        aperture=on_device(aperture(capture)),
        patterns=on_device(blur.patterns),
        trends=on_device(blur.trends),
        falloff=on_device(FALLOFF[options.material]),
        distance=on_device(target[2]),
        layout=device_layout(capture.laser, capture.sensor),
    )
    return with_histograms(data, histograms)


def with_histograms(data: Measurement, histograms: Histograms) -> Measurement:
    """The measurement with other photons in the same bins."""
    padding = [(0, 0), (0, BINS - len(histograms.ranges))]
    ambient = on_device(histograms.ambient + histograms.hot)
    return dataclasses.replace(
        data,
        rig=dataclasses.replace(data.rig, ambient=ambient),
        counts=on_device(np.pad(histograms.as_counted(), padding)),
        measured=jax.device_put(np.pad(histograms.measured(), padding)),
    )


def _smooth_modes(
    points: Float[np.ndarray, "point 2"], degree: int
) -> Float[np.ndarray, "mode point"]:
    """Orthonormal polynomials up to this degree, and one for every four points; then zeros."""
    u, v = points.T
    degrees = range(constants.SMOOTH_DEGREE + 1)
    terms = np.stack([u**i * v ** (n - i) for n in degrees for i in range(n + 1)])
    count = min((degree + 1) * (degree + 2) // 2, max(len(points) // 4, 1))
    used = np.linalg.qr(terms[:count].T)[0].T
    return np.pad(used, [(0, len(terms) - len(used)), (0, 0)])
