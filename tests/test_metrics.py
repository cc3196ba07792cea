import dataclasses

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from slct_jax import metrics

IMAGES = np.float32(gaussian_filter(np.random.default_rng(0).random((3, 30, 24)), (0, 1, 1)))


def test_psnr_and_ssim_agree_with_scikit_image_under_vmap():
    psnr, ssim = (
        jax.vmap(f, (0, None))(IMAGES[1:], IMAGES[0]) for f in (metrics.psnr, metrics.ssim)
    )
    for k, image in enumerate(IMAGES[1:]):
        # scikit-image drops a border of 5, so give it the repeated edges to drop.
        padded = [np.pad(np.float64(a), 5, mode="edge") for a in (image, IMAGES[0])]
        wanted = structural_similarity(
            *padded, data_range=1, gaussian_weights=True, use_sample_covariance=False
        )
        assert ssim[k] == pytest.approx(wanted, abs=1e-4)
        assert psnr[k] == pytest.approx(
            peak_signal_noise_ratio(IMAGES[0], image, data_range=1), rel=1e-5
        )
    assert metrics.psnr(IMAGES[0] + 0.1, IMAGES[0]) == pytest.approx(20, rel=1e-5)
    assert metrics.ssim(IMAGES[0], IMAGES[0]) == pytest.approx(1)


def test_post_processing():
    blurred = gaussian_filter(IMAGES[0], 0.8, mode="nearest")
    np.testing.assert_allclose(metrics.smooth(IMAGES[0]), blurred / blurred.max(), atol=1e-5)
    ramp = np.float32([[0, 1, 2, 4, 100]])
    assert metrics.truncate(ramp, 0.75).tolist() == [[0, 0.25, 0.5, 1, 1]]
    assert metrics.threshold(ramp, 0.03).tolist() == [[0, 0, 0, 4, 100]]
    assert not np.any(metrics.front_view(np.zeros((12, 12, 2), np.float32)))


def test_surface_scores():
    first, second = np.float32([[1, 2, np.nan, np.nan]]), np.float32([[1.5, np.nan, 3, np.nan]])
    assert metrics.mask_iou(first, second) == pytest.approx(1 / 3)
    assert metrics.depth_error(first, second) == 0.5
    assert metrics.normal_error(
        np.float32([[[0, 0, -1]]]), np.float32([[[0.5, 0, -(0.75**0.5)]]])
    ) == pytest.approx(30)


def test_a_score_ignores_scale_and_grid(small):
    truth = small[1]
    cut = {name: getattr(truth, name)[2:-3, 1:] for name in ("volume", "depth", "normal", "albedo")}
    other = dataclasses.replace(
        truth, **cut | {"volume": 7 * cut["volume"]}, x=truth.x[2:-3], y=truth.y[1:]
    )
    scores = metrics.score(other, truth)
    assert scores["psnr"] > 80
    assert [scores[name] for name in ("ssim", "iou", "depth_mm", "normal_deg")] == pytest.approx(
        [1, 1, 0, 0], abs=1e-3
    )
