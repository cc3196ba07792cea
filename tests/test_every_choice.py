"""Every method and every choice through the real command, with its cache empty and filled."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import slct_jax
from slct_jax._base.options import describe
from slct_jax._calibrate.options import CalibrateOptions
from slct_jax._capture.options import Options
from slct_jax._formats.options import ReadOptions
from slct_jax._methods.registry import METHODS

# The command's own entry point, called for each line, since starting Python is most of a warm one.
PROGRAM = """
import json, sys
from slct_jax._cli.main import run
for number, line in enumerate(json.loads(sys.argv[1])):
    sys.argv = ["slct", "reconstruct", *line, "--resolution=16", f"--out={number}.h5"]
    assert run() == 0, line
"""


def choices(kind):
    return [
        f"--{k}={c}" for k, option in describe(kind).items() for c in option.about.choices or ()
    ]


def lines():
    for name, method in METHODS.items():
        for choice in choices(method.params) or ["--material=diffuse"]:
            yield [
                "a.hdf5",
                f"--method={name}",
                choice,
                *["--iterations=2"] * bool(method.iterations),
            ]
    for choice in choices(Options) + choices(ReadOptions):
        yield ["a.hdf5", choice, *["--refine"] * choice.startswith("--trust")]
    for choice in choices(CalibrateOptions):
        yield (
            ["a.hdf5", choice]
            if "none" in choice
            else ["raw.hdf5", choice, "--mirror_degrees=32,36"]
        )


@pytest.mark.slow
def test_each_gives_the_same_surface_from_an_empty_cache_and_a_filled_one(small, tmp_path):
    scene = {"resolution": 32, "scan": 8, "bins": 256, "bin_seconds": 60e-12}
    raw, _ = slct_jax.simulate(**scene, scanner=(-0.8, 0, 1.1), mirror_degrees=(32, 36))
    for name, capture in (("a", small[0]), ("raw", raw)):
        slct_jax.save_capture(capture, tmp_path / f"{name}.hdf5")
    environment, tried = (
        os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")},
        [*lines()],
    )

    def depths():
        command = [sys.executable, "-c", PROGRAM, json.dumps(tried)]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
        return [slct_jax.load_result(tmp_path / f"{k}.h5").depth for k in range(len(tried))]

    for line, cold, warm in zip(tried, depths(), depths(), strict=True):
        assert np.nanmedian(cold) == pytest.approx(0.5, abs=0.06), line
        np.testing.assert_allclose(warm, cold, atol=1e-4, err_msg=str(line))
