"""What makes large scans and first runs quick leaves the results as they were."""

import os
import subprocess
import sys

import numpy as np
import pytest
from physics import echoes, relative_error, wall

import slct_jax
from slct_jax import Capture
from slct_jax._capture.options import Options
from slct_jax._operators.binning import find_binning
from slct_jax._photons.histograms import clean_histograms

EDGES, WIDTH = np.linspace(0.3, 1.5, 301), 0.008
OBJECT = np.random.default_rng(0).uniform([-0.1, -0.15, 0.5], [0.2, 0.1, 0.8], (8, 3))


def capture_of(laser, sensor):
    counts = echoes(OBJECT, np.ones(8), laser, sensor, EDGES, WIDTH)
    seconds = 2 * EDGES[[0, 1]] / 299_792_458
    return Capture(counts, sensor, laser, seconds[1] - seconds[0], start_seconds=seconds[0])


def exhaustive(side):
    spots = wall(1, 1, side, side).reshape(-1, 3)
    return np.repeat(spots, len(spots), axis=0), np.tile(spots, (len(spots), 1))


def scattered(aim=0.0, height=0.0):
    points = np.random.default_rng(1).uniform(-0.5, 0.5, (3000, 3))
    points[:, 2] = height * np.cos(3 * points[:, 0])
    return points + np.array([aim, 0, 0]), points


LAYOUTS = {
    "grid": lambda: (wall(1, 1, 70, 64),) * 2,
    "scattered": scattered,
    "a little apart, on an uneven wall": lambda: scattered(0.1, 0.01),
    "fixed laser": lambda: (np.array([0.4, 0, 0]) + 0 * wall(1, 1, 40, 40), wall(1, 1, 40, 40)),
    "three lasers": lambda: (
        np.repeat([[-0.3, 0, 0], [0.3, 0.2, 0], [0, -0.4, 0]], 1600, axis=0),
        np.tile(wall(1, 1, 40, 40).reshape(-1, 3), (3, 1)),
    ),
    "exhaustive": lambda: exhaustive(4),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_summed_down_scan_is_the_explicit_sum_at_its_nodes(name):
    capture = capture_of(*LAYOUTS[name]())
    binning = find_binning(capture, OBJECT, WIDTH)
    nodes = binning.capture(capture)
    histograms = binning.histograms(capture, clean_histograms(capture, Options(), slice(None)))
    wanted = capture_of(nodes.laser, nodes.sensor).histograms.reshape(-1, 300)[histograms.scanned]
    error = relative_error(histograms.counts[histograms.scanned] * histograms.photon, wanted)
    assert error < (1e-5 if name == "exhaustive" else 0.2)
    assert histograms.scanned.sum() < 0.6 * capture.sensor[..., 0].size
    assert nodes.is_confocal == (name != "exhaustive" and "laser" not in name)


def test_a_scan_that_cannot_be_summed_down_is_left_alone():
    grid = wall(1, 1, 40, 40)
    fixed = capture_of(np.array([0.4, 0, 0]) + 0 * grid, grid)
    assert find_binning(fixed, OBJECT, WIDTH / 20) is None
    assert find_binning(capture_of(grid, grid), OBJECT, WIDTH / 20) is None


def test_a_scan_size_keeps_so_many_spots_of_any_layout():
    pairs = slct_jax.subsample(capture_of(*exhaustive(5)), 3)
    for found, wanted in zip((pairs.laser, pairs.sensor), exhaustive(3), strict=True):
        np.testing.assert_allclose(found, wanted)
    some = slct_jax.subsample(capture_of(*scattered()), 4).sensor.reshape(-1, 3)
    gaps = np.linalg.norm(some - wall(1, 1, 4, 4).reshape(-1, 1, 3), axis=-1)
    assert (len(some), gaps.min(axis=1).max() < 0.05) == (16, True)


@pytest.mark.slow
def test_a_summed_down_scan_gives_the_same_surface_and_takes_new_photons(monkeypatch):
    capture, truth = slct_jax.simulate("relief", bins=160, bin_seconds=50e-12, photons=1000)
    monkeypatch.setattr("slct_jax._operators.binning._STRICT", 0.5)
    problem = slct_jax.prepare(capture, resolution=32)
    assert relative_error(np.asarray(problem.with_capture(capture).data), problem.data) < 0.02
    monkeypatch.setattr("slct_jax._operators.binning._LARGE", 10**6)
    results = slct_jax.solve(problem), slct_jax.reconstruct(capture, resolution=32)
    assert [result.settings["fitted_points"] for result in results] == [1024, 4096]
    fewer, whole = (slct_jax.metrics.score(result, truth) for result in results)
    assert fewer["iou"] > whole["iou"] - 0.02
    assert fewer["depth_mm"] < whole["depth_mm"] + 0.3
    assert float(results[0].volume.sum() / results[1].volume.sum()) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["scan=8", "scan=24, laser_spot=(0, 0)"])
def test_two_devices_give_the_single_result(scene):
    program = f"""
import jax, numpy as np, slct_jax
capture, _ = slct_jax.simulate(resolution=32, bins=128, bin_seconds=60e-12, {scene})
one, two = (slct_jax.prepare(capture, shard=shard) for shard in (False, True))
assert any(len(leaf.devices()) == 2 for leaf in jax.tree.leaves(two.operator))
held = sum(leaf.addressable_shards[0].data.size for leaf in jax.tree.leaves(two.operator))
assert held < 0.8 * sum(leaf.size for leaf in jax.tree.leaves(one.operator))
one, two = (np.asarray(slct_jax.solve(problem, iterations=5).volume) for problem in (one, two))
assert one.any()
np.testing.assert_allclose(two, one, atol=2e-3 * one.max())
"""
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"XLA_FLAGS": flags}, check=True
    )
