"""Scenes as layers of height fields, drawn on the unit square (-0.5 to 0.5 of the wall)."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

Map: TypeAlias = Float[np.ndarray, "x y"]


class Layer(NamedTuple):
    """One surface over the wall: depth (NaN where there is none) and albedo."""

    depth: Map
    albedo: Map


class Drawing(NamedTuple):
    """A scene by name, and the function that gives its layers, nearest first."""

    name: str
    draw: Callable[[Map, Map], list[Layer]]


def _stroke(
    x: Map, y: Map, start: tuple[float, float], end: tuple[float, float]
) -> Bool[np.ndarray, "x y"]:
    (ax, ay), (dx, dy) = start, np.subtract(end, start)
    along = np.clip(((x - ax) * dx + (y - ay) * dy) / (dx**2 + dy**2), 0, 1)
    return np.asarray(np.hypot(x - ax - along * dx, y - ay - along * dy) < 0.04)


def _layer(inside: Bool[np.ndarray, "x y"], depth: Map | float, albedo: float = 1.0) -> Layer:
    return Layer(np.where(inside, depth, np.nan), np.where(inside, albedo, 0.0))


def _letter(x: Map, y: Map) -> list[Layer]:
    """A flat R, which no flip or turn leaves alone."""
    lines = [((-0.15, -0.25), (-0.15, 0.25)), ((-0.15, 0.25), (0.03, 0.25))]
    lines += [((-0.15, 0.0), (0.03, 0.0)), ((0.0, 0.0), (0.17, -0.25))]
    bowl = (np.abs(np.hypot(x - 0.03, y - 0.125) - 0.125) < 0.04) & (x > 0.03)
    return [_layer(np.any([bowl, *(_stroke(x, y, *line) for line in lines)], axis=0), 0.0)]


def _chart(x: Map, y: Map) -> list[Layer]:
    """Triplets of bars, upright and level, at three widths."""
    inside = np.zeros(x.shape, dtype=bool)
    for width, left in ((1 / 16, -0.375), (3 / 64, 0.0), (1 / 32, 0.28125)):
        for bottom, upright in ((0.03125, True), (-0.03125 - 5 * width, False)):
            across, up = (x - left) / width, (y - bottom) / width
            box = (across > 0) & (across < 5) & (up > 0) & (up < 5)
            inside |= box & (np.floor(across if upright else up) % 2 == 0)
    return [_layer(inside, 0.0)]


def _relief(x: Map, y: Map) -> list[Layer]:
    """An oval plate with a hill and a hollow."""
    hill = np.exp(-((x + 0.08) ** 2 + (y - 0.06) ** 2) / 0.025)
    hollow = np.exp(-((x - 0.14) ** 2 + (y + 0.08) ** 2) / 0.015)
    return [_layer(np.hypot((x - 0.02) / 0.31, y / 0.26) < 1, 0.03 * hollow - 0.06 * hill)]


def _planes(x: Map, y: Map) -> list[Layer]:
    """A square that hides a corner of a larger, tilted one."""
    front = (np.abs(x + 0.12) < 0.14) & (np.abs(y + 0.1) < 0.14)
    back = (np.abs(x - 0.1) < 0.2) & (np.abs(y - 0.08) < 0.2)
    return [_layer(front, 0.0, 0.7), _layer(back, 0.15 + 0.15 * x)]


def _domes(x: Map, y: Map) -> list[Layer]:
    """Two spherical caps, one partly behind the other."""
    layers = []
    for cx, cy, tip, radius in ((-0.1, -0.06, 0.0, 0.25), (0.11, 0.08, 0.12, 0.35)):
        off = np.hypot(x - cx, y - cy)
        layers.append(
            _layer(off < 0.6 * radius, tip + radius - np.sqrt(np.maximum(radius**2 - off**2, 0)))
        )
    return layers


# Nearest layer first. Depths are relative to the scene's distance, in wall widths.
SCENES: dict[str, Callable[[Map, Map], list[Layer]]] = {
    "letter": _letter,
    "chart": _chart,
    "relief": _relief,
    "planes": _planes,
    "domes": _domes,
}
