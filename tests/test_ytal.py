"""What we write suits y-tal's own methods, and our reader still gets everything back."""

import dataclasses

import h5py
import numpy as np
import pytest
from physics import C, echoes, wall

import slct_jax
from slct_jax import Capture, InputError, InputWarning

STEP = 0.01  # Metres of path.
FLAG = "t_accounts_first_and_last_bounces"
TARGET, DEVICE = np.array([0.1, -0.05, 0.5]), np.array([-0.5, 0.0, 0.25])


def counts(*shape):
    return np.random.default_rng(0).poisson(3, shape).astype(np.float32)


def saved(capture, folder):
    """The datasets, which are all that y-tal reads, once our reader has got the capture back."""
    slct_jax.save_capture(capture, folder / "a.hdf5")
    back = slct_jax.load(folder / "a.hdf5")
    for name in ("histograms", "laser", "sensor"):
        np.testing.assert_array_equal(getattr(back, name), getattr(capture, name))
    assert back.start_seconds == pytest.approx(capture.start_seconds, abs=1e-18)
    assert (back.handed, back.calibration) == (capture.handed, capture.calibration)
    with h5py.File(folder / "a.hdf5") as file:
        return {name: file[name][()] for name in file}


def grid(histograms, **options):
    return Capture.from_grid(histograms, wall_size=1, bin_seconds=STEP / C, **options)


def test_a_point_that_was_not_scanned_is_dark(tmp_path):
    values = counts(300, 280, 8)  # The mask of so many is more than an old attribute holds.
    values[2, 3] = np.nan
    capture = grid(values)
    slct_jax.save_capture(capture, tmp_path / "a.hdf5")
    np.testing.assert_array_equal(
        slct_jax.load(tmp_path / "a.hdf5", max_side=300).histograms, values
    )
    with h5py.File(tmp_path / "a.hdf5") as file:
        np.testing.assert_array_equal(np.moveaxis(file["H"], 0, -1), np.nan_to_num(values))


@pytest.mark.parametrize("first", [0, 0.3, 17.2, -5.4])
def test_time_starts_at_the_wall(first, tmp_path):
    values = counts(4, 3, 32)
    file = saved(grid(values, start_seconds=first * STEP / C), tmp_path)
    assert file["t_start"] == pytest.approx((first - round(first)) * STEP)
    np.testing.assert_array_equal(file["H"][round(first) + 10], values[..., 10])
    assert not file["H"][: max(round(first), 0)].any()


def test_the_laser_stands_where_it_did_or_else_lights_all_points_alike(tmp_path):
    capture = grid(counts(4, 3, 32))
    file = saved(capture, tmp_path)
    way = file["laser_xyz"] - file["laser_grid_xyz"]
    light = way[..., 2] / np.linalg.norm(way, axis=-1) ** 3
    assert np.ptp(light) < 1e-3 * light.min()
    found = {"scanner_x": -0.5, "scanner_y": 0.0, "scanner_z": 0.25, "delay_seconds": 1e-9}
    file = saved(dataclasses.replace(capture, calibration=found), tmp_path)
    np.testing.assert_array_equal(file["laser_xyz"], DEVICE)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("spots", "code", "shape"), [(6, 2, (2, 3, 4, 5)), (5, 4, (5, 20))])
def test_an_exhaustive_scan_has_the_lasers_axes_and_the_sensors(
    shuffled, spots, code, shape, tmp_path
):
    laser, sensor = wall(0.5, 0.4, 2, 3).reshape(-1, 1, 3)[:spots], wall(1, 1, 4, 5).reshape(-1, 3)
    laser, sensor = (ends.reshape(-1, 3) for ends in np.broadcast_arrays(laser, sensor))
    order = np.random.default_rng(0).permutation(len(laser)) if shuffled else np.arange(len(laser))
    values = np.hstack([laser, sensor, counts(len(laser), 10)])
    file = saved(Capture(values[order], sensor[order], laser[order], STEP / C), tmp_path)
    assert (file["H_format"][0], file["H"].shape[1:]) == (code, shape)
    stored = np.moveaxis(file["H"], 0, -1).reshape(spots, 20, -1)
    np.testing.assert_allclose(stored[:, 0, :3], file["laser_grid_xyz"].reshape(-1, 3), 1e-6)
    np.testing.assert_allclose(stored[0, :, 3:6], file["sensor_grid_xyz"].reshape(-1, 3), 1e-6)


def flagged(path, with_legs, noisy, **changes):
    """A y-tal file of one scatterer, whose flag says that the times include the outer legs."""
    points, edges = wall(1, 1, 8, 8), np.arange(513) * STEP / 2
    legs = np.linalg.norm(points - DEVICE, axis=-1, keepdims=True) * with_legs
    light = echoes(TARGET, 10.0, points, points, edges - legs, 0.005)
    if noisy:  # With ambient light, a reflection in the optics, and the wall's own bounce.
        bounce = 9000 * np.exp(-0.5 * ((edges[1:] - legs) / 0.01) ** 2) * with_legs
        glint = 500 * (np.arange(512) == 3) * np.linspace(1, 2, 8)[:, None]
        light = np.random.default_rng(0).poisson(light + 2 + bounce + glint)
    fields = {"H": np.moveaxis(light, -1, 0), "H_format": [1], "delta_t": STEP, FLAG: True}
    fields |= dict.fromkeys(("sensor_grid_xyz", "laser_grid_xyz"), points)
    with h5py.File(path, "w") as file:
        file.update(fields | dict.fromkeys(("laser_xyz", "sensor_xyz"), DEVICE) | changes)
    return path


def assert_echo_is_in_place(capture):
    ranges = (capture.start_seconds * C + (np.arange(60, 250) + 0.5) * STEP) / 2
    peaks = ranges[capture.histograms[..., 60:250].argmax(axis=-1)]
    assert np.median(np.abs(peaks - np.linalg.norm(capture.sensor - TARGET, axis=-1))) < STEP


@pytest.mark.parametrize("noisy", [False, True])
def test_a_flag_for_the_outer_legs_is_believed_unless_it_is_impossible(noisy, tmp_path):
    assert_echo_is_in_place(slct_jax.load(flagged(tmp_path / "a.hdf5", True, noisy)))
    with pytest.warns(InputWarning, match=FLAG):
        assert_echo_is_in_place(slct_jax.load(flagged(tmp_path / "b.hdf5", False, noisy)))


def test_a_flag_without_the_devices_is_named(tmp_path):
    with pytest.raises(InputError, match=FLAG):
        slct_jax.load(flagged(tmp_path / "a.hdf5", True, False, laser_xyz=h5py.Empty(float)))
