"""Videos as laboratories record them: their order, their first frame, and a lag that grows."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from physics import C, echoes, wall

import slct_jax
from slct_jax import Capture
from slct_jax._capture.options import Options
from slct_jax._cli.main import main
from slct_jax._photons.histograms import clean_histograms
from slct_jax._results.video import writing_video

EDGES = 0.005 * np.arange(257)
GEOMETRY = {"wall_size": 1, "bin_seconds": 0.01 / C}


def test_names_that_differ_in_a_number_play_in_its_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k in range(1, 13):
        np.save(f"f{k}.npy", np.full((4, 4, 64), k))
    names, played = sorted(f"f{k}.npy" for k in range(1, 13)), []

    def order(paths):
        return [int(frame.histograms.max()) for frame in slct_jax.load_frames(paths, **GEOMETRY)]

    assert order(names) == list(range(1, 13))
    assert order(["f3.npy", "f1.npy", "f2.npy"]) == [3, 1, 2]
    monkeypatch.setattr(slct_jax, "stream", lambda frames, **_: frames)
    monkeypatch.setattr("slct_jax._cli.video.record", lambda frames, *_: played.extend(frames))
    assert main(["video", *names[3:], *names[:3], "--wall_size=1", "--bin_ps=30"]) == 0
    assert [int(frame.histograms.max()) for frame in played] == list(range(1, 13))


@pytest.mark.parametrize("bounce", [0, 300])
@pytest.mark.parametrize("ambient", [0.002, 0.01, 0.3])
def test_a_frame_with_nothing_in_view_sets_no_gate_beyond_its_bounce(bounce, ambient):
    for seed in range(20):
        mean = ambient + bounce * np.exp(-np.arange(512) / 2)
        counts = np.random.default_rng(seed).poisson(mean, (16, 16, 512))
        capture = Capture.from_grid(counts, wall_size=1, bin_seconds=2e-11)
        assert clean_histograms(capture, Options()).ranges[0] < 0.2


@pytest.mark.slow
def test_a_video_that_starts_empty_finds_what_comes():
    captures, truths = slct_jax.simulate_video(frames=6)
    noise = np.random.default_rng(0).poisson(0.005, captures[0].histograms.shape)
    *_, last = slct_jax.stream([replace(captures[0], histograms=noise), *captures])
    assert slct_jax.metrics.mask_iou(last.depth, truths[-1].depth) > 0.6


def lagging(path, lags, photons, raw=False):
    """A plate, scanned to and fro. If it is `raw`, a bounce sets each point's time zero."""
    random, frames = np.random.default_rng(0), []
    plate = wall(0.25, 0.25, 12, 12).reshape(-1, 3) + np.array([0.05, 0, 0.5])
    for lag in lags:
        points = wall(1, 1, 16, 16)
        points[..., 1] += (-1) ** np.arange(16)[:, None] * lag / 2 / 15
        zero = np.linalg.norm(points - [0, 1, 1], axis=-1) - 1 if raw else np.zeros((16, 16))
        light = np.array(
            [
                echoes(plate, np.ones(144), p, p, EDGES - z, 0.005)
                for p, z in zip(points.reshape(-1, 3), zero.flat, strict=True)
            ]
            if raw
            else echoes(plate, np.ones(144), points, points, EDGES, 0.005)
        ).reshape(16, 16, -1)
        light *= photons / light.sum(axis=-1).mean()
        light += (
            raw
            * 20
            * photons
            * np.exp(-(((EDGES[1:] - 0.0025 - zero[..., None]) / 0.005) ** 2) / 2)
        )
        counts = random.poisson(light + 0.01)
        counts[1::2] = counts[1::2, ::-1]
        frames.append(counts)
    np.save(path, frames)
    return slct_jax.load_frames(
        path, serpentine=True, **GEOMETRY | ({"zero": "direct"} if raw else {})
    )


@pytest.mark.parametrize("growth", [0, 0.15])
def test_a_lag_that_grows_is_followed(growth, tmp_path):
    lags = growth * np.arange(12)
    frames = list(lagging(tmp_path / "a.npy", lags, 40))
    found = [frame.calibration.get("lag", 0) for frame in frames]
    np.testing.assert_allclose(found, lags, atol=0.35 if growth else 0.11)
    ends = frames[-1].sensor.reshape(16, 16, 3)[:2, 0, 1]
    assert (ends[0] - ends[1]) * 15 == pytest.approx(found[-1])


def test_time_zero_follows_the_lag(tmp_path):
    first, *_, last = lagging(tmp_path / "a.npy", [0, 0.4, 0.8, 1.2, 1.2, 1.2], 2000, raw=True)
    assert last.calibration["lag"] == pytest.approx(1.2, abs=0.11)
    ranges = last.start_seconds * C / 2 + 0.005 * np.arange(last.histograms.shape[-1])
    onsets = [
        ranges[np.argmax(f.histograms.reshape(16, 16, -1)[7:9, 7:9] > 20, axis=-1)]
        for f in (first, last)
    ]
    np.testing.assert_allclose(*onsets, atol=0.006)


@pytest.mark.slow
def test_the_surface_stays_sharp_while_the_lag_grows(tmp_path):
    *_, last = slct_jax.stream(lagging(tmp_path / "a.npy", 0.1 * np.arange(20), 60))
    assert np.nanmedian(np.abs(np.asarray(last.depth) - 0.5)) < 0.005
    assert last.settings["lag"] == pytest.approx(1.9, abs=0.3)


@pytest.mark.parametrize("way", [{}, {"mode": "r+"}, {"locking": False}, {"swmr": True}])
def test_a_file_that_this_program_has_open_is_read(way, small, tmp_path):
    with writing_video(tmp_path / "v.h5") as add:
        add(small[1])
    slct_jax.save_result(small[1], tmp_path / "r.h5")
    slct_jax.save_capture(small[0], tmp_path / "c.h5")
    readers = {
        "v": lambda p: [*slct_jax.load_video(p)],
        "r": slct_jax.load_result,
        "c": slct_jax.load,
    }
    for name, read in readers.items():
        with h5py.File(tmp_path / f"{name}.h5", **way):
            assert read(tmp_path / f"{name}.h5")
