"""Builds the wheel, installs it in a new environment, and runs the demo in an empty folder."""

import os
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

with tempfile.TemporaryDirectory() as name:
    scratch, root = Path(name), Path(__file__).resolve().parent.parent
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--outdir", scratch, root], check=True
    )
    (wheel,) = scratch.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert "slct_jax/py.typed" in archive.namelist()
    venv.create(scratch / "env", with_pip=True)
    scripts, empty = scratch / "env" / ("Scripts" if os.name == "nt" else "bin"), scratch / "empty"
    subprocess.run([scripts / "python", "-m", "pip", "install", "--quiet", wheel], check=True)
    empty.mkdir()
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "compiled")}
    for argument in ("--version", "demo"):
        subprocess.run([scripts / "slct", argument], cwd=empty, env=environment, check=True)
    assert sorted(path.name for path in empty.iterdir()) == ["demo.h5", "demo.png"]
