"""Cheap sensors: a bounce that stands still, bins that were cut, and tracks from a few zones."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from physics import C, relative_error
from PIL import Image

import slct_jax
from experiments.tracks import ZONES, centre
from slct_jax import Capture, InputError
from slct_jax._cli.main import main
from slct_jax._results.video import writing_video

ZONE = np.stack(np.meshgrid(*[np.linspace(-0.4, 0.4, 4)] * 2, [0.0]), axis=-1).reshape(-1, 3)
RANGES = (np.arange(64) + 0.5) * 250e-12 * C / 2


def frames_of(*walks, seed=0):
    """Points of light on these ways, over a background that was taken off and clipped at 0."""
    random = np.random.default_rng(seed)
    for places in zip(*walks, strict=True):
        ranges = np.linalg.norm(np.array(places)[:, None] - ZONE, axis=-1)[..., None]
        echo = np.nansum(60 * np.exp(-(((RANGES - ranges) / 0.05) ** 2) / 2), axis=0)
        yield Capture(np.maximum(echo + random.normal(0, 8, echo.shape), 0), ZONE, ZONE, 250e-12)


def way(start, end, count=60):
    return np.linspace(start, end, count)


@pytest.mark.parametrize("seed", range(3))
def test_a_still_bounce_is_time_zero_and_its_tail_and_the_zones_gains_are_undone(seed):
    random, bins = np.random.default_rng(seed), np.arange(128) + 0.5
    points = np.column_stack([random.uniform(-0.5, 0.5, (100, 2)), np.zeros(100)])
    gain, dark = np.exp(random.normal(0, 0.6, (100, 1))), random.uniform(400, 520, (100, 1))
    ranges = np.linalg.norm(points - [0, 0, 0.55], axis=1, keepdims=True)

    def bell(at):
        return np.exp(-(((bins - at) / 1.2) ** 2) / 2)

    bounce = 4e5 * bell(31) + 4e4 * np.exp(-(bins - 31) / 7) * (bins > 32)
    echo = 200 / ranges**2 * bell(31 + 2 * ranges / C / 88e-12)
    raw = random.poisson(gain * (bounce + echo) + dark + 200 * bell(12))
    capture = slct_jax.calibrate(Capture(raw, points, points, 88e-12), zero="direct")
    assert capture.calibration["zero_first_seconds"] == pytest.approx(31 * 88e-12, abs=30e-12)
    times = capture.start_seconds / 88e-12 + np.arange(capture.histograms.shape[1]) + 0.5
    wanted = np.exp(
        -(
            (
                (
                    times
                    - 2
                    * np.linalg.norm(capture.sensor - [0, 0, 0.55], axis=1)[:, None]
                    / C
                    / 88e-12
                )
                / 1.25
            )
            ** 2
        )
        / 2
    )
    wanted /= np.sum((capture.sensor - [0, 0, 0.55]) ** 2, axis=1)[:, None]
    found = capture.histograms - np.median(capture.histograms)
    # The dark counts' noise alone leaves 0.4, and uneven gains over 1.
    assert relative_error(found, wanted * np.sum(found * wanted) / np.sum(wanted**2)) < 0.6
    assert times[-1] < 128 - 31  # The cover glass has not wrapped round into the echo.


@pytest.mark.parametrize("seed", range(3))
def test_a_track_goes_on_beside_the_scan_and_through_a_halt(seed):
    walk = np.vstack([way([0, 0, 0.7], [0.9, 0.1, 1.0]), way([0.9, 0.1, 1.0], [0.9, 0.1, 1.0], 90)])
    results = list(slct_jax.stream(frames_of(walk, seed=seed)))[5:]
    error = np.array([result.track[0] for result in results]) - walk[5:]
    assert np.quantile(np.linalg.norm(error, axis=1), 0.9) < 0.04
    assert np.mean(np.abs(error) < [2 * result.track_sd[0] for result in results]) > 0.9
    assert np.isnan(results[-1].depth).all()
    assert "no shape" in results[-1].notes[-1]


def test_each_object_keeps_its_column_and_is_absent_before_it_comes():
    first, second = way([-0.3, 0, 0.6], [0.3, 0, 0.7]), way([0.5, 0, 1.4], [-0.2, 0, 1.5])
    second[:20] = np.nan
    results = list(slct_jax.stream(frames_of(first, second)))
    assert len(results[19].track) == 1
    np.testing.assert_allclose(results[-1].track, [first[-1], second[-1]], atol=0.06)


def test_noise_and_dark_frames_have_no_track():
    frames = list(frames_of(np.full((30, 3), np.nan)))
    frames[5] = replace(frames[5], histograms=np.nan * frames[5].histograms)
    assert all(np.isnan(result.track).all() for result in slct_jax.stream(frames))


def counted_frames(*walks, dark, peak=60.0):
    random = np.random.default_rng(0)
    for places in zip(*walks, strict=True):
        ranges = np.linalg.norm(np.array(places)[:, None] - ZONE, axis=-1)[..., None]
        echo = np.nansum(peak * np.exp(-(((RANGES - ranges) / 0.05) ** 2) / 2), axis=0)
        yield Capture(random.poisson(echo + dark), ZONE, ZONE, 250e-12)


@pytest.mark.parametrize("dark", [0.002, 0.02, 0.2])
def test_dark_counts_have_no_track_but_a_few_photons_more_do(dark):
    walk = way([-0.3, 0, 0.6], [0.3, 0, 0.7], 30)
    nothing = slct_jax.stream(counted_frames(np.full((120, 3), np.nan), dark=dark))
    assert all(np.isnan(result.track).all() for result in nothing)
    *_, last = slct_jax.stream(counted_frames(walk, dark=dark, peak=2))
    np.testing.assert_allclose(last.track, walk[-1:], atol=0.08)


def test_the_noise_of_two_still_plates_is_no_motion():
    plates = [way(place, place, 120) for place in ([-0.3, 0, 0.5], [0.3, 0.1, 0.8])]
    assert all(np.isnan(r.track).all() for r in slct_jax.stream(counted_frames(*plates, dark=1)))


@pytest.mark.parametrize(
    "corners",
    [
        [[-0.6, 0, 0.6], [0.6, 0, 0.6], [-0.6, 0, 0.6]],
        [[0, 0, 1.5], [0, 0, 0.3], [0, 0, 1.5]],
        [[-0.2, 0, 0.12], [0, 0, 0.12], [0.2, 0, 0.12]],
    ],
    ids=["15 cm a frame across", "15 cm a frame in depth", "12 cm from the wall"],
)
def test_a_quick_or_near_object_has_one_track_within_its_error_bars(corners):
    walk = np.vstack([way(*corners[:2], 9), way(*corners[1:], 9)[1:]])
    results = list(slct_jax.stream(counted_frames(walk, dark=1)))
    (error,) = np.array([result.track for result in results]).swapaxes(0, 1) - walk
    assert np.linalg.norm(error, axis=1).max() < 0.07
    assert np.mean(np.abs(error) < [2 * result.track_sd[0] for result in results]) > 0.9


def test_a_wide_object_close_to_the_wall_has_wide_error_bars():
    captures, truths = slct_jax.simulate_video(
        "walk", frames=24, photons=300.0, ambient=1.0, distance=0.12, **ZONES
    )
    pairs = list(zip(slct_jax.stream(captures), truths, strict=True))[5:]  # Once it has moved.
    assert np.mean([np.abs(a.track[0] - centre(b)) < 2 * a.track_sd[0] for a, b in pairs]) > 0.9


def test_a_simulated_letter_is_followed_by_sixteen_zones():
    captures, truths = slct_jax.simulate_video(
        "walk", frames=48, photons=300.0, ambient=1.0, **ZONES
    )
    pairs = zip(slct_jax.stream(captures), truths, strict=True)
    assert np.median([np.linalg.norm(a.track[0] - centre(b)) for a, b in pairs]) < 0.04


def test_the_file_puts_the_brightest_object_first_and_a_still_has_no_table(small, tmp_path):
    rows = np.float32([[0, 0, 1], [0, 0, 2]])
    with writing_video(tmp_path / "a.h5") as add:
        for count in (1, 2, 2):
            own = {"track": rows, "track_sd": rows / 10, "track_light": np.float32([1, 5])}
            add(replace(small[1], **{name: values[:count] for name, values in own.items()}))
    depths = [result.track[:, 2] for result in slct_jax.load_video(tmp_path / "a.h5")]
    np.testing.assert_array_equal(depths, [[np.nan, 1], [2, 1], [2, 1]])
    with pytest.raises(InputError, match="Only a video"):
        slct_jax.export(small[1], tmp_path / "a.csv")
    assert not (tmp_path / "a.csv").exists()


def test_the_command_reads_a_stack_of_points_and_exports_its_track(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    walk = way([0, 0, 0.7], [0.2, 0, 0.8], 12)
    captures = list(frames_of(walk))
    np.save("a.npy", [capture.histograms.reshape(16, -1) for capture in captures])
    np.savetxt("points.csv", captures[0].sensor.reshape(16, 3), delimiter=",")
    assert main(["video", "a.npy", "--points=points.csv", "--bin_ps=250"]) == 0
    assert "show no shape" in capsys.readouterr().out
    assert main(["export", "frames.h5", "--out=a.csv"]) == 0
    with (tmp_path / "a.csv").open() as stream:
        last = list(csv.DictReader(stream))[-1]
    assert (last["frame"], last["object"]) == ("11", "0")
    np.testing.assert_allclose([float(last[k]) for k in "xyz"], walk[-1], atol=0.04)
    assert Image.open("frames.gif").n_frames == 12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* of the echo")  # Both cut into the objects.
def test_the_fit_stays_behind_a_gate_and_within_a_given_window():
    solid = {"resolution": 32, "scan": 12, "bins": 256, "bin_seconds": 40e-12}
    capture, truth = slct_jax.simulate("solids", **solid)
    result = slct_jax.reconstruct(capture, refine=True, autofocus=False, depth=(0.4, 0.58))
    assert np.nanmax(result.surface.depth) <= 0.58 < np.nanmax(truth.depth)
    result = slct_jax.reconstruct(capture, refine=True, autofocus=False, gate=0.54)
    assert np.nanmin(result.surface.depth) >= 0.53 > np.nanmin(truth.depth)


@pytest.mark.slow
def test_the_measured_letter_and_walk(data):
    folder = data / "consumer"
    letter = slct_jax.load(
        folder / "letter_u.npy",
        points=str(folder / "letter_u_points.csv"),
        bin_seconds=88e-12,
        zero="direct",
    )
    depth = np.asarray(slct_jax.reconstruct(letter, material="retro").depth)
    assert np.mean(np.abs(depth[np.isfinite(depth)] - 0.54) < 0.05) > 0.95
    frames = slct_jax.load_frames(
        folder / "walk.npy", points=str(folder / "walk_points.csv"), bin_seconds=250e-12
    )
    track = np.array([result.track[0] for result in slct_jax.stream(frames)])
    theirs = np.loadtxt(folder / "walk_track.csv", delimiter=",", skiprows=1)
    assert np.median(np.linalg.norm((track - theirs)[20:, ::2], axis=1)) < 0.11
