"""From a raw recording to a capture, against closed forms and the simulator's own geometry."""

import dataclasses

import numpy as np
import pytest
from physics import C, relative_error, wall
from scipy.special import erf

import slct_jax
from slct_jax import Capture, InputError, InputWarning, calibrate, metrics
from slct_jax._cli.main import main

STEP, BINS = 0.006, 900
POINTS, SCANNER, TARGET = wall(1, 1, 12, 12), np.array([-0.9, 0.1, 1.2]), np.array([0.1, 0, 0.6])
SMALL = {"resolution": 32, "scan": 8, "bins": 128, "bin_seconds": 60e-12}
SCENE = {"resolution": 32, "scan": 12, "bins": 400, "bin_seconds": 30e-12}


def pulse(path, light, width=0.008):
    edges = np.arange(BINS + 1) * STEP - np.asarray(path)[..., None] % (BINS * STEP)
    turns = (erf((edges + k * BINS * STEP) / width / 2**0.5) for k in (-1, 0, 1))
    return np.asarray(light)[..., None] * np.diff(sum(turns)) / 2


def trip(points, to):
    return 2 * np.linalg.norm(points - to, axis=-1)


def recording(delay=0.0, bounce=3000.0, apart=0.0, extra=0.0, zero=None, points=POINTS):
    """A bounce, and a small object's broader echo."""
    zero = trip(points, SCANNER) + delay if zero is None else zero
    light = pulse(zero - apart / 2, bounce / 2) + pulse(zero + apart / 2, bounce / 2) + extra
    light = light + pulse(zero + trip(points, TARGET), 400, 0.03) + 0.02
    counts = np.random.default_rng(0).poisson(light)
    return Capture.from_grid(counts, wall_size=1, bin_seconds=STEP / C)


def echo_error(capture):
    """Each echo's centroid against the truth, in bins."""
    path = capture.start_seconds * C + (np.arange(capture.histograms.shape[-1]) + 0.5) * STEP
    offset = path - trip(POINTS, TARGET)[..., None]
    light = capture.histograms * (np.abs(offset) < 0.15)
    return (light * offset).sum(-1) / np.maximum(light.sum(-1), 1e-9) / STEP


RANDOM = np.random.default_rng(1).random((12, 12))
CASES = {
    "plain": {},
    "the period ends before the echo": {"delay": 1.2},
    "the period ends among the bounces": {"delay": 2.3},
    "a taller glint": {"extra": pulse(0.9, 9000.0)},
    "a bounce under the echo's height": {"bounce": 70.0},
    "weak points": {"bounce": 3000 * (RANDOM > 0.15)},
    "two peaks": {"apart": 0.15 + 0.1 * POINTS[..., 0]},
    "a rough wall": {"zero": 2 + 0.3 * RANDOM},
    "a still bounce behind a glint": {"zero": np.full((12, 12), 2.0), "extra": pulse(0.9, 9000.0)},
}


@pytest.mark.parametrize("case", CASES)
def test_time_zero_is_found_to_a_fraction_of_a_bin(case):
    capture = calibrate(recording(**CASES[case]), zero="direct")
    error = echo_error(capture)
    assert abs(error.mean()) < 0.1
    assert np.abs(error).max() < 1  # The echo's own noise is 0.25.
    assert not (capture.histograms % 1).any()
    assert capture.histograms.max() < 70
    assert capture.jitter_seconds * C == pytest.approx(2.355 * 0.008, rel=0.15)


def test_dead_points_stay_dead():
    raw = recording()
    raw.histograms[2, 3], raw.histograms[5, 5] = 0, np.nan
    capture = calibrate(raw, zero="direct")
    assert not capture.histograms[2, 3].any()
    assert np.isnan(capture.histograms[5, 5]).all()
    assert np.nanmax(np.abs(echo_error(capture))) < 1


def test_a_plain_bounce_is_aligned_unasked_and_an_echo_is_not(small, tmp_path):
    geometry = {"wall_size": 1, "bin_seconds": STEP / C}
    np.save(tmp_path / "a.npy", recording().histograms)
    capture = slct_jax.load(tmp_path / "a.npy", **geometry)
    assert np.abs(echo_error(capture)).max() < 1
    assert any("--zero=direct" in note for note in capture.notes)
    assert slct_jax.load(tmp_path / "a.npy", zero="none", **geometry).start_seconds == 0
    for echoes in (small[0].histograms, pulse(trip(POINTS, TARGET), 1000.0)):
        np.save(tmp_path / "a.npy", echoes)
        assert not slct_jax.load(tmp_path / "a.npy", **geometry).calibration
        with pytest.raises(InputError, match="No direct bounce"):
            slct_jax.load(tmp_path / "a.npy", zero="direct", **geometry)


