"""Scenes that move, frame by frame."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from slct_jax._base.errors import check_choice, check_count
from slct_jax._capture.capture import Capture
from slct_jax._results.result import Result
from slct_jax._simulate.scenes import SCENES, Drawing, Layer, Map
from slct_jax._simulate.simulate import simulated

_MOST_FRAMES = 10_000
_USUAL = {"scan": 16, "photons": 30.0}


def _posed(
    scene: str, x: Map, y: Map, place: tuple[float, float, float], turn: float, size: float
) -> Layer:
    """A built-in scene's first layer, scaled, turned about z in radians, and moved."""
    u, v = (x - place[0]) / size, (y - place[1]) / size
    depth, albedo = SCENES[scene](
        np.cos(turn) * u + np.sin(turn) * v, np.cos(turn) * v - np.sin(turn) * u
    )[0]
    return Layer(depth * size + place[2], albedo)


def _walk(x: Map, y: Map, time: float) -> list[Layer]:
    """A letter that sways across the wall and away from it, and back."""
    swing = -np.cos(np.pi * time)
    place = 0.22 * swing, 0.08 * np.sin(2 * np.pi * time), 0.06 * swing + 0.04
    return [_posed("letter", x, y, place, 0.35 * swing, 0.75)]


def _pair(x: Map, y: Map, time: float) -> list[Layer]:
    """A letter that turns and stops, and a plate that enters and passes behind it."""
    early = min(time, 0.7)
    letter = _posed("letter", x, y, (0.35 * early - 0.22, 0.1, -0.1 * early), -0.8 * early, 0.7)
    place = 0.75 * np.cos(np.pi * time / 1.7), -0.2 + 0.08 * np.sin(np.pi * time), 0.12
    return [letter, _posed("relief", x, y, place, time, 0.45)]


_MOVING: dict[str, Callable[..., list[Layer]]] = {"walk": _walk, "pair": _pair}
_FRAMES_PER_TIME = 24  # Objects then move about a pixel in each.


def simulate_video(
    scene: str = "pair", *, frames: int = 32, **options: Any
) -> tuple[list[Capture], list[Result]]:
    """Simulates a moving scene, and returns each frame's capture and truth.

    Args:
        scene: "walk", one letter; or "pair", two objects that enter, cross and stop.
        frames: how many.
        **options: those of `simulate`, but with 16 x 16 points and 30 photons a point by default.
            In a room those are the first frame's photons.

    Example:
        >>> captures, truths = slct_jax.simulate_video("walk", frames=2)
        >>> captures[1]
        Capture(confocal, 16 x 16 grid; 512 bins of 20 ps)
    """
    draw, options = _MOVING[check_choice("scene", scene, _MOVING)], _USUAL | options
    seed, captures, truths = options.pop("seed", 0), [], []
    albedo, planes, unit = options.pop("albedo", None), options.pop("planes", None), None
    for frame in range(check_count("frames", frames, 1, _MOST_FRAMES)):
        still = Drawing(scene, functools.partial(draw, time=frame / _FRAMES_PER_TIME))
        own = options | {"seed": seed * _MOST_FRAMES + frame}
        capture, truth, light = simulated(still, albedo, planes, own, unit)
        unit = light if len(truth.planes) else None  # A room's light must not follow the objects'.
        captures.append(capture)
        truths.append(truth)
    return captures, truths
