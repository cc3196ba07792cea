"""Solid scenes as triangles: a user's mesh, or the built-in one."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError, import_trimesh
from slct_jax._base.files import refusing_damage

_PLACED_SIZE = 0.6  # Of the wall: a placed mesh's longest side. The wall then sees around it.
_SEGMENTS = 96  # Around a body of revolution, so that its facets are smaller than a pixel.


class Mesh(NamedTuple):
    """Triangles in metres.

    Attributes:
        corners: of each triangle.
        albedo: of each triangle.
        closed: whether they enclose a volume, and so have an inside that no light reaches.
    """

    corners: Float[np.ndarray, "triangle corner 3"]
    albedo: Float[np.ndarray, " triangle"]
    closed: bool

    def areas(self) -> Float[np.ndarray, "triangle 3"]:
        """Each triangle's normal times its area; outwards, if the mesh is closed."""
        first, second, third = np.moveaxis(self.corners, 1, 0)
        areas = np.cross(second - first, third - first) / 2
        return -areas if self.closed and np.sum(areas * first) < 0 else areas

    def placed(self, wall_size: float, distance: float) -> "Mesh":
        """Scaled and centred before the wall, with its front (+z) towards it at `distance`."""
        low, high = self.corners.min(axis=(0, 1)), self.corners.max(axis=(0, 1))
        front = [*(low + high)[:2] / 2, high[2]]
        scale = _PLACED_SIZE * wall_size / (high - low).max() * np.array([1, 1, -1])
        return self._replace(corners=(self.corners - front) * scale + [0, 0, distance])


def read_mesh(source: Any) -> Mesh:
    """From a file that trimesh reads, or from its mesh or scene. Colours become grey albedo."""
    trimesh = import_trimesh()
    if isinstance(source, str | Path):
        with refusing_damage(source):
            Path(source).stat()  # Only a file: trimesh would also fetch an address.
            if Path(source).suffix.lower()[1:] not in trimesh.available_formats():
                raise InputError("This is no mesh format; give .obj, .ply, .stl, .glb or .off.")
            source = trimesh.load(Path(source), force="mesh")
    mesh = source.to_mesh() if isinstance(source, trimesh.Scene) else source
    corners = np.array(getattr(mesh, "triangles", []), np.float64).reshape(-1, 3, 3)
    if not (np.isfinite(corners).all() and Mesh(corners, corners, False).areas().any()):
        raise InputError("The mesh has no triangles, or some that are not finite; repair it.")
    visual = mesh.visual.to_color() if mesh.visual.kind == "texture" else mesh.visual
    albedo = np.ones(len(corners))
    if visual.kind == "face":
        albedo = visual.face_colors[:, :3].mean(axis=1) / 255
    elif visual.kind == "vertex" and np.shape(visual.vertex_colors)[0] == len(mesh.vertices):
        albedo = visual.vertex_colors[mesh.faces, :3].mean(axis=(1, 2)) / 255
    return Mesh(corners, albedo, bool(mesh.is_watertight and mesh.is_winding_consistent))


def solids() -> Mesh:
    """A vase, and a darker ring that leans beside it. The front is +z."""
    along = np.linspace(0, 1, _SEGMENTS)
    belly = 0.17 + 0.085 * np.sin(2 * np.pi * (1.1 * along - 0.08))
    vase = _revolved(np.r_[0, belly, 0], np.r_[0, along, 1])
    turn = 2 * np.pi * along
    ring = _revolved(0.2 + 0.085 * np.cos(turn), 0.085 * np.sin(turn))
    lean = np.array([[0.91, 0.39, 0.15], [0.0, 0.36, -0.93], [-0.42, 0.85, 0.33]])
    corners = np.concatenate([vase, ring @ lean.T + [0.58, 0.55, 0.0]])
    return Mesh(corners, np.repeat([1.0, 0.7], [len(vase), len(ring)]), closed=True)


def _revolved(
    radius: Float[np.ndarray, " n"], height: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "triangle corner 3"]:
    """An outline turned about the y axis."""
    turn = np.linspace(0, 2 * np.pi, _SEGMENTS + 1)[:, None]
    grid = np.stack([radius * np.cos(turn), height + 0 * turn, radius * np.sin(turn)], axis=-1)
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    return np.stack([np.stack(t, axis=2) for t in ((a, b, c), (a, c, d))]).reshape(-1, 3, 3)
