import numpy as np
import pytest
import trimesh
from physics import C, relative_error

import slct_jax

QUIET = {"photons": None, "ambient": 0, "jitter_seconds": 0}


def test_a_large_plane_echoes_by_the_closed_form():
    # Each ring returns 2 pi r dr * (z / r)^2 / r^4, so a bin holds a difference of r^-4.
    capture, _ = slct_jax.simulate(
        np.full((2, 2), 0.2), resolution=33, scan=3, bin_seconds=100e-12, bins=32, **QUIET
    )
    edges = np.maximum(np.arange(33) * 100e-12 * C / 2, 0.2)
    wanted, found = -np.diff(edges**-4.0), capture.histograms[1, 1]
    assert relative_error(found / found.sum(), wanted / wanted.sum()) < 0.06


def test_a_small_patch_lands_on_its_ellipsoid():
    depth = np.full((33, 33), np.nan)
    depth[24, 12] = 0.4
    capture, truth = slct_jax.simulate(depth, resolution=33, scan=3, laser_spot=(0.1, 0.2), **QUIET)
    point = np.array([0.25, -0.125, 0.4])
    path = np.linalg.norm(point - capture.laser, axis=-1) + np.linalg.norm(
        point - capture.sensor, axis=-1
    )
    mean = (capture.histograms * (np.arange(512) + 0.5)).sum(axis=-1) / capture.histograms.sum(
        axis=-1
    )
    np.testing.assert_allclose(mean * capture.bin_seconds * C, path, atol=2e-3)
    assert np.argwhere(np.isfinite(truth.depth)).tolist() == [[24, 12]]


def test_noise_is_poisson_and_seeded():
    setting = {"resolution": 16, "scan": 8, "photons": 2000.0, "ambient": 0.5}
    counts = slct_jax.simulate(**setting)[0].histograms
    mean = 2000 * slct_jax.simulate(**setting | {"photons": None})[0].histograms
    assert counts.sum(axis=-1).mean() == pytest.approx(3000, rel=0.01)
    assert np.mean((counts - mean) ** 2 / mean) == pytest.approx(1, rel=0.05)
    np.testing.assert_array_equal(counts, slct_jax.simulate(**setting)[0].histograms)
    assert (counts != slct_jax.simulate(**setting, seed=1)[0].histograms).any()


def test_the_truth_of_two_planes_holds_both_and_their_normals():
    _, truth = slct_jax.simulate("planes", resolution=32, scan=2)
    assert (truth.volume > 0).sum(axis=-1).max() == 2
    np.testing.assert_allclose(
        truth.normal[22, 22], np.array([0.15, 0, -1]) / np.hypot(0.15, 1), atol=1e-5
    )


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"scene": "teapot"}, "choose one of"),
        ({"scene": np.zeros((4, 4))}, "touches the wall"),
        ({"scene": np.ones(4)}, "2-D"),
        ({"albedo": -np.ones((4, 4))}, "negative"),
        ({"distance": 9.0}, "No echo"),
        ({"photons": -1}, "photons"),
    ],
)
def test_bad_settings_are_refused(setting, cause):
    with pytest.raises(slct_jax.InputError, match=cause):
        slct_jax.simulate(resolution=8, **setting)


def test_a_meshs_sphere_has_its_closed_form_echo_and_its_true_front():
    mesh = trimesh.creation.icosphere(5, 0.2).apply_translation([0, 0, 0.7])
    plain = {"photons": None, "ambient": 0, "jitter_seconds": 0, "bin_seconds": 4e-11, "bins": 160}
    capture, truth = slct_jax.simulate(mesh, place=False, resolution=33, scan=3, **plain)
    r = (np.arange(160) + 0.5) * 2e-11 * 299_792_458
    facing, wall = (0.7**2 - 0.2**2 - r**2) / (0.4 * r), (0.7**2 - 0.2**2 + r**2) / (1.4 * r)
    wanted = np.where((r > 0.5) & (facing > 0), (facing * wall) ** 2 / r**3, 0)
    found = capture.histograms[1, 1]
    np.testing.assert_allclose(
        found[85:] / found[85:].sum(), wanted[85:] / wanted[85:].sum(), atol=0.01
    )
    x, y = np.meshgrid(truth.x, truth.y, indexing="ij")
    inside = np.hypot(x, y) < 0.19
    np.testing.assert_array_equal(np.isfinite(truth.depth), np.hypot(x, y) < 0.2)
    height = np.sqrt(0.04 - x[inside] ** 2 - y[inside] ** 2)
    np.testing.assert_allclose(truth.depth[inside], 0.7 - height, atol=3e-4)
    np.testing.assert_allclose(truth.normal[inside][:, 0], x[inside] / 0.2, atol=0.03)


def test_a_plate_shadows_the_one_behind_it_and_keeps_its_colour():
    near = trimesh.creation.box([0.3, 0.3, 0.002]).apply_translation([0, 0, 0.4])
    far = trimesh.creation.box([0.2, 0.2, 0.002]).apply_translation([0, 0, 0.9])
    near.visual.face_colors, far.visual.face_colors = [51, 51, 51, 255], [255] * 4
    plain = {"photons": None, "ambient": 0, "resolution": 9, "scan": 3}
    capture, truth = slct_jax.simulate(near + far, place=False, **plain)
    behind = capture.histograms[..., 290:].sum(axis=-1)
    assert behind[0, 0] > 0 == behind[1, 1]
    assert truth.albedo.max() == pytest.approx(0.2)


@pytest.mark.parametrize("suffix", ["obj", "ply", "stl", "glb"])
def test_a_mesh_file_is_placed_with_its_front_to_the_wall(suffix, tmp_path):
    cone = trimesh.creation.cone(400, 300).apply_translation([1000, 0, -50])  # Its tip is at +z.
    cone.export(tmp_path / f"a.{suffix}")
    _, truth = slct_jax.simulate(tmp_path / f"a.{suffix}", resolution=21, scan=2, distance=0.4)
    assert truth.depth[10, 10] == pytest.approx(0.4, abs=1e-4)
    assert truth.depth[14, 10] == pytest.approx(0.4 + 0.2 * 0.75, abs=2e-3)


def test_a_bad_mesh_is_refused(tmp_path):
    (tmp_path / "a.obj").write_text("v 0 0 0\n")
    (tmp_path / "a.doc").write_text("words")
    for name, cause in (("a.obj", "no triangles"), ("a.doc", "no mesh"), ("b.obj", "No such file")):
        with pytest.raises(slct_jax.InputError, match=cause):
            slct_jax.simulate(tmp_path / name)
    with pytest.raises(slct_jax.InputError, match="touches the wall"):
        slct_jax.simulate(trimesh.creation.box(), place=False)
