"""Autofocus: its geometry against closed forms, its choices, and spoilt rigs from end to end."""

import dataclasses
import types

import numpy as np
import pytest
import trimesh
from physics import correlation
from scipy.stats import multivariate_normal
from test_refine import SOLID

import slct_jax
from slct_jax import InputError, InputWarning
from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._capture.misalignment import Misalignment
from slct_jax._cli.main import main
from slct_jax._fit.autofocus import report, verdict_on, ways_for
from slct_jax._fit.causes import Fault, deviation, usual_faults, weighed
from slct_jax._fit.focus import defocus
from slct_jax._results.rig_notes import rig_notes
from slct_jax.metrics import score

TARGET = np.array([0.05, -0.1, 0.55])
COARSE = {"resolution": 16, "scan": 8, "bins": 256, "bin_seconds": 40e-12, "photons": None}


def blank(**options):
    histograms = np.ones((12, 12, 64)) * np.arange(64)
    return slct_jax.Capture.from_grid(histograms, bin_seconds=2e-11, **{"wall_size": 1} | options)


def test_a_misalignment_keeps_the_walls_centre_and_mean_plane_and_can_be_undone():
    stated, errors = blank(wall_size=(1, 0.6)), Misalignment(1e-10, 0.1, -0.05, 0.02, -0.01, 0.005)
    true = errors.applied(stated)
    np.testing.assert_allclose(np.ptp(true.sensor, axis=(0, 1))[:2], [1.1, 0.57])
    np.testing.assert_allclose(true.sensor.mean(axis=(0, 1)), 0, atol=1e-12)
    assert true.sensor[-1, -1, 2] - true.sensor[-1, 0, 2] == pytest.approx(2 * errors.twist)
    np.testing.assert_allclose(errors.stated(true.sensor)[..., :2], stated.sensor[..., :2])
    assert true.start_seconds == -1e-10


def test_the_focus_of_each_error_is_the_paraxial_one():
    """r^2 holds (1 + stretch)^2 p^2, or r late with r = z + p^2 / 2z, or -2 z bow (p / h)^2."""
    z, half = 3.0, 0.1
    blur = defocus(blank(wall_size=2 * half), np.array([0, 0, z]))
    per_path = 100 / (4 * z) * LIGHT_SPEED
    np.testing.assert_allclose(blur.focus[:2, 0], per_path, rtol=0.02)
    np.testing.assert_allclose(blur.focus[:2, 1:3], 100 * np.eye(2), atol=1e-3)
    np.testing.assert_allclose(np.diag(blur.focus[:2, 3:5]), -100 * z / half**2, rtol=0.02)
    assert blur.shift[2, 0] == pytest.approx(LIGHT_SPEED / 2, rel=0.01)


def test_the_faults_are_weighed_by_bayes_rule():
    usual, effect = usual_faults(blank(), None), defocus(blank(), TARGET).focus
    focus, noise = np.array([2.0, 2.6, -0.4]), 0.3 * np.eye(3)
    found = weighed(usual, effect, focus, noise)
    odds = np.array(
        [
            chance * multivariate_normal.pdf(focus, cov=effect @ spread @ effect.T + noise)
            for chance, _, spread in usual.values()
        ]
    )
    np.testing.assert_allclose([fault.chance for fault in found.values()], odds / odds.sum())


def test_a_deviation_is_a_gaussians_own_until_a_rival_is_likely():
    way, unit = np.eye(6)[1], np.diag(np.eye(6)[1])

    def with_rival(chance):
        faults = {"a": Fault(1 - chance, 0 * way, 4 * unit), "b": Fault(chance, 50 * way, 0 * unit)}
        return deviation(faults, Misalignment(), way)

    assert with_rival(0) == pytest.approx(2, rel=0.02)
    assert with_rival(0.01) < 2.2
    assert with_rival(0.2) == pytest.approx(25, rel=0.02)


def judged(true, capture=None, gain=np.inf, trust=None, delays=1e-4):
    """The verdict on a stand-in for the fit, which finds the focus of these errors."""
    capture = capture or blank()
    ways, effect = ways_for(capture, TARGET, trust), defocus(capture, TARGET).focus
    found = types.SimpleNamespace(
        errors=ways @ np.linalg.lstsq(effect @ ways, effect @ true)[0],
        focus_draws=np.zeros((2, 6)),
        spreads={"smooth_delay": delays, "point_delay": 1e-4},
        mean=np.zeros(256),
        voxel=0.01,
    )
    verdict = verdict_on(capture, TARGET, trust, Misalignment(), found, gain)
    return verdict.errors, report(capture, TARGET, *verdict[:2], verdict.errors)


