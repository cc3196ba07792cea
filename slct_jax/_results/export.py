"""Results for other tools: a page for the browser, meshes, MATLAB and NumPy files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError, check_choice, import_trimesh
from slct_jax._base.files import PathLike, replacing
from slct_jax._numerics.front_surface import STEEPEST_SLOPE
from slct_jax._results.maps import check_single, finest, white_level, x_runs_left
from slct_jax._results.result import Result, arrays_of
from slct_jax._results.room_faces import room_faces
from slct_jax._results.track_table import write_tracks
from slct_jax._results.viewer.page import Shown, write_page

SUFFIXES = (".html", ".ply", ".obj", ".stl", ".glb", ".mat", ".npz", ".csv")
_NO_SD = (np.nan, -1.0)  # For a vertex with no error bar; and the same in glTF, which forbids NaN.
_ROOM_COLOUR = np.array([120, 170, 190, 255], np.uint8)  # No object is blue, since they are grey.


def export(result: Shown | Mapping[str, Shown], path: PathLike) -> None:
    """Writes a page (.html), a mesh (.ply, .obj, .stl, .glb) or all the arrays (.mat, .npz).

    A page shows the surface in any browser, with no network. It also takes a video's results, and
    puts a mapping from labels to results or videos side by side. A .csv takes a video's
    results, and holds their tracks.

    A mesh is in metres and faces the wall, with albedo as grey vertex colour (STL has no colour)
    and no face across a depth jump. A .ply holds any `depth_sd` too. Meshes need the `mesh` extra.
    A mesh is right-handed, so a left-handed result's x changes its sign.
    A refined surface is drawn on its own pixels, which may be finer than the maps'. A room's planes
    come last, in blue, and face into the room.

    Example:
        >>> result = slct_jax.reconstruct(slct_jax.simulate(scan=8)[0])
        >>> slct_jax.export({"first try": result}, "result.html")
        >>> slct_jax.export(result, "result.npz")
        >>> np.load("result.npz")["depth"].shape
        (64, 64)
    """
    suffix = check_choice("The output's suffix", Path(path).suffix.lower(), SUFFIXES)
    if suffix == ".html":
        return write_page(result, path)
    if suffix == ".csv":
        return write_tracks([result] if isinstance(result, Result) else result, path)  # type: ignore[arg-type]
    if not isinstance(result, Result):
        raise InputError(f"A {suffix} file holds one result; give one, or write a .html page.")
    check_single(result)
    arrays: dict[str, Any] = arrays_of(result)
    for group in ("history", "fit", "settings"):
        arrays |= {f"{group}_{k}": np.asarray(v) for k, v in getattr(result, group).items()}
    arrays |= {"method": np.asarray(result.method), "notes": np.asarray("\n".join(result.notes))}
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if suffix == ".npz":
            np.savez_compressed(stream, **arrays)
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(stream, arrays, do_compression=True)
        else:
            _mesh(finest(result), _NO_SD[suffix == ".glb"]).export(stream, file_type=suffix[1:])


def _mesh(result: Result, no_sd: float) -> Any:
    trimesh = import_trimesh()
    x, y, depth, albedo = map(np.asarray, (result.x, result.y, result.depth, result.albedo))
    vertices = np.stack(np.broadcast_arrays(x[:, None], y, depth), axis=-1).reshape(-1, 3)
    index = np.arange(depth.size).reshape(depth.shape)
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    # Clockwise in (x, y), which points each face at the wall.
    faces = np.concatenate([np.stack(t, axis=-1).reshape(-1, 3) for t in ((a, c, b), (a, d, c))])
    rise = np.ptp(vertices[faces, 2], axis=1)  # NaN, and so dropped, at the silhouette.
    faces = faces[rise < STEEPEST_SLOPE * max(x[1] - x[0], y[1] - y[0])]
    room = room_faces(result)
    if not (len(faces) or room):
        raise InputError("This result has no surface to mesh; export it as .npz or .mat instead.")
    used, faces = np.unique(faces, return_inverse=True)
    grey = np.round(255 * np.clip(albedo.ravel()[used] / white_level(result), 0, 1))
    colours = np.stack([grey, grey, grey, np.full_like(grey, 255)], axis=1).astype(np.uint8)
    vertices, faces = vertices[used], faces.reshape(-1, 3)
    for polygon in room:
        fan = np.arange(1, len(polygon) - 1)[:, None] * [0, 1, 1] + [0, 0, 1]
        vertices, faces = np.vstack([vertices, polygon]), np.vstack([faces, len(vertices) + fan])
        colours = np.vstack([colours, np.tile(_ROOM_COLOUR, (len(polygon), 1))])
    if not x_runs_left(result):  # Every mesh viewer is right-handed.
        vertices, faces = vertices * [-1, 1, 1], faces[:, ::-1]
    mesh = trimesh.Trimesh(vertices, faces, process=False)
    mesh.visual.vertex_colors = colours
    if result.depth_sd is not None:
        errors = np.ravel(result.depth_sd)[used]
        errors = np.pad(errors, (0, len(vertices) - len(used)), constant_values=np.nan)
        mesh.vertex_attributes["depth_sd"] = np.where(np.isfinite(errors), errors, no_sd)
    return mesh
