"""Equation 1 over a mesh, with its shadows and a Lambertian wall; and the mesh's true front."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._simulate.gloss import Finish
from slct_jax._simulate.mesh import Mesh
from slct_jax._simulate.render import Paths
from slct_jax._simulate.scenes import Layer

_MOST_SAMPLES = 400_000  # Bounds the work for a mesh with much hidden area.
_CELL_SAMPLES = 2.0  # A z-buffer's cell is this many samples wide, so that hardly any is empty.
_GRAZING = 0.15  # A cosine. It bounds how far a sample may lie behind the others in its cell.
_SEQUENCE = np.array([0.7548776662, 0.5698402910])  # R2: its multiples fill a square evenly.
_TRIANGLES_AT_ONCE = 4096


class Samples(NamedTuple):
    """Points that cover a mesh evenly, each for the same `area` in square metres."""

    position: Float[np.ndarray, "3 sample"]
    normal: Float[np.ndarray, "3 sample"]
    albedo: Float[np.ndarray, " sample"]
    area: float
    closed: bool


def evenly(count: int) -> Float[np.ndarray, "count 2"]:
    """Points that fill the unit square evenly, as does any first part of them."""
    return np.asarray((np.arange(count)[:, None] * _SEQUENCE + 0.5) % 1)


def sampled(mesh: Mesh, spacing: float) -> Samples:
    """Samples that lie about `spacing` metres apart."""
    areas = mesh.areas()
    sizes = np.linalg.norm(areas, axis=1)
    count = int(min(sizes.sum() / spacing**2 + 1, _MOST_SAMPLES))
    each, share = sizes.sum() / count, evenly(count)
    triangle = np.searchsorted(np.cumsum(sizes), (np.arange(count) + 0.5) * each)
    share = np.where(share.sum(axis=1, keepdims=True) > 1, 1 - share, share)
    share = np.column_stack([1 - share.sum(axis=1), share])
    position = np.einsum("nc,nck->kn", share, mesh.corners[triangle]).astype(np.float32, "C")
    normal = (areas[triangle] / sizes[triangle, None]).T.astype(np.float32, "C")
    return Samples(position, normal, mesh.albedo[triangle], each, mesh.closed)


def solid_echoes(
    samples: Samples,
    laser: Float[np.ndarray, "point 3"],
    sensor: Float[np.ndarray, "point 3"],
    finish: Finish,
) -> Iterator[Paths]:
    """For each point, the path and the light of each sample.

    A diffuse sample gives albedo * area * cos_l cos_d wall_l wall_d / (r_l r_d)^2, with the cosines
    at the sample and at the wall. A retroreflective one gives albedo * area / (r_l r_d), times
    sqrt(cos_l cos_d / (wall_l wall_d)) for the light that it intercepts.
    """
    position, normal, albedo, area, closed = samples
    cell = _CELL_SAMPLES * np.sqrt(area)

    def leg(wall: Float[np.ndarray, " 3"]) -> Paths:
        way = position - wall.astype(np.float32)[:, None]
        length = np.sqrt(np.einsum("kn,kn->n", way, way))
        cosine = -np.einsum("kn,kn->n", way, normal) / length
        cosine = np.maximum(cosine, 0) if closed else np.abs(cosine)
        direction = way[:2] / length * (length.min() / cell)
        i, j = (direction - direction.min(axis=1, keepdims=True)).astype(np.int64)
        cells = i * (j.max() + 1) + j
        nearest = np.full(cells.max() + 1, np.inf, np.float32)
        np.minimum.at(nearest, cells, length)
        width = 2 * cell * length / length.min()
        lit = (cosine > 0) & (length < nearest[cells] + width / np.maximum(cosine, _GRAZING))
        if finish.retro:
            return length, lit * np.sqrt(cosine / (way[2] * length))
        return length, lit * cosine * way[2] / length**3

    for lit_point, seen_point in zip(laser, sensor, strict=True):
        out = leg(lit_point)
        back = out if (lit_point == seen_point).all() else leg(seen_point)
        shine = finish.over_matte(normal, position, lit_point, seen_point)
        yield out[0] + back[0], albedo * area * out[1] * back[1] * shine


def front(mesh: Mesh, axis: Float[np.ndarray, " x"]) -> tuple[Layer, Float[np.ndarray, "x y 3"]]:
    """The nearest triangle behind each pixel's centre: its depth and albedo, and its normal."""
    depth, hit = np.full((len(axis),) * 2, np.inf), np.zeros((len(axis),) * 2, int)
    areas = mesh.areas()
    upright = np.flatnonzero(np.abs(areas[:, 2]) > 1e-9 * np.abs(areas).sum(axis=1))
    for part in np.array_split(upright, len(upright) // _TRIANGLES_AT_ONCE + 1):
        # Every pixel in the box around each triangle.
        low = np.searchsorted(axis, mesh.corners[part, :, :2].min(axis=1))
        span = np.searchsorted(axis, mesh.corners[part, :, :2].max(axis=1), "right") - low
        which = np.repeat(np.arange(len(part)), span.prod(axis=1))
        within = np.arange(len(which)) - np.searchsorted(which, which)
        pixel = low[which] + np.column_stack(np.divmod(within, span[which, 1]))
        corners = mesh.corners[part[which]]
        ahead, behind = (
            np.roll(corners[..., :2], k, axis=1) - axis[pixel][:, None] for k in (2, 1)
        )
        share = ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]
        share /= share.sum(axis=1, keepdims=True)
        z = np.where((share > -1e-9).all(axis=1), (share * corners[..., 2]).sum(axis=1), np.inf)
        np.minimum.at(depth, tuple(pixel.T), z)
        nearest = z == depth[tuple(pixel.T)]
        hit[tuple(pixel[nearest].T)] = part[which[nearest]]
    there = np.isfinite(depth)
    normal = np.where(there[..., None], areas[hit] * -np.sign(areas[hit][..., 2:]), [0, 0, -1])
    layer = Layer(np.where(there, depth, np.nan), mesh.albedo[hit] * there)
    return layer, normal / np.linalg.norm(normal, axis=-1, keepdims=True)
