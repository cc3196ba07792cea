"""The surface fit: its parts against dense algebra, and the whole against the simulator."""

import dataclasses
import re

import jax
import numpy as np
import pytest
import trimesh
from physics import correlation, relative_error

import slct_jax
from slct_jax import InputError, InputWarning
from slct_jax._capture.options import Options
from slct_jax._cli.main import main
from slct_jax._fit import constants
from slct_jax._fit.lattice import Pixels, Shape, regrow
from slct_jax._fit.likelihood import measure_noise
from slct_jax._fit.misfit import linearise
from slct_jax._fit.task import make_task
from slct_jax._model.surface import as_patches
from slct_jax._numerics.arrays import circulant, largest
from slct_jax._numerics.linear_solves import conjugate_gradients, inverses
from slct_jax._photons.histograms import clean_histograms
from slct_jax.metrics import score

# The smallest size at which solids have an inside. The tests share its compiled fit.
SOLID = {"resolution": 32, "scan": 12, "bins": 256, "bin_seconds": 40e-12, "jitter_seconds": 1e-10}


@pytest.fixture(scope="module")
def measurement(small):
    options = Options(jitter_seconds=1.5e-10)
    return make_task(small[0], clean_histograms(small[0], options), small[1], options).data.group(0)


def test_the_solvers_agree_with_lapack():
    random = np.random.default_rng(0)
    roots, right = np.float32(random.normal(size=(3, 5, 9))), np.float32(random.normal(size=5))
    matrices = roots @ roots.swapaxes(1, 2)
    found = np.moveaxis(inverses(np.moveaxis(matrices, 0, -1)), -1, 0)
    assert relative_error(found, np.linalg.inv(matrices)) < 1e-4
    solution = conjugate_gradients(lambda v: matrices[0] @ v, lambda v: v / 2, right, 7)
    assert relative_error(solution, np.linalg.solve(matrices[0], right)) < 1e-3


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


def test_the_fits_jacobian_is_that_of_render_and_has_its_transpose(small, measurement):
    truth, random = small[1], np.random.default_rng(0)
    surface = slct_jax.Surface.from_maps(truth.x, truth.y, truth.depth)
    patches, there = as_patches(surface)
    change = {
        "depth": np.float32(1e-3 * np.sin(9 * patches.x) * there),
        "brightness": np.float32(patches.brightness * np.cos(7 * patches.y) / 10),
    }
    probe = np.float32(random.normal(size=measurement.counts.shape))

    @jax.jit
    def products():
        def rendered(depth, albedo):
            moved = dataclasses.replace(surface, depth=depth, albedo=albedo)
            return slct_jax.render(moved, measurement.rig)

        misfit = linearise(measurement, patches, {}, tuple(change))
        maps = tuple(values.reshape(32, 32) for values in change.values())
        wanted = jax.jvp(rendered, (surface.depth, surface.albedo), maps)
        return (
            wanted,
            misfit.residual,
            misfit.forward(jax.device_put(change)),
            misfit.adjoint(probe),
        )

    (mean, slope), residual, forward, backward = jax.device_get(products())
    seen = np.asarray(measurement.measured)
    assert relative_error((measurement.counts - residual)[seen], mean[seen]) < 0.05
    assert correlation(forward[seen], slope[seen]) > 0.97
    inner = sum(np.vdot(backward[name], change[name]) for name in change)
    assert np.vdot(forward, probe) == pytest.approx(inner, rel=1e-3)


def test_the_quick_curvature_is_near_the_exact_one(small, measurement):
    truth = small[1]
    patches, there = as_patches(slct_jax.Surface.from_maps(truth.x, truth.y, truth.depth))
    change = {"depth": jax.device_put(np.float32(1e-3 * np.sin(9 * patches.x) * there))}

    @jax.jit
    def products():
        unit = linearise(measurement, patches, {}, ())
        echo = measurement.counts - unit.residual - measurement.backdrop(measurement.rig)
        lit = patches._replace(brightness=patches.brightness * unit.residual.sum() / echo.sum())
        misfit = linearise(measurement, lit, {}, ("depth",))
        exact = misfit.adjoint(misfit.noise.weighted(misfit.forward(change)))
        return misfit.quick_curvature()(change)["depth"], exact["depth"]

    assert relative_error(*jax.device_get(products())) < 0.2


def test_a_surface_grows_on_behind_another_and_is_not_linked_to_it():
    table = np.zeros((5, 2, 8, 8), np.float32)
    table[3, 0], table[0, 0, :4], table[0, 0, 4:] = 1, 20, 30
    pixels, seeds = Pixels(*np.float32([range(8)] * 2)), Shape(*np.zeros((5, 64), np.float32))
    lattice, shape, _ = jax.jit(regrow, static_argnums=4)(
        pixels, Shape(*table.reshape(5, 2, 64)), None, seeds, 96
    )
    depth = np.reshape(lattice.as_table(shape.depth), (2, 8, 8))
    np.testing.assert_allclose(depth[1, :, 4], [0, 0, 0, 30, 20, 0, 0, 0], atol=0.1)
    assert np.abs(shape.depth[lattice.link] - shape.depth).max() < 0.1


def test_the_noise_is_poissons_until_stray_light_shows(measurement):
    random, bins = np.random.default_rng(0), np.arange(measurement.counts.shape[1])
    mean = np.float32(5 + 20 * np.exp(-(((bins - 60) / 9) ** 2)) + 0 * measurement.counts)

    def noise(light):
        counts, measured = np.float32(random.poisson(light)), np.ones(mean.shape, bool)
        data = dataclasses.replace(measurement, counts=counts, measured=measured)
        return jax.jit(measure_noise)(data, mean)

    clean, stray = noise(mean), noise(mean + 2 * (bins > 80))
    np.testing.assert_allclose(clean.rough, 1, rtol=0.15)
    assert stray.rough.max() < 1.5
    change = np.float32(random.normal(size=mean.shape))
    twice = stray.root(jax.vjp(stray.root, change)[1](change)[0])
    assert relative_error(twice, stray.weighted(change)) < 1e-4
    assert stray.smooth[:4].mean() > 10 * clean.smooth[:4].mean()


@pytest.mark.slow
def test_the_fit_lowers_for_gpu_and_tpu_with_no_callback(small):
    problem = slct_jax.prepare(small[0], refine=True, autofocus=False)
    text = jax.export.export(jax.jit(slct_jax.solve), platforms=("cpu", "cuda", "tpu"))(
        problem
    ).mlir_module()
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
def test_a_mesh_is_drawn_on_the_surfaces_finer_pixels(solids, tmp_path):
    result = solids[3]
    slct_jax.export(result, tmp_path / "a.ply")
    vertices = trimesh.load(tmp_path / "a.ply").vertices
    assert len(vertices) > 3 * np.isfinite(result.depth).sum()
    assert np.median(vertices[:, 2]) == pytest.approx(np.nanmedian(result.depth), abs=0.005)


@pytest.mark.slow
def test_the_start_is_kept_if_it_predicts_left_out_points_better(solids):
    """So high a price of outline leaves no surface to speak of."""
    capture, _, start, _ = solids
    with pytest.warns(InputWarning, match="start is kept"):
        kept = slct_jax.refine(capture, start, perimeter_weight=1e5)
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
    assert seen[-1] == (constants.ROUNDS, constants.ROUNDS)
