"""Fits the room again between rounds of the surface, whose light and shadows it then knows.

The two hardly trade against each other, so they take turns. A scene without planes pays nothing.
"""

import numpy as np

from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._fit.corrections import coated
from slct_jax._fit.refinement import Fit, listed
from slct_jax._fit.task import Task
from slct_jax._model.shadows import Screen
from slct_jax._numerics.programs import ahead
from slct_jax._photons.histograms import Histograms
from slct_jax._room.find import find_room
from slct_jax._room.objects import Objects
from slct_jax._room.room import Room


def refit_room(
    capture: Capture, histograms: Histograms, room: Room, task: Task, fit: Fit
) -> tuple[Room, Task]:
    """The better room, and the task with its light."""
    objects, by = ahead(_objects, (), task, fit).call(task, fit), fit.corrections
    jitter = float(task.data.rig.jitter_seconds) * float(np.exp(np.asarray(by["log_jitter"])))
    room = find_room(capture, histograms, jitter, room, objects)
    delay = np.asarray(by["delay_mm"]) * np.float32(1e-3 / LIGHT_SPEED)
    return room, task.in_room(room, objects.screen, delay)


def _objects(task: Task, fit: Fit) -> Objects:
    lattice, shape = listed(task, fit)
    patches = coated(lattice.patches(shape, task.data.falloff), fit.corrections, task.data.distance)
    return Objects(patches, Screen.of(patches, shape.cover))
