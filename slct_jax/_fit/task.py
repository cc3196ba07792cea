"""All that the fit is given beside its start, made on the host."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from slct_jax._base.errors import InputError
from slct_jax._base.memory import check_memory
from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._capture.geometry import LIGHT_SPEED, SAME_POINT, SIGMA_PER_SECOND, scanned_points
from slct_jax._capture.misalignment import Misalignment
from slct_jax._capture.options import Options
from slct_jax._capture.response import trailing
from slct_jax._fit.focus import defocus, magnification
from slct_jax._fit.instrument import TAIL_BINS, WEAKER, Effects, Stated, tail_shapes
from slct_jax._fit.scan import BINS, Pooling, Scan, make_scan, pooling_for
from slct_jax._fit.transport import LIT, jacobian_bytes, monomials
from slct_jax._model.planes import Planes
from slct_jax._model.rig import listed_rig
from slct_jax._model.shadows import Screen
from slct_jax._model.surface import FALLOFF
from slct_jax._numerics.arrays import Real, on_device
from slct_jax._numerics.pytrees import pytree
from slct_jax._photons.histograms import Histograms
from slct_jax._results.result import Result
from slct_jax._room.room import Room, some_points

_LEAST_POINTS = 4  # Three fix only one point in space.
_COMPILER_BYTES = 2**30  # Compiling the fit takes this much.
_BEYOND = 0.3  # New surface is sought up to this share of the result's width behind the start.


@pytree
class Setting(NamedTuple):
    """Captures of many shapes have the same one here.

    Attributes:
        scan: the photons.
        stated: the instrument.
        bounds: the x, y and z between which new surface is sought, in metres.
        planes: before which all surface must stay: the room's, and the limits of depth.
    """

    scan: Scan
    stated: Stated
    bounds: Float[Array, "3 2"]
    planes: Planes


@pytree
class Origin(NamedTuple):
    """How a task was made of its capture.

    Attributes:
        pooling: of its photons.
        photon: its value for one.
        late_seconds: by which its time zero had been mended.
    """

    pooling: Pooling
    photon: Real
    late_seconds: Real


@pytree
class Fitting(NamedTuple):
    """The fit that follows a `Problem`'s linear method."""

    task: Setting
    origin: Origin

    def with_histograms(self, histograms: Histograms, brighter: float = 1.0) -> "Fitting":
        """With other photons, in which the room is so many times `brighter`."""
        pooling, room = jax.device_get((self.origin.pooling, self.task.scan.room))
        scan = make_scan(pooling, histograms)._replace(room=room * np.float32(brighter))
        origin = self.origin._replace(photon=histograms.photon)
        return jax.device_put(Fitting(self.task._replace(scan=scan), origin))


