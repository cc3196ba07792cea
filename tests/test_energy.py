"""The fit's energy: its model against `render`, and its derivatives against autodiff."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from graphs import in_both_forms, steps_in_a_row
from physics import relative_error

import slct_jax
from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._capture.options import Options
from slct_jax._fit import drafts, evidence, fit, instrument
from slct_jax._fit.autofocus import ways_for
from slct_jax._fit.energy import Energy, Unknowns
from slct_jax._fit.linear_model import _without_trends, linear_model
from slct_jax._fit.prior import Stiffness, surface_energy
from slct_jax._fit.scan import BINS, make_scan, pooling_for
from slct_jax._fit.skin import Skin
from slct_jax._fit.task import centre_of, make_task, with_ways
from slct_jax._fit.transport import Facets, Optics, Sight
from slct_jax._mesh.voxels import QUADS, SIDE, meshed
from slct_jax._methods.fit_stage import maps_of
from slct_jax._model.rig import listed_rig
from slct_jax._photons.histograms import clean_histograms

OPTIONS = Options(jitter_seconds=1.5e-10)


@pytest.fixture(scope="module")
def task(small):
    capture, truth = small
    task, _ = make_task(capture, clean_histograms(capture, OPTIONS), truth, OPTIONS)
    scan = task.scan._replace(room=task.scan.counts / 10)
    ways = ways_for(capture, centre_of(truth), None)
    return with_ways(task._replace(scan=scan), capture, centre_of(truth), ways)


@pytest.fixture(scope="module")
def state(small, task):
    """A chart of the letter, with a rough skin and a rig that is not the stated one."""

    @jax.jit
    def drawn(truth_maps):
        draft = drafts.from_maps(small[1].x, small[1].y, truth_maps, 200, 3.0)
        return drafts.drawn(draft, task.scan, task.planes, draft.frame, np.False_)[1]

    chart, random = drawn(maps_of(small[1])), np.random.default_rng(0)
    skin = Skin(*np.float32(0.1 * random.normal(size=(3, QUADS)) + [[0], [3], [0.6]]))
    terms = {
        name: np.float32(instrument.TERMS[name].spread * random.uniform(0.1, 0.5, value.shape))
        for name, value in instrument.no_terms(len(task.scan.first)).items()
    }
    balance = evidence.first_balance(jnp.array(False))
    strengths = balance.strengths._replace(edge=np.float32(4), area=np.float32(0.2))
    return chart, balance._replace(strengths=strengths, blur=np.float32(1)), Unknowns(skin, terms)


@pytest.fixture(scope="module")
def derivatives(task, state):
    chart, balance, unknowns = state

    @jax.jit
    def both(task, chart, unknowns, change, probe):
        energy = Energy.of(task, chart, balance)

        def mean(at):
            own = instrument.point_values(task.scan, task.stated, at.terms)
            return energy.mean(at.terms, own, energy.arrivals(at))

        model = linear_model(energy, unknowns, dict.fromkeys(unknowns.terms, jnp.array(True)))
        wanted = jax.jvp(mean, (unknowns,), (change,))[1]
        return model.forward(change), wanted, model.adjoint(probe)

    return lambda change, probe: jax.device_get(both(task, chart, unknowns, change, probe))


def dot(first, second):
    return sum(map(np.vdot, jax.tree.leaves(first), jax.tree.leaves(second)))


@pytest.mark.parametrize("name", [*Skin._fields, *instrument.TERMS])
def test_each_derivative_is_autodiffs_in_size_and_has_its_transpose(name, task, state, derivatives):
    random, (skin, terms) = np.random.default_rng(1), jax.tree.map(np.zeros_like, state[2])
    values = skin._asdict() | terms
    values[name] = np.float32(random.normal(size=values[name].shape))
    change = Unknowns(Skin(*map(values.pop, Skin._fields)), values)
    probe = np.float32(random.normal(size=task.scan.counts.shape))
    found, wanted, pulled = derivatives(change, probe)
    assert np.abs(wanted).max() > 0
    assert relative_error(found, wanted) < 2e-3
    size = np.linalg.norm(found)
    assert np.vdot(found, probe) / size == pytest.approx(dot(pulled, change) / size, abs=2e-3)


def test_an_accelerator_gets_the_same_model_with_no_loop(task, state):
    chart, balance, unknowns = state

    def pulled(task, chart, unknowns):
        free = dict.fromkeys(unknowns.terms, jnp.array(True))
        model = linear_model(Energy.of(task, chart, balance), unknowns, free)
        return model.mean, model.adjoint(model.forward(unknowns) / model.mean), model.diagonal.skin

    assert steps_in_a_row("gpu", pulled, task, chart, unknowns) == 0
    for found, wanted in zip(
        *map(jax.tree.leaves, in_both_forms(pulled, task, chart, unknowns)), strict=True
    ):
        assert relative_error(found, wanted) < 2e-3


@pytest.mark.slow
def test_no_loop_of_a_round_goes_over_the_wall_points_on_an_accelerator(small, task):
    truth = small[1]
    course = jax.eval_shape(fit.init, task, truth.x, truth.y, maps_of(truth))
    given = fit.step, task, jax.tree.map(np.float32, slct_jax.Params()), course
    assert steps_in_a_row("gpu", *given) < 40
    assert steps_in_a_row("cpu", *given) > len(task.scan.first)


def test_the_curvature_for_a_dark_points_own_delay_counts_the_points_that_it_moves(task):
    """Without them nothing would hold its force, and the delays' spread would run away."""
    trends, known = np.asarray(task.stated.trends), np.ones((len(task.scan.first), 1), np.float32)
    known[:8] = 0
    projection = np.eye(len(trends)) - trends @ trends.T
    wanted = np.diagonal(projection @ (known * projection))
    assert wanted[:8].min() > 0.01
    np.testing.assert_allclose(_without_trends(known, trends)[:, 0], wanted, atol=1e-5)


