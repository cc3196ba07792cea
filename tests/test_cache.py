"""The command's cache saves time, and can do no harm."""

import os
import subprocess
import sys

import numpy as np
import pytest

import slct_jax
from slct_jax._cli.runtime import prune_cache


@pytest.fixture
def reconstructed(small, tmp_path):
    """Runs the command with a cache of its own, and returns its volume. It must not complain."""
    slct_jax.save_capture(small[0], tmp_path / "a.hdf5")

    def run(*flags, **environment):
        line = [sys.executable, "-m", "slct_jax", "reconstruct", "a.hdf5", *flags]
        own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), "XDG_CACHE_HOME": tmp_path}
        done = subprocess.run(
            line, cwd=tmp_path, env=os.environ | own | environment, capture_output=True
        )
        assert (done.returncode, done.stderr) == (0, b"")
        return slct_jax.load_result(tmp_path / "result.h5").volume

    return run


def entries(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_programs_are_reused_and_damaged_ones_are_made_again(reconstructed, small, tmp_path):
    usual = np.asarray(slct_jax.reconstruct(small[0]).volume)
    np.testing.assert_allclose(first := reconstructed(), usual, atol=2e-3 * usual.max())
    kept = entries(tmp_path / "cache")
    assert {path.suffix for path in kept} == {"", ".gz"}
    np.testing.assert_array_equal(reconstructed(), first)
    assert entries(tmp_path / "cache") == kept
    damaged = {}
    for number, path in enumerate(sorted(kept)):
        whole = path.read_bytes()
        middle = len(whole) // 2
        damaged[path] = whole[:middle] + (bytes(64) + whole[middle + 64 :]) * (number % 2)
        path.write_bytes(damaged[path])
    np.testing.assert_array_equal(reconstructed(), first)
    assert not [path for path in kept if path.exists() and path.read_bytes() == damaged[path]]


@pytest.mark.slow
def test_a_cache_that_is_turned_off_keeps_nothing(reconstructed, tmp_path):
    assert reconstructed(JAX_ENABLE_COMPILATION_CACHE="false").any()
    assert {path.name for path in tmp_path.iterdir()} - {"matplotlib", "fontconfig"} == {
        "a.hdf5",
        "result.h5",
        "result.png",
    }


@pytest.mark.slow
def test_only_jaxs_own_entries_lie_in_its_folder(reconstructed, tmp_path):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / f"slct-{'a' * 32}-{'b' * 32}-cache").write_text("of an earlier release")
    reconstructed()
    names = [path.name for path in (tmp_path / "cache").glob("*-cache")]
    assert names
    assert all(name.startswith("jit_") for name in names)


@pytest.mark.slow
def test_programs_that_differ_only_in_a_bound_value_are_kept_apart(reconstructed, small):
    for likelihood in ("gaussian", "poisson"):
        found = reconstructed("--method=spiral", f"--likelihood={likelihood}")
        wanted = slct_jax.reconstruct(small[0], "spiral", likelihood=likelihood).volume
        np.testing.assert_allclose(found, wanted, atol=0.02 * wanted.max())


def test_the_newest_programs_are_kept(tmp_path):
    for k in range(4):
        (tmp_path / f"{k}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"{k}-cache", (k, k))
    prune_cache(tmp_path.glob("*-cache"), 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["2-cache", "3-cache"]
