"""Fits planes and their albedos to a survey's details, by reweighted Gauss-Newton steps."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._model.planes import plane_arrivals
from slct_jax._model.render import response_spectrum
from slct_jax._model.rig import Rig
from slct_jax._model.shadows import Screen
from slct_jax._numerics.arrays import filtered
from slct_jax._numerics.programs import side_by_side
from slct_jax._room.room import FACING, Room
from slct_jax._room.survey import BINS, GUARD_BINS, Details, Survey

# A step turns by so many radians, and moves so many metres.
_LONGEST = np.array([0.12, 0.12, 0.03])
_SETTLED = 0.02  # A plane whose step is under this share of that is not rendered again.
_DAMPING = 1.0  # Twice the cost in nats of a step of that length.
_REWEIGHTINGS = 3  # They are cheap beside a render, so each step has so many.
# A side wall's lean shows only in how its echo rises, and light from its corner with the scanned
# wall changes that as much as 2 degrees would. A plane within twice that is taken to be square.
_NEARLY_SQUARE = 0.08
_MOST_TURN = 0.5  # One that is further from square than this sine belongs to no such corner.
_UNSEEN = 1e-20  # A column with less energy belongs to a plane that the others hide.
_OWN, _GLOW, _MOVED = 0, slice(1, 3), slice(3, 6)  # The rows of `_linearised`.


class Fitted(NamedTuple):
    """A room, each plane's own light for an albedo of 1, and the details that are left."""

    room: Room
    echoes: Float[np.ndarray, "plane point bin"]
    residual: Details


def fit_planes(
    survey: Survey, rig: Rig, wanted: Details, room: Room, steps: int, screen: Screen | None = None
) -> Fitted:
    """Up to so many steps from this room towards the `wanted` details."""
    planes, centre = np.array(room.planes, float), survey.sensor.mean(axis=0)
    echoes = np.zeros((len(planes), len(survey.points), BINS), np.float32)
    details = np.zeros((len(planes), _MOVED.stop, *wanted.shape), np.float32)
    moving, ways = np.ones(len(planes), bool), np.zeros((len(planes), 3, 4), np.float32)
    for step in range(steps + 1):
        calls = {}
        for k in np.flatnonzero(moving).tolist():
            ways[k] = _ways(planes[k], _square_to(planes, k), centre)
            calls[k] = np.float32(planes[k]), ways[k], Room(planes).others(k), rig, screen
        for k, light in zip(calls, side_by_side(_linearised, [*calls.values()]), strict=True):
            echoes[k], details[k] = light[_OWN], survey.details(light)
        room, residual = _with_albedos(survey, wanted, details, room._replace(planes=planes))
        if step == steps:
            break
        change = _step(survey, residual, details, room, moving, ways)
        if not (moving := np.abs(change / _LONGEST).max(axis=1) > _SETTLED).any():
            break
        planes = planes + np.einsum("pw,pwk->pk", change * moving[:, None], ways)
        planes /= np.linalg.norm(planes[:, :3], axis=1, keepdims=True)
    return Fitted(room, echoes, residual)


def _square_to(planes: Float[np.ndarray, "plane 4"], k: int) -> Float[np.ndarray, " 3"]:
    """The direction along which a side wall would run if the room were square.

    That is the normal of a back wall, the line where two side walls meet, or else the z axis.
    """
    others = np.delete(planes, k, 0)[:, :3]
    corners = [np.cross(*pair) for pair in itertools.combinations(others, 2)]
    for axis in (*others, *corners):
        if abs(axis[2]) > FACING and abs(axis @ planes[k, :3]) < _MOST_TURN:
            return np.asarray(axis / -np.sign(axis[2]) / np.linalg.norm(axis))
    return np.array([0.0, 0.0, -1.0])


def _ways(
    plane: Float[np.ndarray, " 4"], axis: Float[np.ndarray, " 3"], centre: Float[np.ndarray, " 3"]
) -> Float[np.ndarray, "3 4"]:
    """A turn towards `axis` and one about it, at a fixed distance from `centre`; and a shift."""
    about = np.linalg.svd(np.stack([plane[:3], axis]))[2][2]
    turns = np.stack([np.cross(about, plane[:3]), about])
    return np.vstack([np.column_stack([turns, -turns @ centre]), [0, 0, 0, 1]])


