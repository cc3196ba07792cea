"""`render` against closed forms and explicit sums, and `predict` against the simulator."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from physics import C, correlation, relative_error
from scipy.ndimage import gaussian_filter1d

import slct_jax
from slct_jax import Capture, InputError, Rig, Surface, render
from slct_jax._results.predict import _rig_for

AXIS = np.arange(-40, 41) / 100
X, Y = np.meshgrid(AXIS, AXIS, indexing="ij")
FIRST, STEP, BLUR = 0.2, 0.0025, 2.0  # Metres of range, and the blur's deviation in bins.
RANGES = FIRST + STEP * (np.arange(128) + 0.5)
BIN = 2 * STEP / C


def rig_at(laser, sensor=None, **changes):
    """The same pair of wall points, twice."""
    times = {"start_seconds": 2 * FIRST / C, "jitter_seconds": 2.3548 * BLUR * BIN}
    rig = Rig.from_capture(Capture(np.ones((2, 128)), *[np.eye(2, 3)] * 2, BIN, **times))
    ends = {"laser": np.float32([laser] * 2), "sensor": np.float32([sensor or laser] * 2)}
    return replace(rig, **ends | {"wall_cosine": np.float32(0)} | changes)


def surface_of(depth, across=0.0, up=0.0, **options):
    normal = np.broadcast_arrays(across, up, -np.sqrt(np.maximum(1 - across**2 - up**2, 0)), X)
    return Surface.from_maps(AXIS, AXIS, depth + 0 * X, 1.0, np.stack(normal[:3], -1), **options)


def ball(radius, centre):
    inside = np.hypot(X, Y) < 0.97 * radius
    depth = centre - np.sqrt(np.where(inside, radius**2 - X**2 - Y**2, np.nan))
    return surface_of(depth, X / radius, Y / radius)


@pytest.mark.parametrize(
    ("material", "wall", "cosines"), [("diffuse", 0, 2), ("diffuse", 1, 4), ("retro", 0, 0)]
)
def test_a_plane_echoes_as_its_closed_form(material, wall, cosines):
    rig = rig_at([0.003, 0.002, 0], wall_cosine=np.float32(wall))
    found = render(surface_of(0.3, material=material), rig)[0]
    falloff = 2 if material == "retro" else 4
    ring = 2 * np.pi * RANGES * STEP * (0.3 / RANGES) ** cosines / RANGES**falloff
    wanted = gaussian_filter1d(ring * (RANGES > 0.3), BLUR)
    assert relative_error(found[16:110], wanted[16:110]) < 0.02


def test_a_sphere_echoes_as_its_closed_form():
    """The zone between two ranges has the area 2 pi a r dr / d, for radius a at distance d."""
    found = render(ball(0.25, 0.5), rig_at([0, 0, 0]))[0]
    cosine = np.maximum(0.5**2 - 0.25**2 - RANGES**2, 0) / (2 * 0.25 * RANGES)
    zone = np.pi * RANGES * STEP * cosine**2 / RANGES**4 * (RANGES > 0.25)
    assert relative_error(found, gaussian_filter1d(zone, BLUR)) < 0.02


def test_two_wall_points_give_the_explicit_sum_over_a_tilted_plate():
    ends, normal = [[-0.09, 0.04, 0], [0.12, -0.03, 0.02]], np.array([0.48, 0.0, -0.877268])
    plate = np.where(np.maximum(abs(X), abs(Y)) < 0.065, 0.3 - X * normal[0] / normal[2], np.nan)
    x, y = (a.ravel() for a in np.meshgrid(*[np.arange(-0.0649, 0.065, 2e-4)] * 2))
    ways = np.array(ends)[:, None] - np.stack([x, y, 0.3 - x * normal[0] / normal[2]], axis=1)
    lengths = np.linalg.norm(ways, axis=-1)
    light = (ways @ normal / lengths**3).prod(axis=0) * 2e-4**2 / -normal[2]
    wanted = np.histogram(lengths.mean(axis=0), 128, (FIRST, FIRST + 128 * STEP), weights=light)[0]
    found = render(surface_of(plate, 0.48), rig_at(*ends))[0]
    assert relative_error(found, gaussian_filter1d(wanted, BLUR)) < 0.02


def test_a_delay_a_gain_a_tail_and_the_ambient_light_do_what_they_say():
    surface, rig = ball(0.12, 0.4), rig_at([0, 0, 0])
    plain = np.asarray(render(surface, rig))[0]
    own = {"delay": np.float32([0, 5 * BIN]), "gain": np.float32([1, 3])}
    found = render(surface, replace(rig, **own, ambient=np.float32([0, 0.01])))
    assert relative_error(found, [plain, 3 * np.roll(plain, 5) + 0.01]) < 1e-3
    delays = -6 * np.log(np.arange(0.5, 2000) / 2000)  # Even quantiles of the exponential.
    later = [np.interp(np.arange(128) - delay, np.arange(128), plain, 0) for delay in delays]
    wanted = 0.7 * plain + 0.3 * np.mean(later, axis=0)
    slow = replace(rig, tail=np.float32(0.3), tail_seconds=np.float32(6 * BIN))
    assert relative_error(render(surface, slow)[0], wanted) < 1e-3


def moments(rig):
    """The light, and its mean and variance in bins, from a small plate."""
    light = np.float64(render(surface_of(np.where(np.hypot(X, Y) < 0.005, 0.23, np.nan)), rig)[0])
    mean = np.average(np.arange(128), weights=light)
    return np.array([light.sum(), mean, np.average((np.arange(128) - mean) ** 2, weights=light)])


@pytest.mark.parametrize("bins", [0, 0.1, 0.5, 2, 7])
def test_a_tail_has_its_mean_at_any_bin_width(bins):
    rig = rig_at([0, 0, 0])
    plain = moments(rig)
    found = moments(replace(rig, tail=np.float32(1), tail_seconds=np.float32(bins * BIN)))
    np.testing.assert_allclose(found[:2], plain[:2] + np.array([0, bins]), 1e-4, 2e-3)


@pytest.mark.parametrize("deviation", [0.4, 0.55, 0.7, 1.5])
def test_a_jitter_has_its_variance_at_any_bin_width(deviation):
    sharp, found = (
        moments(rig_at([0, 0, 0], jitter_seconds=np.float32(2.3548 * each * BIN)))
        for each in (0, deviation)
    )
    assert found[2] - sharp[2] + 1 / 12 == pytest.approx(deviation**2, abs=0.01)


@pytest.mark.parametrize("late", [60, 700])
def test_a_late_record_holds_the_tail_of_earlier_light(late):
    """Of an exponential delay with the mean m, the share e^(-k/m) / m falls in bin k."""
    rig = rig_at([0, 0, 0], tail=np.float32(0.5), tail_seconds=np.float32(150 * BIN))
    total, centre, _ = moments(replace(rig, tail=np.float32(0)))
    light, mean, _ = moments(replace(rig, start_seconds=rig.start_seconds + np.float32(late * BIN)))
    wanted = 0.5 * total * np.exp(-(np.arange(128) + late - centre) / 150) / 150
    assert [light, mean] == pytest.approx(
        [wanted.sum(), np.average(range(128), weights=wanted)], 0.01
    )


def test_a_mirror_returns_the_light_of_the_walls_own_image():
    """The lobe integrates to pi / 4 over the angles, whatever its width."""
    mirror = replace(surface_of(0.3), gloss=1.0, roughness=0.0)
    for wall in ([0, 0, 0], [0.005, 0.005, 0]):
        assert render(mirror, rig_at(wall))[0].sum() == pytest.approx(np.pi / 4 / 0.3**2, rel=0.03)


def test_a_retroreflector_returns_what_it_intercepts():
    plate, rig = np.where(np.hypot(X, Y) < 0.005, 0.3, np.nan), rig_at([0, 0, 0])
    facing, tilted = (
        float(render(surface_of(plate, across, material="retro"), rig).sum())
        for across in (0.0, 0.951)
    )
    assert tilted == pytest.approx(facing, rel=1e-3)


@pytest.mark.slow
def test_derivatives_are_finite_at_the_edges_of_every_range():
    """The floor passes through the wall points, and the jitter, tail and roughness are 0."""
    rig = rig_at([0, -0.1, 0], jitter_seconds=np.float32(0), tail_seconds=np.float32(0))
    floor = {"planes": np.float32([[0, 1, 0, 0.1]]), "gloss": 0.5, "roughness": 0.0}
    surface = replace(ball(0.12, 0.4), **floor)
    slopes = jax.grad(lambda *both: jnp.sum(render(*both) ** 2), (0, 1))(surface, rig)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert slopes[1].jitter_seconds < 0


def test_a_disc_casts_its_shadow_where_geometry_puts_it():
    """The shadow is 1.5 times as large as the disc, and lies opposite the light."""
    disc, rig = np.where(np.hypot(X, Y) < 0.08, 0.3, np.nan), rig_at([0.1, 0, 0])
    both = Surface.from_maps(AXIS, AXIS, np.stack([disc, 0.45 + 0 * X]))
    light = jax.grad(lambda albedo: render(replace(both, albedo=albedo), rig).sum())(both.albedo)
    away, recorded = np.hypot(X + 0.05, Y), np.hypot(X - 0.1, Y) < 0.25
    assert (light[0][np.isfinite(disc)] > 0).all()
    assert (light[1][recorded & (away > 0.14)] > 0).all()
    assert not light[1][away < 0.1].any()


def test_the_gradient_agrees_with_finite_differences():
    surface, rig = ball(0.12, 0.4), rig_at([0.08, -0.05, 0], [-0.2, 0.09, 0])
    random = np.random.default_rng(0)
    probe = gaussian_filter1d(random.standard_normal((2, 128)), 3)
    units = dict.fromkeys(("depth", "albedo", "normal", "laser", "sensor", "gain"), 1.0)
    units |= {"delay": 1 / C, "jitter_seconds": 1 / C, "wall_cosine": 1.0}
    with jax.enable_x64():

        def loss(fields):
            parts = [
                replace(part, **{k: v for k, v in fields.items() if hasattr(part, k)})
                for part in (surface, rig)
            ]
            return jnp.sum(render(*parts) * probe)

        point = {name: np.float64((vars(surface) | vars(rig))[name]) for name in units}
        slopes, evaluate = jax.jit(jax.grad(loss))(point), jax.jit(loss)
        for name, unit in units.items():
            nudge = 1e-8 * unit * random.random(point[name].shape)
            high, low = (evaluate(point | {name: point[name] + k * nudge}) for k in (1, -1))
            wanted = pytest.approx(float(high - low) / 2, rel=1e-2, abs=0)
            assert float(np.sum(slopes[name] * nudge)) == wanted, name


def test_the_true_scene_predicts_the_simulators_capture(small):
    """A simulated depth map has no cosines at the wall, as in the paper."""
    capture, truth = small
    truth = replace(truth, rig=replace(Rig.from_capture(capture), wall_cosine=np.float32(0)))
    mean = slct_jax.predict(truth, capture)
    echo = capture.histograms - np.median(capture.histograms[..., :10])
    assert correlation(mean, echo) > 0.98
    assert float(mean.sum()) == pytest.approx(echo.sum(), rel=0.1)


@pytest.mark.parametrize("is_smooth", [True, False])
def test_a_new_point_takes_a_smooth_delay_from_its_neighbours_but_not_their_scatter(
    small, is_smooth
):
    capture, truth = small
    rig, random = Rig.from_capture(slct_jax.subsample(capture, 7)), np.random.default_rng(0)
    delay = 4e-10 * rig.sensor[..., 0] if is_smooth else 1e-10 * random.normal(size=(7, 7))
    between = replace(capture, laser=0.8 * capture.laser, sensor=0.8 * capture.sensor)
    found = _rig_for(replace(rig, delay=np.float32(delay)), truth.settings, between).delay
    wanted = 4e-10 * between.sensor[..., 0] if is_smooth else 0
    assert np.sqrt(np.mean((found - wanted) ** 2)) < 3e-11


def test_bad_maps_and_arguments_are_refused(small):
    for call, cause in (
        (lambda: Surface.from_maps(AXIS, AXIS[:5], X), "depth"),
        (lambda: Surface.from_maps(AXIS[::-1], AXIS, X), "ascending"),
        (lambda: Surface.from_maps(AXIS, AXIS, X, material="matt"), "choose one of"),
        (lambda: render(rig_at([0, 0, 0]), ball(0.1, 0.4)), "Surface and a Rig"),
        (lambda: slct_jax.predict(*small), "Expected a Result"),
    ):
        with pytest.raises(InputError, match=cause):
            call()
