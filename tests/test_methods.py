import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from physics import C, correlation, echoes, peak_of, relative_error, wall

import slct_jax
from slct_jax._methods import cnlos, lct, spiral, sscr
from slct_jax._methods.block_matching import match_blocks
from slct_jax._solver.loop import run
from slct_jax._solver.problem import ConeResultGrid, Problem
from slct_jax._transport.cone_operator import build_light_cone
from slct_jax._transport.light_cone import ConeGrid

WALL, STEP = wall(1, 1, 32, 32), 0.0048
EDGES, WINDOW = STEP * np.arange(257), (0.25, 0.7)


def point_capture(depth, laser=WALL):
    position = np.array([WALL[20, 0, 0], WALL[0, 13, 1], (int(depth / STEP) + 0.5) * STEP])
    return slct_jax.Capture(
        echoes(position, 1, laser, WALL, EDGES, 0.003), WALL, laser, 2 * STEP / C
    ), position


def assert_lands_on(result, position):
    voxel = [1 / 31, 1 / 31, float(result.z[1] - result.z[0])]
    assert (np.abs(peak_of(result) - position) <= 1.01 * np.array(voxel)).all()


@pytest.mark.parametrize("depth", [0.34, 0.58])
@pytest.mark.parametrize("method", ["fbp", "lct", "fk", "dlct", "phasor"])
def test_a_point_lands_within_one_voxel(method, depth):
    capture, position = point_capture(depth)
    assert_lands_on(slct_jax.reconstruct(capture, method, depth=WINDOW), position)


@pytest.mark.parametrize("method", ["phasor", "fbp"])
def test_a_point_lands_with_the_laser_off_centre(method):
    capture, position = point_capture(0.58, np.array([-0.2, 0.15, 0.0]))
    result = slct_jax.reconstruct(capture, method, depth=(0.5, 0.66))
    assert_lands_on(result, position)
    assert not result.notes
    if method == "phasor":  # One smooth lobe, with no fringes.
        assert np.count_nonzero(np.diff(np.sign(np.diff(result.volume[20, 13])))) == 1


def test_lct_tends_to_the_back_projection_which_fbp_sharpens():
    capture, _ = point_capture(0.58)
    limit, sharp = (
        slct_jax.reconstruct(capture, m, depth=WINDOW, **p)
        for m, p in (("lct", {"snr": 1e-9}), ("fbp", {"smoothing": 0}))
    )
    column = np.stack(np.broadcast_arrays(WALL[20, 0, 0], WALL[0, 13, 1], limit.z), axis=-1)
    ranges = np.linalg.norm(column[:, None, None] - WALL, axis=-1)
    weighted = capture.histograms * EDGES[1:] ** 3
    back = np.take_along_axis(weighted, np.moveaxis(np.int64(ranges / STEP), 0, -1), axis=2).sum(
        axis=(0, 1)
    )
    assert correlation(limit.volume[20, 13], back) > 0.97
    profiles = (np.asarray(r.volume[20, 13]) for r in (sharp, limit))
    narrow, wide = (np.count_nonzero(profile > 0.02 * profile.max()) for profile in profiles)
    assert narrow < wide


def test_fk_is_linear_in_the_scale():
    capture, _ = point_capture(0.34)
    one, five = (
        slct_jax.reconstruct(
            dataclasses.replace(capture, histograms=capture.histograms * c), "fk", depth=WINDOW
        )
        for c in (1, 5)
    )
    assert relative_error(five.volume, 5 * one.volume) < 1e-3


def test_dlct_closed_form_equals_the_three_by_three_solve():
    spectra = np.complex64([1 + 2j, -0.5j, 0.3 - 1j])
    wanted = np.linalg.solve(np.outer(spectra.conj(), spectra) + 0.7 * np.eye(3), spectra.conj())
    np.testing.assert_allclose(
        lct.directional_filters(list(jnp.asarray(spectra)), 0.7), wanted, rtol=1e-5
    )


def test_dlct_gives_the_normal_of_a_tilted_patch():
    tilt = np.radians(20)
    normal, (u, v) = (
        np.array([np.sin(tilt), 0, -np.cos(tilt)]),
        np.mgrid[-0.12:0.12:25j, -0.12:0.12:25j].reshape(2, -1),
    )
    counts = 0
    for position in np.stack([u - 0.1, v + 0.05, 0.5 + u * np.tan(tilt)], axis=1):
        way = WALL - position
        cosine = np.maximum(way @ normal, 0) / np.linalg.norm(way, axis=-1)
        counts = counts + cosine[..., None] * echoes(position, 1, WALL, WALL, EDGES, 0.005)
    result = slct_jax.reconstruct(
        slct_jax.Capture(counts, WALL, WALL, 2 * STEP / C), "dlct", depth=WINDOW
    )
    mean = np.asarray(result.normal)[10:16, 14:20].mean(axis=(0, 1))
    assert np.degrees(np.arccos(mean @ normal / np.linalg.norm(mean))) < 3


