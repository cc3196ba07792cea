"""All the code that a reader is shown runs: the scripts, the docstrings and the pages."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import slct_jax

ROOT = Path(__file__).parent.parent
SCRIPTS = {
    "first_picture": lambda names: names["score"]["iou"] > 0.95,
    "your_own_file": lambda names: names["result"].fit["explained"] > 0.9,
    "raw_recording": lambda names: abs(np.nanmedian(names["result"].depth) - 0.5) < 0.002,
    "solid_with_error_bars": lambda names: names["after"] > names["before"] + 0.3,
    "own_prior_study": lambda names: names["scores"].max() > names["scores"][0] + 1,
    "fit_a_position": lambda names: np.linalg.norm(names["shift"]) < 0.003,
    "live_sensor": lambda names: abs(names["result"].track[0, 2] - 0.6) < 0.05,
    "moving_scene": lambda names: names["overlap"] > 0.7,
}
PUBLIC = {
    name: getattr(module, name)
    for module in (slct_jax, slct_jax.metrics)
    for name in module.__all__
    if callable(getattr(module, name))
}
PUBLIC |= {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind in (
        slct_jax.Capture,
        slct_jax.Result,
        slct_jax.Problem,
        slct_jax.Surface,
        slct_jax.Rig,
    )
    for name in vars(kind)
    if not name.startswith("_") and callable(getattr(kind, name))
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_every_script_is_run_and_listed_and_every_function_has_an_example():
    assert {path.stem for path in ROOT.glob("examples/*.py")} == set(SCRIPTS)
    page = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    assert all(f"examples/{name}.py" in page for name in SCRIPTS)
    assert not [k for k, v in PUBLIC.items() if not inspect.isclass(v) and ">>>" not in v.__doc__]


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_finds_its_scene_and_draws_it(name):
    assert SCRIPTS[name](runpy.run_path(str(ROOT / "examples" / f"{name}.py")))
    assert name in ("fit_a_position", "live_sensor") or Path(f"{name}.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__])
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_a_docstring_tells_the_truth(name, x64):
    text = slct_jax.__doc__ + "\n" + inspect.getdoc(PUBLIC[name])
    test = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    with jax.enable_x64(x64):
        assert doctest.DocTestRunner().run(test).failed == 0


def run_page(page):
    names, text = {}, (ROOT / page).read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


@pytest.mark.slow
def test_the_page_on_extending_runs():
    names = run_page("docs/extending.md")
    assert [row["method"] for row in names["comparison"].rows] == ["slct", "least_squares"]
    assert names["comparison"].rows[1]["depth_mm"] < 10
    assert names["errors"][-1] < 0.005


@pytest.mark.slow
def test_the_page_on_video_runs():
    assert run_page("docs/video.md")["results"].depth.shape == (8, 64, 64)


@pytest.mark.slow
def test_the_page_on_rooms_runs():
    assert run_page("docs/rooms.md")["truth"].planes.shape == (2, 4)


@pytest.mark.slow
def test_the_page_on_looking_runs():
    assert run_page("docs/looking.md")["right"].get_title() == "My surface"


@pytest.mark.slow
def test_the_page_on_the_model_runs():
    names = run_page("docs/model.md")
    assert names["likeness"] > 0.95
    assert names["depths"].shape == (2, 32, 32)


def test_the_readme_runs():
    names = run_page("README.md")
    assert names["psnr"].shape == names["lams"].shape
    assert names["psnr"].max() > names["psnr"][0] + 0.5 > 20
