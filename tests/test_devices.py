"""The graph for an accelerator: it has few steps in a row, and gives the CPU's answer."""

import dataclasses

import jax
import numpy as np
import pytest
from graphs import in_both_forms, steps_in_a_row, traced_for
from physics import relative_error, wall
from test_transport import VOXELS, layout

import slct_jax
from slct_jax._numerics import device
from slct_jax._numerics.fourier import signal_of, spectrum_of
from slct_jax._numerics.loops import mapped, summed
from slct_jax._transport.base import Falloff
from slct_jax._transport.cone_operator import build_light_cone
from slct_jax._transport.light_cone import ConeGrid


def test_the_form_follows_the_default_device():
    assert device.platform() == jax.devices()[0].platform
    for chosen in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(chosen):
            assert not device.on_accelerator()


@pytest.mark.parametrize("count", [1, 7, 8])
def test_blocks_that_fill_the_memory_take_every_member_once(count, monkeypatch):
    monkeypatch.setattr(device, "_ACCELERATOR_VALUES", 15)
    rows = np.float32(np.random.default_rng(count).normal(size=(count, 5)))

    def both(rows):
        return mapped(jax.numpy.sin, rows, 5), summed(jax.numpy.sin, rows, rows[0])

    for each, total in in_both_forms(both, rows):
        np.testing.assert_allclose(each, np.sin(rows), atol=1e-6)
        np.testing.assert_allclose(total, rows[0] + np.sin(rows).sum(axis=0), atol=1e-5)
    with traced_for("gpu"):
        assert device.at_once(count, 5) == min(count, 3)


def test_the_fourier_transforms_are_numpys():
    values = np.float32(np.random.default_rng(0).normal(size=(3, 10)))
    wanted = np.complex64(np.fft.rfft(values, 16))
    turned = wanted * np.complex64(np.exp(0.3j))
    for spectrum, signal in in_both_forms(lambda: (spectrum_of(values, 16), signal_of(turned, 12))):
        assert relative_error(spectrum, wanted) < 1e-6
        assert relative_error(signal, np.fft.irfft(turned)[:, :12]) < 1e-6


@pytest.mark.parametrize("name", ["fixed spot", "pairs", "light cone"])
def test_an_operator_has_no_loop_and_the_same_products(name):
    if name == "light cone":
        points = wall(0.6, 0.4, 13, 9)
        grid = ConeGrid(points[:, 0, 0], points[0, :, 1], 200, 0.005)
        operator = build_light_cone(grid, slice(110, 130), slice(100, 200))
        shape = operator.depth[0].plain.shape[1], 13, 9
        forward, adjoint = operator.forward, operator.adjoint
    else:
        operator, shape = layout(name, Falloff(4))[0], VOXELS.shape
        forward, adjoint = operator._forward, operator._adjoint
    volume = np.float32(np.random.default_rng(0).normal(size=shape)).clip(0)

    def both_ways(volume):
        return adjoint(forward(volume))

    assert steps_in_a_row("gpu", both_ways, volume) == 0
    assert steps_in_a_row("cpu", both_ways, volume) > 10
    assert relative_error(*in_both_forms(both_ways, volume)) < 1e-3


@pytest.mark.slow
def test_a_render_of_a_room_is_the_same(small):
    capture, truth = small
    surface = slct_jax.Surface.from_maps(truth.x, truth.y, truth.depth)
    surface = dataclasses.replace(surface, planes=np.float32([[0, 0, -1, 0.8]]))
    rig = slct_jax.Rig.from_capture(capture)
    assert relative_error(*in_both_forms(slct_jax.render, surface, rig)) < 1e-3


@pytest.mark.slow
def test_a_whole_refinement_finds_the_same_surface(small):
    capture = small[0]
    with traced_for("gpu"):
        found = slct_jax.reconstruct(capture, refine=True)
    with traced_for("cpu"):
        wanted = slct_jax.reconstruct(capture, refine=True)
    assert found.settings["refined"]
    assert slct_jax.metrics.mask_iou(found.depth, wanted.depth) > 0.95
    assert np.nanmedian(np.abs(found.depth - wanted.depth) / wanted.depth_sd) < 0.5
