"""From a capture and a first result to the arrays that the fit needs."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._base.errors import InputError
from slct_jax._base.memory import check_memory
from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._capture.geometry import LIGHT_SPEED, SIGMA_PER_SECOND
from slct_jax._capture.options import Options
from slct_jax._fit import constants
from slct_jax._fit.lattice import LAYERS, Pixels
from slct_jax._fit.measurement import (
    BINS,
    GUARD_BINS,
    Measurement,
    make_measurement,
    with_histograms,
)
from slct_jax._fit.misfit import BLOCK
from slct_jax._model.rig import EACH_POINT, Rig
from slct_jax._model.shadows import Screen
from slct_jax._numerics.arrays import Real, on_device, round_up
from slct_jax._numerics.front_surface import USUAL_SIDE
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._operators.selection import legs
from slct_jax._photons.histograms import Histograms
from slct_jax._results.result import Result
from slct_jax._room.room import Room
from slct_jax._transport.base import BLUR_REACH

_LEAST_POINTS = 4  # One is left out, and three fix a point in space.
_NEARER = 4  # New surface may lie this many pixels nearer than the start,
_FARTHER = 0.3  # and this share of the result's width farther.
_BIN_PER_PITCH = 0.25  # Bins are summed up to this share of a pixel, or up to the jitter.
_ROOM = 0.22  # The list of patches has room for this share of the pixels beyond the start's.
_ZOOMED_ROOM = 2  # It holds the zoomed objects twice, for their rims and hidden parts.
_COMPILER_BYTES = 0.6 * 2**30  # Compiling the fit takes this much.
_PAIR_BYTES = 80  # The memory for each patch and each wall point of a group.


@pytree
@dataclasses.dataclass(frozen=True)
class Task:
    """All that the fit is given beside its start. Captures of many shapes have the same one here.

    Attributes:
        data: the measurement.
        grid: the pixels of the start and of the result.
        pixels: those on which the fit begins. They span the same window.
        span: the nearest and farthest depth at which to look for new surface, in metres.
        limits: the depths between which any surface must stay.
        photon: the capture's value for one photon.
        held: for some of the corrections, whether they must stay at 0.
        late_seconds: by which autofocus has moved time zero.
        patches: the length of their list.
    """

    data: Measurement
    grid: Pixels
    pixels: Pixels
    span: Float[Array, " 2"]
    limits: Float[Array, " 2"]
    photon: Real
    held: dict[str, Bool[Array, ""]]
    late_seconds: Real
    patches: int = static()

    def restated(self, rig: Rig, stated: Rig) -> Rig:
        """A rig of the fit, in the shape, bins and units of the capture that has the `stated` one.

        It takes NumPy's arrays, or JAX's.
        """
        late, scale = self.late_seconds, self.photon * stated.bin_seconds / rig.bin_seconds
        rig = dataclasses.replace(rig, ambient=rig.ambient * scale, delay=rig.delay + late)
        shaped = {k: getattr(rig, k).reshape(getattr(stated, k).shape) for k in EACH_POINT}
        times = {"start_seconds": stated.start_seconds, "ambient_seconds": rig.ambient_seconds}
        shaped |= {name: seconds + late for name, seconds in times.items()}
        return dataclasses.replace(rig, **shaped, bins=stated.bins, bin_seconds=stated.bin_seconds)

    def allows(self, depth: Float[Array, " patch"]) -> Bool[Array, " patch"]:
        """Which depths lie within the `limits`."""
        return (depth >= self.limits[0]) & (depth <= self.limits[1])

    def in_room(self, room: Room, screen: Screen | None = None, delay: Real = 0.0) -> "Task":
        """The task with this room's light, under these shadows, and so many seconds late."""
        if not room:
            return self
        rig = jax.device_get(self.data.rig)
        light = room.arrivals(dataclasses.replace(rig, delay=rig.delay + delay), screen)
        light[:, -GUARD_BINS // 2 :] = 0
        data = dataclasses.replace(
            self.data, room=on_device(light), planes=on_device(room.others())
        )
        return dataclasses.replace(self, data=data)

    def with_histograms(self, histograms: Histograms, brighter: float = 1.0) -> "Task":
        """The task with other photons, in which the room is so many times `brighter`."""
        seconds = np.array([self.data.rig.start_seconds, self.data.rig.bin_seconds], float)
        first, step = seconds * LIGHT_SPEED / 2
        data = with_histograms(self.data, _window(histograms, first, round(step / histograms.step)))
        data = dataclasses.replace(data, room=on_device(np.asarray(data.room) * brighter))
        return dataclasses.replace(self, data=data, photon=on_device(histograms.photon))


def make_task(
    capture: Capture,
    histograms: Histograms,
    start: Result,
    options: Options,
    late_seconds: float = 0.0,
) -> Task:
    """The task for a start that holds some surface, and for options that give the jitter.

    `late_seconds` has been taken off the capture's times, and goes back into the fitted rig.
    """
    if histograms.scanned.sum() < _LEAST_POINTS:
        raise InputError(
            f"Refinement needs {_LEAST_POINTS} scan points; use more, or leave it out."
        )
    x, y, depth = (np.asarray(values, np.float64) for values in (start.x, start.y, start.depth))
    pitch, (i, j) = max(x[1] - x[0], y[1] - y[0]), np.nonzero(np.isfinite(depth))
    some = np.stack([x[i], y[j], depth[i, j]], axis=1)[:: max(len(i) // 128, 1)]
    ranges, beyond = legs(capture, some).mean(axis=0), _FARTHER * max(np.ptp(x), np.ptp(y))
    near = max(np.nanmin(depth) - _NEARER * pitch, np.nanmin(depth) / 2)
    blur = (options.jitter_seconds or 0) * SIGMA_PER_SECOND
    first = min(ranges.min(), near) - BLUR_REACH * blur - pitch
    # Four fifths of the usual echoes will do, but the farthest object must not be cut off.
    usual = min(np.quantile(ranges, 0.9) + beyond / 2, histograms.ranges[-1])
    last = max(
        usual - 0.2 * (usual - max(first, histograms.ranges[0])), np.median(ranges, axis=1).max()
    )
    bins = len(histograms.between(first, last).ranges)
    if bins < MIN_BINS:
        raise InputError("This surface's echoes were not recorded; give the result's own capture.")
    finer = max((USUAL_SIDE - 1) / (max(depth.shape) - 1), 1)
    useful = min(useful_pooling(histograms, pitch / finer, blur), bins // MIN_BINS)
    window = _window(histograms, first, max(useful, math.ceil(bins / (BINS - GUARD_BINS))))
    axes = tuple(np.linspace(a[0], a[-1], round((len(a) - 1) * finer) + 1) for a in (x, y))
    patches = max(finer**2 * (len(i) + _ROOM * depth.size), _ZOOMED_ROOM * constants.ZOOMED_PATCHES)
    # In a room, objects lie far apart, and the start may have shown one too faintly to keep it.
    span = (
        near,
        max(np.nanmax(depth) + beyond, float(np.asarray(start.z)[-1]) * bool(len(start.planes))),
    )
    # A blur under a bin hardly changes the prediction, so the fit would be slow to widen it.
    jitter = max(options.jitter_seconds or 0, 2 * window.step / LIGHT_SPEED)
    options = options._replace(jitter_seconds=jitter)
    task = task_for(capture, window, options, axes, span, round_up(patches, 1024), centre_of(start))
    # Nearer than the gate nothing was measured, unless the start shows it from the side.
    gate = max(histograms.ranges[0], np.median(histograms.opens[histograms.scanned]))
    least, most = options.depth or (0.0, np.inf)
    limits = max(min(gate, np.nanmin(depth)), least), most
    held = {"focus": np.True_, "delay_mm": np.bool_(not options.autofocus)}
    # Gloss and fall-off trade against each other, so the material says which of them is fitted.
    retro = np.bool_(options.material == "retro")
    held |= {"gloss": retro, "log_roughness": retro, "falloff": ~retro}
    return dataclasses.replace(
        task,
        span=on_device(np.clip(span, *limits)),
        limits=on_device(limits),
        late_seconds=on_device(late_seconds),
        grid=Pixels(on_device(x), on_device(y)),
        held=jax.device_put(held),
    )


def task_for(
    capture: Capture,
    window: Histograms,
    options: Options,
    axes: tuple[np.ndarray, ...],
    span: tuple[float, float],
    patches: float,
    target: Float[np.ndarray, " 3"],
) -> Task:
    """The task for these bins and the pixels' x and y, with about so many patches by `target`."""
    pixels = Pixels(*map(on_device, axes))
    patches = min(round_up(patches, 512), round_up(LAYERS * pixels.size, BLOCK))
    check_memory(fit_bytes(patches), max(map(len, pixels)), compiler=_COMPILER_BYTES)
    data = make_measurement(capture, window, options, target)
    spans = on_device(span), on_device((0, np.inf))
    return Task(data, pixels, pixels, *spans, on_device(window.photon), {}, on_device(0), patches)


def fit_bytes(patches: int) -> int:
    """About the memory that one fit needs."""
    return _PAIR_BYTES * patches * constants.GROUP


def useful_pooling(histograms: Histograms, pitch: float, blur: float) -> int:
    """How many bins can be summed without losing detail, for this pixel and blur in metres."""
    return max(int(max(_BIN_PER_PITCH * pitch, blur) / histograms.step), 1)


def _window(histograms: Histograms, first: float, pooling: int) -> Histograms:
    """As many sums of `pooling` bins as the fit takes, from this range on."""
    last = max(first, histograms.ranges[0]) + (BINS - GUARD_BINS) * pooling * histograms.step
    return histograms.between(first, last).rebinned(pooling)


def centre_of(result: Result) -> Float[np.ndarray, " 3"]:
    """Where a result's light comes from, in metres."""
    i, j = np.nonzero(np.isfinite(result.depth))
    x, y, depth, albedo = (
        np.asarray(getattr(result, k), float) for k in ("x", "y", "depth", "albedo")
    )
    return np.asarray(np.average([x[i], y[j], depth[i, j]], 1, np.abs(albedo[i, j]) + 1e-300))
