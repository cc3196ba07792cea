"""The promises that the docs make about the package itself."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import slct_jax

ROOT = Path(__file__).parent.parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "slct_jax").rglob("*.py")
    if path.stem != "__init__"
}
# The architecture page lists the layers from the bottom up, one to a row.
LAYERS = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)


def imports(path):
    """The project's modules that a file imports, also inside functions or only for its types."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & MODULES.keys()


def layer(module):
    return module.split(".")[1]


def test_the_architecture_page_lists_every_layer_and_only_entry_points_lie_loose():
    assert {layer(name) for name in MODULES} == {*LAYERS, "__main__"}
    assert {path.stem for path in ROOT.glob("slct_jax/*.py")} == {"__init__", "__main__", "metrics"}


@pytest.mark.parametrize("name", LAYERS)
def test_imports_go_one_way(name):
    used = {layer(m) for own in MODULES if layer(own) == name for m in imports(MODULES[own])}
    assert used <= set(LAYERS[: LAYERS.index(name) + 1])
    # The simulator is what the models are tested against.
    assert name != "_simulate" or not used & {"_transport", "_model"}
    assert name in ("_simulate", "_cli") or "_simulate" not in used


def test_no_module_imports_itself_through_others():
    graph = {name: imports(path) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_experiments_and_examples_use_only_the_public_api():
    for path in [*ROOT.glob("experiments/*.py"), *ROOT.glob("examples/*.py")]:
        assert not [name for name in imports(path) if name.startswith("slct_jax._")], path


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (slct_jax, slct_jax.metrics):
        for name in module.__all__:
            assert getattr(module, name) is not None
            assert f"`{name}" in reference, name


def test_every_experiment_and_example_needs_no_extra_or_names_it():
    program = """
import importlib, pathlib, sys
sys.modules.update(dict.fromkeys(["trimesh", "skimage", "playwright", "pytest"]))
for path in pathlib.Path("experiments").glob("[a-z]*.py"):
    try:
        importlib.import_module(f"experiments.{path.stem}")
    except SystemExit as error:
        assert "pip install '.[experiments]'" in str(error)
for path in pathlib.Path("examples").glob("*.py"):
    exec("\\n".join(x for x in path.read_text().splitlines() if x.startswith(("import", "from"))))
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
