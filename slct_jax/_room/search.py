"""Proposes planes, by a vote of the wall points on where an echo starts: a Hough transform."""

import functools

import numpy as np
from jaxtyping import Float

from slct_jax._room.room import FACING
from slct_jax._room.survey import Details, Survey

_STEP = 0.02  # The starts that are tried lie this share of their range apart.
_OFFSETS = 64  # So many planes are tried in each direction.
_TURN = 0.1  # The directions lie this far apart, as seen along z.
_FACINGS = (1.0, 0.8, 0.45, 0.0)  # An echo has the shape for the nearest of these -n_z.
_SAME = 0.3  # Proposals whose normals differ by less than this are one,
_BEHIND = 0.3  # unless their distances differ by more than this share.


def propose(
    survey: Survey, residual: Details, count: int, voters: int
) -> list[Float[np.ndarray, " 4"]]:
    """The planes whose echoes the residual holds most surely, best first.

    So many `voters` choose the best plane in each direction, and all then choose among those.
    """
    step = survey.ranges[1] - survey.ranges[0]
    first = max(survey.ranges[0], 4 * step)
    starts = first * np.exp(np.arange(0, np.log(survey.ranges[-1] / first), _STEP))
    shapes = (
        np.stack([_echo_shapes(survey.ranges, starts, k) for k in range(len(_FACINGS))])
        @ survey.hats
    )
    weights = survey.weights(residual) * survey.precision
    pull = (weights * residual) @ shapes.mT
    size = (weights * survey.precision) @ (shapes**2).mT
    votes = np.pad(pull / np.sqrt(size + 1e-20), [(0, 0), (0, 0), (1, 1)])
    normals = _normals()
    kind = np.abs(normals[:, 2:] + _FACINGS).argmin(axis=1)
    lasers, sensors = normals @ survey.laser.T, normals @ survey.sensor.T
    base = np.sum((survey.laser - survey.sensor) ** 2, axis=1) / 4
    gaps = (first + (survey.ranges[-1] - first) * np.linspace(0, 1, _OFFSETS) ** 1.3).astype("f4")
    offsets = gaps - np.minimum(lasers, sensors).min(axis=1, keepdims=True)

    def cast(offsets: Float[np.ndarray, "normal offset"], points: int) -> np.ndarray:
        heights = [each[:, None, :points] + offsets[..., None] for each in (lasers, sensors)]
        square = np.maximum(heights[0] * heights[1] + base[:points], np.float32(1e-9))
        place = np.log(square / np.float32(first**2)) / np.float32(2 * _STEP) + np.float32(1.5)
        rows = (kind[:, None, None] * len(residual) + np.arange(points)) * votes.shape[2]
        return votes.ravel().take(rows + place.clip(0, votes.shape[2] - 1).astype(np.int32))

    # An object's front may outvote the plane behind it, so each direction offers two.
    scores, best = cast(offsets, voters).sum(axis=2), []
    for _ in range(2):
        best.append(np.take_along_axis(offsets, k := scores.argmax(axis=1)[:, None], axis=1))
        scores[np.abs(np.log(gaps / gaps[k])) < _BEHIND] = -np.inf
    offsets = np.hstack(best)
    total, proposals = cast(offsets, len(residual)).sum(axis=2), []
    distance = np.log(offsets + sensors.mean(axis=1, keepdims=True))
    is_back = -normals[:, 2:] > FACING
    for number in range(count):  # In turns, or the objects' fronts would crowd the side walls out.
        among = np.where(is_back == (number % 3 == 0), total, -np.inf)
        k, j = np.unravel_index(among.argmax(), total.shape)
        proposals.append((among[k, j], np.append(normals[k], offsets[k, j])))
        alike = np.linalg.norm(normals - normals[k], axis=1, keepdims=True) < _SAME
        total[alike & (np.abs(distance - distance[k, j]) < _BEHIND)] = -np.inf
    return [plane for _, plane in sorted(proposals, key=lambda each: -each[0])]


def rough_echo(survey: Survey, plane: Float[np.ndarray, " 4"]) -> Float[np.ndarray, "point bin"]:
    """About a lone plane's light, up to one factor. Unlike the exact one it compiles nothing."""
    starts, facing = survey.starts(plane), np.abs(plane[2] + _FACINGS).argmin()
    out, back = (points @ plane[:3] + plane[3] for points in (survey.laser, survey.sensor))
    return np.asarray(
        _echo_shapes(survey.ranges, starts, int(facing)) * (out * back / starts**4)[:, None]
    )


@functools.cache
def _normals() -> Float[np.ndarray, "normal 3"]:
    """From a back wall to side walls. One that leans outwards looks like an upright one."""
    rings = []
    for lean in np.arange(0, 1 + _TURN / 2, _TURN).clip(max=1):
        count = 4 * int(np.ceil(np.pi * lean / _TURN / 2)) or 1
        turn = 2 * np.pi * np.arange(count) / count
        facing = np.full(count, np.sqrt(1 - lean**2))
        rings.append(np.column_stack([lean * np.cos(turn), lean * np.sin(turn), -facing]))
    return np.concatenate(rings).astype(np.float32)


def _echo_shapes(
    ranges: Float[np.ndarray, " bin"], starts: Float[np.ndarray, " start"], facing: int
) -> Float[np.ndarray, "start bin"]:
    """The confocal echoes of lone planes at these distances, up to a factor on each."""
    step = ranges[1] - ranges[0]
    edges = np.append(ranges - step / 2, ranges[-1] + step / 2) / starts[:, None]
    ratios, before = _light_before()
    return np.diff(np.interp(edges, ratios, before[facing])).astype(np.float32)


@functools.cache
def _light_before() -> tuple[Float[np.ndarray, " ratio"], Float[np.ndarray, "facing ratio"]]:
    """Ranges r over the plane's distance, and the integral of r^-7 mean(z^2) up to each."""
    ratios = 1 + np.linspace(0, 2, 64) ** 2
    facing, turn = np.array(_FACINGS)[:, None, None], np.cos(np.linspace(0, np.pi, 16))
    z = facing + np.sqrt((1 - facing**2) * (ratios[:, None] ** 2 - 1)) * turn
    density = (np.maximum(z, 0) ** 2).mean(axis=2) / ratios**7
    parts = (density[:, 1:] + density[:, :-1]) / 2 * np.diff(ratios)
    return ratios, np.pad(np.cumsum(parts, axis=1), [(0, 0), (1, 0)])