def _linearised(
    plane: Array, ways: Array, others: Array, rig: Rig, screen: Screen | None
) -> Float[Array, "6 point bin"]:
    """`plane_arrivals` and how its first row changes in each of the `ways`, as detected."""

    def along(way: Array) -> tuple[list[Array], list[Array]]:
        return jax.jvp(lambda moved: plane_arrivals(moved, others, rig, screen), (plane,), (way,))

    light, changes = jax.vmap(along, out_axes=(None, 0))(ways)
    arrivals = jnp.concatenate([jnp.stack(light), changes[_OWN]])
    return filtered(arrivals.at[..., -GUARD_BINS // 2 :].set(0), response_spectrum(rig))


def _with_albedos(
    survey: Survey, wanted: Details, details: Details, room: Room
) -> tuple[Room, Details]:
    """A better albedo and glow for planes that stay where they are, and the residual."""
    values = np.array([*room.albedo, *room.glow], np.float32)
    for done in range(_REWEIGHTINGS + 1):
        glow = np.einsum("p,pgnd->gnd", values[:-2], details[:, _GLOW])
        columns = np.concatenate([details[:, _OWN], glow])
        residual = wanted - np.tensordot(values, columns, 1)
        if done < _REWEIGHTINGS:
            values = np.maximum(values + _solved(survey, residual, columns, 0 * values), 0)
    return Room(room.planes, values[:-2], values[-2:]), residual


def _step(
    survey: Survey,
    residual: Details,
    details: Details,
    room: Room,
    moving: Bool[np.ndarray, " plane"],
    ways: Float[np.ndarray, "plane 3 4"],
) -> Float[np.ndarray, "plane 3"]:
    """How far to go in each of the `ways`, with the albedos free as well."""
    scale = (room.albedo[moving, None] * np.append(1, _LONGEST)).astype(np.float32)[..., None, None]
    columns = details[:, [_OWN, *range(_MOVED.start, _MOVED.stop)]][moving] * scale
    columns, shares = columns.reshape(-1, *residual.shape), np.zeros((moving.sum(), 4), np.float32)

    def improve(damping: Float[np.ndarray, "plane 4"]) -> None:
        left = residual - np.tensordot(shares.ravel(), columns, 1)
        shares[...] += _solved(survey, left, columns, damping.ravel()).reshape(-1, 4)

    for _ in range(_REWEIGHTINGS):
        improve(np.full(shares.shape, _DAMPING))
    axes = np.array([_square_to(room.planes, k) for k in np.flatnonzero(moving).tolist()])
    lean, rate = (np.sum(v[moving, :3] * axes, axis=1) for v in (room.planes, ways[:, 0]))
    outwards = -(lean + rate * _LONGEST[0] * shares[:, 1])
    # A lean outwards softens an echo's start, as any smooth light would, so it is never believed.
    square = outwards > -_NEARLY_SQUARE
    square &= -room.planes[moving, 2] < FACING
    if square.any():
        shares[square, 1] = -lean[square] / rate[square] / _LONGEST[0]
        improve(np.where(square[:, None] & (np.arange(4) == 1), np.inf, _DAMPING))
    change, longest = np.zeros((len(moving), 3)), np.abs(shares[:, 1:]).max(axis=1, keepdims=True)
    change[moving] = _LONGEST * shares[:, 1:] / np.maximum(longest, 1)
    return change


def _solved(
    survey: Survey, residual: Details, columns: Details, damping: Float[np.ndarray, " column"]
) -> Float[np.ndarray, " column"]:
    """The weighted least squares solution. An infinite `damping` holds its column at 0."""
    columns = columns.reshape(len(columns), -1)
    weighted = columns * survey.weights(residual).ravel()
    matrix = np.float64(weighted @ columns.T) + np.diag(np.nan_to_num(damping, posinf=0))
    size = np.diag(matrix) * np.isfinite(damping)
    unit = (size > _UNSEEN) / np.sqrt(size + _UNSEEN)
    right = unit * (weighted @ residual.ravel())
    return np.asarray(
        unit * np.linalg.lstsq(unit[:, None] * matrix * unit, right, 1e-9)[0], np.float32
    )
