"""A scene, a scan and a detector, put together."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import distance_transform_edt, map_coordinates

from slct_jax._base.errors import InputError, check_choice
from slct_jax._base.options import make_options, recorded, takes_options
from slct_jax._capture.capture import Capture, check_size
from slct_jax._capture.geometry import LIGHT_SPEED, SIGMA_PER_SECOND, grid_axes, range_step
from slct_jax._capture.subsets import subsample
from slct_jax._results.result import Result, with_model, with_room
from slct_jax._simulate import timer
from slct_jax._simulate.faults import as_recorded, true_points
from slct_jax._simulate.gloss import Finish
from slct_jax._simulate.mesh import Mesh, read_mesh, solids
from slct_jax._simulate.options import FaultOptions, SceneOptions, SimulateOptions, TimerOptions
from slct_jax._simulate.render import STEEPEST, HeightField, Paths, binned, layer_echoes
from slct_jax._simulate.room import room_echoes, room_planes
from slct_jax._simulate.scenes import SCENES, Drawing, Layer
from slct_jax._simulate.solid import front, sampled, solid_echoes

_MOST_PHOTONS = 1e12  # A point. NumPy's Poisson draw is exact well beyond this.
_MOST_PATCHES = 384  # A side. Finer ones take long and change nothing.
_SAMPLES_APART = 0.5  # On a mesh, of the path that one echo spans: their sum is then smooth.
_MOST_DEPTHS = 256  # Of the truth's volume, which only its front view is scored by.


@takes_options(SimulateOptions, SceneOptions, FaultOptions, TimerOptions)
def simulate(
    scene: Any = "letter",
    *,
    albedo: ArrayLike | None = None,
    planes: ArrayLike | None = None,
    **options: Any,
) -> tuple[Capture, Result]:
    """Simulates a capture by the paper's equation 1, and returns it with the truth.

    With a `scanner` it is a raw recording for `calibrate`, whose bins are one period of the laser.
    With `late_seconds` and the keywords after it, the true rig differs from the stated one.

    Args:
        scene: "letter", "chart", "relief", "planes", "domes" or "solids"; an (x, y) depth map in
            metres that spans the wall, NaN where it is empty; or a mesh, as a file's name or from
            trimesh. A mesh casts shadows, and its colours are its albedo.
        albedo: an (x, y) image that spans the wall, and multiplies a height field's albedo.
        planes: a room of your own, as in `Result.planes`. A fifth column is each one's albedo.
            Their light comes on top of the objects' `photons`.
        **options: the keywords below.

    Example:
        >>> capture, truth = slct_jax.simulate("relief", scan=8, photons=300)
        >>> capture.histograms.shape, truth.depth.shape
        ((8, 8, 512), (64, 64))
    """
    return simulated(scene, albedo, planes, options)[:2]


def simulated(
    scene: Any,
    albedo: ArrayLike | None,
    planes: ArrayLike | None,
    options: dict[str, Any],
    unit: float | None = None,
) -> tuple[Capture, Result, float]:
    """`simulate`, and the light that `photons` stands for. By default that is the objects'."""
    raw = {name: options.pop(name) for name in TimerOptions._fields if name in options}
    spoilt = {name: options.pop(name) for name in FaultOptions._fields if name in options}
    faults = make_options(FaultOptions, spoilt)
    around = make_options(
        SceneOptions, {k: options.pop(k) for k in SceneOptions._fields if k in options}
    )
    given, timing = make_options(SimulateOptions, options), make_options(TimerOptions, raw)
    _check_timer(given, timing)
    finish, walls = _finish(given, around), room_planes(around.room, planes, given.wall_size)
    resolution, bins, level = given.resolution, given.bins, given.photons or 1.0
    check_size((given.scan or resolution) ** 2 * 8, bins)  # The work is in float64, with copies.
    if level * (1 + given.ambient) > _MOST_PHOTONS:
        raise InputError(f"That is too many photons to draw; give at most {_MOST_PHOTONS:g}.")
    # A scan of empty histograms, from which `subsample` picks the points to render.
    geometry = {name: getattr(given, name) for name in ("wall_size", "bin_seconds", "laser_spot")}
    blank = Capture.from_grid(np.zeros((resolution, resolution, 8), np.float32), **geometry)
    x, _ = grid_axes(blank)
    blank = blank if given.scan is None else subsample(blank, given.scan)

    step, jitter = 2 * range_step(blank), 2 * given.jitter_seconds * SIGMA_PER_SECOND
    laser, sensor, scanner = blank.laser, blank.sensor, np.array(timing.scanner or 0.0)
    if timing.mirror_degrees is not None:
        sensor, scanner = timer.swept(scanner, timing.mirror_degrees, sensor.shape[:2])
        laser, blank = sensor, Capture.from_grid(blank.histograms, **geometry)
    ends = true_points(laser, sensor, faults)
    distance = given.distance or given.wall_size / 2
    if (mesh := _as_mesh(scene, albedo, given, distance)) is not None:
        spacing = max(_SAMPLES_APART * max(step, jitter), given.wall_size / _MOST_PATCHES)
        samples = sampled(mesh, spacing)
        echoes, fronts = solid_echoes(samples, *ends, finish), [front(mesh, x)]
        cloud = samples.position, samples.area**0.5
    else:
        # An odd number of patches to a pixel, so that one lies on its centre; enough of them that
        # neighbouring echoes overlap, or the sum would ripple.
        split = min(math.ceil((x[1] - x[0]) / max(step, jitter)), _MOST_PATCHES // resolution) | 1
        fine = x[0] + (np.arange(resolution * split) - split // 2) * (x[1] - x[0]) / split
        layers = _layers(scene, albedo, fine, given.wall_size, distance)
        surfaces, at = (
            [HeightField(fine, fine, layer) for layer in layers],
            slice(split // 2, None, split),
        )
        echoes = layer_echoes(surfaces, *ends, finish)
        cloud = np.hstack([surface.cloud() for surface in surfaces]), fine[1] - fine[0]
        fronts = [(Layer(*(m[at, at] for m in s.layer)), s.normals()[at, at]) for s in surfaces]
    sources = [echoes, room_echoes(walls, *ends, *cloud, given.photons or _MOST_PHOTONS)]
    sources = [as_recorded(each, len(ends[0]), faults) for each in sources[: 1 + bool(len(walls))]]
    counts, unit = _counted(sources, step, jitter, ends[0], scanner, given, timing, unit)
    counts = counts.reshape(*blank.sensor.shape[:2], bins)
    name = scene.name if isinstance(scene, Drawing) else "depth map" if mesh is None else "mesh"
    name = Path(scene).name if isinstance(scene, str | Path) else name
    settings: dict[str, Any] = {"scene": name, "photons": math.inf} | recorded(given)
    for group in (around, timing, faults):
        settings |= recorded(group) if group != type(group)() else {}
    truth = _truth(fronts, x, step / 2)
    # A mesh that stays where it is keeps its own coordinates, which are right-handed.
    settings["handed"] = handed = "left" if mesh is None or given.place else "right"
    capture = dataclasses.replace(
        blank, histograms=counts, handed=handed, source=f"simulated {name}"
    )
    truth = with_model(dataclasses.replace(truth, settings=settings), None, given.material)
    fields = {"planes": walls[:, :4], "plane_albedo": walls[:, 4]} if len(walls) else {}
    fields |= {"gloss": np.array(finish.gloss), "roughness": np.array(finish.roughness)}
    return capture, with_room(truth, {k: v.astype(np.float32) for k, v in fields.items()}), unit


def _finish(given: SimulateOptions, around: SceneOptions) -> Finish:
    if around.gloss > 1:
        raise InputError(f"gloss is {around.gloss:g}; give a share from 0 to 1.")
    return Finish(given.material == "retro", around.gloss, around.roughness)


def _check_timer(given: SimulateOptions, timing: TimerOptions) -> None:
    if timing.tail > 1:
        raise InputError(f"tail is {timing.tail:g}; give a share from 0 to 1.")
    if timing.scanner is None:
        if timing._replace(tail=0.0, pulses=None) != TimerOptions():
            raise InputError("mirror_degrees, the delay and the bounce need a scanner; give one.")
    elif given.laser_spot is not None or timing.scanner[2] <= 0:
        raise InputError("A scanner is confocal and stands at z > 0; give it no laser_spot.")


def _counted(
    sources: list[Iterator[Paths]],
    step: float,
    jitter: float,
    points: timer.Points,
    scanner: np.ndarray,
    given: SimulateOptions,
    timing: TimerOptions,
    unit: float | None,
) -> tuple[np.ndarray, float]:
    """The (point, bin) counts of the objects' echoes and of any others, and their `unit`.

    `step` and `jitter` are metres of path, as for `binned`.
    """
    bins, is_raw = given.bins, timing.scanner is not None
    if is_raw:
        legs, gain = timer.seen_from(scanner, points)
        legs += timing.delay_seconds * LIGHT_SPEED
        sources = [
            ((p + leg, e * g) for (p, e), leg, g in zip(echoes, legs, gain, strict=True))
            for echoes in sources
        ]
    light, *others = (binned(echoes, step, bins, jitter, is_raw) for echoes in sources)
    if not light.any():
        raise InputError(f"No echo arrives within {bins * step / 2:.3g} m; give more bins.")
    unit = unit or float(light.sum(axis=1).mean())
    light = sum(others, light) / unit
    if is_raw:
        bounces = zip(legs[:, None], timing.bounce * gain[:, None], strict=True)
        light += binned(bounces, step, bins, jitter, periodic=True)
    light = timer.with_slow_tail(light, timing.tail, given.bin_seconds) if timing.tail else light
    photons = (given.photons or 1.0) * (light + given.ambient / bins)
    random = np.random.default_rng(given.seed)
    if timing.pulses is None:
        return random.poisson(photons) if given.photons else photons, unit
    chance = timer.first_photons(photons, timing.pulses)
    counts = random.multinomial(timing.pulses, chance) if given.photons else timing.pulses * chance
    return counts[:, :-1], unit


def _as_mesh(scene: Any, albedo: Any, given: SimulateOptions, distance: float) -> Mesh | None:
    """The scene's triangles before the wall, or None for a height field."""
    if isinstance(scene, str) and not Path(scene).suffix:
        if check_choice("scene", scene, (*SCENES, "solids")) != "solids":
            return None
        mesh = solids().placed(given.wall_size, distance)
    elif isinstance(scene, str | Path) or type(scene).__module__.startswith("trimesh"):
        mesh = read_mesh(scene)
        mesh = mesh.placed(given.wall_size, distance) if given.place else mesh
    else:
        return None
    if albedo is not None:
        raise InputError("A mesh takes its albedo from its own colours; leave the albedo out.")
    if mesh.corners[..., 2].min() <= 0:
        raise InputError("The mesh touches the wall at z = 0; move it, or let it be placed.")
    return mesh


def _layers(
    scene: str | Drawing | ArrayLike,
    albedo: ArrayLike | None,
    centres: np.ndarray,
    size: float,
    distance: float,
) -> list[Layer]:
    unit = np.meshgrid(centres / size, centres / size, indexing="ij")
    if isinstance(scene, str | Drawing):
        drawn = (SCENES[scene] if isinstance(scene, str) else scene.draw)(*unit)
        layers = [Layer(distance + size * layer.depth, layer.albedo) for layer in drawn]
    else:
        depth = _resampled("The depth map", scene, unit, jump=STEEPEST * size)
        layers = [Layer(depth, np.isfinite(depth).astype(float))]
    if albedo is not None:
        image = np.nan_to_num(_resampled("The albedo", albedo, unit, jump=0.0))
        if image.min() < 0:
            raise InputError("The albedo has negative values; give values of 0 or more.")
        layers = [Layer(np.where(image > 0, d, np.nan), a * image) for d, a in layers]
    layers = [layer for layer in layers if np.isfinite(layer.depth).any()]
    if not layers or min(np.nanmin(layer.depth) for layer in layers) <= 0:
        raise InputError("The scene is empty or touches the wall; give depths above 0, or NaN.")
    return layers


def _resampled(
    name: str, values: ArrayLike, unit: tuple[np.ndarray, ...], jump: float
) -> np.ndarray:
    """A map at the patches: linear, but nearest where it changes by `jump` per wall width."""
    image = np.asarray(values)
    if image.ndim != 2 or min(image.shape) < 2 or image.dtype.kind not in "buif":
        raise InputError(f"{name} is {image.dtype} {image.shape}; give a real 2-D array.")
    image = np.where(np.isfinite(image), image, np.nan).astype(float)
    where = [(u + 0.5) * (n - 1) for u, n in zip(unit, image.shape, strict=True)]
    nearest = distance_transform_edt(np.isnan(image), return_distances=False, return_indices=True)
    stepped = map_coordinates(image, where, order=0, mode="nearest")
    smooth = map_coordinates(image[tuple(nearest)], where, order=1, mode="nearest")
    return np.where(np.abs(smooth - stepped) < jump / max(image.shape) / 4, smooth, stepped)


def _truth(fronts: list[tuple[Layer, np.ndarray]], axis: np.ndarray, spacing: float) -> Result:
    """The result for layers, each with its normals, on the pixels `axis` x `axis`."""
    depths, albedos = np.stack([layer for layer, _ in fronts], axis=1)
    normals, seen = np.stack([normal for _, normal in fronts]), depths[np.isfinite(depths)]
    if not len(seen):
        raise InputError("No pixel's centre lies before the scene; move it, or give more pixels.")
    near, far = seen.min(), seen.max()
    spacing = max(spacing, (far - near) / _MOST_DEPTHS)
    z = near + spacing * np.arange(-2, round((far - near) / spacing) + 3)
    volume = np.zeros((*depths.shape[1:], len(z)), np.float32)
    layer, i, j = np.nonzero(np.isfinite(depths))
    volume[i, j, np.rint((depths[layer, i, j] - z[0]) / spacing).astype(int)] = albedos[layer, i, j]
    first = np.argmin(np.nan_to_num(depths, nan=np.inf), axis=0), *np.indices(depths.shape[1:])
    arrays = {"albedo": albedos[first], "depth": depths[first], "normal": normals[first]}
    arrays |= {"volume": volume, "x": axis, "y": axis, "z": z}
    return Result(**{name: np.float32(a) for name, a in arrays.items()}, method="truth")  # type: ignore[arg-type]
