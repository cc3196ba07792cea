"""Captures and results in a notebook, and in the user's own figures."""

import dataclasses
import io

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import slct_jax


@pytest.mark.parametrize(("which", "panel", "count"), [(0, "counts", 8), (1, "depth", 6)])
def test_plot_returns_what_it_drew_into(small, which, panel, count):
    plt.close("all")  # Those of other tests.
    shown, axes, part = small[which], Figure().add_subplot(), Figure().subfigures(2)[0]
    assert (shown.plot(axes), len(axes.images)) == (axes, 1)
    assert (shown.plot(part), len(part.axes)) == (part, count)
    assert Image.open(io.BytesIO(shown._repr_png_())).width > 1000
    assert not plt.get_fignums()
    assert shown.plot(panel=panel).get_title() == panel
    assert shown.plot() is plt.gcf()
    plt.close("all")
    for wrong, words in (({"panel": "depth_sd"}, "choose one of"), ({"ax": panel}, "panel=NAME")):
        with pytest.raises(slct_jax.InputError, match=words):
            shown.plot(**wrong)


def test_the_view_from_above_has_the_surface_and_the_scanned_wall_in_metres(small, problem):
    depth = np.full((32, 32), np.nan)
    depth[24, 5:9] = 0.7
    settings = problem.settings | {"wall_left": -1.5}
    result = dataclasses.replace(small[1], depth=depth, albedo=np.ones((32, 32)), settings=settings)
    axes = result.plot(Figure().add_subplot(), panel="above")
    values, (left, right, near, far) = axes.images[0].get_array(), axes.images[0].get_extent()
    row, column = (np.argwhere(values > 0).mean(axis=0) + 0.5) / values.shape
    place = left + column * (right - left), near + row * (far - near)
    assert place == pytest.approx((float(result.x[24]), 0.7), abs=0.004)
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[-1.5, 0], [0.5, 0]])


def test_a_batch_of_results_is_shown_as_text(small):
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), small[1])
    assert batch._repr_png_() is None
    with pytest.raises(slct_jax.InputError, match="batch"):
        batch.plot()