@pytest.fixture(scope="module")
def cube():
    box = np.abs(np.indices((SIDE,) * 3) - 39.3).max(axis=0) - 10.5
    return jax.device_get(jax.jit(meshed)(np.float32(box.ravel()))[0])


def test_a_fainter_cover_of_a_higher_albedo_is_no_cheaper(cube):
    strengths = evidence.first_balance(jnp.array(True)).strengths._replace(area=np.float32(0.2))
    strengths, none = strengths._replace(shape=np.float32(0)), np.zeros(QUADS, np.float32)
    stripe = np.float32(np.abs(cube.crossing[0] - 39.3) < 2)
    energies = [
        jax.jit(surface_energy)(cube, Skin(none, none - np.log(k), k * stripe), strengths, np.True_)
        for k in np.float32([1, 0.7, 0.3])
    ]
    assert (np.diff(energies) > 0).all()


def test_the_priors_stiffness_is_its_curvature_where_the_norms_are_squares(state, cube):
    """On a flat face with an even albedo, the squares that touch the norms are the norms."""
    mesh, balance = cube, state[1]
    inside = np.abs(np.asarray(mesh.rest) - [[39.3], [39.3], [28.8]]).max(axis=0) < 7
    flat = Skin(*np.float32(np.zeros(QUADS) + np.c_[[0, 0, 1]]))
    random = np.random.default_rng(0)
    change = Skin(*np.float32(random.normal(size=(3, QUADS)) * [inside, mesh.live, mesh.live]))
    strengths = balance.strengths._replace(
        area=np.float32(0), tint=np.float32(0), outline=np.float32(100)
    )

    @jax.jit
    def products(mesh, change):
        stiffness = Stiffness.of(mesh, flat, strengths, np.False_)
        shaken = jax.lax.map(stiffness.shaken, jax.random.split(jax.random.key(0), 200))
        energies = [
            surface_energy(
                mesh, jax.tree.map(lambda a, b, k=k: a + k * b, flat, change), strengths, np.False_
            )
            for k in (-0.005, 0, 0.005)
        ]
        return stiffness.product(change), energies, shaken

    product, energies, shaken = jax.device_get(products(mesh, change))
    assert np.count_nonzero(change.offset) > 10
    assert dot(product, change) == pytest.approx(np.diff(energies, 2)[0] / 0.005**2, rel=0.1)
    forces = sum(each @ way for each, way in zip(shaken, change, strict=True))
    assert forces.var() == pytest.approx(dot(product, change), rel=0.25)