@pytest.fixture(scope="module")
def patch():
    """A 10 x 10 patch on a 32 x 32 x 64 grid, scanned at 8 x 8 by the operator itself."""
    grid = ConeGrid(WALL[:, 0, 0], WALL[0, :, 1], 64, 0.0192)
    operator, truth = (
        build_light_cone(grid, slice(0, 64), slice(0, 64)),
        np.zeros((64, 32, 32), np.float32),
    )
    truth[12, 8:18, 13:23] = 1
    mask = np.zeros((32, 32), np.float32)
    mask[np.ix_(*[np.floor(np.linspace(0, 31, 8) + 0.5).astype(int)] * 2)] = 1
    data = np.asarray(operator.forward(truth)) * mask.ravel()
    frame = ConeResultGrid(*map(np.float32, (grid.x, grid.y, grid.ranges, np.eye(64))))
    problem = Problem(
        data=data * np.float32(0.45 / data.max()),
        weight=mask.reshape(1, -1),
        noise=np.float32(0.01),
        operator=operator,
        grid=frame,
    )
    return problem, truth.max(axis=0)


@pytest.mark.parametrize(("domain", "iterations"), [("object", 120), ("dual", 120)])
def test_cnlos_recovers_a_patch(domain, iterations, patch):
    result, _ = run(cnlos.ALGORITHMS[domain], patch[0], cnlos.CnlosParams(domain=None), iterations)
    assert correlation(result.volume.max(axis=-1), patch[1]) > 0.95


def test_a_constant_volume_has_no_curvature():
    np.testing.assert_array_equal(cnlos.elastica(jnp.ones((3, 4, 5)), 0.5, 9.0), 0.5)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_spiral_descends_along_the_true_gradient(likelihood, patch):
    problem, poisson = patch[0], likelihood == "poisson"
    predicted = problem.data * 0.5 + 0.1
    automatic = jax.grad(lambda p: spiral.misfit(problem, p, poisson)[0])(predicted)
    np.testing.assert_allclose(spiral.misfit(problem, predicted, poisson)[1], automatic, atol=1e-5)
    result, history = run(
        spiral.ALGORITHMS[likelihood],
        problem,
        spiral.SpiralParams(sigma=2e-8, cut=0.0, likelihood=None),
        60,
    )
    running = np.lib.stride_tricks.sliding_window_view(history["objective"], 11).max(axis=1)
    assert (np.diff(running) <= 0).all()
    assert correlation(result.volume.max(axis=-1), patch[1]) > 0.8


def test_sscr_signal_update_zeroes_its_derivative():
    predicted, counts = jnp.array([0.5, 3.0, 20.0]), jnp.array([2.0, 1.0, 30.0])
    tau = sscr.signal_step(predicted, counts, 0.1)
    np.testing.assert_allclose(1 - counts / tau + 0.2 * (tau - predicted), 0, atol=1e-4)


def test_sscr_priors():
    volume = np.zeros((8, 12, 10), np.float32)
    volume[3:5, 3:9, 2:7] = np.random.default_rng(0).uniform(0.5, 1, (2, 6, 5))
    assert (np.asarray(jax.jit(sscr.surface_step)(volume)) > 0).sum(axis=0).tolist() == volume.any(
        axis=0
    ).tolist()
    np.testing.assert_allclose(jax.jit(match_blocks)(volume, 0.0), volume, atol=1e-5)


@pytest.mark.parametrize("method", ["lasso", "sscr", "spiral", "cnlos", "slct-paper"])
def test_iterative_methods_find_the_letter(method, small):
    capture, truth = small
    result = slct_jax.reconstruct(capture, method)
    assert correlation(result.volume.max(axis=-1), truth.albedo) > 0.6
    assert np.nanmedian(result.depth) == pytest.approx(0.5, abs=0.015)
    assert len(result.history["change"]) == result.settings["iterations"]


def test_lasso_is_the_defaults_start(small):
    start = slct_jax.reconstruct(small[0], iterations=0).volume
    lasso = slct_jax.reconstruct(small[0], "lasso").volume
    np.testing.assert_allclose(lasso, start, atol=1e-4 * start.max())


def test_the_phasor_fields_wave_is_sampled_by_the_scan(small):
    assert slct_jax.reconstruct(small[0], "phasor").settings["wavelength"] == pytest.approx(2 / 7)


def test_a_confocal_method_gets_midpoints_and_says_so():
    capture, _ = point_capture(0.58, np.array([0.1, 0.0, 0.0]))
    result = slct_jax.reconstruct(capture, "lct", depth=WINDOW)
    assert "midpoint" in result.notes[0]
    assert peak_of(result)[2] == pytest.approx(0.58, abs=0.015)
