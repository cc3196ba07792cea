"""The choices that every method shares: the gate, the noise, the grid and the depth window."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError, warn
from slct_jax._base.options import recorded
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import SIGMA_PER_SECOND, bin_ranges
from slct_jax._capture.options import Options
from slct_jax._grid.pixels import THINNEST, overhang, result_axes
from slct_jax._grid.preview import Preview, make_preview
from slct_jax._model.planes import clearance
from slct_jax._model.rig import Rig
from slct_jax._numerics.arrays import on_device
from slct_jax._operators.band import Optics
from slct_jax._operators.selection import FALLOFFS
from slct_jax._photons.detection import ECHO_REACH, significance, significance_over
from slct_jax._photons.histograms import Histograms, clean_histograms
from slct_jax._photons.spectrum import fit_spectrum
from slct_jax._results.maps import wall_settings
from slct_jax._results.result import Settings
from slct_jax._room.find import find_room
from slct_jax._room.room import FACING, Room
from slct_jax._room.subtract import LIGHT_DOUBT, room_light, separated

_WIDTH_PER_PERIOD = 0.14  # About 1 / 2 pi, so that the band peaks where the echo meets the noise.
_LEAST_SPECTRUM = 32  # A spectrum cannot be fitted to fewer bins than this.
_ECHO_LEAD = 0.05  # Echoes start this many metres of range before the nearest depth.
_AROUND = 0.2  # The photons alone place an object to within this share of its depth.
_WELL_BEFORE = 3  # A plane's own errors come out within this many coarse voxels of it.
# Unless a room leaves objects that explain the first share of the rest, it must add the second to
# what is explained without it. Simulated rooms add 0.06 to 0.4.
_WELL_EXPLAINED, _ROOM_GAIN = 0.75, 0.03


class Choices(NamedTuple):
    """A capture, and all that has been decided about it. Lengths are in metres.

    Attributes:
        capture: the input.
        options: what the user asked for.
        histograms: the gated and repaired histograms, less the room's light.
        x: the result's voxel centres across the wall; likewise y.
        depth: the depth window.
        optics: the fall-off, the jitter and the narrowest band that the noise allows.
        preview: where the objects are.
        recorded: the histograms with the room's light.
        room: the planes around the objects.
        significance: how surely any echo stands out of the background, or of the room's light.
        notes: what was assumed, repaired or found doubtful.
        doubt: the note that says why the result may be wrong, if one does.
    """

    capture: Capture
    options: Options
    histograms: Histograms
    x: Float[np.ndarray, " x"]
    y: Float[np.ndarray, " y"]
    depth: tuple[float, float]
    optics: Optics
    preview: Preview
    recorded: Histograms
    room: Room
    significance: float
    notes: tuple[str, ...] = ()
    doubt: str = ""

    @property
    def is_empty(self) -> bool:
        """Whether nothing stands out of the noise."""
        return self.significance < self.options.min_significance

    @property
    def pitch(self) -> float:
        """The larger side of a pixel."""
        return float(max(self.x[1] - self.x[0], self.y[1] - self.y[0]))

    def rig(self) -> Rig:
        """The rig as the capture states it, with the jitter and the ambient light as measured."""
        stated, level = Rig.from_capture(self.capture), self.histograms.settings()["ambient"]
        ambient = on_device(np.full(stated.ambient.shape, level))
        jitter = on_device(self.optics.jitter / SIGMA_PER_SECOND)
        return dataclasses.replace(stated, ambient=ambient, jitter_seconds=jitter)

    def settings(self) -> Settings:
        """These choices, under the names that override them."""
        gate = max(0.0, round(float(self.histograms.ranges[0] - self.histograms.step / 2), 9))
        jitter = self.optics.jitter / SIGMA_PER_SECOND
        used = recorded(self.options._replace(depth=self.depth, gate=gate, jitter_seconds=jitter))
        origin: Settings = {"layout": self.capture.layout, "source": self.capture.source}
        origin |= wall_settings(self.capture)
        origin |= {**self.capture.calibration, **({"doubt": self.doubt} if self.doubt else {})}
        return origin | used | self.histograms.settings() | {"significance": self.significance}


def make_choices(capture: Capture, options: Options) -> Choices:
    """Makes every choice that `options` leaves open, and warns of repairs or an empty scene."""
    choices = choose_quietly(capture, options)
    warnings = list(choices.histograms.warnings)
    if choices.is_empty and choices.room:
        warnings.append("The room's planes explain every echo, so no object is shown in it.")
    elif choices.is_empty:
        warnings.append(
            "No echo stands out of the noise, so the result is empty. Record more photons, or "
            "check the wall size, the bin width and time zero."
        )
    return choices._replace(notes=(*capture.notes, *choices.histograms.notes, *map(warn, warnings)))


def choose_quietly(capture: Capture, options: Options) -> Choices:
    """The choices alone."""
    axes = result_axes(capture, options)  # It refuses a scan or a window before any work is done.
    histograms = clean_histograms(capture, options)
    optics = _optics(capture, options, histograms)
    jitter = optics.jitter / SIGMA_PER_SECOND
    sure = significance(capture, histograms, axes, options.depth)

    def plain() -> Choices:
        return _choose_for(capture, options, histograms, optics, Room(), sure)

    is_lit = sure >= options.min_significance
    if not (options.planes and is_lit and (room := find_room(capture, histograms, jitter))):
        return plain()
    light = room_light(capture, histograms, jitter, room)
    whole, objects = separated(histograms, light, options.ambient)
    left, place = significance_over(capture, whole, axes, light, LIGHT_DOUBT)
    own, lead = (
        _optics(capture, options, objects),
        place if left >= options.min_significance else None,
    )
    choices = _choose_for(capture, options, objects, own, room, left, lead)
    backs, seen = room.planes[-room.planes[:, 2] >= FACING], choices.preview
    on_back = len(backs) > 0 and not _is_clear(backs, seen.brightest(), seen)
    # A lone plane that faces the wall, with nothing before it, is itself the scene.
    if len(backs) == len(room.planes) == 1 and (choices.is_empty or on_back):
        return plain()
    # An object may hang on the planes, or pass for the back wall, and be lost with their light.
    explained = seen.fit["explained"]
    if (explained < _WELL_EXPLAINED or on_back) and not choices.is_empty:
        other, voxel = plain(), np.diff(seen.voxels.x[:2])[0]
        hidden = clearance(room.planes, *other.preview.brightest()) < -voxel
        doubtful = on_back or hidden or not _is_clear(room.planes, place, seen)
        if doubtful and other.preview.fit["explained"] > explained - _ROOM_GAIN:
            return other
    return choices._replace(recorded=whole)


def _is_clear(
    planes: Float[np.ndarray, "plane 4"], place: Float[np.ndarray, " 3"], preview: Preview
) -> bool:
    """Whether a place lies too far before the planes to be one of their errors."""
    return bool(clearance(planes, *place) > _WELL_BEFORE * np.diff(preview.voxels.x[:2])[0])


def _choose_for(
    capture: Capture,
    options: Options,
    histograms: Histograms,
    optics: Optics,
    room: Room,
    sure: float,
    place: Float[np.ndarray, " 3"] | None = None,
) -> Choices:
    """For the objects' own histograms, whose photons have the significance `sure` at `place`."""
    axes = result_axes(capture, options, fine=bool(room))
    depth = options.depth and _recorded_part(options.depth, histograms, bin_ranges(capture)[-1])
    preview = make_preview(capture, histograms, axes, optics, depth, room.planes)
    if place is not None and depth is None and preview.significance < options.min_significance:
        # The planes' noise outshines a faint object, so look only where the photons place it.
        around = (1 - _AROUND) * place[2], (1 + _AROUND) * place[2]
        preview = make_preview(capture, histograms, axes, optics, around, room.planes)
    sure = min(sure, preview.significance) if room else sure
    near, far = depth or preview.extent("z")
    # Measured again around the echoes, where the other bins do not dilute them.
    part = histograms.between(
        near - _ECHO_LEAD, ECHO_REACH * np.hypot(far, overhang(capture, axes))
    )
    optics = _optics(capture, options, part) if len(part.ranges) >= _LEAST_SPECTRUM else optics
    return Choices(
        capture, options, histograms, *axes, (near, far), optics, preview, histograms, room, sure
    )


def _optics(capture: Capture, options: Options, histograms: Histograms) -> Optics:
    spectrum = fit_spectrum(histograms)
    known = capture.jitter_seconds if options.jitter_seconds is None else options.jitter_seconds
    jitter = spectrum.jitter if known is None else known * SIGMA_PER_SECOND
    return Optics(FALLOFFS[options.material], jitter, _WIDTH_PER_PERIOD * spectrum.noise_period)


def _recorded_part(
    depth: tuple[float, float], histograms: Histograms, last: float
) -> tuple[float, float]:
    first = histograms.ranges[0]
    near, far = max(depth[0], histograms.step, THINNEST * depth[1]), min(depth[1], last)
    if near >= far or far <= first:
        raise InputError(
            f"The depth window {depth[0]:g} to {depth[1]:g} m lies outside the recording, which "
            f"covers {first:.3g} to {last:.3g} m; give --depth within that, or none."
        )
    return float(near), float(far)
