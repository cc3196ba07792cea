"""Installs the lowest version that is declared of each dependency, and uses every one of them."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

COMMANDS = (
    "demo",
    "export demo.h5 --out=demo.html",
    "export demo.h5 --out=demo.glb",
    "export demo.h5 --out=demo.mat",
    "simulate demo.glb --scan=8 --resolution=32 --out=mesh.hdf5",
    "reconstruct mesh.hdf5 --refine --resolution=32 --out=mesh.h5",
    "demo --video --out=video.h5",
)
IMPORTS = "import ptufile, sdtfile, slct_jax.metrics"

with tempfile.TemporaryDirectory() as name:
    scratch, root = Path(name), Path(__file__).resolve().parent.parent
    scripts = scratch / "env" / ("Scripts" if os.name == "nt" else "bin")
    uv = [sys.executable, "-m", "uv", "--quiet", "--no-config"]
    subprocess.run([*uv, "venv", "--python", sys.executable, scratch / "env"], check=True)
    lowest = ["--resolution=lowest-direct", "--python", scripts / "python", "--extra=mesh"]
    subprocess.run(
        [*uv, "pip", "install", *lowest, "-r", root / "pyproject.toml", root], check=True
    )
    subprocess.run([*uv[:3], "pip", "freeze", "--python", scripts / "python"], check=True)
    subprocess.run([scripts / "python", "-c", IMPORTS], cwd=scratch, check=True)
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "compiled")}
    for line in COMMANDS:
        subprocess.run([scripts / "slct", *line.split()], cwd=scratch, env=environment, check=True)
