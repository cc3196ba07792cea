"""The whole surface fit against the simulator and measured charts, and the algebra that it uses."""

import dataclasses
import re

import jax
import numpy as np
import pytest
import trimesh
from graphs import traced_for
from physics import correlation, relative_error
from scipy.ndimage import label
from scipy.optimize import lsq_linear

import slct_jax
from slct_jax import InputError, InputWarning
from slct_jax._cli.main import main
from slct_jax._fit.stages import ROUNDS
from slct_jax._numerics.arrays import circulant, largest
from slct_jax._numerics.linear_solves import conjugate_gradients, inverses
from slct_jax.metrics import mask_iou, score

# The smallest size at which solids have an inside. The tests share its compiled fit.
SOLID = {"resolution": 32, "scan": 12, "bins": 256, "bin_seconds": 40e-12, "jitter_seconds": 1e-10}


def test_the_solvers_agree_with_lapack():
    random = np.random.default_rng(0)
    roots, right = np.float32(random.normal(size=(3, 5, 9))), np.float32(random.normal(size=5))
    matrices = roots @ roots.swapaxes(1, 2)
    found = np.moveaxis(inverses(np.moveaxis(matrices, 0, -1)), -1, 0)
    assert relative_error(found, np.linalg.inv(matrices)) < 1e-4
    solution = conjugate_gradients(lambda v: matrices[0] @ v, lambda v: v / 2, right, 7)
    assert relative_error(solution, np.linalg.solve(matrices[0], right)) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_conjugate_gradients_in_a_box_agree_with_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    matrix, data = np.float32(random.normal(size=(60, 30))), np.float32(random.normal(size=60))
    wanted = lsq_linear(matrix, data, (0, 0.1), method="bvls").x
    given = data @ matrix, 60, np.ones(30, np.float32), (0.0, 0.1)
    found = conjugate_gradients(lambda v: matrix.T @ (matrix @ v), lambda v: v, *given)
    assert 5 < np.sum((wanted == 0) | (wanted == 0.1)) < 30
    np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize("size", [5, 256, 70_000])
def test_the_largest_values_are_those_of_a_sort(size):
    values = np.float32(np.random.default_rng(size).exponential(size=size))
    values[::3] = -0.0
    found, places = map(np.asarray, largest(jax.device_put(values), 200))
    wanted = np.sort(np.pad(values, (0, 200)))[::-1][:200]
    np.testing.assert_allclose(found, wanted, rtol=0.01)
    assert len(set(places.tolist())) == 200
    np.testing.assert_array_equal(values[places[found > 0]], found[found > 0])


def test_a_circulant_matrix_convolves():
    kernel = np.float32(np.random.default_rng(0).normal(size=12))
    wanted = [np.roll(kernel, k) for k in range(12)]
    np.testing.assert_allclose(circulant(np.fft.rfft(kernel)), wanted, atol=1e-5)


@pytest.mark.slow
def test_the_fit_lowers_for_gpu_and_tpu_with_no_callback(small):
    problem = slct_jax.prepare(small[0], refine=True, autofocus=False)
    with traced_for("gpu"):
        exported = jax.export.export(jax.jit(slct_jax.solve), platforms=("cpu", "cuda", "tpu"))
        text = exported(problem).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo.(send|outfeed)|f64>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_bad_input_is_refused_and_an_empty_start_stays_empty(small):
    capture, truth = small
    far = dataclasses.replace(truth, depth=truth.depth + 9)
    for start, options, cause in (
        (truth.depth, {}, "Expected a Result"),
        (truth, {"lam": 1}, "choose one of"),
        (far, {}, "not recorded"),
    ):
        with pytest.raises(InputError, match=cause):
            slct_jax.refine(capture, start, **options)
    empty = slct_jax.refine(capture, dataclasses.replace(truth, depth=truth.depth * np.nan))
    assert np.isnan(empty.depth_sd).all()


@pytest.fixture(scope="module")
def solids():
    capture, truth = slct_jax.simulate("solids", **SOLID)
    start = slct_jax.reconstruct(capture)
    return capture, truth, start, slct_jax.refine(capture, start)


@pytest.mark.slow
def test_solids_come_out_whole_with_their_albedo_and_honest_error_bars(solids):
    _, truth, start, result = solids
    assert score(result, truth)["iou"] > max(0.75, score(start, truth)["iou"] + 0.1)
    assert result.volume is start.volume
    both = np.isfinite(result.depth + truth.depth)
    ratio = np.asarray(result.albedo)[both] / truth.albedo[both]
    assert np.abs(ratio / np.median(ratio) - 1).mean() < 0.15
    shape_sd = np.sqrt(np.asarray(result.depth_sd) ** 2 - result.settings["rig_depth_sd"] ** 2)
    assert np.mean(np.abs(result.depth - truth.depth)[both] < 2 * shape_sd[both]) > 0.88
    assert np.nanmedian(shape_sd) < 0.3 * (result.x[1] - result.x[0])
    np.testing.assert_array_equal(np.isnan(result.depth_sd), np.isnan(result.depth))
    assert result.settings["rig_cause"] == "none"


@pytest.mark.slow
def test_the_energy_only_falls_and_the_fit_and_the_scores_are_the_new_surfaces(solids):
    _, truth, start, result = solids
    assert len(result.history["refine_energy"]) > 0
    assert (np.diff(result.history["refine_energy"]) < 0).all()
    assert result.fit["residual_over_noise"] == pytest.approx(1, abs=0.1)
    assert result.fit["brightness"] == pytest.approx(1, abs=0.03)
    assert score(result, truth)["psnr"] > score(start, truth)["psnr"] + 3