@pytest.mark.parametrize(
    ("cause", "true"),
    [
        ("none", Misalignment()),
        ("time", Misalignment(-170e-12)),
        ("size", Misalignment(0, 0.08, 0.07)),
        ("shape", Misalignment(0, 0, 0, -0.02, -0.02, 0.01)),
    ],
)
def test_the_verdict_names_each_fault_and_only_that(cause, true):
    errors, settings = judged(true)
    assert settings["rig_cause"] == cause
    spreads = np.array([settings[f"rig_{name}_sd"] for name in true._fields])
    assert (np.abs(np.subtract(errors, true)) <= np.minimum(2 * spreads, 0.25 * np.abs(true))).all()
    assert Misalignment.from_settings(settings) == errors


def test_what_is_known_decides_between_causes_that_look_alike():
    true, measured = Misalignment(0, 0.02, 0.02), {"zero_first_seconds": 0.0}
    _, unsure = judged(true)
    assert unsure["rig_cause"] == "time"
    assert 2 * unsure["rig_stretch_x_sd"] > 0.015  # The rival is within the error bars.
    calibrated = dataclasses.replace(blank(), calibration=measured, bin_seconds=1e-11)
    for errors, _ in (judged(true, trust="time"), judged(true, calibrated)):
        np.testing.assert_allclose(errors, true, rtol=0.15)


@pytest.mark.parametrize("doubt", [{"gain": 0.0}, {"delays": 0.01}])
def test_a_focus_that_gains_nothing_or_that_delays_explain_moves_nothing_and_is_unsure(doubt):
    errors, settings = judged(Misalignment(170e-12), **doubt)
    assert errors == Misalignment()
    assert settings["rig_depth_sd"] > 0.004 > judged(Misalignment())[1]["rig_depth_sd"]


def test_the_report_speaks_in_the_users_terms():
    wall = {"wall_left": -0.5, "wall_right": 0.5, "wall_bottom": -0.5, "wall_top": 0.5}
    found = {
        f"rig_stretch_{k}{end}": v for k in "xy" for end, v in (("", 1 / 0.93 - 1), ("_sd", 0.01))
    }
    [note] = rig_notes(wall | found | {"rig_cause": "size"})
    assert note.startswith("The wall is 1.000 ± 0.009 m wide, not 0.930")


def test_simulated_faults_are_what_they_say():
    ball = {"scene": trimesh.creation.icosphere(2, 0.1).apply_translation(TARGET), "place": False}
    clean, _ = slct_jax.simulate(**ball, **COARSE, wall_size=1.1)
    spoilt, _ = slct_jax.simulate(**ball, **COARSE, stretch=(0.1, 0.1), late_seconds=120e-12)
    assert np.ptp(spoilt.sensor[..., 0]) == pytest.approx(1)
    np.testing.assert_allclose(spoilt.histograms[..., 3:], clean.histograms[..., :-3], atol=1e-4)
    rough, even = (
        slct_jax.simulate(**COARSE, ambient=0, **faults)[0].histograms
        for faults in ({"delays_seconds": 50e-12, "gains": 0.2}, {})
    )
    late = rough @ np.arange(256) / rough.sum(-1) - even @ np.arange(256) / even.sum(-1)
    assert 40 * late.std() == pytest.approx(50, rel=0.2)
    assert np.log(rough.sum(-1) / even.sum(-1)).std() == pytest.approx(0.2, rel=0.2)


@pytest.fixture
def known_rig(tmp_path):
    """A capture with every fault, and a result file that holds exactly its rig."""
    errors = Misalignment(100e-12, 0.05, 0.03, 0.02, -0.01, 0.005)
    faults = {"stretch": errors[1:3], "bow": errors[3:5], "twist": errors.twist}
    faults |= {"late_seconds": errors.late_seconds, "delays_seconds": 60e-12, "gains": 0.3}
    capture, truth = slct_jax.simulate(**COARSE, **faults)
    delay, gain = np.random.default_rng(0).normal(size=(2, 8, 8))
    rig = dataclasses.replace(
        slct_jax.Rig.from_capture(errors._replace(late_seconds=0).applied(capture)),
        delay=errors.late_seconds + 60e-12 * (delay - delay.mean()),
        gain=np.exp(0.3 * gain),
    )
    settings = {f"rig_{name}": value for name, value in errors._asdict().items()}
    settings |= {"rig_cause": "shape", "rig_depth_sd": 1e-3, "rig_scale_sd": 0.0}
    settings |= {"rig_target_x": 0.0, "rig_target_y": 0.0, "rig_target_z": 0.5}
    slct_jax.save_result(
        dataclasses.replace(truth, rig=rig, settings=settings), tmp_path / "rig.h5"
    )
    return capture, truth, tmp_path / "rig.h5"


