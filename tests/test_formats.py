import itertools
import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
from physics import C, relative_error, wall
from writers import CASES, pulses, save_plain, save_v5, save_v73

from slct_jax import Capture, InputError, load, save_capture, subsample, thin
from slct_jax._formats import assemble

GEOMETRY = {"wall_size": (0.8, 0.5), "bin_seconds": 2e-11}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", CASES)
def test_every_format_gives_back_what_was_written(name, seed, tmp_path, monkeypatch):
    monkeypatch.setattr(assemble, "_SLAB_VALUES", [2**23, 500][seed])
    (write, options), values = CASES[name], pulses(seed)
    path, sensor, laser, step, start = write(tmp_path, values, [save_v5, save_v73][seed], **options)
    capture = load(path)
    assert relative_error(capture.histograms[..., :64], values) < 0.012
    for found, wanted in ((capture.sensor, sensor), (capture.laser, laser)):
        np.testing.assert_allclose(found, np.broadcast_to(wanted, found.shape), atol=1e-6)
    np.testing.assert_allclose(
        [capture.bin_seconds * C, capture.start_seconds * C], [step, start], rtol=1e-6
    )

    save_capture(capture, tmp_path / "again")
    again = load(tmp_path / "again")
    np.testing.assert_array_equal(again.histograms, capture.histograms)
    np.testing.assert_allclose(
        again.sensor + again.laser, capture.sensor + capture.laser, atol=1e-9
    )
    assert again.start_seconds == pytest.approx(capture.start_seconds, abs=1e-18)


@pytest.mark.parametrize("name", CASES)
def test_a_cut_file_is_refused(name, tmp_path):
    write, options = CASES[name]
    path = write(tmp_path, pulses(2), [save_v5, save_v73][len(name) % 2], **options)[0]
    whole = path.read_bytes()
    for length in (0, 7, len(whole) // 2):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError) as refusal:
            load(path)
        assert "\n" not in str(refusal.value)


def save_numpy(save):
    def write(path, variables):
        with path.open("wb") as stream:
            save(stream, *variables.values())

    return write


@pytest.mark.parametrize(
    "save", [save_v5, save_v73, save_plain, save_numpy(np.save), save_numpy(np.savez)]
)
def test_a_bare_array_in_any_orientation(save, tmp_path):
    values, path = pulses(0), tmp_path / "scan ä=1.dat"
    for time, transpose, flip in itertools.product(range(3), (False, True), ("", "x", "xy")):
        stored = np.flip(values, ["xy".index(axis) for axis in flip])
        save(path, {"cube": np.moveaxis(stored.swapaxes(0, 1) if transpose else stored, 2, time)})
        capture = load(path, transpose=transpose, flip=flip, **GEOMETRY)
        np.testing.assert_array_equal(capture.histograms, values)
        np.testing.assert_allclose(capture.sensor, wall(0.8, 0.5, *values.shape[:2]), atol=1e-9)
    with pytest.raises(InputError, match=r"--wall_size.*--bin_ps"):
        load(path)


def test_flags_override_what_a_file_says(tmp_path):
    path = CASES["otoole"][0](tmp_path, pulses(0), save_v5)[0]
    capture = load(
        path,
        wall_size=2.0,
        bin_seconds=1e-11,
        start_seconds=1e-9,
        laser_spot=(0.1, 0.2),
        max_bins=40,
    )
    assert capture.sensor[-1, -1].tolist() == pytest.approx([1, 1, 0])
    assert capture.laser[0, 0].tolist() == [0.1, 0.2, 0]
    assert (
        capture.bin_seconds * 1e11,
        capture.start_seconds * 1e9,
        capture.histograms.shape[2],
    ) == pytest.approx((1, 1, 40))


def test_nlost_is_a_guess_that_says_so(tmp_path):
    values = np.zeros((128, 128, 512), np.uint8)
    values[3, 5, 7] = 1
    save_v5(tmp_path / "a", {"data": values})
    capture = load(tmp_path / "a")
    assert np.argwhere(capture.histograms).tolist() == [[3, 122, 7]]
    assert "Guessed" in capture.notes[0]


def test_every_pair_of_two_grids(tmp_path):
    lasers, sensors = wall(0.5, 0.4, 2, 3), wall(0.8, 0.5, 4, 5)
    labels = lasers[..., 0, None, None] + 10 * sensors[..., 1] + np.zeros((16, 1, 1, 1, 1))
    save_plain(
        tmp_path / "a",
        {
            "H": labels,
            "H_format": [2],
            "laser_grid_xyz": lasers,
            "sensor_grid_xyz": sensors,
            "delta_t": 0.01,
        },
    )
    capture = load(tmp_path / "a")
    assert capture.layout == "non-confocal pairs, 120 scattered points"
    np.testing.assert_allclose(
        capture.histograms[:, 0], capture.laser[:, 0] + 10 * capture.sensor[:, 1], atol=1e-6
    )


def test_a_large_file_is_aligned_and_summed_in_slabs(tmp_path):
    with h5py.File(tmp_path / "a", "w", userblock_size=512) as file:
        meas = file.create_dataset("meas", (2048, 512, 512), "u1", chunks=(2048, 4, 4))
        meas[50, 0, 0], meas[60, 3, 1] = 2, 3
        file["tofgrid"] = np.full((512, 512), 320.0)
        file["tofgrid"][3, 1] = 640
    with (tmp_path / "a").open("r+b") as stream:
        stream.write(b"MATLAB 7.3")
    tracemalloc.start()
    capture = load(tmp_path / "a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**29
    assert capture.histograms.shape == (64, 64, 512)
    assert capture.histograms[0, -1, 40] == capture.histograms.sum() == 5
    assert capture.sensor[0, 0, 0] == pytest.approx(-1 + 3.5 * 2 / 511)


CUBE, POINTS = np.ones((4, 5, 16)), wall(1, 1, 4, 5)
YTAL = {
    "H": CUBE.T.swapaxes(1, 2),
    "sensor_grid_xyz": POINTS,
    "laser_grid_xyz": POINTS,
    "delta_t": 0.01,
}


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (YTAL | {"H_format": [10]}, "frequency"),
        (YTAL | {"delta_t": 0}, "bin width"),
        (YTAL | {"delta_t": 1e-11}, "unit"),
        (YTAL | {"delta_t": h5py.Empty("f")}, "delta_t"),
        (YTAL | {"sensor_grid_xyz": POINTS.swapaxes(0, 1)}, "sensor_grid_xyz"),
        (YTAL | {"laser_grid_xyz": POINTS * np.nan}, "not finite"),
        ({"meas": CUBE}, "tof.mat"),
        ({"meas": CUBE[None]}, "video"),
        ({"u_total": CUBE, "lambda_loop": 1}, "frequencies"),
        ({"a": CUBE, "b": CUBE}, "--variable"),
        ({"a": CUBE * 1j}, "complex"),
        ({"a": np.ones((9, 9, 9))}, "--time_axis"),
        ({"a": np.ones(3)}, "no 3-D array"),
    ],
)
def test_refusals_name_the_cause(variables, cause, tmp_path):
    save_plain(tmp_path / "a", variables)
    with pytest.raises(InputError, match=cause):
        load(tmp_path / "a", **GEOMETRY if "a" in variables else {})


