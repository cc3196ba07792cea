import csv
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import slct_jax
from slct_jax import Params
from slct_jax.metrics import score

LAMS = [0.0, 0.1, 0.3, 1.0]


@pytest.fixture(scope="module")
def run(small, problem):
    return lambda grid, **options: slct_jax.sweep(
        problem, grid, reference=small[1], batch_size=2, **options
    )


def test_a_sweep_equals_separate_solves(run, small, problem):
    table = run({"lam": [0.0, 0.3], "sparsity": [0.01, 0.03, 0.2]}, params=Params(eta=0.1))
    assert table["psnr"].shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        result = slct_jax.solve(
            problem, Params(eta=0.1, lam=table["lam"][i, j], sparsity=table["sparsity"][i, j])
        )
        assert table["psnr"][i, j] == pytest.approx(
            float(score(result, small[1])["psnr"]), abs=0.02
        )
        assert table["residual"][i, j] == pytest.approx(
            float(result.history["residual"][-1]), rel=0.005
        )


def test_a_diverged_member_is_marked_and_spoils_no_other(run):
    table = run({"lam": [3e38, 0.1]})
    assert table["diverged"].tolist() == [True, False]
    assert np.isnan(table["psnr"][0])
    assert table["psnr"][1] == run({"lam": LAMS})["psnr"][1]


def test_an_interrupted_sweep_keeps_its_rows_and_resumes(run, tmp_path):
    def interrupt(done, _):
        if done:
            raise KeyboardInterrupt

    path, seen = tmp_path / "a.csv", []
    with pytest.raises(KeyboardInterrupt):
        run({"lam": LAMS}, path=path, progress=interrupt)
    assert len(path.read_text().splitlines()) == 3
    resumed = run({"lam": LAMS}, path=path, progress=lambda done, _: seen.append(done))
    assert seen == [2, 4]
    np.testing.assert_array_equal(resumed["psnr"], run({"lam": LAMS})["psnr"])
    before = path.read_text()
    with pytest.raises(slct_jax.InputError, match="other than this sweep"):
        run({"eta": LAMS}, path=path)
    assert path.read_text() == before


@pytest.mark.slow
def test_two_processes_with_two_devices_each_equal_one_device(run, small, tmp_path):
    slct_jax.save_capture(small[0], tmp_path / "a.hdf5")
    slct_jax.save_result(small[1], tmp_path / "a_truth.h5")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [
        sys.executable,
        "-m",
        "slct_jax",
        "sweep",
        "a.hdf5",
        "--resolution=32",
        "--lam=0,0.1,0.3,1",
    ]
    command += [f"--coordinator=127.0.0.1:{port}", "--processes=2"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    workers = [
        subprocess.Popen(
            [*command, f"--process_id={k}"],
            cwd=tmp_path,
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for k in (0, 1)
    ]
    try:
        printed = [worker.communicate(timeout=200)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    assert "on 4 device(s)" in printed[0]
    with (tmp_path / "sweep.csv").open() as stream:
        found = [float(row["psnr"]) for row in csv.DictReader(stream)]
    np.testing.assert_allclose(found, run({"lam": LAMS})["psnr"], atol=0.02)
    assert (tmp_path / "sweep.png").stat().st_size > 10_000


@pytest.mark.slow
def test_tuning_mends_a_bad_start_without_a_reference(small, problem):
    start = Params(sparsity=0.5)
    tuning = slct_jax.tune(problem, start, steps=6)
    assert tuning.losses.min() < 0.8 * tuning.losses[0]
    before, after = (
        score(slct_jax.solve(problem, p), small[1])["psnr"] for p in (start, tuning.params)
    )
    assert after > before + 1
