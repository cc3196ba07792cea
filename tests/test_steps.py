import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize, nnls
from skimage.restoration import denoise_tv_chambolle

from slct_jax._numerics import projection, proximal, stencils
from slct_jax._solver import steps

RNG = np.random.default_rng(0)
IMAGE = RNG.standard_normal((9, 6)).astype(np.float32)


def sweeps(step, state, count):
    return jax.jit(lambda s: jax.lax.fori_loop(0, count, lambda _, s: step(s), s))(state)


def test_stencils_have_their_adjoints_and_symbols():
    v, w = (np.float32(RNG.standard_normal((n, 9, 6))) for n in (2, 3))
    assert np.vdot(stencils.gradient(IMAGE), v) == pytest.approx(
        -np.vdot(IMAGE, stencils.divergence(v)), rel=1e-4
    )
    assert np.vdot(stencils.hessian(IMAGE), w) == pytest.approx(
        np.vdot(IMAGE, stencils.second_divergence(w)), rel=1e-4
    )
    wanted = np.fft.irfft2(np.fft.rfft2(IMAGE) * stencils.laplacian_symbol((9, 6)) ** 2, (9, 6))
    np.testing.assert_allclose(
        stencils.second_divergence(stencils.hessian(IMAGE)), wanted, atol=1e-3
    )


@pytest.mark.parametrize("threshold", [0.0, 0.7, 5.0])
def test_shrink_minimises_its_objective(threshold):
    point = np.array([1.0, -2.0, 0.5])
    best = minimize(
        lambda v: threshold * np.linalg.norm(v) + np.sum((v - point) ** 2) / 2,
        point,
        method="Nelder-Mead",
        tol=1e-7,
    )
    np.testing.assert_allclose(proximal.shrink(jnp.float32(point), threshold), best.x, atol=1e-3)
    assert np.isfinite(jax.grad(lambda v: proximal.shrink(v, threshold).sum())(jnp.zeros(3))).all()


def test_transient_step_zeroes_its_derivative():
    predicted, measured, scanned = IMAGE, IMAGE[::-1], IMAGE > 0
    tau = steps.transient_step(predicted, measured, scanned, 25.0)
    np.testing.assert_allclose(tau - predicted + 25 * scanned * (tau - measured), 0, atol=1e-4)


def test_fista_start_solves_the_nonnegative_lasso():
    rng = np.random.default_rng(3)
    matrix, data = np.float32(rng.standard_normal((30, 12))), np.float32(rng.standard_normal(30))
    found = steps.fista_start(
        lambda u: matrix.T @ (matrix @ u - data),
        jnp.zeros(12),
        0.5,
        np.linalg.norm(matrix, 2) ** 2,
        400,
        nonnegative=True,
    )
    wanted = nnls(matrix, data - 0.5 * np.linalg.pinv(matrix).T @ np.ones(12))[0]
    np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_albedo_step_converges_to_tv_denoising():
    image = np.pad(np.float32(np.random.default_rng(1).random((8, 6)) + 1), 5)
    state = sweeps(
        lambda s: steps.albedo_step(s, image, 0.2, 2.0), steps.AlbedoState.at(0 * image), 300
    )
    wanted = denoise_tv_chambolle(np.float64(image), 0.2, eps=1e-9, max_num_iter=5000)
    np.testing.assert_allclose(state.albedo, wanted, atol=5e-3)


def test_a_constant_map_is_a_fixed_point_of_both_solves():
    flat = jnp.full((9, 6), 7.0)
    np.testing.assert_allclose(
        steps.depth_step(steps.DepthState.at(flat), flat, 0.1, 2.0).depth, 7, rtol=1e-5
    )
    np.testing.assert_allclose(
        steps.albedo_step(steps.AlbedoState.at(flat), flat, 0.1, 0.0).albedo, 7, rtol=1e-5
    )


def test_depth_step_smooths_each_surface_and_keeps_the_jump_between_them():
    side = np.arange(16)[:, None] < 8
    clean = np.float32(np.where(side, 5, 30) + 0.2 * np.arange(12))
    noisy = clean + 0.2 * np.float32(np.random.default_rng(0).standard_normal(clean.shape))
    joined = jnp.abs(stencils.gradient(clean)) < 1
    state = sweeps(
        lambda s: steps.depth_step(s, noisy, 0.1, 2.0, joined=joined),
        steps.DepthState.at(noisy),
        200,
    )
    assert np.abs(state.depth - clean).max() < 0.15


def test_projection_undoes_its_selective_inverse():
    albedo, depth = np.abs(IMAGE) + 0.1, np.float32(RNG.integers(0, 8, IMAGE.shape))
    found = projection.project(projection.lift(albedo, depth, 7), 4.0)
    np.testing.assert_allclose(found[0], albedo * (depth > 0), rtol=1e-6)
    np.testing.assert_array_equal(found[1], depth)


def test_peak_projection_finds_two_layers_between_voxels_and_nothing_between_them():
    albedo, depth = (
        np.float32(v)[:, None, None] * np.ones((9, 6), np.float32) for v in ([1, 0.8], [20.3, 5.6])
    )
    found = projection.project_peaks(projection.lift_soft(albedo, depth, 30, 0.8), 1.0, 2)
    np.testing.assert_allclose(found[0], albedo, rtol=0.01)
    np.testing.assert_allclose(found[1], depth, atol=0.02)
