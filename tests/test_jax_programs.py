"""The public API within a user's JAX program: in either precision, and under transposition."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from physics import relative_error

import slct_jax
from slct_jax._numerics.linear_maps import apply_linear, nan_as_zero

LAYOUTS = {"confocal": {}, "fixed laser": {"laser": np.array([0.1, 0.0, 0.0])}}


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def real(request):
    with jax.enable_x64(request.param):
        yield np.float64 if request.param else np.float32


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_forward_model_is_linear_to_jax_and_keeps_its_type(layout, real, small):
    capture = replace(small[0], **LAYOUTS[layout])
    model = slct_jax.forward_model(capture, depth=(0.45, 0.55), resolution=8)
    counts = jnp.asarray(capture.histograms, real)
    volume = model.adjoint(counts)
    light = model.forward(volume)
    assert (volume.dtype, light.dtype) == (real, real)
    assert relative_error(jax.linear_transpose(model.forward, volume)(counts)[0], volume) < 1e-4
    assert relative_error(jax.linear_transpose(model.adjoint, counts)(volume)[0], light) < 1e-4

    def normal(values):
        return (
            model.adjoint(model.forward(values)) * volume.max() / model.adjoint(light).max()
            + values
        )

    solution, _ = jax.scipy.sparse.linalg.gmres(normal, volume, tol=1e-4, maxiter=1)
    assert relative_error(normal(solution), volume) < 1e-3


def test_a_declared_map_is_its_matrix_under_every_transformation():
    matrix, values = np.random.default_rng(0).random((2, 3, 3), np.float32)

    def declared(matrix, values):
        return apply_linear(lambda m, v: m @ v, lambda m, v: m.T @ v, matrix, nan_as_zero(values))

    def outcomes(product):
        mapped = jax.vmap(product, (None, 1))
        return (
            jax.jacrev(product, (0, 1))(matrix, values[0]),
            jax.hessian(lambda m: jnp.sum(product(m, m[0]) ** 2))(matrix),
            jax.linear_transpose(lambda v: mapped(matrix, v), values)(values),
            jax.vmap(product)(jnp.stack([matrix] * 3), values),
        )

    found, wanted = (
        jax.tree.leaves(jax.jit(outcomes, static_argnums=0)(f)) for f in (declared, jnp.matmul)
    )
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-6)
    assert nan_as_zero(jnp.array([np.nan, 2.0])).tolist() == [0, 2]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["slct", "slct-paper"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.filterwarnings("ignore::slct_jax.InputWarning")
def test_a_problems_operator_is_linear_to_jax(method, layout, small):
    problem = slct_jax.prepare(replace(small[0], **LAYOUTS[layout]), method, resolution=16)
    volume = problem.operator.adjoint(problem.data)
    (back,) = jax.linear_transpose(problem.operator.forward, volume)(problem.data)
    assert relative_error(back, volume) < 1e-3


@pytest.mark.slow
def test_every_method_runs_in_double_precision(small):
    from slct_jax._methods.registry import METHODS

    with jax.enable_x64(True):
        for name, method in METHODS.items():
            count = {"iterations": 2} if method.iterations else {}
            result = slct_jax.reconstruct(small[0], name, resolution=16, **count)
            assert np.nanmedian(result.depth) == pytest.approx(0.5, abs=0.04), name
