"""What earlier releases offered is still there. `released/surface.txt` only ever grows."""

import ast
import functools
import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest

import slct_jax
from slct_jax._cli.main import main

RELEASED = Path(__file__).parent / "released"
LINES = (RELEASED / "surface.txt").read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("line", [line for line in LINES if not line.startswith("slct ")])
def test_a_name_keeps_its_arguments_and_their_defaults(line):
    name, bracket, arguments = line.partition("(")
    found = functools.reduce(getattr, name.split("."), slct_jax)
    assert name.split(".")[0] in slct_jax.__all__
    if not bracket:
        return
    old = ast.parse(f"def f({arguments}: pass").body[0].args
    now = inspect.signature(found).parameters
    positional = [p.name for p in now.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert positional[: len(old.args)] == [argument.arg for argument in old.args]
    assert not old.kwarg or now[old.kwarg.arg].kind is inspect.Parameter.VAR_KEYWORD
    defaults = [None] * (len(old.args) - len(old.defaults)) + old.defaults + old.kw_defaults
    named = dict(zip((a.arg for a in old.args + old.kwonlyargs), defaults, strict=True))
    for argument, default in named.items():
        assert argument in now
        if default is not None and ast.literal_eval(default) is not ...:
            assert now[argument].default == ast.literal_eval(default)
    for new in (p for p in now.values() if p.name not in named):
        assert new.default is not new.empty or new.kind is new.VAR_KEYWORD


@pytest.mark.parametrize("line", [line for line in LINES if line.startswith("slct ")])
def test_a_command_keeps_its_flags(line, capsys):
    _, command, *flags = line.split()
    assert main([command, "--helpfull"]) == 0
    offered = {row.split()[0] for row in capsys.readouterr().out.splitlines() if row.strip()}
    assert set(flags) <= offered


def test_results_keep_their_attributes_and_settings(small, problem):
    assert {"data", "operator", "method", "settings", "notes"} <= set(vars(problem))
    names = (RELEASED / "settings.txt").read_text(encoding="utf-8").split()
    assert set(names) <= set(slct_jax.reconstruct(small[0]).settings)


@pytest.mark.slow
def test_an_earlier_releases_sweep_resumes_and_another_ones_is_left_alone(tmp_path):
    path = shutil.copy(RELEASED / "sweep.csv", tmp_path)
    before = Path(path).read_text()

    def sweep(scene, lams):
        capture, _ = slct_jax.simulate(scene, resolution=16, scan=6, bins=64, bin_seconds=120e-12)
        problem = slct_jax.prepare(capture, resolution=16)
        return slct_jax.sweep(problem, {"lam": lams}, iterations=3, batch_size=1, path=path)

    for other in (("relief", [0.03, 0.1]), ("letter", [0.03, 0.2])):
        with pytest.raises(slct_jax.InputError, match="other than this sweep"):
            sweep(*other)
    assert Path(path).read_text() == before
    table = sweep("letter", [0.03, 0.1, 0.3])
    np.testing.assert_array_equal(table["residual"][:2], np.float32([0.104825579, 0.108298004]))
    assert len(Path(path).read_text().splitlines()) == 4
