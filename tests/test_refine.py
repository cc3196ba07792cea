"""The surface renderer against closed forms, and the fit against the simulator."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trimesh
from physics import relative_error
from scipy.ndimage import gaussian_filter1d

import slct_jax
from slct_jax import InputError, InputWarning
from slct_jax._capture.options import Options
from slct_jax._photons.histograms import clean_histograms
from slct_jax._refine import likelihood, tuning
from slct_jax._refine.patches import Grid, regrow
from slct_jax._refine.refine import REFINEMENT
from slct_jax._refine.render import Instrument, Scan, render, visibility
from slct_jax._refine.task import make_task
from slct_jax._solver.loop import run
from slct_jax.metrics import score

AXIS = np.arange(-40, 41.0)
X, Y = (a.ravel() for a in np.meshgrid(AXIS, AXIS, indexing="ij"))
FIRST, STEP, BLUR = 20.0, 0.25, 2.0
RANGES = FIRST + STEP * (np.arange(128) + 0.5)
# The smallest size at which solids have an inside. The tests share its compiled fit.
SOLID = {"resolution": 32, "scan": 12, "bins": 256, "bin_seconds": 40e-12, "jitter_seconds": 1e-10}


def scan_from(ends, retro=False):
    blank = np.zeros((len(ends), 128))
    grid = Grid(AXIS, AXIS)
    return Scan(grid, np.array(ends, float), blank, blank, blank + 1, 1.0, 0.0, FIRST, STEP, retro)


def patches_of(depth, across=0.0, up=0.0):
    there = np.isfinite(depth + X)
    rows = np.stack(np.broadcast_arrays(depth, across, up, 1.0, 0 * X))
    return np.stack([X, Y])[:, there], rows[:, there]


def ball(radius, centre):
    inside = np.hypot(X, Y) < 0.97 * radius
    depth = centre - np.sqrt(np.where(inside, radius**2 - X**2 - Y**2, np.nan))
    return patches_of(depth, X / radius, Y / radius)


def rendered(scan, centres, values, wall=0.0, tail=0.0):
    return jax.jit(render)(scan, centres, values, 1.0, Instrument(np.log(BLUR), tail, wall))


@pytest.mark.parametrize(("retro", "wall", "cosines"), [(False, 0, 2), (False, 1, 4), (True, 0, 1)])
def test_a_plane_echoes_as_its_closed_form(retro, wall, cosines):
    found = rendered(scan_from([[[0.3, 0.2, 0]]], retro), *patches_of(30.0), wall)[0]
    ring = 2 * np.pi * RANGES * STEP * (30 / RANGES) ** cosines / RANGES ** (2 if retro else 4)
    wanted = gaussian_filter1d(ring * (RANGES > 30), BLUR)
    assert relative_error(found[16:110], wanted[16:110]) < 0.02


def test_a_sphere_echoes_as_its_closed_form():
    """The zone between two ranges has the area 2 pi a r dr / d, for radius a at distance d."""
    found = rendered(scan_from([[[0, 0, 0]]]), *ball(25, 50))[0]
    cosine = np.maximum(50**2 - 25**2 - RANGES**2, 0) / (2 * 25 * RANGES)
    zone = np.pi * RANGES * STEP * cosine**2 / RANGES**4 * (RANGES > 25)
    assert relative_error(found, gaussian_filter1d(zone, BLUR)) < 0.02


def test_two_wall_points_give_the_explicit_sum_over_a_tilted_plate():
    ends, normal = np.array([[-9, 4, 0.0], [12, -3, 2]]), np.array([0.48, 0.0, -0.877268])
    plate = np.where(np.maximum(abs(X), abs(Y)) <= 6, 30 - X * normal[0] / normal[2], np.nan)
    found = rendered(scan_from([ends]), *patches_of(plate, 0.48))[0]
    x, y = (a.ravel() for a in np.meshgrid(*[np.arange(-6.49, 6.5, 0.02)] * 2))
    ways = ends[:, None] - np.stack([x, y, 30 - x * normal[0] / normal[2]], axis=1)
    lengths = np.linalg.norm(ways, axis=-1)
    light = (ways @ normal / lengths**3).prod(axis=0) * 0.02**2 / -normal[2]
    wanted = np.histogram(lengths.mean(axis=0), 128, (FIRST, FIRST + 128 * STEP), weights=light)[0]
    assert relative_error(found, gaussian_filter1d(wanted, BLUR)) < 0.02


def test_the_gradient_agrees_with_finite_differences():
    scan, (centres, values) = scan_from([[[8, -5, 0]], [[-20, 9, 0]]]), ball(12, 40)
    rng = np.random.default_rng(0)
    probe = gaussian_filter1d(rng.standard_normal((2, 128)), 3)
    with jax.enable_x64():

        def loss(values, instrument):
            return jnp.sum(render(scan, centres, values, 1.0, Instrument(*instrument)) * probe)

        point, evaluate = [values, np.array([0.5, 0.1, 0.7])], jax.jit(loss)
        slopes = jax.jit(jax.grad(loss, (0, 1)))(*point)
        for which, row in [(0, 0), (0, 1), (0, 2), (0, 3), (1, 0), (1, 1), (1, 2)]:
            nudge = np.zeros_like(point[which])
            nudge[row] = 1e-6 * rng.random(np.shape(nudge[row]))
            high, low = (
                evaluate(*(p + sign * nudge if k == which else p for k, p in enumerate(point)))
                for sign in (1, -1)
            )
            wanted = pytest.approx(float(high - low) / 2, rel=1e-3, abs=0)
            assert float(np.sum(slopes[which] * nudge)) == wanted


def test_a_disc_casts_its_shadow_where_geometry_puts_it():
    disc, plane = patches_of(np.where(np.hypot(X, Y) < 8, 30.0, np.nan)), patches_of(45.0)
    centres, values = (np.concatenate(parts, axis=1) for parts in zip(disc, plane, strict=True))
    seen = np.asarray(visibility(jnp.array([[[10.0, 0, 0]]]), centres, values))[0]
    away = np.hypot(X + 5, Y)  # The shadow is 1.5 times as large, and lies opposite the light.
    assert seen[: -len(X)].all()
    assert seen[-len(X) :][away > 14].all()
    assert not seen[-len(X) :][away < 10].any()


def test_a_surface_grows_on_behind_another_and_is_not_linked_to_it():
    table = np.zeros((5, 2, 8, 8), np.float32)
    table[3, 0], table[0, 0, :4], table[0, 0, 4:] = 1, 20, 30
    grid = Grid(jnp.arange(8.0), jnp.arange(8.0))
    patches, _ = jax.jit(regrow, static_argnums=3)(
        table.reshape(5, 2, 64), np.zeros((5, 64), np.float32), grid, 96
    )
    depth = np.asarray(patches.on_grid(patches.values, grid))[0].reshape(2, 8, 8)
    np.testing.assert_allclose(depth[1, :, 4], [0, 0, 0, 30, 20, 0, 0, 0], atol=0.1)
    assert np.abs(patches.values[0][patches.link] - patches.values[0]).max() < 0.1


def test_the_noise_is_poissons_until_stray_light_or_an_uneven_laser_shows():
    rng = np.random.default_rng(0)
    echo = np.float32(200 * np.exp(-(((np.arange(128) - 60) / 9) ** 2)) * np.ones((400, 1)))

    def measured(mean):
        scan = scan_from(np.zeros((400, 1, 3)))
        scan = dataclasses.replace(scan, counts=rng.poisson(mean + 5), ambient=5.0)
        quiet = likelihood.Noise(np.ones(65), np.float32(1))
        return likelihood.misfit(scan, echo, 1 / np.sqrt(echo + 5), quiet)[1][0]

    clean, stray = measured(echo), measured(echo + 4 * (np.arange(128) > 80))
    uneven = measured(echo * rng.normal(1, 0.2, (400, 1)))
    np.testing.assert_allclose(clean.spectrum[10:], 1, rtol=0.1)
    assert stray.stray > 5 * clean.stray
    assert clean.gain_variance < 1e-4
    assert uneven.gain_variance == pytest.approx(0.04 * tuning.GAIN_SHARE, rel=0.2)


def test_the_fit_lowers_for_gpu_and_tpu_with_no_callback(small):
    task, _ = make_task(small[0], clean_histograms(small[0], Options()), small[1], False, 0.004)
    whole = jax.jit(lambda task: run(REFINEMENT, task, None, tuning.ROUNDS))
    text = jax.export.export(whole, platforms=("cuda", "tpu"))(task).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|stablehlo.(send|outfeed)|f64>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_bad_input_is_refused_and_an_empty_start_stays_empty(small):
    capture, truth = small
    far = dataclasses.replace(truth, depth=truth.depth + 9)
    for start, options, cause in (
        (truth.depth, {}, "Expected a Result"),
        (truth, {"lam": 1}, "choose one of"),
        (far, {}, "not recorded"),
    ):
        with pytest.raises(InputError, match=cause):
            slct_jax.refine(capture, start, **options)
    empty = slct_jax.refine(capture, dataclasses.replace(truth, depth=truth.depth * np.nan))
    assert np.isnan(empty.depth_sd).all()


@pytest.fixture(scope="module")
def solids():
    capture, truth = slct_jax.simulate("solids", **SOLID)
    start = slct_jax.reconstruct(capture)
    return capture, truth, start, slct_jax.refine(capture, start)


@pytest.mark.slow
def test_solids_come_out_whole_with_their_albedo_and_honest_error_bars(solids):
    _, truth, start, result = solids
    assert score(result, truth)["iou"] > max(0.75, score(start, truth)["iou"] + 0.1)
    assert result.volume is start.volume
    both = np.isfinite(result.depth + truth.depth)
    ratio = np.asarray(result.albedo)[both] / truth.albedo[both]
    assert np.abs(ratio / np.median(ratio) - 1).mean() < 0.15
    assert np.mean(np.abs(result.depth - truth.depth)[both] < 2 * result.depth_sd[both]) > 0.88
    assert np.nanmedian(result.depth_sd) < 0.3 * (result.x[1] - result.x[0])
    np.testing.assert_array_equal(np.isnan(result.depth_sd), np.isnan(result.depth))


@pytest.mark.slow
def test_the_start_is_kept_if_it_predicts_left_out_points_better(solids, monkeypatch):
    capture, _, start, _ = solids
    monkeypatch.setattr(tuning, "START_ADVANTAGE", 0.01)
    with pytest.warns(InputWarning, match="start is kept"):
        kept = slct_jax.refine(capture, start)
    assert (kept.depth is start.depth, kept.settings["refined"]) == (True, False)
    np.testing.assert_array_equal(np.isnan(kept.depth_sd), np.isnan(start.depth))


@pytest.mark.slow
def test_a_dim_plate_that_the_start_missed_is_found():
    bright = trimesh.creation.icosphere(3, 0.14).apply_translation([-0.17, 0, 0.55])
    dim = trimesh.creation.box([0.22, 0.25, 0.01]).apply_translation([0.2, 0.1, 0.62])
    bright.visual.face_colors, dim.visual.face_colors = [255] * 4, [50, 50, 50, 255]
    capture, truth = slct_jax.simulate(bright + dim, place=False, **SOLID)
    left = np.where(truth.x[:, None] < 0, truth.depth, np.nan)
    result = slct_jax.refine(capture, dataclasses.replace(truth, depth=left))
    plate = np.isfinite(truth.depth) & (truth.x[:, None] > 0)
    assert np.mean(np.abs(result.depth - truth.depth)[plate] < 0.005) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"laser_spot": (0.0, 0.0)}, {"material": "retro"}])
def test_other_layouts_and_materials_gain_too(change):
    capture, truth = slct_jax.simulate("solids", **SOLID | change)
    material, seen = change.get("material", "diffuse"), []
    start = slct_jax.reconstruct(capture, material=material, progress=lambda *_: None)
    result = slct_jax.reconstruct(
        capture, material=material, refine=True, progress=lambda *done: seen.append(done)
    )
    assert score(result, truth)["iou"] > score(start, truth)["iou"] + 0.05
    assert seen[-1] == (tuning.ROUNDS, tuning.ROUNDS)
