"""A full disk, a locked file, a missing device: one line, and nothing lost."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import slct_jax
from slct_jax import InputError, InputWarning
from slct_jax._cli.main import main
from slct_jax._results.video import writing_video


@pytest.fixture(autouse=True)
def folder(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    slct_jax.save_capture(small[0], "a.hdf5")


def listing():
    return sorted(path.name for path in Path().iterdir())


def command(*arguments, before="", **environment):
    program = f"import sys\n{before}\nfrom slct_jax._cli.main import main\nsys.exit(main())"
    line = [sys.executable, "-c", program, *arguments]
    return subprocess.run(line, env=os.environ | environment, capture_output=True, text=True)


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on file sizes")
def test_a_full_disk_is_one_line_and_leaves_the_old_file():
    Path("b.hdf5").write_text("old")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    done = command("convert", "a.hdf5", "--out=b.hdf5", before=limit)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "Cannot write b.hdf5" in done.stderr
    assert (listing(), Path("b.hdf5").read_text()) == (["a.hdf5", "b.hdf5"], "old")


def test_a_file_that_is_open_for_writing_is_not_called_damaged():
    with h5py.File("a.hdf5", "r+"):
        done = command("info", "a.hdf5", HDF5_USE_FILE_LOCKING="TRUE")
    assert "Another program" in done.stderr


def test_a_file_that_grows_in_swmr_mode_is_read(small):
    with h5py.File("live.h5", "w", libver="latest") as file:
        file["counts"] = small[0].histograms
        file.swmr_mode = True
        file.flush()
        done = command("convert", "live.h5", "--wall_size=1", "--bin_ps=60", "--out=b.hdf5")
    assert done.stderr == ""
    np.testing.assert_array_equal(slct_jax.load("b.hdf5").histograms, small[0].histograms)


def test_a_second_video_does_not_take_the_file_of_a_running_one(small):
    with writing_video("v.h5") as add:
        add(small[1])
        with pytest.raises(InputError, match="Another run"), writing_video("v.h5"):
            pass
        add(small[1])
    assert (len(list(slct_jax.load_video("v.h5"))), listing()) == (2, ["a.hdf5", "v.h5"])


def test_a_missing_device_is_one_line():
    done = command("reconstruct", "a.hdf5", JAX_PLATFORMS="no_such_device")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "JAX_PLATFORMS" in done.stderr


def test_a_result_does_not_lead_out_of_its_file(small):
    for name in ("a.h5", "b.h5"):
        slct_jax.save_result(small[1], name)
    with h5py.File("a.h5", "r+") as file:
        file["history/other"] = h5py.ExternalLink("b.h5", "x")
    with pytest.raises(InputError, match="link"):
        slct_jax.load_result("a.h5")


def test_a_saved_capture_keeps_its_jitter_and_its_full_grid(small):
    x, y = small[0].full_axes
    capture = dataclasses.replace(small[0], jitter_seconds=7e-11, full_axes=(x + 0.1, y[::2]))
    slct_jax.save_capture(capture, "b.hdf5")
    again, turned = slct_jax.load("b.hdf5"), slct_jax.load("b.hdf5", transpose=True, flip="y")
    assert again.jitter_seconds == 7e-11
    for found, wanted in zip(
        (*again.full_axes, *turned.full_axes), (x + 0.1, y[::2], y[::2], x - 0.1), strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_a_replaced_captures_truth_is_set_aside():
    Path("b_truth.h5").write_text("the old scene")
    assert main(["convert", "a.hdf5", "--out=b.hdf5"]) == 0
    assert not Path("b_truth.h5").exists()
    assert Path("b_truth.old.h5").read_text() == "the old scene"


def test_a_sweep_resumes_from_a_spreadsheets_copy_and_not_for_other_noise(small):
    def sweep(photon_value, seen):
        problem = slct_jax.prepare(small[0], band=0.02, photon_value=photon_value)
        grid, report = {"lam": [0.03, 0.1]}, lambda done, _: seen.append(done)
        slct_jax.sweep(problem, grid, iterations=2, path="a.csv", progress=report)
        return seen

    assert sweep(1.0, []) == [0, 2]
    text = Path("a.csv").read_text().replace(",", ";").replace(";0.", ";0,")
    Path("a.csv").write_text(text, encoding="utf-16")
    assert sweep(1.0, []) == [2]
    with pytest.raises(InputError, match="other than this sweep"):
        sweep(4.0, [])


@pytest.mark.parametrize("smoothing", ["half a bin", "gaussian"])
def test_resampled_noise_is_no_object(smoothing):
    noise = np.random.default_rng(0).poisson(2.0, (8, 8, 512)).astype(float)
    moved = noise + 0.9 * np.roll(noise, 1, -1)
    counts = gaussian_filter1d(noise, 1.0) if smoothing == "gaussian" else moved
    capture = slct_jax.Capture.from_grid(counts, wall_size=1, bin_seconds=2e-11)
    with pytest.warns(InputWarning, match="No echo stands out"):
        assert np.isnan(slct_jax.reconstruct(capture).depth).all()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory")
def test_mutated_files_are_read_or_refused_within_bounds():
    line = [sys.executable, Path(__file__).with_name("fuzz_readers.py"), "20"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-60:] + done.stderr
    assert int(done.stdout.split()[-2]) > 50