@pytest.mark.parametrize(("falloff", "gloss", "apart"), [(4, 0, 0), (4, 0.5, 0.3), (2, 0, 0)])
def test_the_loop_over_patches_agrees_with_render(small, task, falloff, gloss, apart):
    x = np.float32(np.linspace(-0.1, 0.1, 32))
    depth = 0.5 + 0.3 * x[:, None] + 0 * x
    surface = slct_jax.Surface.from_maps(x, x, depth)
    surface = dataclasses.replace(surface, falloff=falloff, gloss=gloss, roughness=0.4)
    scan = task.scan._replace(laser=task.scan.laser + np.float32([apart, 0, 0]))
    rig = listed_rig(small[0], np.array([0, scan.step / 2]), BINS, 0.0)
    rig = dataclasses.replace(rig, laser=scan.laser[:64], delay=-scan.first[:64] / LIGHT_SPEED)
    centre = np.float32([*np.meshgrid(x, x, indexing="ij"), depth]).reshape(3, -1)
    normal = np.float32(np.c_[[0.3, 0, -1]] / 1.09**0.5 + 0 * centre)
    patches = Facets(centre, normal, (x[1] - x[0]) ** 2 / -normal[2])
    optics = Optics(*np.float32([falloff, gloss, 0.4, 1, 1]), np.zeros((4, 6), np.float32))
    sight = Sight(scan, np.ones((len(scan.first), 1024), np.float32), np.int32(1024))
    found, wanted = jax.jit(Sight.arrivals)(sight, patches, optics), slct_jax.render(surface, rig)
    assert relative_error(np.cumsum(found[:64], axis=1), np.cumsum(wanted, axis=1)) < 0.005


def test_a_dense_scan_is_pooled_with_every_photon_and_the_targets_echo_in_one_bin():
    target, step = np.array([0.1, -0.2, 0.6]), 0.004
    capture = slct_jax.Capture.from_grid(
        np.ones((50, 50, 800)), wall_size=1, bin_seconds=step / LIGHT_SPEED
    )
    bins = 2 * np.linalg.norm(capture.sensor - target, axis=-1) / step
    pulses = 100.0 * (np.arange(800) == bins.astype(int)[..., None])
    histograms = clean_histograms(capture, OPTIONS, slice(None))._replace(photon=1.0)
    histograms = histograms._replace(counts=pulses.reshape(-1, 800), ambient=0.0)
    scan = make_scan(pooling_for(capture, histograms, target[None], 0.1, step), histograms)
    live = scan.members > 0
    assert live.sum() == 1024
    np.testing.assert_allclose(scan.counts.sum(axis=1), 100 * scan.members)
    wanted = (2 * np.linalg.norm(scan.sensor - target, axis=1) - scan.first) / scan.step
    assert np.sum(scan.counts * np.abs(np.arange(BINS) - wanted[:, None])) < 0.6 * pulses.sum()


def test_a_fields_spread_is_found_from_noisy_values(task):
    random, known = np.random.default_rng(0), 1e6
    terms = instrument.no_terms(4000)
    measured = random.normal(0, np.hypot(0.002, known**-0.5), (4000, 1))
    pull = terms | {"point_delay": np.float32(known * measured)}
    curvature, free = jax.tree.map(lambda v: v + known, terms), dict.fromkeys(terms, True)
    spreads = evidence.first_balance(jnp.array(False)).spreads
    update = jax.jit(lambda old: evidence.field_spreads(old, terms, pull, curvature, free))
    for _ in range(12):
        spreads = update(spreads)
    assert spreads["point_delay"] == pytest.approx(0.002, rel=0.05)
    assert spreads["point_gain"] == pytest.approx(instrument.FIELDS["gain"].spread)