def test_an_absurd_size_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file.create_dataset("a", (10**5, 10**5, 4096), "f4", chunks=(1, 1, 64))
    with pytest.raises(InputError, match="limit"):
        load(tmp_path / "a", **GEOMETRY)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.empty((4, 4, 16), object))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(CUBE))
    for name, cause in (("a.npy", "pickled"), ("b.npy", "not an HDF5"), ("c.npy", "No such file")):
        with pytest.raises(InputError, match=cause):
            load(tmp_path / name, **GEOMETRY)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_socr_script_as_editors_save_it(encoding, tmp_path):
    path = CASES["socr"][0](tmp_path, pulses(0), save_v5)[0]
    script = tmp_path / "experimental_setup.m"
    script.write_bytes(
        "c=1, delta_t = 4.8*10^-3;\r\n% café\r\nby=0.02;bz=0.03\r\n%{\r\nby = 9\r\n%}\r\n".encode(
            encoding
        )
    )
    assert load(path).bin_seconds * C == pytest.approx(0.0048)
    assert load(path).sensor[-2, 1].tolist() == pytest.approx([-0.04, 0.03, 0])
    script.write_bytes("c=1; delta_t=0.01; by=0,02; bz=system('x');".encode(encoding))
    with pytest.raises(InputError, match="`by` is not set"):
        load(path)


def test_subsample_keeps_both_edges_and_the_full_grid():
    capture = Capture.from_grid(np.arange(10.0)[:, None, None] * np.ones((10, 7, 8)), **GEOMETRY)
    part = subsample(subsample(capture, 5), 5)
    assert part.histograms[:, 0, 0].tolist() == [0, 2, 5, 7, 9]
    assert [len(axis) for axis in part.full_axes] == [10, 7]
    with pytest.raises(InputError, match="from 2 to 7"):
        subsample(capture, 8)


def test_thinning_keeps_its_share_of_photons():
    capture = Capture.from_grid(np.full((8, 8, 64), 100), **GEOMETRY)
    assert thin(capture, 0.1).histograms.mean() == pytest.approx(10, rel=0.02)
    with pytest.raises(InputError, match="whole photon counts"):
        thin(Capture.from_grid(CUBE / 3, **GEOMETRY), 0.5)