@pytest.mark.slow
def test_a_mirrored_scan_gives_the_mirrored_surface(solids):
    capture, _, _, result = solids
    mirrored = dataclasses.replace(capture, histograms=capture.histograms[::-1])
    depth = slct_jax.reconstruct(mirrored, refine=True).depth[::-1]
    assert mask_iou(depth, result.depth) > 0.95


@pytest.mark.slow
def test_the_nine_dots_of_a_measured_chart_stay_apart_and_flat(data):
    capture = slct_jax.subsample(slct_jax.load(data / "native/data_dot_chart_40cm.mat"), 16)
    result = slct_jax.reconstruct(capture, material="retro", refine=True)
    assert label(np.isfinite(result.depth))[1] == 9
    assert np.nanstd(result.depth) < 0.006
    assert result.settings["rig_cause"] == "none"
    assert result.settings["rig_delays_seconds"] > 5e-12


@pytest.mark.slow
def test_the_refined_surface_predicts_left_out_points_best(solids):
    capture, truth, *_ = solids
    given = {"scans": [9], "reference": truth, "refine": True, "left_out": True}
    rows = slct_jax.compare(capture, ["fbp", "slct"], **given).rows
    assert [row["method"] for row in sorted(rows, key=lambda row: row["left_out"])][-1] == "refined"
    assert 0.97 < rows[-1]["left_out"] < 1.02


@pytest.mark.slow
def test_a_mesh_is_drawn_on_the_surfaces_finer_pixels(solids, tmp_path):
    result = solids[3]
    slct_jax.export(result, tmp_path / "a.ply")
    vertices = trimesh.load(tmp_path / "a.ply").vertices
    assert len(vertices) > 3 * np.isfinite(result.depth).sum()
    assert np.median(vertices[:, 2]) == pytest.approx(np.nanmedian(result.depth), abs=0.005)


@pytest.mark.slow
def test_the_start_is_kept_if_it_predicts_the_photons_better(solids):
    """No surface within these depths could return the echoes."""
    capture, _, start, _ = solids
    with pytest.warns(InputWarning, match="start is kept"):
        kept = slct_jax.refine(capture, start, depth=(0.2, 0.3))
    assert not kept.settings["refined"]
    np.testing.assert_array_equal(kept.depth, start.depth)
    np.testing.assert_array_equal(np.isnan(kept.depth_sd), np.isnan(start.depth))
    np.testing.assert_array_equal(kept.surface.depth, start.surface.depth)
    np.testing.assert_array_equal(kept.rig.gain, start.rig.gain)
    np.testing.assert_allclose(*(slct_jax.predict(each, capture) for each in (kept, start)))


@pytest.mark.slow
def test_a_saved_result_predicts_another_scan_in_its_own_counts_and_draws_its_fit(solids, tmp_path):
    capture, _, _, result = solids
    slct_jax.save_result(result, tmp_path / "a.h5")
    again = slct_jax.load_result(tmp_path / "a.h5")
    jax.tree.map(np.testing.assert_array_equal, again, result)
    other, _ = slct_jax.simulate("solids", **SOLID | {"scan": 9, "photons": 1e6})
    assert correlation(slct_jax.predict(again, other), other.histograms) > 0.99
    mean = slct_jax.render(again.surface, again.rig)
    assert np.mean((capture.histograms - mean) ** 2 / (mean + 1)) < 1.3
    assert len(again.plot(panel="histograms").lines) == 6


@pytest.mark.slow
def test_solve_gives_the_same_surface_and_the_command_sweeps_it(solids, tmp_path, monkeypatch):
    capture, truth, _, result = solids
    assert score(slct_jax.solve(slct_jax.prepare(capture, refine=True)), result)["iou"] > 0.9
    monkeypatch.chdir(tmp_path)
    slct_jax.save_capture(capture, "a.hdf5")
    slct_jax.save_result(truth, "truth.h5")
    assert main(["sweep", "a.hdf5", "--refine", "--truth=truth.h5", "--curvature=0.001,0.35"]) == 0
    rough, usual = np.genfromtxt("sweep.csv", delimiter=",", names=True)["normal_deg"]
    assert rough > 1.3 * usual


@pytest.mark.slow
def test_a_dim_plate_that_the_start_missed_is_found():
    bright = trimesh.creation.icosphere(3, 0.14).apply_translation([-0.17, 0, 0.55])
    dim = trimesh.creation.box([0.22, 0.25, 0.01]).apply_translation([0.2, 0.1, 0.62])
    bright.visual.face_colors, dim.visual.face_colors = [255] * 4, [50, 50, 50, 255]
    capture, truth = slct_jax.simulate(bright + dim, place=False, **SOLID)
    left = np.where(truth.x[:, None] < 0, truth.depth, np.nan)
    result = slct_jax.refine(capture, dataclasses.replace(truth, depth=left))
    plate = np.isfinite(truth.depth) & (truth.x[:, None] > 0)
    assert np.mean(np.abs(result.depth - truth.depth)[plate] < 0.005) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"laser_spot": (0.0, 0.0)}, {"material": "retro"}])
def test_other_layouts_and_materials_gain_too(change):
    capture, truth = slct_jax.simulate("solids", **SOLID | change)
    material, seen = change.get("material", "diffuse"), []
    start = slct_jax.reconstruct(capture, material=material, progress=lambda *_: None)
    result = slct_jax.reconstruct(
        capture, material=material, refine=True, progress=lambda *done: seen.append(done)
    )
    assert score(result, truth)["iou"] > score(start, truth)["iou"] + 0.05
    assert seen[-1] == (ROUNDS, ROUNDS)
