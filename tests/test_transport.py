import jax
import numpy as np
import pytest
from physics import correlation, echoes, relative_error, wall

from slct_jax._transport.base import Falloff, Timing, Voxels, squared_norm
from slct_jax._transport.chirp import build_chirp
from slct_jax._transport.cone_operator import build_light_cone
from slct_jax._transport.light_cone import ConeGrid
from slct_jax._transport.pairs import build_pairs

VOXELS = Voxels(np.linspace(-0.25, 0.3, 11), np.linspace(-0.2, 0.15, 7), np.linspace(0.5, 0.62, 5))
EDGES = 0.42 + 0.005 * np.arange(131)
TIMING = Timing((EDGES[1:] + EDGES[:-1]) / 2, 0.01, np.eye(130), 65.0)
GAIN = np.linspace(1, 2, 5)
forward, adjoint = jax.jit(lambda a, u: a.forward(u)), jax.jit(lambda a, t: a.adjoint(t))


def layout(name, falloff):
    rng = np.random.default_rng(1)
    grid = wall(0.9, 0.7, 9, 6)
    grid[3, :, 0] += 0.03  # Uneven rows.
    listed = rng.uniform(-0.4, 0.4, (2, 20, 3)) * [1, 1, 0]
    rest = VOXELS, TIMING, falloff, GAIN
    if name == "grid":
        return build_chirp(grid, *rest), grid, grid
    if name == "scattered":
        return build_chirp(listed[0], *rest), listed[0], listed[0]
    if name == "fixed spot":
        spot = np.array([0.1, -0.05, 0.0])
        return build_pairs(spot + 0 * grid.reshape(-1, 3), grid.reshape(-1, 3), *rest), spot, grid
    listed[..., 2] = rng.uniform(0, 0.08, (2, 20))
    laser, sensor = listed[0], listed[int(name == "pairs")]
    return build_pairs(laser, sensor, *rest), laser, sensor


def assert_adjoint(operator, shape):
    rng = np.random.default_rng(2)
    volume = rng.standard_normal(shape).astype(np.float32)
    image = np.float64(forward(operator, volume))
    transient = np.float32(image / image.std() + rng.standard_normal(image.shape))
    back = np.float64(adjoint(operator, transient))
    assert np.vdot(image, transient) == pytest.approx(np.vdot(volume, back), rel=1e-4)


@pytest.mark.parametrize("falloff", [Falloff(4), Falloff(2), Falloff(4, 2)])
@pytest.mark.parametrize("name", ["grid", "scattered", "fixed spot", "pairs", "curved"])
def test_matches_an_explicit_sum_over_voxels_and_its_own_adjoint(name, falloff):
    operator, laser, sensor = layout(name, falloff)
    rng = np.random.default_rng(0)
    volume = rng.random(VOXELS.shape) * (rng.random(VOXELS.shape) < 0.05)
    k, i, j = np.nonzero(volume)
    positions = np.stack([VOXELS.x[i], VOXELS.y[j], VOXELS.z[k]], axis=1)
    wanted = echoes(positions, volume[k, i, j] * GAIN[k], laser, sensor, EDGES, 0.01, *falloff)
    assert relative_error(forward(operator, np.float32(volume)).T, wanted.reshape(-1, 130)) < 0.02
    assert_adjoint(operator, VOXELS.shape)


def test_voxels_outside_the_support_return_no_light():
    _, laser, sensor = layout("pairs", Falloff(4))
    support = np.random.default_rng(0).random(VOXELS.shape) < 0.5
    part, whole = (
        build_pairs(laser, sensor, VOXELS, TIMING, Falloff(4), GAIN, s) for s in (support, None)
    )
    ones = np.ones(VOXELS.shape, np.float32)
    assert relative_error(forward(part, ones), np.asarray(forward(whole, ones * support))) < 1e-5


