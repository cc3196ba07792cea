"""A letter F from each kind of source reads properly in the picture, the film and the mesh."""

import dataclasses

import h5py
import numpy as np
import pytest
import trimesh
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from physics import C, echoes, wall

import slct_jax
from slct_jax._results.film import draw_frame, scales_of
from slct_jax._results.result import with_room
from slct_jax._results.room_faces import describe_planes

# Boxes as (left, right, bottom, top), for someone who reads the letter.
STROKES = [(-0.2, -0.1, -0.3, 0.3), (-0.1, 0.2, 0.2, 0.3), (-0.1, 0.1, -0.05, 0.05)]
SCAN = {"resolution": 32, "scan": 8, "bins": 128, "bin_seconds": 60e-12}
OPTIONS = {"resolution": 32, "depth": (0.4, 0.6), "planes": False}


def solid_letter():
    """It reads properly from +z."""
    boxes = [trimesh.creation.box(bounds=[(a, c, -0.01), (b, d, 0)]) for a, b, c, d in STROKES]
    return trimesh.util.concatenate(boxes)


def turned_letter():
    """Turned to face the wall from 0.5 m, as a renderer's user would place it."""
    turn = trimesh.transformations.rotation_matrix(np.pi, [0, 1, 0])
    return solid_letter().apply_transform(turn).apply_translation([0, 0, 0.5])


def histograms(rightward):
    """(x, y, time) on 8 x 8 points, where x runs to the reader's right (1) or left (-1)."""
    u, v = (each.ravel() for each in np.meshgrid(*[np.arange(-0.29, 0.3, 0.02)] * 2))
    inside = np.any([(u > a) & (u < b) & (v > c) & (v < d) for a, b, c, d in STROKES], axis=0)
    places = np.column_stack([rightward * u, v, 0.5 + 0 * u])[inside]
    points, edges = wall(1, 1, 8, 8), np.arange(129) * 30e-12 * C
    light = echoes(places, np.full(len(places), 9.0), points, points, edges, 0.008, cosines=2)
    return np.random.default_rng(0).poisson(light + 0.1)


def rendered(folder, scene_info="config: {}", rightward=-1, **options):
    points = wall(1, 1, 8, 8)
    with h5py.File(folder / "a.hdf5", "w") as file:
        file.update(H=np.moveaxis(histograms(rightward), -1, 0), H_format=[1], delta_t=60e-12 * C)
        file.update(sensor_grid_xyz=points, laser_grid_xyz=points, scene_info=scene_info)
    return slct_jax.load(folder / "a.hdf5", **options)


def own_array(folder, rightward=1, **options):
    np.save(folder / "a.npy", histograms(rightward))
    return slct_jax.load(folder / "a.npy", wall_size=1, bin_seconds=60e-12, **options)


def converted(folder, capture):
    slct_jax.save_capture(capture, folder / "b.hdf5")
    return slct_jax.load(folder / "b.hdf5")


SOURCES = {
    "an array": own_array,
    "an array that runs left, flipped": lambda folder: own_array(folder, -1, flip="x"),
    "an array that runs left, stated": lambda folder: own_array(folder, -1, handed="right"),
    "an array, converted": lambda folder: converted(folder, own_array(folder)),
    "an earlier release's file": lambda folder: rendered(folder, "{}", 1),
    "a render": rendered,
    "a render, flipped": lambda folder: rendered(folder, flip="x"),
    "a render, converted": lambda folder: converted(folder, rendered(folder)),
    "a mesh, placed": lambda _: slct_jax.simulate(solid_letter(), **SCAN)[0],
    "a mesh, in place": lambda _: slct_jax.simulate(turned_letter(), place=False, **SCAN)[0],
}


def reads_properly(right, up):
    """An F's lower end lies well to the left of its upper one."""
    low, high = np.quantile(up, [0.2, 0.8])
    return right[up >= high].mean() - right[up <= low].mean() > 0.1 * np.ptp(right)


def bright_places(image):
    down, right = np.nonzero(np.asarray(image) > 100)
    return right, -down


def drawn(result):
    """The inside of the albedo's panel, as it appears."""
    canvas = FigureCanvasAgg(Figure(figsize=(1, 1)))
    result.plot(canvas.figure.add_axes((0, 0, 1, 1)))
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[5:-5, 5:-5, 0]


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_a_letter_reads_properly_everywhere(source, tmp_path):
    slct_jax.save_result(
        slct_jax.reconstruct(SOURCES[source](tmp_path), **OPTIONS), tmp_path / "r.h5"
    )
    result = slct_jax.load_result(tmp_path / "r.h5")
    assert reads_properly(*bright_places(drawn(result)))
    film = draw_frame(result, [], scales_of([result]), 0).convert("L").crop((9, 25, 263, 279))
    assert reads_properly(*bright_places(film))
    slct_jax.export(result, tmp_path / "a.ply")
    mesh = trimesh.load(tmp_path / "a.ply")
    # In a right-handed viewer, the reader's right is up x the normal that faces them.
    right = np.cross([0, 1, 0], mesh.face_normals.mean(axis=0))
    assert reads_properly(mesh.vertices @ right, mesh.vertices[:, 1])


def test_a_mesh_in_place_comes_back_where_it_was(tmp_path):
    truth = slct_jax.simulate(turned_letter(), place=False, **SCAN)[1]
    slct_jax.export(truth, tmp_path / "a.ply")
    mesh = trimesh.load(tmp_path / "a.ply")
    np.testing.assert_allclose(mesh.centroid, turned_letter().centroid, atol=0.02)
    assert reads_properly(*bright_places(drawn(truth)))


@pytest.mark.parametrize(("handed", "name"), [("left", "left wall"), ("right", "right wall")])
def test_a_side_wall_is_named_as_it_is_seen(handed, name, small):
    room = with_room(small[1], {"planes": np.float32([[1, 0, 0, 0.8]])})
    room = dataclasses.replace(room, settings={"handed": handed})
    assert describe_planes(room) == [f"{name} 0.80 m"]


@pytest.mark.slow
def test_y_tals_own_z_reads_properly(data):
    result = slct_jax.reconstruct(slct_jax.load(data / "native" / "Z-scene.hdf5"), "lct")
    assert np.corrcoef(*bright_places(drawn(result)))[0, 1] > 0.1
