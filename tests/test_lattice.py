"""The parts of the tracker's fit: its patches, its noise and its curvature."""

import jax
import numpy as np
import pytest
from physics import relative_error

import slct_jax
from slct_jax._lattice.patches import Pixels, Shape, regrow
from slct_jax._video.misfit import misfit_of
from slct_jax._video.noise import measure_noise


@pytest.fixture(scope="module")
def frame(small):
    footage = slct_jax.tracker(small[0], resolution=32, depth=(0.4, 0.6))._footage
    return jax.jit(type(footage).with_frame)(footage, small[0].histograms)


def test_a_surface_grows_on_behind_another_and_is_not_linked_to_it():
    table = np.zeros((5, 2, 8, 8), np.float32)
    table[3, 0], table[0, 0, :4], table[0, 0, 4:] = 1, 20, 30
    pixels, seeds = Pixels(*np.float32([range(8)] * 2)), Shape(*np.zeros((5, 64), np.float32))
    lattice, shape, _ = jax.jit(regrow, static_argnums=4)(
        pixels, Shape(*table.reshape(5, 2, 64)), None, seeds, 96
    )
    depth = np.reshape(lattice.as_table(shape.depth), (2, 8, 8))
    np.testing.assert_allclose(depth[1, :, 4], [0, 0, 0, 30, 20, 0, 0, 0], atol=0.1)
    assert np.abs(shape.depth[lattice.link] - shape.depth).max() < 0.1


def test_the_noise_is_poissons_until_stray_light_shows(frame):
    random, bins = np.random.default_rng(0), np.arange(frame.scan.counts.shape[1])
    measured = np.asarray(frame.scan.members)[:, None] + 0 * bins > 0
    mean = np.float32(5 + 20 * np.exp(-(((bins - 60) / 9) ** 2)) + 0 * measured)

    def noise(light):
        scan = frame.scan._replace(counts=np.float32(random.poisson(light)), measured=measured)
        return jax.jit(measure_noise)(scan, frame.modes, mean)

    clean, stray = noise(mean), noise(mean + 2 * (bins > 80))
    assert clean.rough.mean() < 1.03
    assert clean.rough.max() < 1.3  # The lowest frequency is unsure by a tenth.
    assert stray.rough.mean() < 1.4  # The variance has itself risen, from 5 to 7.
    assert stray.smooth[:4].mean() > 10 * clean.smooth[:4].mean()


@pytest.mark.slow
def test_the_quick_curvature_is_near_the_exact_one(small, frame):
    table = np.zeros((5, 2, 32 * 32), np.float32)
    table[0, 0], table[3, 0] = 0.5, np.isfinite(small[1].depth).ravel()

    @jax.jit
    def products(frame):
        lattice, shape, _ = regrow(frame.pixels, Shape(*table), None, Shape(*table[:, 1]), 512)
        still = 0 * lattice.centres(shape)
        unit = misfit_of(frame, lattice, shape, still, 0.0, (2,))
        shape = shape._replace(log_albedo=jax.numpy.log(unit.residual.sum() / unit.echo.sum()))
        misfit = misfit_of(frame, lattice, shape, still, 0.0, (2,))
        change = jax.numpy.sin(9 * lattice.centres(shape)[:2]) * np.float32([[1e-3], [0]])
        return misfit.quick_curvature()(change)[0], misfit.curvature(change)[0]

    assert relative_error(*jax.device_get(products(frame))) < 0.2
