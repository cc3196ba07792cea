import dataclasses

import numpy as np
import pytest
import threadpoolctl
from physics import C, correlation, echoes, relative_error, wall

import slct_jax
from slct_jax import Capture, InputError, InputWarning
from slct_jax._capture.options import Options
from slct_jax._operators.interpolation import interpolated
from slct_jax._photons import histograms as records
from slct_jax._photons.spectrum import fit_spectrum


def clean_histograms(capture):
    return records.clean_histograms(capture, Options())


def with_counts(capture, histograms, **changes):
    return dataclasses.replace(capture, histograms=histograms, **changes)


@pytest.mark.parametrize(
    ("size", "bin_ps", "jitter_ps", "scale"), [(0.5, 8, 70, 1), (1, 20, 100, 1e-6), (2, 32, 200, 7)]
)
def test_noise_ambient_and_jitter_are_read_off_the_counts(size, bin_ps, jitter_ps, scale):
    capture, _ = slct_jax.simulate(
        "planes",
        wall_size=size,
        resolution=32,
        scan=12,
        bin_seconds=bin_ps * 1e-12,
        jitter_seconds=jitter_ps * 1e-12,
        ambient=0.3,
    )
    histograms = clean_histograms(with_counts(capture, capture.histograms * scale))
    assert histograms.photon == pytest.approx(scale, rel=0.08)
    assert histograms.ambient * histograms.photon == pytest.approx(
        scale * 5000 * 0.3 / 512, rel=0.08
    )
    assert fit_spectrum(histograms).jitter * 2.3548 * 2 / C == pytest.approx(
        jitter_ps * 1e-12, rel=0.3
    )
    assert len(histograms.ranges) == 512


def test_the_direct_bounce_is_gated_and_the_echo_is_not(small):
    ranges = (np.arange(128) + 0.5) * 60e-12 * C / 2
    bounce = np.random.default_rng(0).poisson(1e5 * np.exp(-ranges / 0.03), (8, 8, 128))
    assert (
        0.3 < clean_histograms(with_counts(small[0], small[0].histograms + bounce)).ranges[0] < 0.46
    )


@pytest.mark.parametrize("leaked", [0, 1])
def test_a_gate_that_moves_across_the_wall_is_found_point_by_point(leaked):
    capture, _ = slct_jax.simulate(resolution=16, scan=8, ambient=2)
    opens = 40 + np.arange(64).reshape(8, 8, 1)
    counts = capture.histograms * (np.arange(512) >= opens)
    counts[5:, :, 60] += leaked
    histograms = clean_histograms(with_counts(capture, counts))
    np.testing.assert_allclose(
        histograms.opens[1:], (opens.ravel()[1:] + 0.5) * 20e-12 * C / 2, atol=0.004
    )


def test_darkness_before_the_first_echo_is_no_gate():
    capture, _ = slct_jax.simulate(resolution=16, scan=8, ambient=0, photons=None, jitter_seconds=0)
    histograms = clean_histograms(capture)
    assert histograms.ranges[0] < 0.45
    assert np.isinf(histograms.opens).all()


def test_the_window_holds_a_faint_object_far_behind_a_bright_one():
    depth = np.full((32, 32), np.nan)
    depth[4:14, 8:22], depth[20:28, 10:18] = 0.4, 0.9
    capture, _ = slct_jax.simulate(
        depth, resolution=32, scan=12, bins=256, bin_seconds=40e-12, photons=30_000.0
    )
    settings = slct_jax.prepare(capture).settings
    assert 0.3 < settings["near"] < 0.39
    assert 0.91 < settings["far"] < 1.0


@pytest.mark.parametrize("change", ["uint16", "tiny", "huge", "shuffled", "moved", "late"])
def test_ordinary_differences_give_the_clean_result(change, small):
    capture = small[0]
    counts, order = capture.histograms, np.random.default_rng(0).permutation(64)
    points = capture.sensor.reshape(64, 3)[order]
    shift = np.array([3.0, -1.0, 0.0])
    axes = tuple(axis + offset for axis, offset in zip(capture.full_axes, shift, strict=False))
    changed = {
        "uint16": lambda: with_counts(capture, np.uint16(counts)),
        "tiny": lambda: with_counts(capture, counts * 1e-20),
        "huge": lambda: with_counts(capture, np.float64(counts) * 1e60),
        "shuffled": lambda: with_counts(
            capture, counts.reshape(64, -1)[order], sensor=points, laser=points
        ),
        "moved": lambda: with_counts(
            capture,
            counts,
            sensor=capture.sensor + shift,
            laser=capture.sensor + shift,
            full_axes=axes,
        ),
        "late": lambda: with_counts(
            capture, counts[..., 20:], start_seconds=20 * capture.bin_seconds
        ),
    }[change]()
    clean, result = slct_jax.reconstruct(capture), slct_jax.reconstruct(changed)
    assert correlation(result.albedo, clean.albedo) > 0.99
    assert slct_jax.metrics.depth_error(result.depth, clean.depth) < 1e-3


