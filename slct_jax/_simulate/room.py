"""The light of a room's planes, by tracing paths: with the objects' shadows, and between walls."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from slct_jax._base.errors import InputError
from slct_jax._simulate.render import Paths
from slct_jax._simulate.solid import evenly

ALBEDO = 0.6  # Of the planes and of the scanned wall, as of light grey paint.
_BOX = np.array([[1, 0, 0, 1], [-1, 0, 0, 0.8], [0, 1, 0, 0.7], [0, -1, 0, 1.1], [0, 0, -1, 1.2]])
_BOUNCES = 3  # The most times that a path goes on from the first plane that it meets,
_GOING_ON = 4  # which one path in this many does. Their light is smooth.
_RAYS_PER_PHOTON, _RAYS = 10, (2**13, 2**16)  # The tracing's own noise stays under the photons'.
_FAR = 1e3  # A ray that meets no plane within this many metres is lost.
_CELL_SAMPLES = 2.0  # A shadow's cell is this many samples wide, so that hardly any is missed.

Cloud = Float[np.ndarray, "3 sample"]


def room_planes(room: bool, planes: ArrayLike | None, size: float) -> Float[np.ndarray, "plane 5"]:
    """Each plane's unit normal, offset and albedo: the user's, a box for this wall, or none."""
    if planes is None:
        planes = (_BOX * [1, 1, 1, size])[: len(_BOX) * room]
    given = np.asarray(planes)
    if given.ndim != 2 or given.shape[1] not in (4, 5) or given.dtype.kind not in "iuf":
        raise InputError("Give planes as rows of a normal, an offset and, if you like, an albedo.")
    given = np.column_stack([given, np.full(len(given), ALBEDO)])[:, :5]
    length = np.linalg.norm(given[:, :3], axis=1, keepdims=True)
    if not (np.isfinite(given).all() and length.all() and (np.abs(given[:, 4] - 0.5) <= 0.5).all()):
        raise InputError("Give each plane a finite normal and offset, and an albedo from 0 to 1.")
    return np.column_stack([given[:, :4] / length, given[:, 4]])


def room_echoes(
    planes: Float[np.ndarray, "plane 5"],
    laser: Float[np.ndarray, "point 3"],
    sensor: Float[np.ndarray, "point 3"],
    objects: Cloud,
    spacing: float,
    photons: float,
) -> Iterator[Paths]:
    """For each point, paths and their light, on the scale of `solid_echoes`.

    The `objects` are samples that lie `spacing` metres apart. They shadow the direct light alone.
    """
    if (planes[:, :3] @ np.hstack([laser.T, sensor.T, objects]) + planes[:, 3:4]).min() <= 0:
        raise InputError("The scan or the scene reaches through a plane; move it into the room.")
    walls = np.vstack([planes, [0, 0, 1, 0, ALBEDO]]).astype(np.float32)
    count, random = int(np.clip(_RAYS_PER_PHOTON * photons, *_RAYS)), np.random.default_rng(0)
    for lit, seen in zip(laser.astype(np.float32), sensor.astype(np.float32), strict=True):
        rise, turn = ((evenly(count) + random.random(2)) % 1).T.astype(np.float32)
        flat = np.sqrt(1 - rise**2)
        way = np.stack([flat * np.cos(2 * np.pi * turn), flat * np.sin(2 * np.pi * turn), rise])
        power = 2 * np.pi / count * rise * _is_free(lit, way, objects, spacing)
        place, length, paths, lights = lit[:, None] + 0 * way, 0 * rise, [], []
        for bounce in range(_BOUNCES + 1):
            ahead = (walls[:, :3] @ place + walls[:, 3:4]) / np.maximum(-walls[:, :3] @ way, 1e-9)
            ahead = np.where(walls[:, :3] @ way < 0, ahead, _FAR)
            met, step = walls[ahead.argmin(axis=0)].T, ahead.min(axis=0).clip(0, _FAR)
            place, length, power = place + step * way, length + step, power * met[4] * (step < _FAR)
            back = place - seen[:, None]
            distance = np.sqrt((back * back).sum(axis=0)) + 1e-6
            cosines = np.maximum(-(back * met[:3]).sum(axis=0), 0) * np.maximum(back[2], 0)
            light = power * cosines / distance**4
            if bounce == 0 and (lit != seen).any():
                light *= _is_free(seen, back / distance, objects, spacing)
            paths.append(length + distance)
            lights.append(light)
            if bounce == 0:
                place, length, met = (v[..., : count // _GOING_ON] for v in (place, length, met))
                power = _GOING_ON * power[: len(length)]
            # A normal plus any point of the unit sphere is a direction by Lambert's law.
            sphere = random.standard_normal(place.shape, np.float32)
            way = met[:3] + sphere / np.linalg.norm(sphere, axis=0)
            way /= np.linalg.norm(way, axis=0) + 1e-9
        yield np.concatenate(paths), np.concatenate(lights)


def _is_free(
    point: Float[np.ndarray, " 3"], ways: Float[np.ndarray, "3 ray"], objects: Cloud, spacing: float
) -> Bool[np.ndarray, " ray"]:
    """Whether no object lies in these directions from a wall point."""
    towards = objects - point[:, None]
    length = np.linalg.norm(towards, axis=0)
    half = int(np.median(length) / (_CELL_SAMPLES * spacing)) + 1

    def cell(unit: Float[np.ndarray, "3 n"]) -> tuple[np.ndarray, ...]:
        return tuple(np.rint(half * (unit[:2] + 1)).astype(np.int64))

    free = np.ones((2 * half + 1,) * 2, bool)
    free[cell(towards / length)] = False
    return np.asarray(free[cell(ways)])
