"""Captures that look like one fault and have another."""

from dataclasses import replace

import numpy as np
import pytest
from physics import relative_error

import slct_jax
from slct_jax import InputError, InputWarning
from slct_jax._capture.options import Options
from slct_jax._photons.histograms import clean_histograms


@pytest.mark.parametrize("by", [np.max, np.sum])
def test_histograms_that_were_scaled_apart_are_scaled_back(by, small):
    capture, counts = small[0], small[0].histograms
    scaled = replace(capture, histograms=counts / by(counts, axis=-1, keepdims=True))
    found, wanted = (clean_histograms(each, Options()).counts for each in (scaled, capture))
    assert relative_error(found, wanted) < 0.01
    with pytest.warns(InputWarning, match="scaled to its own peak") as caught:
        assert slct_jax.reconstruct(scaled).fit["explained"] > 0.9
    assert len(caught) == 1


def test_scaled_histograms_that_are_no_whole_counts_are_scaled_back_by_their_noise():
    capture, _ = slct_jax.simulate(scan=8, photons=2000)
    counts = capture.histograms * np.random.default_rng(0).uniform(0.99, 1.01, 512)
    scaled = replace(capture, histograms=counts / counts.max(axis=-1, keepdims=True))
    totals = clean_histograms(scaled, Options()).counts.sum(axis=1) / counts.sum(axis=-1).ravel()
    assert np.log(totals).std() < 0.4 * np.log(counts.max(axis=-1)).std()


def test_points_that_span_x_and_z_are_not_called_a_line(small):
    points = small[0].sensor[..., [0, 2, 1]]
    with pytest.raises(InputError, match="span x and z but not y"):
        slct_jax.reconstruct(replace(small[0], sensor=points, laser=points, full_axes=None))


@pytest.mark.slow
def test_a_window_on_one_side_settles_a_keyhole_scan():
    x, z = np.meshgrid(np.linspace(-0.5, 0.5, 16), np.linspace(0, 0.15, 6))
    points, place = np.column_stack([x.ravel(), 0 * x.ravel(), z.ravel()]), [0.1, -0.3, 0.8]
    late = 0.003 * (np.arange(400) + 0.5) - np.linalg.norm(points - place, axis=1)[:, None]
    counts = np.random.default_rng(0).poisson(200 * np.exp(-((late / 0.008) ** 2)) + 1)
    capture = slct_jax.Capture(counts, points, points, 0.006 / 299_792_458)
    window = {"x": (-0.3, 0.3), "depth": (0.77, 0.83), "resolution": 32, "material": "retro"}
    with pytest.raises(InputError, match="one side of y = 0"):
        slct_jax.reconstruct(capture, y=(-0.6, 0.6), **window)
    result = slct_jax.reconstruct(capture, y=(-0.6, 0.0), **window)
    i, j = np.unravel_index(np.argmax(result.albedo), result.albedo.shape)
    np.testing.assert_allclose([result.x[i], result.y[j]], place[:2], atol=0.04)


@pytest.mark.parametrize("ambient", [0.03, 0.2, 3.0])
@pytest.mark.parametrize("wraps", [False, True])
def test_bins_that_a_shift_left_empty_are_missing(ambient, wraps):
    capture, _ = slct_jax.simulate(scan=16, bins=1500, ambient=ambient)
    random, bins = np.random.default_rng(0), np.arange(1500)
    first = random.integers(900, 1150, (16, 16, 1))
    kept = (bins < first) | (wraps & (bins > first + 300) & (ambient < 1))
    points = capture.sensor + random.normal(0, 1e-3, (16, 16, 3)) * [1, 1, 0]
    shifted = replace(capture, histograms=capture.histograms * kept, sensor=points, laser=points)
    found = clean_histograms(shifted, Options())
    measured = found.measured()
    assert (
        np.mean(measured & ~kept.reshape(256, -1)[:, (found.ranges / found.step).astype(int)])
        < 0.01
    )
    assert measured[:, (found.ranges > 0.5) & (found.ranges < 2.4)].mean() > 0.999
    assert found.settings()["ambient"] == pytest.approx(ambient * 5000 / 1500, rel=0.1)


def test_the_walls_uncertainty_is_never_shown_as_zero():
    raw, _ = slct_jax.simulate(scan=16, scanner=(-0.8, 0, 1.1), mirror_degrees=(32, 36), bounce=1e3)
    capture = slct_jax.calibrate(raw, mirror_degrees=(32, 36))
    (note,) = (note for note in capture.notes if "Found a wall" in note)
    shown = float(note.split("± ")[1].split()[0])
    assert shown == pytest.approx(100 * capture.calibration["wall_size_error"], rel=0.06)