@pytest.mark.parametrize(
    ("fault", "warning"),
    [("nan", "dead"), ("dead", "dead"), ("hot", "hot"), ("hot everywhere", "hot")],
)
def test_faults_are_repaired_with_a_warning(fault, warning, small):
    counts = small[0].histograms.copy()
    where, value = {
        "nan": ((3, 4, 9), np.nan),
        "dead": ((3, 4), 0),
        "hot": ((3, 4, 70), 1e7),
        "hot everywhere": ((..., 70), 5000),
    }[fault]
    counts[where] = value
    with pytest.warns(InputWarning, match=warning):
        result = slct_jax.reconstruct(with_counts(small[0], counts))
    assert correlation(result.albedo, slct_jax.reconstruct(small[0]).albedo) > 0.97
    assert any(warning in note for note in result.notes)


@pytest.mark.parametrize("level", [0.03, 2, 500])
def test_pure_noise_gives_an_empty_result_and_says_so(level, small):
    noise = with_counts(small[0], np.random.default_rng(0).poisson(level, (8, 8, 128)))
    with pytest.warns(InputWarning, match="No echo stands out"):
        result = slct_jax.reconstruct(noise)
    assert not np.any(result.volume)
    assert np.isnan(result.depth).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"depth": (5, 6)}, "outside the recording"),
        ({"depth": (0.6, 0.5)}, "near < far"),
        ({"material": "glass"}, "diffuse, retro"),
        ({"resolution": 10**6}, "--resolution=\\d+ or less"),
        ({"gate": 9}, "under 8"),
        ({"lamda": 1}, "not a parameter"),
        ({"method": "lct", "iterations": 3}, "direct method"),
    ],
)
def test_bad_settings_are_refused(options, cause, small):
    with pytest.raises(InputError, match=cause):
        slct_jax.reconstruct(small[0], **options)


def test_no_signal_is_refused(small):
    with pytest.raises(InputError, match="no signal"):
        slct_jax.prepare(with_counts(small[0], np.zeros((8, 8, 128))))


def test_overrides_are_used_and_stored(small):
    given = {
        "gate": 0.36,
        "jitter_seconds": 1e-10,
        "band": 0.02,
        "ambient": 3.0,
        "photon_value": 2.0,
    }
    settings = slct_jax.prepare(small[0], depth=(0.45, 0.55), **given).settings
    assert {name: settings[name] for name in given} == pytest.approx(given, rel=0.02)
    assert (settings["near"], settings["far"]) == (0.45, 0.55)


def test_midpoints_put_a_point_above_them_at_its_depth():
    sensor, spot, edges = wall(1, 0.8, 5, 4), np.array([0.1, 0.0, 0.0]), 0.004 * np.arange(301)
    counts = np.array(
        [
            [echoes((s + spot) / 2 + [0, 0, 0.5], 1, spot, s, edges, 0.005) for s in row]
            for row in sensor
        ]
    )
    confocal = slct_jax.to_confocal(Capture(counts, sensor, spot, 0.008 / C))
    np.testing.assert_allclose(confocal.sensor, (sensor + spot) / 2)
    np.testing.assert_allclose((confocal.histograms.argmax(axis=-1) + 0.5) * 0.004, 0.5, atol=0.004)
    assert slct_jax.to_confocal(confocal) is confocal


@pytest.mark.parametrize("gaps", [False, True])
def test_interpolation_is_exact_for_a_plane(gaps):
    points, fine = wall(1, 1, 5, 4), wall(1, 1, 9, 11)
    scanned = np.arange(20) != (9 if gaps else -1)
    found = interpolated(
        np.float32(points.reshape(20, 3)), points, scanned, fine[:, 0, 0], fine[0, :, 1]
    )
    assert relative_error(found, fine) < 1e-5


@pytest.mark.parametrize("bin_ps", [20, 100])
def test_the_draw_of_noise_has_poissons_variance_however_sharp_the_echo(bin_ps):
    capture, _ = slct_jax.simulate(resolution=16, bins=12_800 // bin_ps, bin_seconds=bin_ps * 1e-12)
    histograms = clean_histograms(capture)
    variance = np.sum((histograms.noise * histograms.photon) ** 2)
    assert variance == pytest.approx(capture.histograms.sum(), rel=0.2)


def test_a_large_scan_of_few_photons_gets_the_band_of_a_small_one_of_many():
    periods = [
        fit_spectrum(
            clean_histograms(slct_jax.simulate(scan=scan, photons=photons)[0])
        ).noise_period
        for scan, photons in ((16, 160.0), (48, 160.0 / 9))
    ]
    assert periods[1] == pytest.approx(periods[0], rel=0.3)


def test_numpys_threads_are_put_back(small):
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        slct_jax.prepare(small[0])
        assert threadpoolctl.threadpool_info()[: len(before)] == before
