"""The promises that the docs make about the package itself."""

import ast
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


def test_the_base_modules_import_no_layer():
    for path in (ROOT / "slct_jax").glob("_[a-z]*.py"):
        assert not {name.split(".")[1] for name in imports(path) if "." in name} & set(LAYERS), path


def test_experiments_and_examples_use_only_the_public_api():
    for path in [*ROOT.glob("experiments/*.py"), *ROOT.glob("examples/*.py")]:
        assert not [name for name in imports(path) if name.startswith("slct_jax._")], path


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (slct_jax, slct_jax.metrics):
        for name in module.__all__:
            assert getattr(module, name) is not None
            assert f"`{name}" in reference, name
