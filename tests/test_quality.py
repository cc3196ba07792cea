"""The default, with nothing given, on simulated scenes whose truth is known."""

import dataclasses

import numpy as np
import pytest
from physics import C, echoes, peak_of, wall

import slct_jax
from slct_jax.metrics import score


def test_a_relief_comes_back_finer_than_a_voxel_and_better_than_without_the_prior():
    capture, truth = slct_jax.simulate("relief", resolution=48, scan=12, photons=1000.0)
    result = slct_jax.reconstruct(capture)
    scores, without = score(result, truth), score(slct_jax.reconstruct(capture, lam=0), truth)
    assert scores["iou"] > 0.9
    assert scores["depth_mm"] < 0.25 * 1e3 * (result.z[1] - result.z[0])
    assert scores["normal_deg"] < 4
    assert scores["psnr"] > without["psnr"]
    assert 0.9 < result.fit["explained"] <= 1


def test_overlapping_planes_both_stay_and_nothing_lies_between_them():
    capture, truth = slct_jax.simulate("planes", resolution=32, scan=16, photons=20_000.0)
    result = slct_jax.reconstruct(capture)
    depth, volume, z = map(np.asarray, (result.depth, result.volume, result.z))
    assert not ((depth > 0.52) & (depth < 0.62)).any()
    assert score(result, truth)["iou"] > 0.75
    both = (truth.volume > 0).sum(axis=-1) == 2
    assert np.median(depth[both]) == pytest.approx(0.5, abs=0.005)
    for layer in (z < 0.55, z > 0.6):
        assert np.median(volume[both][:, layer].max(axis=-1)) > 0.15 * volume.max()


def test_more_iterations_do_no_harm(small):
    capture, truth = small
    usual, long = (
        score(slct_jax.reconstruct(capture, iterations=n, progress=lambda *_: None), truth)
        for n in (50, 500)
    )
    assert long["psnr"] > usual["psnr"] - 0.3
    assert long["iou"] > usual["iou"] - 0.02


def test_a_wrong_wall_size_is_noticed():
    capture, _ = slct_jax.simulate("letter", resolution=32, scan=16)
    wrong = dataclasses.replace(capture, sensor=capture.sensor / 2, laser=capture.laser / 2)
    with pytest.warns(slct_jax.InputWarning, match="wall_size"):
        slct_jax.reconstruct(wrong)


def test_a_point_is_found_from_pairs_on_a_curved_wall():
    rng = np.random.default_rng(0)
    laser, sensor = rng.uniform(-0.5, 0.5, (2, 40, 3))
    for points in (laser, sensor):
        points[:, 2] = 0.3 * points[:, 0] ** 2
    counts = rng.poisson(
        1 + 200 * echoes([0.2, -0.1, 0.6], 1, laser, sensor, 0.008 * np.arange(161), 0.012)
    )
    capture = slct_jax.Capture(counts, sensor, laser, 0.016 / C)
    np.testing.assert_allclose(
        peak_of(slct_jax.reconstruct(capture, resolution=32)), [0.2, -0.1, 0.6], atol=0.025
    )
    with pytest.raises(slct_jax.InputError, match="use one of slct, lasso, fbp, sscr"):
        slct_jax.reconstruct(capture, "lct")


def test_a_point_is_found_with_a_fixed_detector_on_an_oblong_wall():
    laser, spot = wall(1.0, 0.8, 36, 32), np.array([-0.2, 0.1, 0.0])
    counts = echoes([0.2, -0.1, 0.6], 1, laser, spot, 0.008 * np.arange(161), 0.012)
    result = slct_jax.reconstruct(
        slct_jax.Capture(counts, spot, laser, 0.016 / C), depth=(0.5, 0.7)
    )
    assert result.settings["operator"] == "pairs"
    np.testing.assert_allclose(peak_of(result), [0.2, -0.1, 0.6], atol=0.02)


def test_a_window_that_starts_at_the_wall_still_finds_the_object(small):
    box = slct_jax.prepare(small[0], depth=(0, 1)).settings
    assert box["box_right"] - box["box_left"] < 0.9
    assert "doubt" not in box


def test_a_dark_plate_beside_a_white_one_is_kept_unless_the_user_says_otherwise():
    depth, albedo = np.full((32, 32), np.nan), np.ones((32, 32))
    depth[6:13, 10:22], depth[19:26, 10:22], albedo[16:] = 0.5, 0.56, 0.15
    capture, truth = slct_jax.simulate(depth, albedo=albedo, resolution=32, scan=16, photons=5e4)
    problem, dark = slct_jax.prepare(capture), truth.depth > 0.53
    found, cut = (slct_jax.solve(problem, slct_jax.Params(faintest=f)).depth for f in (0, 0.2))
    assert np.isfinite(found[dark]).mean() > 0.5  # The L1 weight takes its outer pixels.
    assert not np.isfinite(cut[dark]).any()