def test_a_fitted_rig_mends_other_captures_for_any_method_and_video(known_rig, tmp_path):
    capture, truth, path = known_rig
    mended = slct_jax.calibrate(capture, rig=path)
    rig = dataclasses.replace(
        slct_jax.Rig.from_capture(mended), jitter_seconds=6e-11, wall_cosine=0
    )
    assert correlation(slct_jax.render(truth.surface, rig), mended.histograms) > 0.95
    for method in ("slct", "lct"):  # The second needs a flat wall.
        before, after = (slct_jax.reconstruct(each, method).depth for each in (capture, mended))
        assert abs(np.nanmedian(after) - 0.5) < 0.007 < abs(np.nanmedian(before) - 0.5)
    slct_jax.save_capture(capture, tmp_path / "a.hdf5")
    for frame in slct_jax.load_frames([tmp_path / "a.hdf5"] * 2, rig=path):
        np.testing.assert_allclose(frame.histograms, mended.histograms, atol=1e-6)
        np.testing.assert_allclose(frame.sensor, mended.sensor, atol=1e-6)
    other = slct_jax.calibrate(slct_jax.subsample(capture, 5), rig=path)
    assert "each point's" in other.notes[-1]
    assert "other points" in slct_jax.calibrate(blank(), rig=path).notes[-1]


def test_a_rig_that_fits_worse_than_the_stated_one_is_warned_of(known_rig):
    with pytest.warns(InputWarning, match="stated geometry explains"):
        slct_jax.calibrate(slct_jax.simulate(**COARSE)[0], rig=known_rig[2])


def test_a_rig_that_cannot_be_meant_is_refused(known_rig, tmp_path):
    capture, truth, path = known_rig
    slct_jax.save_result(truth, tmp_path / "plain.h5")
    for given, rig, cause in (
        (capture, tmp_path / "plain.h5", "holds no fitted rig"),
        (capture, tmp_path / "missing.h5", "No such file"),
        (blank(wall_size=2), path, "another size"),
        (blank(wall_size=0.93), path, "another size"),
        (blank(laser_spot=(0, 0)), path, "is fixed laser, and that of rig.h5 confocal"),
        (slct_jax.calibrate(capture, rig=path), path, "already"),
    ):
        with pytest.raises(InputError, match=cause):
            slct_jax.calibrate(given, rig=rig)


WINDOW = {"x": (-0.5, 0.5), "y": (-0.5, 0.5)}


@pytest.mark.slow
def test_a_rough_rig_is_mended_reported_drawn_and_predicts_its_capture(tmp_path, capsys):
    faults = {"stretch": (0.1, 0.1), "delays_seconds": 40e-12, "gains": 0.2}
    capture, truth = slct_jax.simulate("solids", **SOLID, **faults)
    slct_jax.save_capture(capture, tmp_path / "a.hdf5")
    flags = ["--refine", "--x=-0.5,0.5", "--y=-0.5,0.5", f"--out={tmp_path / 'r.h5'}"]
    assert main(["reconstruct", str(tmp_path / "a.hdf5"), *flags]) == 0
    assert "m wide, not 1.000" in capsys.readouterr().out
    result = slct_jax.load_result(tmp_path / "r.h5")
    settings, error = result.settings, np.abs(result.depth - truth.depth)
    assert abs(settings["rig_stretch_x"] - 0.1) < 3 * settings["rig_stretch_x_sd"] < 0.05
    assert correlation(result.rig.delay, np.random.default_rng(0).normal(size=(12, 12))) > 0.9
    assert np.mean((error < 2 * result.depth_sd)[np.isfinite(error)]) > 0.8
    mean = slct_jax.predict(result, capture)
    assert np.mean((capture.histograms - mean) ** 2 / (mean + 1)) < 1.5
    assert len(result.plot(panel="delays").collections[0].get_offsets()) == 144

    stated = slct_jax.reconstruct(capture, refine=True, autofocus=False, **WINDOW)
    np.testing.assert_allclose(stated.rig.sensor, capture.sensor, atol=1e-6)
    assert not np.any(stated.rig.delay)
    assert score(result, truth)["iou"] > max(score(stated, truth)["iou"] + 0.15, 0.75)


@pytest.mark.slow
def test_an_early_time_zero_is_mended_from_any_start_and_for_solve():
    capture, truth = slct_jax.simulate("solids", **SOLID, late_seconds=-400e-12)
    result = slct_jax.refine(capture, slct_jax.reconstruct(capture), trust="wall")
    assert np.mean(result.rig.delay) == pytest.approx(-400e-12, abs=80e-12)
    assert np.nanmedian(np.abs(result.depth - truth.depth)) < 0.012
    again = slct_jax.refine(capture, result, autofocus=False)
    assert "rig_cause" not in again.settings and "Time zero" not in str(again.notes)
    problem = slct_jax.prepare(capture, refine=True, trust="wall").with_capture(capture)
    assert problem.settings["rig_late_seconds"] == pytest.approx(-400e-12, abs=80e-12)
