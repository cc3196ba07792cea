"""A room's planes, and the light that they send to any rig."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from slct_jax._model.planes import MOST_PLANES, NO_PLANE, plane_arrivals
from slct_jax._model.rig import EACH_POINT, Rig
from slct_jax._model.shadows import Screen
from slct_jax._model.surface import Surface
from slct_jax._numerics.programs import side_by_side
from slct_jax._numerics.pytrees import pytree
from slct_jax._room.survey import POINTS

FACING = 0.6  # A plane that faces the wall by more than this cosine is a back wall.


@pytree
class Room(NamedTuple):
    """The fields of a `Surface` that describe a room, with the albedo in photons."""

    planes: Float[np.ndarray, "plane 4"] = np.zeros((0, 4))
    albedo: Float[np.ndarray, " plane"] = np.zeros(0)
    glow: Float[np.ndarray, " 2"] = np.zeros(2)

    @staticmethod
    def of(surface: Surface | None, photon: float) -> "Room":
        """The room of a surface whose albedo has this value for one photon."""
        if surface is None or surface.planes is None:
            return Room()
        planes, albedo, glow = jax.device_get((surface.planes, surface.plane_albedo, surface.glow))
        return Room(planes, np.broadcast_to(albedo / photon, len(planes)), glow + np.zeros(2))

    def __bool__(self) -> bool:
        return len(self.planes) > 0

    def with_plane(self, plane: Float[np.ndarray, " 4"]) -> "Room":
        """The room with one more, which is still dark."""
        return Room(np.vstack([self.planes, plane]), np.append(self.albedo, 0), self.glow)

    def fields(self, photon: float) -> dict[str, Any]:
        """The inverse of `of`, as keywords of a `Surface`. There are none without a plane."""
        values = {"planes": self.planes, "plane_albedo": self.albedo * photon, "glow": self.glow}
        return {name: np.float32(value) for name, value in values.items() if self}

    def arrivals(self, rig: Rig, screen: Screen | None = None) -> Float[np.ndarray, "point bin"]:
        """The light before it is detected, for a rig whose points form a list."""
        light = np.zeros((len(rig.sensor), rig.bins), np.float32)
        for first in range(0, len(light), POINTS):
            some = some_points(rig, np.arange(first, first + POINTS) % len(light))
            weights = np.outer(self.albedo, np.append(1, self.glow)).astype(np.float32)
            calls = [
                (np.float32(plane), self.others(k), weights[k], some, screen)
                for k, plane in enumerate(self.planes)
            ]
            for part in side_by_side(_weighted, calls):
                light[first : first + POINTS] += part[: len(light) - first]
        return light

    def others(self, k: int | None = None) -> Float[np.ndarray, "most 4"]:
        """All planes but this one, in a list of one length, so that all rooms share a program."""
        kept = [plane for number, plane in enumerate(self.planes) if number != k]
        return np.array([*kept, *[NO_PLANE] * (MOST_PLANES - len(kept))], np.float32)


def some_points(rig: Rig, index: np.ndarray) -> Rig:
    """Like `at_points`, but on the host, and with no ambient light."""
    own: dict[str, Any] = {name: np.asarray(getattr(rig, name))[index] for name in EACH_POINT}
    own |= {"ambient_curve": np.zeros(2, np.float32), "ambient_seconds": np.arange(2, dtype="f4")}
    return dataclasses.replace(rig, **own)


def _weighted(
    plane: Array, others: Array, weights: Array, rig: Rig, screen: Screen | None
) -> Float[Array, "point bin"]:
    own, beyond, tail = plane_arrivals(plane, others, rig, screen)
    return weights[0] * own + weights[1] * beyond + weights[2] * tail
