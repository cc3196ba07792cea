"""Scores and the paper's post-processing. All are pure JAX, so they run under `jit` and `vmap`.

Images are (x, y) arrays, and the scores expect them on a scale of 0 to 1.
"""

import dm_pix
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._results.maps import front_light
from slct_jax._results.result import Result

__all__ = [
    "depth_error",
    "front_view",
    "mask_iou",
    "normal_error",
    "psnr",
    "score",
    "smooth",
    "ssim",
    "threshold",
    "truncate",
]


def psnr(image: Float[Array, "x y"], reference: Float[Array, "x y"]) -> Float[Array, ""]:
    """-10 log10(mean squared difference), in dB.

    Example:
        >>> print(f"{metrics.psnr(np.zeros((4, 4)), np.full((4, 4), 0.1)):.1f}")
        20.0
    """
    return jnp.asarray(dm_pix.psnr(image[..., None], reference[..., None]))


def ssim(image: Float[Array, "x y"], reference: Float[Array, "x y"]) -> Float[Array, ""]:
    """Mean structural similarity: an 11 x 11 Gaussian window of 1.5 pixels, edges repeated.

    Example:
        >>> print(f"{metrics.ssim(np.eye(16), np.eye(16)):.2f}")
        1.00
    """
    first, second = (jnp.pad(values, 5, mode="edge")[..., None] for values in (image, reference))
    return jnp.asarray(dm_pix.ssim(first, second, precision=jax.lax.Precision.HIGHEST))


def mask_iou(depth: Float[Array, "x y"], reference: Float[Array, "x y"]) -> Float[Array, ""]:
    """Intersection over union of where two depth maps are not NaN; 1 if both are empty.

    Example:
        >>> float(metrics.mask_iou(np.array([[1, np.nan]]), np.array([[1.0, 1.0]])))
        0.5
    """
    found, there = jnp.isfinite(depth), jnp.isfinite(reference)
    union = jnp.sum(found | there)
    return jnp.where(union > 0, jnp.sum(found & there) / jnp.maximum(union, 1), 1.0)


def depth_error(depth: Float[Array, "x y"], reference: Float[Array, "x y"]) -> Float[Array, ""]:
    """The mean absolute difference where both have a surface, in their unit; NaN if nowhere.

    Example:
        >>> float(metrics.depth_error(np.array([[1, np.nan]]), np.array([[1.25, 1]])))
        0.25
    """
    both = jnp.isfinite(depth) & jnp.isfinite(reference)
    return jnp.mean(jnp.abs(jnp.nan_to_num(depth) - jnp.nan_to_num(reference)), where=both)


def normal_error(
    normal: Float[Array, "x y 3"], reference: Float[Array, "x y 3"], where: Array | None = None
) -> Float[Array, ""]:
    """The mean angle between unit normals in degrees, over the (x, y) mask `where`.

    Example:
        >>> across, up = np.array([[[1.0, 0, 0]]]), np.array([[[0, 1.0, 0]]])
        >>> round(float(metrics.normal_error(across, up, np.array([[True]]))))
        90
    """
    sine = jnp.linalg.norm(jnp.cross(normal, reference), axis=-1)
    return jnp.degrees(
        jnp.mean(jnp.arctan2(sine, jnp.sum(normal * reference, axis=-1)), where=where)
    )


def truncate(image: Float[Array, "x y"], quantile: float = 0.998) -> Float[Array, "x y"]:
    """Clips at a quantile and scales that to 1; at the maximum, if the quantile is 0.

    Example:
        >>> metrics.truncate(np.array([[1.0, 2.0, 9.0]]), 0.5).tolist()
        [[0.5, 1.0, 1.0]]
    """
    top = jnp.quantile(image, quantile)
    top = jnp.where(top > 0, top, jnp.max(image))
    return jnp.clip(image / jnp.where(top > 0, top, 1), 0, 1)


def threshold(image: Float[Array, "x y"], fraction: float = 0.1) -> Float[Array, "x y"]:
    """Zeroes what lies below a fraction of the maximum.

    Example:
        >>> metrics.threshold(np.array([[1.0, 2.0, 9.0]]), 0.2).tolist()
        [[0.0, 2.0, 9.0]]
    """
    return jnp.where(image < fraction * jnp.max(image), 0, image)


def smooth(image: Float[Array, "x y"], sigma: float = 0.8) -> Float[Array, "x y"]:
    """A Gaussian blur of `sigma` pixels (static), edges repeated, rescaled to a peak of 1.

    Example:
        >>> print(f"{metrics.smooth(np.pad([[5.0]], 4), 1.0)[4, 5]:.2f}")
        0.61
    """
    reach = int(4 * sigma + 0.5)
    padded = jnp.pad(jnp.asarray(image, np.float32), reach, mode="edge")[..., None]
    blurred = jnp.asarray(
        dm_pix.gaussian_blur(padded, max(sigma, 1e-6), 2 * reach + 1, padding="VALID")
    )
    return truncate(blurred[..., 0], 1.0)


def front_view(volume: Float[Array, "x y z"]) -> Float[Array, "x y"]:
    """The maximum along depth, then `truncate`, `threshold` and `smooth` at their defaults.

    Example:
        >>> metrics.front_view(np.ones((8, 6, 4))).shape
        (8, 6)
    """
    return smooth(threshold(truncate(jnp.max(volume, axis=-1))))


@jax.jit
def score(result: Result, reference: Result) -> dict[str, Float[Array, ""]]:
    """Scores on the reference's grid.

    They are `psnr` and `ssim` of the front views, `iou`, `depth_mm` and `normal_deg`. A refined
    result's front view is that of its albedo, and any other's that of its volume.

    Example:
        >>> capture, truth = slct_jax.simulate(scan=8)
        >>> bool(metrics.score(slct_jax.reconstruct(capture), truth)["depth_mm"] < 1.5)
        True
    """
    front = _resampled(front_light(result), result, reference, 1, 0.0)
    image, wanted = front_view(front[..., None]), front_view(front_light(reference)[..., None])
    depth = _resampled(result.depth, result, reference, 0, jnp.nan)
    normal = jnp.stack(
        [_resampled(result.normal[..., k], result, reference, 0, 0.0) for k in range(3)], axis=-1
    )
    return {
        "psnr": psnr(image, wanted),
        "ssim": ssim(image, wanted),
        "iou": mask_iou(depth, reference.depth),
        "depth_mm": 1e3 * depth_error(depth, reference.depth),
        "normal_deg": normal_error(
            normal, reference.normal, jnp.isfinite(depth) & jnp.isfinite(reference.depth)
        ),
    }


def _resampled(
    image: Float[Array, "x y"], source: Result, target: Result, order: int, outside: float
) -> Float[Array, "a b"]:
    where = jnp.meshgrid(
        *((t - s[0]) / (s[1] - s[0]) for s, t in ((source.x, target.x), (source.y, target.y))),
        indexing="ij",
    )
    inside = (jnp.abs(where[0] - (len(source.x) - 1) / 2) <= len(source.x) / 2) & (
        jnp.abs(where[1] - (len(source.y) - 1) / 2) <= len(source.y) / 2
    )
    return jnp.where(
        inside,
        jax.scipy.ndimage.map_coordinates(image, list(where), order, mode="nearest"),
        outside,
    )
