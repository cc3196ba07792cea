"""Arrays with one laser spot or a few, their faulty pixels, and bins that were never measured."""

from dataclasses import replace

import numpy as np
import pytest

import slct_jax
from experiments.arrays import few_spots, with_faulty_pixels
from experiments.solids import cases, surface_scores
from slct_jax import Capture
from slct_jax._capture.geometry import aperture
from slct_jax._capture.options import Options
from slct_jax._photons.histograms import clean_histograms


@pytest.mark.parametrize("seed", range(3))
def test_hot_points_lose_their_dark_counts_and_leave_the_others_alone(small, seed):
    random, capture = np.random.default_rng(seed), small[0]
    excess = np.zeros(64)
    excess[random.choice(64, 5, replace=False)] = random.uniform(60, 3000, 5)
    dark = random.poisson(excess.reshape(8, 8, 1), capture.histograms.shape)
    clean, hot = (
        clean_histograms(replace(capture, histograms=capture.histograms + d), Options())
        for d in (0, dark)
    )
    np.testing.assert_allclose(hot.hot * hot.photon, excess, rtol=0.1)
    assert hot.ambient * hot.photon == pytest.approx(clean.ambient * clean.photon, rel=0.05)
    assert ((hot.trust < 1) == (excess > 0)).all()
    assert not clean.hot.any()
    assert not hot.settings()["gated_points"]


def test_bins_that_were_zeroed_are_missing_and_not_dark(small):
    capture, truth = small
    first = int(capture.histograms.sum(axis=(0, 1)).argmax()) + 6
    zeroed = capture.histograms.copy()
    zeroed[..., first : first + 5] = 0
    zeroed = replace(capture, histograms=zeroed)
    measured = clean_histograms(zeroed, Options(), slice(None)).measured()
    assert np.flatnonzero(~measured.any(axis=0)).tolist() == list(range(first, first + 5))
    whole, cut = (slct_jax.reconstruct(each) for each in (capture, zeroed))
    assert any("not measured" in note for note in cut.notes)
    assert float(cut.fit["explained"]) > float(whole.fit["explained"]) - 0.03
    assert slct_jax.metrics.score(cut, truth)["depth_mm"] < 5


def test_darkness_between_two_echoes_is_data():
    depth = np.full((32, 32), np.nan)
    depth[14:17, 14:17], depth[20:23, 14:17] = 0.3, 1.0
    scene = {"resolution": 32, "scan": 8, "bins": 160, "bin_seconds": 60e-12, "ambient": 0.0}
    capture, _ = slct_jax.simulate(depth, photons=1e6, **scene)
    assert not capture.histograms[..., 100].any()
    assert not len(clean_histograms(capture, Options()).gaps)


@pytest.mark.parametrize("photons", [0.03, 0.1, 3.0])
def test_gates_are_found_at_any_exposure(photons):
    opens = np.add.outer(np.linspace(30, 70, 48), np.linspace(0, 20, 48))[..., None]
    bins = np.arange(256)
    mean = photons * (1 + 2 * (abs(bins - 125) < 10)) * (bins > opens) * (bins < opens + 160)
    counts = np.random.default_rng(0).poisson(mean)
    found = clean_histograms(Capture.from_grid(counts, wall_size=1, bin_seconds=3e-11), Options())
    assert found.settings()["ambient"] == pytest.approx(photons, rel=0.2)
    assert found.settings()["gated_points"] > 0.9 * 48**2


def test_one_fixed_spot_halves_the_aperture(small):
    fixed = replace(small[0], laser=np.array([0.3, 0.0, 0.0]))
    assert [aperture(small[0]), aperture(fixed)] == pytest.approx([1, 0.5])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slct_jax.InputWarning")
def test_an_array_with_faulty_pixels_gives_its_solid_and_their_scatter():
    scene = cases()["rock"] | {"scan": 32, "photons": 1250.0, "laser_spot": (0.0, 0.0)}
    capture, truth = slct_jax.simulate(**scene, delays_seconds=30e-12, gains=0.25)
    result = slct_jax.reconstruct(with_faulty_pixels(capture), refine=True)
    assert result.settings["fitted_points"] == 256
    assert surface_scores(result, truth)["iou"] > 0.68
    assert result.settings["rig_delays_seconds"] == pytest.approx(30e-12, rel=0.2)
    assert result.settings["rig_gains"] == pytest.approx(0.25, rel=0.2)
    assert float(result.history["refine_residual"][-1]) < 1.1


@pytest.mark.slow
def test_four_spots_come_near_a_confocal_scan():
    capture, truth = few_spots(cases()["box and cone"])
    scores = surface_scores(slct_jax.reconstruct(capture, refine=True), truth)
    assert scores["iou"] > 0.75
    assert scores["within_2_sd"] > 0.85