def test_a_narrowed_operator_is_the_whole_one_on_the_best_voxels():
    whole = layout("fixed spot", Falloff(4))[0]
    merit = np.float32(np.random.default_rng(0).permutation(385).reshape(VOXELS.shape) + 1)
    part = whole.narrowed(jax.device_put(merit), len(whole.index) // 128)
    best, ones = merit > 385 - 128, np.ones(VOXELS.shape, np.float32)
    assert relative_error(forward(part, ones), np.asarray(forward(whole, ones * best))) < 1e-5
    assert_adjoint(part, VOXELS.shape)


@pytest.mark.parametrize("power", [4, 2])
def test_light_cone_follows_a_point_across_an_oblong_wall(power):
    points = wall(0.6, 0.4, 13, 9)
    grid = ConeGrid(points[:, 0, 0], points[0, :, 1], 200, 0.005)
    depths, times = slice(110, 130), slice(100, 200)
    operator = build_light_cone(grid, depths, times, 0.01, power)
    volume = np.zeros((operator.depth[0].plain.shape[1], 13, 9), np.float32)
    volume[10, 3, 6] = 1
    z = np.sqrt((grid.cells(depths).start + 10.5) / 200)
    # R^T lacks the Jacobian dv/dr, which costs one more power of range.
    wanted = echoes(
        [grid.x[3], grid.y[6], z], 1, points, points, 0.005 * np.arange(100, 201), 0.01, power + 1
    )
    assert correlation(forward(operator, volume).T, wanted) > 0.99
    assert_adjoint(operator, volume.shape)


def test_resampling_preserves_mass():
    matrix = ConeGrid(np.arange(2), np.arange(2), 300, 0.01).resampling()
    np.testing.assert_allclose(matrix.sum(axis=0), 2 / 300, rtol=5e-3)


def test_light_cone_has_the_norms_that_the_authors_of_cnlos_stored():
    axis = np.linspace(-0.5, 0.5, 64)
    jitter = 60e-12 * 3e8 / 2 / 2.3548
    operator = build_light_cone(
        ConeGrid(axis, axis, 256, 0.0048), slice(0, 256), slice(0, 256), jitter
    )
    mask = np.zeros((64, 64), np.float32)
    mask[np.ix_(*[np.floor(np.linspace(0, 63, 8) + 0.5).astype(int)] * 2)] = 1
    norm = jax.jit(squared_norm, static_argnums=3)
    for weight, wanted in ((mask * 0 + 1, 24.19), (mask, 2.923)):
        found = norm(operator, weight.reshape(1, -1), np.ones((256, 64, 64), np.float32), 8)
        assert np.sqrt(found) == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize("name", ["pairs", "curved"])
def test_the_gradient_for_a_wall_point_is_that_of_the_explicit_sum(name):
    operator, laser, sensor = layout(name, Falloff(4))
    volume = np.zeros(VOXELS.shape, np.float32)
    volume[2, 3:8, 2:5] = 1
    k, i, j = np.nonzero(volume)
    positions = np.stack([VOXELS.x[i], VOXELS.y[j], VOXELS.z[k]], axis=1)
    probe = np.float32(np.sin(np.arange(130) / 4)[:, None] * np.ones(20))
    nudge = 1e-5 * np.random.default_rng(0).standard_normal((20, len(operator.spots), 3))

    def explicit(sign):
        ends = laser + sign * nudge[:, 0], sensor + sign * nudge[:, -1]
        return (echoes(positions, GAIN[k], *ends, EDGES, 0.01) * probe.T).sum(axis=1)

    for product in (
        lambda moved: (moved.forward(volume) * probe).sum(),
        lambda moved: (moved.adjoint(probe) * volume).sum(),
    ):
        slope = np.stack(jax.grad(product, allow_int=True)(operator).spots, axis=1)
        found = (np.asarray(slope) * nudge).sum(axis=(1, 2))
        assert relative_error(found, (explicit(1) - explicit(-1)) / 2) < 0.03
