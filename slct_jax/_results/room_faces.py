"""A result's planes as polygons, for pictures and meshes. It needs no JAX."""

import numpy as np
from jaxtyping import Float

from slct_jax._results.maps import ResultLike, wall_extent, x_runs_left

_REACH = 1.4  # An open side of the room is cut off at this many times its farthest plane or object.
_LEVEL = 0.7  # A plane is named after the axis that its normal has this share of.
_NAMES = (("right wall", "left wall"), ("ceiling", "floor"), ("back wall", "plane"))

Polygon = Float[np.ndarray, "corner 3"]


def room_faces(result: ResultLike) -> list[Polygon]:
    """Each plane as far as its neighbours, in metres, anticlockwise as seen from the room."""
    planes, wall = np.asarray(result.planes, float), wall_extent(result)
    if not len(planes):
        return []
    centre = np.array([sum(wall[:2]) / 2, sum(wall[2:]) / 2, 0])
    distances, depth = planes[:, :3] @ centre + planes[:, 3], np.asarray(result.depth)
    size = max(wall[1] - centre[0], wall[3] - centre[1], np.nan_to_num(depth).max(), *distances)
    axes = np.vstack([np.eye(3), -np.eye(3)])
    box = np.column_stack([axes, _REACH * size * (axes[:, 2] < 1) - axes @ centre])
    faces = []
    for k, (normal, distance) in enumerate(zip(planes[:, :3], distances, strict=True)):
        across = np.linalg.svd(normal[None])[2][1]
        up = np.cross(normal, across)
        face = centre - distance * normal + 5 * size * np.array([across, up, -across, -up])
        for other in (*np.delete(planes, k, 0), *box):
            face = _clipped(face, other)
        faces += [face] * (len(face) > 2)
    return faces


def describe_planes(result: ResultLike) -> list[str]:
    """Each plane in words: what it is, and how far from the middle of the scan."""
    wall, words = wall_extent(result), []
    for *normal, offset in np.asarray(result.planes, float):
        axis = int(np.abs(normal).argmax())
        side = int(normal[axis] > 0) ^ (axis == 0 and x_runs_left(result))
        name = _NAMES[axis][side] if abs(normal[axis]) > _LEVEL else "plane"
        distance = (normal[0] * sum(wall[:2]) + normal[1] * sum(wall[2:])) / 2 + offset
        degrees = round(np.degrees(np.arccos(min(abs(normal[axis]), 1))))
        words.append(f"{name} {distance:.2f} m" + f" (turned {degrees} degrees)" * (degrees > 0))
    return words


def _clipped(polygon: Polygon, plane: Float[np.ndarray, " 4"]) -> Polygon:
    """The part before the plane."""
    gaps, kept = polygon @ plane[:3] + plane[3], []
    for k, (corner, gap) in enumerate(zip(polygon, gaps, strict=True)):
        if (gap >= 0) != (gaps[k - 1] >= 0):
            kept.append(corner + (polygon[k - 1] - corner) * gap / (gap - gaps[k - 1]))
        kept += [corner] * bool(gap >= 0)
    return np.reshape(kept, (-1, 3))
