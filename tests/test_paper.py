"""`slct-paper` beside the paper's formulas, written out with dense matrices."""

import dataclasses

import jax
import numpy as np
import pytest
from physics import relative_error

import slct_jax
from slct_jax._solver import paper
from slct_jax._solver.problem import ConeResultGrid, Problem
from slct_jax._transport.cone_operator import build_light_cone
from slct_jax._transport.light_cone import ConeGrid

X, Y, M, STEP = 6, 5, 16, 0.05
GRID = ConeGrid(0.11 * np.arange(X), 0.13 * np.arange(Y), M, STEP)


def dense_operator():
    fine = np.arange(1, M * M + 1)
    edges = np.sqrt(np.arange(M * M + 1))
    resample = np.zeros((M, M))
    np.add.at(
        resample, ((fine - 1) // M, np.ceil(np.sqrt(fine)).astype(int) - 1), 2 / M * np.diff(edges)
    )
    cone = np.zeros((M, X, Y, M, X, Y))
    for a, b, i, j in np.ndindex(X, Y, X, Y):
        lag = round(
            M * ((GRID.x[a] - GRID.x[i]) ** 2 + (GRID.y[b] - GRID.y[j]) ** 2) / (M * STEP) ** 2
        )
        cone[:, a, b, :, i, j] = np.eye(M, k=-lag)
    return np.tensordot(resample.T, cone, 1).reshape(M * X * Y, -1)


def shrinkage(a, xi):
    size = np.sqrt((a**2).sum(axis=0))
    return a * np.maximum(size - xi, 0) / np.where(size > 0, size, 1)


def transcription(A, tau0, S, params, norms, iterations):
    sigma, lam, rho, eta, r1, r2, r3, p = params
    n, gamma = X * Y, sigma * tau0.sum()
    dx = np.kron(np.roll(np.eye(X), 1, 1) - np.eye(X), np.eye(Y))
    dy = np.kron(np.eye(X), np.roll(np.eye(Y), 1, 1) - np.eye(Y))
    G, H = np.vstack([dx, dy]), np.vstack([-dx.T @ dx, dx @ dy, dy @ dx, -dy.T @ dy])
    z = np.arange(1, M + 1)[:, None]

    def accelerated(u, bar, mu, gradient, t):
        new = shrinkage((bar - t * gradient)[None], gamma * t)[0]
        mu_next = (1 + np.sqrt(1 + 4 * mu**2)) / 2
        return new, new + (mu - 1) / mu_next * (new - u), mu_next

    u, bar, mu = np.zeros(M * n), np.zeros(M * n), 1
    for _ in range(paper.START_ITERATIONS):
        u, bar, mu = accelerated(u, bar, mu, A.T @ (S * (A @ bar - tau0)), 1 / norms[0])
    bar, mu, D, albedo = u, 1, np.zeros(n), np.zeros(n)
    L1, L2, L3 = np.zeros(2 * n), np.zeros(4 * n), np.zeros(2 * n)
    for _ in range(iterations):
        tau = np.where(S, (A @ u + rho * tau0) / (rho + 1), A @ u)
        columns = u.reshape(M, n)
        omega = np.abs(columns) ** p / np.maximum((np.abs(columns) ** p).sum(axis=0), 1e-300)
        PI, PD = (omega * columns).sum(axis=0), np.round((omega * z).sum(axis=0))
        beta = 1 / np.sqrt(1 + ((G @ D).reshape(2, n) ** 2).sum(axis=0))
        alpha = np.linalg.norm((G @ beta).reshape(2, n), axis=0)
        v = shrinkage((G @ D + L1 / r1).reshape(2, n), alpha / r1).ravel()
        w = shrinkage((H @ D + L2 / r2).reshape(4, n), beta / r2).ravel()
        D = np.linalg.solve(
            np.eye(n) + r1 * G.T @ G + r2 * H.T @ H, PD + G.T @ (r1 * v - L1) + H.T @ (r2 * w - L2)
        )
        L1, L2 = L1 + r1 * (G @ D - v), L2 + r2 * (H @ D - w)
        q = shrinkage((G @ albedo + L3 / r3).reshape(2, n), eta / r3).ravel()
        albedo = np.linalg.solve(np.eye(n) + r3 * G.T @ G, PI + G.T @ (r3 * q - L3))
        L3 = L3 + r3 * (G @ albedo - q)
        surface = (albedo * (z == np.round(D))).ravel()
        u, bar, mu = accelerated(
            u, bar, mu, A.T @ (A @ bar - tau) + lam * (bar - surface), 1 / (norms[1] + lam)
        )
        yield u, D, albedo


@pytest.fixture(scope="module")
def setting():
    rng = np.random.default_rng(0)
    A, truth = dense_operator(), np.zeros((M, X, Y))
    truth[5, 1:4, 1:3], truth[7, 4, 1:4] = 1, 0.7
    S = np.tile(rng.random(X * Y) < 0.6, M)
    tau0 = S * (A @ truth.ravel() + 0.002 * rng.standard_normal(len(A)))
    problem = Problem(
        data=np.float32(tau0.reshape(M, -1)),
        weight=np.float32(S[None, : X * Y]),
        noise=np.float32(0),
        operator=build_light_cone(GRID, slice(0, M), slice(0, M)),
        grid=ConeResultGrid(*map(np.float32, (GRID.x, GRID.y, GRID.ranges, np.eye(M)))),
        method="slct-paper",
    )
    return A, tau0, S, problem


def test_iterates_follow_the_dense_transcription(setting):
    A, tau0, S, problem = setting
    params = slct_jax.PaperParams(sigma=2e-4, lam=0.05, eta=0.02)
    norms = [float(paper.cone_norm(problem, weight)) for weight in (problem.weight, 1.0)]
    np.testing.assert_allclose(norms, [np.linalg.norm(B, 2) ** 2 for B in (A[S], A)], rtol=0.03)
    state, step = jax.jit(paper.init)(problem, params), jax.jit(paper.step)
    for u, D, albedo in transcription(A, tau0, S, params, norms, 8):
        state, _ = step(problem, params, state)
        assert relative_error(state.volume.current.ravel(), u) < 1e-3
        assert relative_error(state.depth.depth.ravel(), D) < 1e-3
        assert relative_error(state.albedo.albedo.ravel(), albedo) < 1e-3
    result = slct_jax.solve(problem, params, iterations=8)
    assert relative_error(np.moveaxis(result.volume, -1, 0).ravel(), np.maximum(u, 0)) < 1e-3


def test_the_start_is_empty_from_sigma_max_on(setting):
    A, tau0, _, problem = setting
    largest = np.abs(A.T @ tau0).max() / tau0.sum()
    starts = [
        jax.jit(paper.init)(problem, slct_jax.PaperParams(sigma=float(share * largest)))
        for share in (0.95, 1.01)
    ]
    assert [bool(np.any(state.volume.current)) for state in starts] == [True, False]


def test_each_form_takes_its_own_parameters(setting):
    with pytest.raises(slct_jax.InputError, match="takes PaperParams"):
        slct_jax.solve(setting[3], slct_jax.Params())
    with pytest.raises(slct_jax.InputError, match="takes Params"):
        slct_jax.solve(dataclasses.replace(setting[3], method="slct"), slct_jax.PaperParams())