def test_a_large_scan_is_aligned_before_it_is_summed(tmp_path):
    np.save(tmp_path / "a.npy", recording(zero=2 + 0.3 * RANDOM).histograms)
    options = {"zero": "direct", "max_side": 6, "max_bins": 400}
    capture = slct_jax.load(tmp_path / "a.npy", wall_size=1, bin_seconds=STEP / C, **options)
    assert capture.histograms.shape == (6, 6, 400)
    assert capture.histograms[3, 3].max() > 100


@pytest.mark.parametrize("seed", range(3))
def test_the_mirror_gives_the_wall_and_the_delay(seed):
    random = np.random.default_rng(seed)
    normal = np.array([*random.uniform(-0.5, 0.5, 2), 1])
    normal /= np.linalg.norm(normal)
    distance, delay = random.uniform(1, 2), random.uniform(-1, 3)
    beams = np.tan(np.radians([30, 24, 0]) * POINTS) - [0, 0, 1]
    spots = -beams * distance / (beams @ normal)[..., None]
    capture = calibrate(recording(zero=trip(spots, 0) + delay), mirror_degrees=(30, 24))
    found, true = capture.sensor.reshape(-1, 3), spots.reshape(-1, 3)
    gaps = [np.linalg.norm(p[:, None] - p, axis=-1) for p in (found, true)]
    np.testing.assert_allclose(*gaps, atol=0.005)
    assert found[-1, 0] > found[0, 0]
    assert found[11, 1] > found[0, 1]
    assert capture.calibration["scanner_z"] == pytest.approx(distance, abs=0.01)
    wrong = (capture.calibration["delay_seconds"] * C - delay + 1) % (BINS * STEP) - 1
    assert abs(wrong) < 0.02
    assert capture.calibration["wall_residual"] < 3e-4
    with pytest.raises(InputError, match="no flat wall"):
        calibrate(recording(zero=2 + 0.3 * RANDOM), mirror_degrees=(30, 24))


@pytest.mark.parametrize(("lag", "zero"), [(0, None), (1.3, None), (-0.8, "direct")])
def test_a_serpentines_lag_moves_its_points(lag, zero):
    points = POINTS.copy()
    points[..., 1] += (-1) ** np.arange(12)[:, None] * lag / 2 / 11
    raw = recording(points=points, **({} if zero else {"zero": 0 * RANDOM, "bounce": 0.0}))
    for given in (None, lag):
        capture = calibrate(raw, runs="y", zero=zero, lag=given)
        np.testing.assert_allclose(capture.sensor.reshape(-1, 3), points.reshape(-1, 3), atol=0.005)


def test_pile_up_is_undone_exactly_in_the_mean():
    true, piled = (
        slct_jax.simulate("planes", photons=None, **SMALL, pulses=pulses)[0] for pulses in (None, 1)
    )
    assert relative_error(piled.histograms, true.histograms) > 0.2
    assert relative_error(calibrate(piled, pulses=1).histograms, true.histograms) < 1e-4
    with pytest.raises(InputError, match="for each point"):
        calibrate(true, pulses=1)


def psnr(capture, truth, **options):
    result = slct_jax.reconstruct(capture, depth=(0.44, 0.75), resolution=32, **options)
    return float(metrics.score(result, truth)["psnr"]), result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slct_jax.InputWarning")
class TestEachCorrectionImprovesTheResult:
    def test_pile_up(self):
        piled, truth = slct_jax.simulate("planes", photons=20_000, pulses=10_000, **SCENE)
        before, after = (psnr(c, truth)[0] for c in (piled, calibrate(piled, pulses=10_000)))
        assert after > before + 1

    def test_gain(self):
        raw, truth = slct_jax.simulate("letter", scanner=(-0.6, 0, 0.5), **SCENE)
        uneven, even = (calibrate(raw, zero="direct", gain=gain) for gain in ("none", None))
        assert psnr(even, truth)[0] > psnr(uneven, truth)[0] + 2

    @pytest.mark.parametrize("refine", [False, True])
    def test_response(self, refine, tmp_path):
        capture, truth = slct_jax.simulate("relief", tail=0.7, **SCENE)
        lag = np.arange(-30, 90)
        delays = np.exp(-np.arange(60) * 30 / 150)
        core = np.diff(erf((np.append(lag, 90) - 0.5) * 30 / (60 / 2.355) / 2**0.5))
        trailed = 0.3 * core + 0.7 * np.convolve(core, delays / delays.sum())[:120]
        np.savetxt(tmp_path / "response.txt", trailed)
        known = calibrate(capture, response=tmp_path / "response.txt")
        before, after = (psnr(c, truth, refine=refine)[1] for c in (capture, known))
        if refine:  # The fit finds over half of the tail by itself, and little if it is given.
            assert before.settings["refine_tail"] > 0.35
            assert after.settings["refine_tail"] < 0.15
            assert np.diff(before.history["refine_residual"]).max() < 0.15  # No step overshoots.
        else:
            errors = [metrics.depth_error(result.depth, truth.depth) for result in (before, after)]
            assert errors[1] < 0.8 * errors[0]


