"""The building blocks, as a researcher would use them."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from physics import C, correlation, echoes, relative_error, wall

import slct_jax
from slct_jax import Capture, InputError, InputWarning, Params, Result

EDGES = 0.3 + 0.005 * np.arange(161)


def blank(layout):
    rng, sensor = np.random.default_rng(0), wall(0.8, 0.6, 6, 5)
    listed = rng.uniform(-0.4, 0.4, (2, 30, 3))
    laser, sensor = {
        "confocal": (sensor, sensor),
        "scattered": (listed[0] * [1, 1, 0],) * 2,
        "fixed spot": (np.array([0.1, 0.0, 0.0]), sensor),
        "curved pairs": listed * [1, 1, 0.1],
    }[layout]
    counts = np.zeros((*sensor.shape[:-1], 160))
    return Capture(counts, sensor, laser, 0.01 / C, start_seconds=0.6 / C)


@pytest.mark.parametrize(("material", "power", "blur"), [("diffuse", 4, 0.012), ("retro", 2, 0)])
@pytest.mark.parametrize("layout", ["confocal", "scattered", "fixed spot", "curved pairs"])
def test_the_forward_model_is_the_explicit_sum_with_nothing_added(layout, material, power, blur):
    capture = blank(layout)
    model = slct_jax.forward_model(
        capture, depth=(0.5, 0.6), resolution=9, material=material, jitter_seconds=blur * 4.7096 / C
    )
    volume = np.zeros((9, 9, len(model.z)), np.float32)
    volume[2, 6, 1], volume[7, 3, 0] = 1, 2
    positions = [[model.x[i], model.y[j], model.z[k]] for i, j, k in np.argwhere(volume)]
    wanted = echoes(positions, [1, 2], capture.laser, capture.sensor, EDGES, blur or 1e-9, power)
    assert relative_error(model.forward(volume), wanted) < (0.02 if blur else 1e-5)
    probe = np.random.default_rng(1).random(wanted.shape)
    back = np.vdot(volume, model.adjoint(probe))
    assert np.vdot(model.forward(volume), probe) == pytest.approx(back, rel=1e-3)


def test_a_plane_of_voxels_echoes_as_a_plane_does():
    model = slct_jax.forward_model(blank("confocal"), depth=(0.5, 0.6), resolution=24)
    volume = np.zeros((24, 24, len(model.z)))
    volume[..., 0] = (model.x[1] - model.x[0]) * (model.y[1] - model.y[0])
    ranges = (EDGES[1:] + EDGES[:-1]) / 2
    inside = (ranges > 0.53) & (ranges < 0.565)  # After the first echo, and before the edges'.
    wanted = 2 * np.pi * 0.005 / ranges[inside] ** 3
    np.testing.assert_allclose(model.forward(volume)[2, 2, inside], wanted, rtol=0.04)
    with pytest.raises(InputError, match="shape"):
        model.forward(volume[..., :1])


def test_a_volume_becomes_a_result_with_its_dark_object(tmp_path):
    x, z = np.linspace(-0.5, 0.5, 32), np.linspace(0.4, 0.7, 16)
    volume = np.zeros((32, 32, 16))
    volume[4:12, 8:20, 3], volume[20:28, 8:20, 10] = 5, 0.6
    result = Result.from_volume(volume, x, x, z)
    np.testing.assert_allclose(result.depth[np.array([8, 24]), 12], z[[3, 10]], rtol=1e-5)
    np.testing.assert_allclose(result.albedo[np.array([8, 24]), 12], [5, 0.6], rtol=1e-5)
    assert np.isfinite(Result.from_volume(volume, x, x, z, faintest=0.2).depth).sum() == 96
    slct_jax.save_result(result, tmp_path / "a.h5")
    np.testing.assert_array_equal(slct_jax.load_result(tmp_path / "a.h5").depth, result.depth)
    for bad, cause in (((volume.T, x, x, z), "shape"), ((volume, x[::-1], x, z), "ascending")):
        with pytest.raises(InputError, match=cause):
            Result.from_volume(*bad)


def left_half(volume, x, y, z):
    return volume * (x < 0)[:, None, None]


@pytest.mark.parametrize("method", ["slct", pytest.param("slct-paper", marks=pytest.mark.slow)])
def test_a_loop_of_steps_with_a_prior_equals_solve(method, small):
    problem = slct_jax.prepare(small[0], method)
    state = slct_jax.init(problem)
    for _ in range(3):
        state = slct_jax.step(problem, None, state, prior=left_half)
    result = slct_jax.finish(problem, None, state)
    whole = slct_jax.solve(problem, iterations=3, prior=left_half)
    assert relative_error(result.volume, whole.volume) < 1e-3
    assert result.volume[result.x < 0].max() > 0 == result.volume[result.x > 0].max()


def test_a_prior_that_changes_the_shape_is_refused(problem):
    with pytest.raises(InputError, match="shape"):
        slct_jax.solve(problem, prior=lambda volume, x, y, z: volume.max(axis=2, keepdims=True))


@pytest.mark.parametrize("method", ["slct", "slct-paper"])
def test_a_problem_takes_new_photons_as_prepare_would(method, small):
    capture = small[0]
    problem = jax.device_put(slct_jax.prepare(capture, method))
    scaled = problem.with_capture(dataclasses.replace(capture, histograms=capture.histograms * 8))
    assert scaled.operator is problem.operator
    for name, factor in (("data", 1), ("noise", 1), ("weight", 1), ("unit", 8)):
        assert relative_error(getattr(scaled, name), factor * getattr(problem, name)) < 1e-3


def test_new_photons_reuse_the_program_and_give_their_own_scene(small):
    capture, traces = small[0], []
    problem = slct_jax.prepare(capture, crop=False)
    solve = jax.jit(lambda problem: traces.append(1) or slct_jax.solve(problem).albedo)
    counts = capture.histograms[::-1].copy()
    counts[2, 3] = np.nan
    with pytest.warns(InputWarning, match="dead"):
        mirrored = problem.with_capture(dataclasses.replace(capture, histograms=counts))
    assert correlation(solve(mirrored), solve(problem)[::-1]) > 0.97
    assert (len(traces), mirrored.settings["scanned_points"]) == (1, 63)
    for change, cause in (({"start_seconds": 1e-10}, "bins"), ({"laser": np.zeros(3)}, "points")):
        with pytest.raises(InputError, match=cause):
            problem.with_capture(dataclasses.replace(capture, **change))


def test_a_function_is_compared_under_its_own_name(small):
    def oracle(_):
        return small[1]

    (row,) = slct_jax.compare(small[0], [oracle], reference=small[1]).rows
    assert (row["method"], row["iou"]) == ("oracle", 1)
    with pytest.raises(InputError, match="from_volume"):
        slct_jax.compare(small[0], [lambda _: jnp.zeros(3)], reference=small[1])


@pytest.mark.slow
@pytest.mark.parametrize("laser_spot", [None, (0.1, 0.0)])
def test_a_stored_program_runs_in_another_process(laser_spot, tmp_path):
    options = {"resolution": 16, "scan": 6, "bins": 64, "bin_seconds": 12e-11}
    options["laser_spot"] = laser_spot
    problem = slct_jax.prepare(slct_jax.simulate(**options)[0], resolution=16)
    stored = jax.export.export(jax.jit(slct_jax.solve))(problem, Params()).serialize()
    (tmp_path / "program").write_bytes(stored)
    program = f"""
import pathlib, jax, slct_jax
stored = jax.export.deserialize(pathlib.Path("program").read_bytes())
problem = slct_jax.prepare(slct_jax.simulate(**{options})[0], resolution=16)
slct_jax.save_result(stored.call(problem, slct_jax.Params()), "a.h5")
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)
    again = slct_jax.load_result(tmp_path / "a.h5")
    assert relative_error(again.volume, slct_jax.solve(problem).volume) < 1e-3


@pytest.mark.slow
def test_left_out_points_rank_the_truth_above_a_shifted_copy_of_it(small):
    capture, truth = small

    def exact(part):
        assert np.isnan(part.histograms).any(axis=-1).sum() == 8
        return truth

    def shifted(_):
        return slct_jax.Result.from_volume(np.roll(truth.volume, 10, 0), truth.x, truth.y, truth.z)

    rows = slct_jax.compare(capture, [exact, shifted], reference=truth, left_out=True).rows
    assert rows[0]["left_out"] > 0.95 > 0.9 > rows[1]["left_out"]
