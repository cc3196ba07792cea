"""Nothing is invented: uneven backgrounds, false alarms, and the ends of the depth search."""

from dataclasses import replace

import numpy as np
import pytest
from physics import correlation
from scipy import stats

import slct_jax
from experiments.false_alarms import BACKGROUNDS, empty_capture
from slct_jax import Capture, InputWarning
from slct_jax._capture.options import Options
from slct_jax._grid.choices import choose_quietly
from slct_jax._grid.pixels import result_axes
from slct_jax._photons import detection
from slct_jax._photons.background import common_background
from slct_jax._photons.histograms import clean_histograms

TIME = np.linspace(0, 1, 128)
CURVES = {
    "droop": 200 * (1 - 0.1 * TIME),
    "tail": 5 + 60 * np.exp(-4 * TIME),
    "ripple": np.random.default_rng(1).normal(100, 4, 128),
}


def significance(capture, depth=None):
    histograms, axes = clean_histograms(capture, Options()), result_axes(capture, Options())
    return detection.significance(capture, histograms, axes, depth)


def over(capture, background, share=1.0):
    """A thinned capture on top of this background."""
    random = np.random.default_rng(0)
    echo = random.binomial(np.int64(capture.histograms), share)
    return replace(capture, histograms=echo + random.poisson(background, echo.shape))


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_a_background_alone_is_no_echo(name):
    assert max(significance(empty_capture(name, seed)) for seed in range(3)) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", BACKGROUNDS)
def test_the_bounds_on_chance_hold_at_a_rate_that_can_be_counted(name, monkeypatch):
    monkeypatch.setattr(detection, "FALSE_ALARMS", 0.1)
    assert sum(significance(empty_capture(name, seed)) >= 1.5 for seed in range(60)) <= 6


@pytest.mark.parametrize("expected", [0.05, 1.0, 30.0, 1e4])
def test_the_deviations_follow_poissons_tail_even_for_a_few_photons(expected):
    counted = np.ceil(expected + 5 * np.sqrt(expected) + 3)
    bounds = stats.norm.isf(stats.poisson.sf([counted - 1, counted], expected))
    assert bounds[0] < detection.excess_deviations(counted, expected) < bounds[1]


@pytest.mark.parametrize("name", CURVES)
def test_an_uneven_background_is_measured_beside_an_echo(name, small):
    found = clean_histograms(over(small[0], CURVES[name]), Options(), slice(None))
    wanted = CURVES[name] + 500 / 128  # The simulation has an even background of its own.
    measured = (found.ambient + found.background) * found.photon
    dark = (TIME < 0.35) | (TIME > 0.9)
    assert np.std((measured - wanted)[dark]) < 0.4 * np.std(wanted[dark])
    np.testing.assert_allclose(
        found.as_counted() * found.photon,
        over(small[0], CURVES[name]).histograms.reshape(64, -1),
        atol=0.01,
    )


def test_an_even_background_is_left_as_it_is(small):
    assert not clean_histograms(over(small[0], 20), Options()).background.any()


@pytest.mark.parametrize("name", CURVES)
def test_a_faint_echo_is_found_on_it_at_its_own_depth_only(name, small):
    capture = over(small[0], CURVES[name], share=0.1)
    assert significance(capture) > 1.5 > significance(capture, depth=(1.05, 1.15))


def test_an_empty_scene_in_daylight_gives_no_surface_and_no_walls(small):
    with pytest.warns(InputWarning, match="No echo stands out"):
        result = slct_jax.reconstruct(over(small[0], CURVES["tail"], share=0))
    assert (np.isnan(result.depth).all(), len(result.planes)) == (True, 0)


@pytest.mark.slow
def test_a_long_record_gives_the_depths_of_a_short_one():
    scan = {"resolution": 32, "scan": 12, "photons": 2e4, "ambient": 0.05}
    short, long = (
        choose_quietly(slct_jax.simulate("solids", bins=bins, **scan)[0], Options()).depth
        for bins in (512, 2048)
    )
    np.testing.assert_allclose(long, short, atol=0.03)


@pytest.mark.parametrize("scale", [0.05, 0.1])
def test_a_small_wall_with_short_bins_gives_the_same_picture(scale, small):
    whole = slct_jax.reconstruct(small[0])
    points, seconds = scale * small[0].sensor, scale * small[0].bin_seconds
    shrunk = slct_jax.reconstruct(
        Capture(small[0].histograms, points, points, seconds), resolution=32
    )
    assert np.nanmedian(shrunk.depth) / scale == pytest.approx(np.nanmedian(whole.depth), abs=0.005)
    assert correlation(shrunk.albedo, whole.albedo) > 0.95


def test_the_end_of_an_echo_that_fills_the_record_is_no_decay():
    """The points differ where it rises, and agree where it falls."""
    random = np.random.default_rng(0)
    rise = np.clip((TIME - random.uniform(-0.15, 0.3, (16, 16, 1))) / 0.1, 0, 1)
    counts = random.poisson(20 + 300 * rise * np.exp(-3 * TIME)).reshape(-1, len(TIME))
    noise = random.normal(size=counts.shape) * np.sqrt(counts)
    level, above = common_background(counts, noise, counts >= 0) or (0, 0 * TIME)
    assert (level + above < 1.1 * counts.mean(axis=0)).all()


def test_a_decay_that_shows_only_after_a_measured_echo_is_that_echos_end(data):
    """The wall's own tail hides the background before the echo, since it differs between points."""
    capture = slct_jax.subsample(slct_jax.load(data / "scenes/mannequin.hdf5"), 16)
    assert not clean_histograms(capture, Options()).background.any()