def test_what_was_found_is_kept_by_convert_and_drawn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    raw = "--scanner=-0.8,0,0.9 --mirror_degrees=30,36 --delay_ps=2000 --tail=0.2 --photons=500"
    assert main(f"simulate --resolution=16 --scan=10 {raw} --out=a.ptu".split()) == 0
    assert main(["convert", "a.ptu", "--mirror_degrees=30,36", "--out=b.hdf5"]) == 0
    assert "the fit's residual is" in capsys.readouterr().out
    first, again = slct_jax.load("a.ptu", mirror_degrees=(30, 36)), slct_jax.load("b.hdf5")
    assert (again.notes, again.calibration) == (first.notes, first.calibration)
    assert again.calibration["scanner_z"] == pytest.approx(0.9, abs=0.01)
    np.testing.assert_array_equal(again.histograms, first.histograms)
    np.testing.assert_allclose(again.response, first.response, atol=1e-6)
    assert main(["info", "a.ptu", "--picture"]) == 0
    assert (tmp_path / "info.png").stat().st_size > 50_000


def test_a_users_laser_and_detector_grids_undo_a_serpentine(small, tmp_path):
    counts, sensor = small[0].histograms.copy(), small[0].sensor
    counts[1::2] = counts[1::2, ::-1]
    np.save(tmp_path / "a.npy", counts.reshape(64, -1))
    np.savez(tmp_path / "b.npz", sensor=sensor, laser=sensor + np.array([0.2, 0, 0]))
    options = {"points": tmp_path / "b.npz", "serpentine": True, "bin_seconds": 6e-11}
    capture = slct_jax.load(tmp_path / "a.npy", **options)
    np.testing.assert_array_equal(capture.histograms, small[0].histograms)
    np.testing.assert_allclose((capture.laser - capture.sensor)[..., 0], 0.2)


def changed(capture, mistake):
    counts = capture.histograms.copy()
    counts[1::2] = counts[1::2, ::-1]
    changes = {
        "--serpentine": {"histograms": counts},
        "--reversed_time": {"histograms": capture.histograms[..., ::-1]},
        "--bin_ps by about 0.5": {"bin_seconds": 2 * capture.bin_seconds},
    }
    return dataclasses.replace(capture, **changes[mistake])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["slct", "fk"])
@pytest.mark.parametrize("flag", ["--serpentine", "--reversed_time", "--bin_ps by about 0.5"])
def test_a_warning_names_the_flag_that_mends_a_capture(flag, method, tmp_path):
    capture = slct_jax.simulate("domes", **SCENE)[0]
    with pytest.warns(InputWarning, match=flag):
        result = slct_jax.reconstruct(changed(capture, flag), method, resolution=32)
    slct_jax.save_picture(result, tmp_path / "a.svg")
    assert "Doubtful" in (tmp_path / "a.svg").read_text()


@pytest.mark.slow
def test_an_object_beside_the_scan_is_pointed_to_and_then_found():
    depth = np.full((32, 32), np.nan)
    depth[25:30, 13:19] = 0.6 - 0.05 * np.arange(5)[:, None]
    whole, truth = slct_jax.simulate(depth, wall_size=2, resolution=32, bin_seconds=30e-12)
    parts = (values[8:24, 8:24] for values in (whole.histograms, whole.sensor, whole.laser))
    capture = Capture(*parts, whole.bin_seconds)
    with pytest.warns(InputWarning, match="outside the window: give --x=0"):
        slct_jax.reconstruct(capture, resolution=32)
    window = {"x": (0.4, 1.0), "y": (-0.3, 0.3), "resolution": 32}
    for method in ("slct", "fbp"):
        result = slct_jax.reconstruct(capture, method, **window)
        assert metrics.score(result, truth)["depth_mm"] < 25
    with pytest.raises(InputError, match="leave out --x"):
        slct_jax.reconstruct(capture, "lct", **window)


@pytest.mark.slow
def test_points_with_no_time_zero_stay_out_of_a_trial_response(data):
    """Their NaN once became an index, and NumPy's warning reached the user."""
    capture = slct_jax.load(data / "lab" / "dragon.mat", wall_size=2, bin_seconds=32e-12)
    assert capture.response is None
