"""The promises that the docs make about the package itself."""

import ast
import re
from pathlib import Path

import pytest

import slct_jax

ROOT = Path(__file__).parent.parent
LAYERS = [
    "_formats",
    "_calibrate",
    "_numerics",
    "_transport",
    "_results",
    "_simulate",
    "_solver",
    "_prepare",
    "_refine",
    "_video",
    "_methods",
    "metrics",
    "_studies",
    "_cli",
]


def imports(path):
    return {
        node.module
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
    }


@pytest.mark.parametrize("layer", [name for name in LAYERS if name != "metrics"])
def test_imports_go_one_way(layer):
    used = {
        name.split(".")[1]
        for path in (ROOT / "slct_jax" / layer).glob("*.py")
        for name in imports(path)
        if name.startswith("slct_jax.")
    }
    assert used
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])
    assert layer != "_simulate" or "_transport" not in used
    assert layer != "_refine" or "_simulate" not in used


def test_experiments_use_only_the_public_api():
    for path in (ROOT / "experiments").glob("*.py"):
        assert not [name for name in imports(path) if name.startswith("slct_jax._")], path


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (slct_jax, slct_jax.metrics):
        for name in module.__all__:
            assert getattr(module, name) is not None
            assert f"`{name}" in reference, name


def run_examples(page):
    names, text = {}, (ROOT / page).read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


@pytest.mark.slow
def test_the_examples_of_extending_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("docs/extending.md")
    assert [row["method"] for row in names["comparison"].rows] == ["slct", "least_squares"]
    assert names["comparison"].rows[1]["depth_mm"] < 10
    assert names["errors"][-1] < 0.005


@pytest.mark.slow
def test_the_examples_of_video_run():
    assert run_examples("docs/video.md")["results"].depth.shape == (8, 64, 64)


def test_the_readme_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("README.md")
    assert names["psnr"].shape == names["lams"].shape
    assert names["psnr"].max() > names["psnr"][0] + 0.5 > 20
