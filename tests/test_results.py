import dataclasses

import h5py
import jax
import numpy as np
import pytest
import scipy.io
import trimesh

import slct_jax
from slct_jax import InputError
from slct_jax._base.files import replacing
from slct_jax._studies.table import write_csv


@pytest.fixture(scope="module")
def planes():
    truth = slct_jax.simulate("planes", resolution=32, scan=2)[1]
    return dataclasses.replace(
        truth, history={"change": np.float32([1, 0.5])}, fit={"explained": 0.5}, notes=("é",)
    )


def test_a_result_comes_back_whole(planes, tmp_path):
    slct_jax.save_result(planes, tmp_path / "a.h5")
    again = slct_jax.load_result(tmp_path / "a.h5")
    assert (again.method, again.notes, again.settings) == (
        planes.method,
        planes.notes,
        planes.settings,
    )
    jax.tree.map(np.testing.assert_array_equal, again, planes)


def test_format_version_1_still_opens(tmp_path):
    """The layout is written out here, so that a change to the writer cannot change it."""
    shapes = {
        "volume": (2, 3, 4),
        "x": 2,
        "y": 3,
        "z": 4,
        "albedo": (2, 3),
        "depth": (2, 3),
        "normal": (2, 3, 3),
    }
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs.update(format_version=1, method="slct", slct_jax="0.1.0")
        file.update(
            {name: np.full(shape, k, np.float32) for k, (name, shape) in enumerate(shapes.items())}
        )
        file["history/change"] = np.float32([0.5])
        file.create_group("settings").attrs.update(
            lam=0.1, material="retro", iterations=1, crop=True
        )
        file.create_group("fit").attrs["explained"] = 0.75
        file.create_dataset("notes", data=["a note"], dtype=h5py.string_dtype())
    result = slct_jax.load_result(tmp_path / "a.h5")
    assert [getattr(result, name).mean() for name in shapes] == list(range(7))
    assert result.settings == {"lam": 0.1, "material": "retro", "iterations": 1, "crop": True}
    assert (result.fit, result.notes, result.history["change"].tolist()) == (
        {"explained": 0.75},
        ("a note",),
        [0.5],
    )
    assert (result.surface.depth is result.depth, result.surface.falloff) == (True, 2)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="upgrade"):
        slct_jax.load_result(tmp_path / "a.h5")


@pytest.mark.parametrize("suffix", ["ply", "obj", "stl", "glb"])
def test_a_mesh_is_in_metres_faces_the_wall_and_spans_no_jump(suffix, planes, tmp_path):
    slct_jax.export(planes, tmp_path / f"a.{suffix}")
    mesh = trimesh.load(tmp_path / f"a.{suffix}", force="mesh")
    np.testing.assert_allclose(mesh.bounds[:, 2], [0.5, np.nanmax(planes.depth)], atol=1e-6)
    assert (mesh.face_normals[:, 2] < -0.95).all()
    if suffix != "stl":
        assert set(mesh.visual.vertex_colors[:, 0]) == {178, 255}


def test_arrays_for_matlab_and_numpy(planes, tmp_path):
    for name, read in (("a.mat", scipy.io.loadmat), ("a.npz", np.load)):
        slct_jax.export(planes, tmp_path / name)
        np.testing.assert_array_equal(read(tmp_path / name)["depth"], planes.depth)
        assert read(tmp_path / name)["settings_seed"] == 0
    with pytest.raises(InputError, match="choose one of"):
        slct_jax.export(planes, tmp_path / "a.xyz")


def test_a_users_text_stays_text(planes, tmp_path):
    slct_jax.save_picture({r"$\broken{$": planes}, tmp_path / "a.svg")
    assert r"$\broken{$: albedo" in (tmp_path / "a.svg").read_text()
    write_csv([{"capture": "=1+1", "psnr": -1.5}], tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["capture,psnr", "'=1+1,-1.5"]


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_error_bars_are_stored_exported_and_drawn(planes, tmp_path):
    result = dataclasses.replace(planes, depth_sd=planes.depth / 500)
    slct_jax.save_result(result, tmp_path / "a.h5")
    np.testing.assert_array_equal(slct_jax.load_result(tmp_path / "a.h5").depth_sd, result.depth_sd)
    for name in ("a.npz", "a.ply"):
        slct_jax.export(result, tmp_path / name)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npz")["depth_sd"], result.depth_sd)
    vertices = trimesh.load(tmp_path / "a.ply").metadata["_ply_raw"]["vertex"]["data"]
    np.testing.assert_allclose(vertices["depth_sd"], vertices["z"] / 500, rtol=1e-5)
    slct_jax.save_picture(result, tmp_path / "a.svg")
    assert "depth sd" in (tmp_path / "a.svg").read_text()
