import numpy as np
import pytest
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
