"""The paper's equation 1, summed over the patches of height fields, and the detector's bins."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from slct_jax._simulate.gloss import Finish
from slct_jax._simulate.scenes import Layer

_CELLS_PER_BIN = 4  # Echoes are shared between two cells, which then blurs less than a bin.
STEEPEST = 4  # A steeper slope between two patches is a jump.

# Paths in metres, and the light that takes each.
Paths = tuple[Float[np.ndarray, " patch"], Float[np.ndarray, " patch"]]


class HeightField(NamedTuple):
    """A layer in metres, on the evenly spaced patch centres `x` and `y`."""

    x: Float[np.ndarray, " x"]
    y: Float[np.ndarray, " y"]
    layer: Layer

    def cloud(self) -> Float[np.ndarray, "3 sample"]:
        """The centres of its patches."""
        i, j = np.nonzero(np.isfinite(self.layer.depth))
        return np.stack([self.x[i], self.y[j], self.layer.depth[i, j]])

    def normals(self) -> Float[np.ndarray, "x y 3"]:
        """(dD/dx, dD/dy, -1), normalised. At an edge or a jump, the gentler side's slope counts."""
        slopes = []
        for axis, centres in enumerate((self.x, self.y)):
            rises = np.diff(self.layer.depth, axis=axis, prepend=np.nan, append=np.nan)
            rises = np.moveaxis(rises / (centres[1] - centres[0]), axis, 0)
            sides = np.stack([rises[:-1], rises[1:]])
            smooth = np.abs(sides) < STEEPEST
            mean = np.where(smooth, sides, 0).sum(axis=0) / np.maximum(smooth.sum(axis=0), 1)
            slopes.append(np.moveaxis(mean, 0, axis))
        normal = np.stack([*slopes, -np.ones_like(slopes[0])], axis=-1)
        return np.asarray(normal / np.linalg.norm(normal, axis=-1, keepdims=True))


def layer_echoes(
    surfaces: list[HeightField],
    laser: Float[np.ndarray, "point 3"],
    sensor: Float[np.ndarray, "point 3"],
    finish: Finish,
) -> Iterator[Paths]:
    """For each point, albedo * area * cos_l cos_d / (r_l^2 r_d^2) at the path r_l + r_d.

    A retroreflective patch returns albedo * area / (r_l r_d) instead, if it faces the wall, and
    else in proportion to the light that it intercepts. Nearer layers cast shadows,
    as flat screens at their mean depth.
    """
    screens = [(front, float(np.nanmean(front.layer.depth))) for front in surfaces]
    patches = []
    for surface in surfaces:
        i, j = np.nonzero(np.isfinite(surface.layer.depth) & (surface.layer.albedo > 0))
        position = np.stack([surface.x[i], surface.y[j], surface.layer.depth[i, j]])
        normal = surface.normals()[i, j].T
        footprint = (surface.x[1] - surface.x[0]) * (surface.y[1] - surface.y[0])
        patches.append((position, normal, surface.layer.albedo[i, j] * footprint / -normal[2]))
    for lit, seen in zip(laser, sensor, strict=True):
        paths, lights = [], []
        for index, (position, normal, strength) in enumerate(patches):
            out = back = _leg(position, normal, lit, screens[:index], finish.retro)
            if (lit != seen).any():
                back = _leg(position, normal, seen, screens[:index], finish.retro)
            paths.append(out[0] + back[0])
            lights.append(
                strength * out[1] * back[1] * finish.over_matte(normal, position, lit, seen)
            )
        yield np.concatenate(paths), np.concatenate(lights)


def binned(
    echoes: Iterable[Paths], step: float, bins: int, jitter: float, periodic: bool = False
) -> Float[np.ndarray, "point bin"]:
    """Histograms. `step` (per bin) and `jitter` (a standard deviation) are metres of path."""
    cells, histograms = bins * _CELLS_PER_BIN, []
    for path, light in echoes:
        cell = path / step * _CELLS_PER_BIN - 0.5
        cell = cell % cells if periodic else np.clip(cell, 0, cells)
        low = cell.astype(np.int64)
        later = light * (cell - low)
        fine = np.bincount(low, light - later, cells + 2) + np.bincount(low + 1, later, cells + 2)
        fine[0] += fine[cells] * periodic
        fine, mode = fine[:cells], "wrap" if periodic else "constant"
        if jitter > 0:
            fine = gaussian_filter1d(fine, jitter / step * _CELLS_PER_BIN, mode=mode)
        histograms.append(fine.reshape(bins, -1).sum(axis=1))
    return np.array(histograms)


def _leg(
    position: Float[np.ndarray, "3 patch"],
    normal: Float[np.ndarray, "3 patch"],
    wall: Float[np.ndarray, " 3"],
    screens: list[tuple[HeightField, float]],
    retro: bool,
) -> Paths:
    """The length of the way from each patch to a wall point, and the share of light it carries."""
    way = wall[:, None] - position
    length = np.sqrt((way * way).sum(axis=0))
    facing = np.maximum((way * normal).sum(axis=0), 0)
    share = (
        np.sqrt(facing / np.abs(way[2])) / length if retro else facing / (length * length * length)
    )
    for screen, depth in screens:
        crossing = position[:2] + way[:2] * (depth - position[2]) / way[2]
        i, j = (
            np.clip(np.rint((value - axis[0]) / (axis[1] - axis[0])), 0, len(axis) - 1).astype(int)
            for value, axis in zip(crossing, (screen.x, screen.y), strict=True)
        )
        share = share * np.isnan(screen.layer.depth[i, j])
    return length, share
