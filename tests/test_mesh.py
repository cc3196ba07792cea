"""The fit's mesh against the closed forms of spheres."""

import jax
import numpy as np
import pytest
import trimesh

from slct_jax._fit import drafts
from slct_jax._fit.prior import Roughness
from slct_jax._fit.skin import Skin
from slct_jax._mesh import voxels
from slct_jax._mesh.front import first_hits
from slct_jax._mesh.quads import Mesh, areas, centres
from slct_jax._mesh.shadows import visibility
from slct_jax._mesh.voxels import QUADS, SIDE, Frame

PLACES = np.indices((SIDE,) * 3, dtype=np.float32)
MIDDLE, RADIUS = np.array([40.2, 38.7, 50.4]), 12.3
SMALL = np.array([44.0, 36.0, 20.0]), 5.0
meshed = jax.jit(voxels.meshed)


def balls(*each):
    distances = [np.linalg.norm(PLACES.T - middle, axis=-1).T - radius for middle, radius in each]
    return np.float32(np.min(distances, axis=0).clip(-2, 2).ravel())


def corners_of(mesh):
    return np.asarray(mesh.rest)[:, np.asarray(mesh.corners)]


def radii(mesh):
    return np.linalg.norm(corners_of(mesh)[..., np.asarray(mesh.live)].T - MIDDLE, axis=-1)


@pytest.fixture(scope="module")
def ball():
    return jax.device_get(meshed(balls((MIDDLE, RADIUS)))[0])


@pytest.fixture(scope="module")
def pair():
    return jax.device_get(meshed(balls((MIDDLE, RADIUS), SMALL))[0])


def test_a_ball_is_watertight_and_has_its_volume(ball):
    solid = trimesh.Trimesh(ball.rest.T, ball.corners.T[ball.live])
    assert solid.is_watertight
    assert solid.volume == pytest.approx(4 / 3 * np.pi * RADIUS**3, rel=0.015)
    np.testing.assert_allclose(radii(ball), RADIUS, atol=0.05)


def test_a_surface_that_outgrows_the_lists_says_so():
    assert meshed(balls((MIDDLE, 18)))[1]
    assert not meshed(balls((MIDDLE, 24)))[1]


@pytest.mark.parametrize("slide", [-0.7, 0.0, 0.6])
def test_a_mesh_that_has_slid_is_drawn_again_where_it_is(ball, slide):
    offset, carried = np.full(QUADS, slide, np.float32), np.ones((1, QUADS), np.float32)
    distance, *_ = jax.jit(voxels.pressed)(balls((MIDDLE, RADIUS)), ball, offset, carried)
    assert radii(meshed(distance)[0]).mean() == pytest.approx(RADIUS + slide, abs=0.06)


def test_the_shape_operators_norm_on_a_ball_is_root_two_over_its_radius(ball):
    flat = Skin(*np.float32(np.zeros(QUADS) + np.c_[[0, 0, 1]]))
    norms = jax.jit(lambda mesh: Roughness.of(mesh, flat, np.float32(1e-4), np.False_).norms)(ball)
    assert norms[0].sum() == pytest.approx(4 * np.pi * RADIUS * 2**0.5, rel=0.15)
    assert norms[1].sum() == pytest.approx(0, abs=0.1)


def test_balls_are_two_pieces_until_they_touch_and_so_are_a_balls_two_caps(ball, pair):
    touching = meshed(balls((MIDDLE, RADIUS), (MIDDLE - [0, 0, 16], 5)))[0]
    caps = ball.live & (np.abs(ball.crossing[0] - MIDDLE[0]) > 4)
    given, pieces = (
        ((pair, pair.live), (touching, touching.live), (ball, caps)),
        jax.jit(Mesh.pieces),
    )
    assert [len(np.unique(pieces(mesh, taken)[taken])) for mesh, taken in given] == [2, 1, 2]


def test_a_plates_hem_grows_where_it_is_covered_and_is_cut_off_where_it_is_bare():
    x, y, z = np.abs(PLACES - 40)
    plate = np.float32(np.max([x - 15.9, y - 5.9, z - 1.5], axis=0).clip(-2, 2))
    cover = np.float32((PLACES[0] <= 40) & (z <= 3))
    draft = drafts.Draft(None, plate.ravel(), 0.0, None, cover.ravel(), None)
    for _ in range(5):
        draft = jax.jit(drafts.hemmed)(draft)
    inside = np.argwhere(np.reshape(draft.distance, plate.shape) < 0)
    np.testing.assert_array_equal(
        [inside.min(axis=0), inside.max(axis=0)], [[22, 32, 39], [43, 48, 41]]
    )
    np.testing.assert_array_equal(draft.cover[draft.distance < 0].sum(), cover[plate < 0].sum())


def test_a_shadow_falls_where_rays_meet_the_nearer_ball(pair):
    point, corners = np.float32([60, 30, -60]), corners_of(pair)
    centre, normal = np.asarray(centres(corners)), np.array(areas(corners))
    normal /= np.linalg.norm(normal, axis=0) + 1e-9
    seen = np.asarray(jax.jit(visibility)(point[None], centre, normal, pair.live, pair.live))[0]
    ways = (centre.T - point) / np.linalg.norm(centre.T - point, axis=1, keepdims=True)
    missed_by = np.linalg.norm(np.cross(ways, SMALL[0] - point), axis=1) - SMALL[1]
    facing = pair.live & (centre[2] > 30) & (np.sum(ways * normal.T, axis=1) < -0.3)
    assert seen[facing & (missed_by < -1.5)].max() < 0.05
    assert seen[facing & (missed_by > 1.5)].min() > 0.9
    assert np.sum(1 - seen[facing]) == pytest.approx(np.sum(missed_by[facing] < 0), rel=0.2)


def test_the_front_view_has_each_balls_depth_in_its_layer(pair):
    x, y = np.float32(np.arange(30, 52, 0.7)), np.float32(np.arange(28, 50, 0.9))
    corners = corners_of(pair)

    def depths(corners):
        hits = first_hits(corners, x, y, 2)
        return hits.found, hits.interpolated(corners[2])

    found, depth = jax.device_get(jax.jit(depths)(corners))
    near, far = (
        (middle[2], radius**2 - (x[:, None] - middle[0]) ** 2 - (y - middle[1]) ** 2)
        for middle, radius in (SMALL, (MIDDLE, RADIUS))
    )
    both = (near[1] > 9) & (far[1] > 25)
    for layer, (middle, square) in enumerate((near, far)):
        np.testing.assert_allclose(depth[layer][both], middle - square[both] ** 0.5, atol=0.2)
    assert not found[1][near[1] < 0].any()


def test_resampling_keeps_a_linear_field():
    old = Frame(np.float32([0, 0, 1]), np.float32([0.02] * 3))
    new = Frame(np.float32([0.1, -0.2, 1.1]), np.float32([0.007] * 3))
    before, after = (np.float32([1, -2, 3]) @ f.metres(PLACES.reshape(3, -1)) for f in (old, new))
    np.testing.assert_allclose(voxels.resampled(before[None], old, new)[0], after, atol=1e-5)
