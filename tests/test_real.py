"""Published captures, as their owners ship them, against what other methods find in them."""

import numpy as np
import pytest
import scipy.io
from physics import correlation
from scipy import ndimage

import slct_jax
from slct_jax._calibrate.load import load_with_work

pytestmark = pytest.mark.slow


def reconstructed(data, name, material="diffuse"):
    return slct_jax.reconstruct(slct_jax.load(data / "native" / name), material=material)


def span(result, mask):
    """The mask's left, right, bottom and top in metres."""
    x, y = np.asarray(result.x)[mask.any(axis=1)], np.asarray(result.y)[mask.any(axis=0)]
    return x[0], x[-1], y[0], y[-1]


def depth_at(result, x, y):
    return float(result.depth[np.abs(result.x - x).argmin(), np.abs(result.y - y).argmin()])


def widths(mask):
    """Of the bottom and the top quarter, in pixels."""
    rows = mask.sum(axis=0)[mask.any(axis=0)]
    return rows[: len(rows) // 4].max(), rows[-(len(rows) // 4) :].max()


def test_nine_separate_dots(data):
    result = reconstructed(data, "data_dot_chart_40cm.mat", "retro")
    labels, count = ndimage.label(np.isfinite(result.depth))
    assert count == 9
    centres = np.array(ndimage.center_of_mass(labels > 0, labels, range(1, 10)))
    centres = centres * float(result.x[1] - result.x[0]) + float(result.x[0])
    assert len({tuple(cell) for cell in np.rint(centres / 0.1)}) == 9
    assert np.abs(centres - 0.1 * np.rint(centres / 0.1)).max() < 0.025
    assert np.nanmedian(result.depth) == pytest.approx(0.40, abs=0.015)


def test_an_s_in_front_of_a_u(data):
    result = reconstructed(data, "data_s_u.mat", "retro")
    front, back = np.asarray(result.depth) < 0.8, np.asarray(result.depth) > 0.8
    assert np.median(result.depth[front]) == pytest.approx(0.62, abs=0.04)
    assert np.median(result.depth[back]) == pytest.approx(1.04, abs=0.02)
    # The S joins its bars on the upper left and the lower right; the U is open at the top.
    assert depth_at(result, -0.16, 0.04) < 0.8
    assert depth_at(result, 0.05, -0.13) < 0.8
    assert np.isnan([depth_at(result, -0.16, -0.13), depth_at(result, 0.13, 0.15)]).all()


def test_a_t_above_an_x(data):
    result = reconstructed(data, "TX_transient.mat")
    cross, tee = np.asarray(result.depth) < 1.07, np.asarray(result.depth) > 1.07
    assert np.median(result.depth[cross]) == pytest.approx(1.01, abs=0.015)
    assert np.median(result.depth[tee]) == pytest.approx(1.13, abs=0.015)
    assert span(result, tee)[2] >= span(result, cross)[3] - 0.02
    assert widths(tee)[1] > 2 * widths(tee)[0]


def test_an_upright_t_once_the_legs_are_removed(data):
    result = reconstructed(data, "T_confocal_64x64.hdf5")
    stem, bar = widths(np.isfinite(result.depth))
    assert bar > 4 * stem
    assert np.nanmedian(result.depth) == pytest.approx(0.48, abs=0.005)


def test_a_mirrored_z(data):
    result = reconstructed(data, "Z-scene.hdf5")
    front = np.asarray(result.volume).max(axis=-1)
    x, y = np.meshgrid(result.x, result.y, indexing="ij")
    falling, rising = (np.abs(y + sign * x) < 0.06 for sign in (1, -1))
    upper = (y > 0.1) & (y < 0.25)
    assert front[falling & upper].mean() > 5 * front[rising & upper].mean()
    assert 0.6 < front[x < 0].sum() / front[x > 0].sum() < 1.6  # The laser lights them unevenly.
    assert np.nanmedian(result.depth) == pytest.approx(0.50, abs=0.02)


def test_the_bunny_matches_its_true_depth(data):
    result = reconstructed(data, "zaragoza256_downto32_preprocessed.mat")
    truth = np.load(data / "native" / "zaragoza_bunny32_truth.npz")["depth"][::-1, ::-1]
    found, there = np.isfinite(result.depth), np.isfinite(truth)
    # The bunny's steep flanks send no light to the wall.
    assert there[found].mean() > 0.95
    assert found[there].mean() > 0.45
    assert np.nanmedian(np.abs(result.depth - truth)) < 0.008
    assert np.nanmin(result.depth) == pytest.approx(0.30, abs=0.01)


def test_a_standing_figure_from_scattered_points(data):
    result = reconstructed(data, "statue_random")
    left, right, bottom, top = span(result, np.isfinite(result.depth))
    assert top - bottom > 1.3 * (right - left)
    assert [(left + right) / 2, (bottom + top) / 2] == pytest.approx([-1, 1], abs=0.15)
    assert 0.95 < np.nanmedian(result.depth) < 1.15


def test_a_torso_and_two_arms_at_long_range(data):
    result = reconstructed(data, "mannequin_1430m.mat")
    found = [depth_at(result, *place) for place in ((-0.1, -0.15), (-0.38, 0.05), (0.1, -0.1))]
    assert found == pytest.approx([0.70, 0.62, 0.80], abs=0.035)


def test_thirty_photons_a_point_still_show_the_statue(data):
    capture = slct_jax.thin(slct_jax.load(data / "scenes" / "statue.hdf5"), 1 / 24)
    reference = np.load(data / "scenes" / "statue_truth.npz")["front"]
    assert correlation(slct_jax.reconstruct(capture).volume.max(axis=-1), reference) > 0.9


def test_the_lasers_falloff_is_undone_so_that_both_bars_of_the_z_show(data):
    result = slct_jax.reconstruct(slct_jax.load(data / "native/Z-scene.hdf5"))
    assert result.albedo[result.x > 0].sum() / result.albedo.sum() == pytest.approx(0.5, abs=0.1)


def test_time_zero_between_two_real_peaks_is_the_authors(data):
    geometry = data / "lab/three_objects_geometry.mat"
    options = {"bin_seconds": 32e-12, "time_axis": 1, "serpentine": True, "zero": "direct"}
    capture, work = load_with_work(data / "lab/three_objects.mat", options | {"points": geometry})
    error = work.bounce.time - scipy.io.loadmat(geometry)["zero_bin"].ravel()
    assert np.quantile(np.abs(error), 0.99) < 3.5  # Theirs is in whole bins.
    assert np.median(np.linalg.norm(capture.laser - capture.sensor, axis=-1)) > 0.25


@pytest.mark.slow
def test_a_dense_scan_with_few_photons_keeps_its_sharp_band(data):
    capture = slct_jax.load(data / "scenes" / "statue.hdf5")
    short = slct_jax.thin(capture, 29 / capture.histograms.sum(axis=-1).mean())
    assert slct_jax.prepare(short).settings["likelihood"] == "gaussian"
    assert slct_jax.prepare(slct_jax.thin(short, 0.1)).settings["likelihood"] == "poisson"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slct_jax.InputWarning")
def test_a_dense_scan_with_poissons_weights_gets_the_whole_start(data):
    capture = slct_jax.load(data / "scenes" / "statue.hdf5")
    short = slct_jax.thin(capture, 1 / 240)
    start = slct_jax.reconstruct(short, iterations=1, lam=0.0).volume
    settled = slct_jax.reconstruct(short, "lasso", iterations=21).volume
    hasty = slct_jax.reconstruct(short, "lasso", iterations=11).volume
    assert np.linalg.norm(start - settled) < 0.5 * np.linalg.norm(start - hasty)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slct_jax.InputWarning")
def test_a_letter_that_hangs_on_a_wall_is_not_taken_out_with_it(data):
    scan = {"wall_size": 1.5, "bin_seconds": 32e-12, "time_axis": 1, "serpentine": True}
    capture = slct_jax.load(data / "lab" / "three_objects.mat", **scan, zero="direct")
    depth = np.asarray(slct_jax.reconstruct(capture, resolution=32).depth)
    assert np.sum(np.abs(depth - 1.59) < 0.11) > 0.08 * np.isfinite(depth).sum()
