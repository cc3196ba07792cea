import csv
import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import slct_jax
from experiments._setup import Setup

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
NAMES = sorted(path.stem for path in (ROOT / "experiments").glob("[a-z]*.py"))


def check_outputs(folder):
    (table,) = folder.glob("*.csv")
    with table.open() as stream:
        rows = list(csv.DictReader(stream))
    measured = [float(row.get("psnr") or row["seconds"]) for row in rows]
    assert np.isfinite(measured).all()
    assert max(measured) > (18 if "psnr" in rows[0] else 0)
    assert table.with_suffix(".png").stat().st_size > 3000


@pytest.mark.parametrize("name", NAMES)
def test_runs_at_its_quick_size(name, tmp_path):
    importlib.import_module(f"experiments.{name}").main(Setup(tmp_path, quick=True))
    check_outputs(tmp_path)


def test_runs_as_a_script_on_a_file(tmp_path):
    slct_jax.save_capture(Setup(tmp_path, quick=True).capture()[0], tmp_path / "a.hdf5")
    line = [sys.executable, "-m", "experiments.directional", "--quick", f"--out={tmp_path}"]
    done = subprocess.run([*line, "--capture=none"], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        1,
        "none: No such file; docs/public-data.md says where to get captures.\n",
    )
    subprocess.run([*line, f"--capture={tmp_path / 'a.hdf5'}"], cwd=ROOT, check=True)
    assert (tmp_path / "directional.csv").read_text().count("\n") == 3
