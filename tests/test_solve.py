"""What JAX users are promised."""

import dataclasses
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from graphs import traced_for
from physics import relative_error

import slct_jax
from slct_jax import Params
from slct_jax._solver import loop


def test_a_new_value_does_not_recompile(problem):
    first = slct_jax.solve(problem)
    programs = loop._whole._cache_size()
    second = slct_jax.solve(problem, Params(lam=1, eta=np.float64(0.2), p=jnp.float32(4), r1=0))
    assert loop._whole._cache_size() == programs
    assert relative_error(second.volume, first.volume) > 0.05
    assert {leaf.dtype for leaf in (first.volume, first.depth, first.normal)} == {
        np.dtype("float32")
    }


def test_the_loop_in_pieces_equals_the_single_graph(small, problem):
    seen = []
    whole, pieces = (
        slct_jax.solve(problem),
        slct_jax.reconstruct(small[0], progress=lambda *p: seen.append(p)),
    )
    assert relative_error(pieces.volume, whole.volume) < 1e-3
    np.testing.assert_allclose(pieces.history["residual"], whole.history["residual"], rtol=1e-3)
    assert seen == [(done, 40) for done in range(0, 41, 8)]


def test_gradients_agree_with_finite_differences():
    capture, _ = slct_jax.simulate("relief", resolution=16, scan=6, bins=64, bin_seconds=120e-12)
    problem = slct_jax.prepare(capture, resolution=16)
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        problem = jax.tree.map(
            lambda a: np.float64(a) if np.asarray(a).dtype == np.float32 else a, problem
        )
        point = Params(*map(np.float64, Params())), problem.data

        def loss(point):
            result = slct_jax.solve(
                dataclasses.replace(problem, data=point[1]), point[0], iterations=6
            )
            maps = (
                jnp.nansum(result.depth)
                + result.normal[..., 0].sum()
                + result.albedo.sum() / result.albedo.max()
            )
            return jnp.log(jnp.sum(result.volume**2)) + 0.01 * maps

        evaluate = jax.jit(jax.value_and_grad(loss))
        leaves, tree = jax.tree.flatten(point)
        for index, slope in enumerate(jax.tree.leaves(evaluate(point)[1])):
            nudge = 1e-6 * leaves[index] * rng.choice([-1, 1], np.shape(slope))
            high, low = (
                evaluate(
                    tree.unflatten(
                        [a + sign * nudge if k == index else a for k, a in enumerate(leaves)]
                    )
                )[0]
                for sign in (1, -1)
            )
            assert float(np.sum(slope * nudge)) == pytest.approx(
                float(high - low) / 2, rel=0.01, abs=1e-14
            )


def test_gradient_memory_grows_as_the_root_of_the_iterations():
    def scratch(count):
        def loss(x):
            return loop.repeat(count, lambda _, v: jnp.sin(v) * jnp.cos(v), x).sum()

        return (
            jax.jit(jax.grad(loss))
            .lower(jnp.ones(10_000))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert scratch(400) < 60 * 40_000 < 400 * 40_000
    assert scratch(401) < 60 * 40_000


@pytest.mark.parametrize("operator", ["GridChirp", "ScatteredChirp", "Pairs", "LightCone"])
def test_lowers_for_gpu_and_tpu_in_full_float32_with_no_callback(operator, small):
    capture = small[0]
    if operator == "ScatteredChirp":
        points = capture.sensor.reshape(-1, 3)[1:]
        capture = slct_jax.Capture(
            capture.histograms.reshape(64, -1)[1:], points, points, capture.bin_seconds
        )
    elif operator == "Pairs":
        capture, _ = slct_jax.simulate(
            resolution=32, scan=4, bins=128, bin_seconds=60e-12, laser_spot=(0.1, 0)
        )
    method = "slct-paper" if operator == "LightCone" else "slct"
    problem = slct_jax.prepare(capture, method, depth=(0.45, 0.55))
    assert type(problem.operator).__name__ == operator
    params = slct_jax.PaperParams() if operator == "LightCone" else Params()
    with traced_for("gpu"):
        exported = jax.export.export(jax.jit(slct_jax.solve), platforms=("cuda", "tpu"))
        text = exported(problem, params).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|stablehlo.(send|outfeed)", text)
    assert "f64>" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("bad", [{"lam": -1}, {"eta": np.nan}, {"p": "4"}, {"rho": [1, 2]}])
def test_a_parameter_out_of_range_is_refused(problem, bad):
    with pytest.raises(slct_jax.InputError, match=next(iter(bad))):
        slct_jax.solve(problem, Params(**bad))


def test_importing_sets_nothing_global():
    program = """
import sys, slct_jax
slct_jax.load, slct_jax.Capture
assert "jax" not in sys.modules
import jax
from absl import flags
before = dict(jax.config.values)
[getattr(slct_jax, name) for name in slct_jax.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
assert not [module for module in flags.FLAGS.flags_by_module_dict() if "slct" in module]
"""
    subprocess.run([sys.executable, "-c", program], check=True)