def make_task(
    capture: Capture, histograms: Histograms, start: Result, options: Options
) -> tuple[Setting, Pooling]:
    """The task for a start that holds some surface, and for options that give the jitter."""
    if histograms.scanned.sum() < _LEAST_POINTS:
        raise InputError(
            f"Refinement needs {_LEAST_POINTS} scan points; use more, or leave it out."
        )
    x, y, depth = (np.asarray(values, np.float64) for values in (start.x, start.y, start.depth))
    i, j = np.nonzero(np.isfinite(depth))
    places, pitch = np.stack([x[i], y[j], depth[i, j]], axis=1), max(x[1] - x[0], y[1] - y[0])
    extent = max(np.sqrt(len(i)) * pitch, np.ptp(places, axis=0).max() / 4)
    jitter = 2 * (options.jitter_seconds or 0) * SIGMA_PER_SECOND
    # A solid reaches beyond what a linear method shows of it, and a bin is a third of a fine voxel.
    margin, detail = 0.6 * extent + 3 * jitter, max(extent / 70, jitter)
    pooling = pooling_for(capture, histograms, places[:: len(i) // 4096 + 1], margin, detail)
    scan = make_scan(pooling, histograms)
    check_memory(jacobian_bytes(len(scan.first), LIT), 0, compiler=_COMPILER_BYTES)
    if scan.measured.sum(axis=1).max() < MIN_BINS:
        raise InputError("This surface's echoes were not recorded; give the result's own capture.")
    # Nearer than the gate nothing was measured, unless the start shows it from the side.
    gate = max(histograms.ranges[0], np.median(histograms.opens[histograms.scanned]))
    near, far = options.depth or (0.0, 1e3)
    near, width = max(min(gate, np.nanmin(depth)), near), max(np.ptp(x), np.ptp(y))
    span = np.nanmin(depth) - _BEYOND * width / 3, np.nanmax(depth) + _BEYOND * width
    bounds = np.array([x[[0, -1]], y[[0, -1]], np.clip(span, near, far)])
    planes = np.vstack([[0, 0, 1, -near], [0, 0, -1, far], Room().others()])
    stated = _stated(capture, pooling, scan, centre_of(start), options)
    task = Setting(scan, stated, on_device(bounds), on_device(planes))
    return jax.device_put(task), pooling


def in_room(
    task: Setting, capture: Capture, pooling: Pooling, room: Room, screen: Screen | None
) -> Setting:
    """The task with this room's light, under these shadows."""
    scan = task.scan._replace(room=room_light(task.scan, capture, pooling, room, screen))
    planes = np.vstack([np.asarray(task.planes)[:2], room.others()])
    return task._replace(scan=scan, planes=jax.device_put(planes))


def room_light(
    scan: Scan, capture: Capture, pooling: Pooling, room: Room, screen: Screen | None
) -> Float[Array, "point bin"]:
    """As in `Scan`."""
    light, count = np.zeros(scan.room.shape, np.float32), len(pooling.first)
    if room:
        rig = listed_rig(_pooled(capture, pooling), np.array([0, float(scan.step) / 2]), BINS, 0.0)
        rig = dataclasses.replace(rig, delay=on_device(-pooling.first / LIGHT_SPEED))
        light[:count] = room.arrivals(some_points(rig, np.arange(count)), screen)
    return jax.device_put(light)


def with_ways(
    task: Setting,
    capture: Capture,
    target: Float[np.ndarray, " 3"],
    errors: Float[np.ndarray, "6 3"],
) -> Setting:
    """The task whose focus stands for these errors of the rig, for objects about the target."""
    scan = scanned_points(capture)
    lattice = np.stack(np.meshgrid([-1.0, 0, 1], [-1.0, 0, 1], 0.0), axis=-1).reshape(-1, 3)

    def wall(way: Misalignment) -> Float[np.ndarray, "4 6"]:
        moves = np.c_[
            way.moved(lattice, scan) - lattice, np.full(9, way.late_seconds * LIGHT_SPEED)
        ]
        return np.linalg.lstsq(np.stack(monomials(lattice), axis=1), moves)[0].T

    blur, scale = defocus(capture, target), magnification(capture, target)
    walls = np.stack([wall(Misalignment(*way)) for way in errors.T], axis=-1)
    shift = blur.shift - scale * target[:, None]
    effects = errors, walls, shift @ errors, scale @ errors, blur.focus @ errors
    stated = task.stated._replace(effects=Effects(*map(on_device, effects)))
    return task._replace(stated=stated)


def centre_of(result: Result) -> Float[np.ndarray, " 3"]:
    """Where a result's light comes from, in metres."""
    i, j = np.nonzero(np.isfinite(result.depth))
    x, y, depth, albedo = (
        np.asarray(getattr(result, k), float) for k in ("x", "y", "depth", "albedo")
    )
    return np.asarray(np.average([x[i], y[j], depth[i, j]], 1, np.abs(albedo[i, j]) + 1e-300))


def _pooled(capture: Capture, pooling: Pooling) -> Capture:
    """With the pools' points, and no photons."""
    laser, sensor, blank = *pooling.ends, np.ones((len(pooling.first), MIN_BINS), np.float32)
    return dataclasses.replace(
        capture, laser=laser, sensor=sensor, histograms=blank, full_axes=None
    )


def _stated(
    capture: Capture, pooling: Pooling, scan: Scan, target: np.ndarray, options: Options
) -> Stated:
    count, ways = len(pooling.first), target - np.stack([scan.laser, scan.sensor])
    ways /= np.linalg.norm(ways, axis=-1, keepdims=True)
    # If both ends are one spot, their two delays add before they are squared.
    confocal = np.abs(scan.laser - scan.sensor).max() < SAME_POINT
    slant = (ways[..., :2] ** 2).sum(axis=(0, 2)) * (1 + confocal)
    blur, waves = (
        defocus(_pooled(capture, pooling), target),
        np.asarray(scan.waves)[:count] * WEAKER,
    )
    smooth = np.linalg.qr(np.hstack([blur.trends.T, waves[:, 1:]]))[0][:, : max(count // 8, 3)]
    trends = np.zeros((len(scan.first), len(blur.trends) + waves.shape[1]))
    trends[:count, : smooth.shape[1]] = smooth
    lenslike = blur.patterns * np.linalg.norm(blur.reading @ waves, axis=1)
    waves = np.hstack([waves - blur.trends.T @ (blur.trends @ waves), lenslike])
    shares = trailing(capture.response)
    late = np.arange(len(shares)) / pooling.factor
    # A blur far under a bin hardly changes the prediction, so the fit would be slow to widen it.
    jitter = max(2 * (options.jitter_seconds or 0) * SIGMA_PER_SECOND / float(scan.step), 0.6)
    return Stated(
        jitter=on_device(jitter),
        response=on_device(np.maximum(1 - np.abs(np.c_[:TAIL_BINS] - late), 0) @ shares),
        tails=on_device(tail_shapes(jitter)),
        slant=on_device(slant / scan.step**2),
        delay_waves=on_device(np.pad(waves, [(0, len(scan.first) - count), (0, 0)])),
        trends=on_device(trends),
        effects=Effects(*(on_device(np.zeros(n)) for n in [(6, 3), (4, 6, 3), *[(3, 3)] * 3])),
        falloff=on_device(FALLOFF[options.material]),
        distance=on_device(target[2]),
        timed=jax.device_put(np.bool_(not options.autofocus)),
    )
