"""A job that is too large for its share of the machine is refused in one line."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import slct_jax
from slct_jax import InputError
from slct_jax._base import memory


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 3000, "slurm/job/step/memory.max": "max"}),
        ("0::/hidden/from/us", {"memory.max": 3000}),
        ("5:cpu,memory:/job/step", {"memory/job/memory.limit_in_bytes": 3000}),
    ],
)
def test_the_least_limit_of_any_group_above_the_process_counts(line, limits, tmp_path, monkeypatch):
    for name, text in {"own": f"3:pids:/other\n{line}\n", **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.host_bytes() == 3000


def test_a_small_device_is_heeded_by_stills_and_video(small, monkeypatch):
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 2**20}

    monkeypatch.setattr(jax, "local_devices", lambda: [Device()])
    for job in (slct_jax.reconstruct, lambda capture: next(slct_jax.stream([capture]))):
        with pytest.raises(InputError, match="GiB can be used"):
            job(small[0])


@pytest.mark.parametrize("library", [np, jax.numpy])
def test_a_failed_allocation_is_a_refusal(library):
    with pytest.raises(InputError, match="Out of memory"), memory.refusing_exhaustion():
        np.asarray(library.ones(2**46, np.float32))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's ulimit")
@pytest.mark.parametrize("limit", ["-v 5000000", "-d 2000000", "-v 1500000", "-d 400000"])
@pytest.mark.parametrize("command", ["reconstruct", "video"])
def test_ulimit_is_heeded(command, limit, small, tmp_path):
    slct_jax.save_capture(small[0], tmp_path / "a.hdf5")
    line = f"ulimit {limit}; {sys.executable} -m slct_jax {command} a.hdf5 --resolution=1400"
    done = subprocess.run(["bash", "-c", line], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert "memory" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["a.hdf5"]
