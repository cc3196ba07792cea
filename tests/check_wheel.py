"""Installs the wheel, and then the last commit by its git URL, and uses each in an empty folder."""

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
    scripts = scratch / "env" / ("Scripts" if os.name == "nt" else "bin")
    pip = [scripts / "python", "-m", "pip", "--quiet"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "compiled")}
    for source in [wheel] + [f"git+{root.as_uri()}"] * (root / ".git").exists():
        subprocess.run([*pip, "install", source], check=True)
        empty = Path(tempfile.mkdtemp(dir=scratch))
        for line in ("--version", "demo", "export demo.h5 --out=demo.html"):
            subprocess.run(
                [scripts / "slct", *line.split()], cwd=empty, env=environment, check=True
            )
        assert sorted(path.name for path in empty.iterdir()) == ["demo.h5", "demo.html", "demo.png"]
        subprocess.run([*pip, "uninstall", "--yes", "slct-jax"], check=True)
