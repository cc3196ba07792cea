"""A scene, a scan and a detector, put together."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import distance_transform_edt, map_coordinates

from slct_jax._capture import FWHM_PER_SIGMA, LIGHT_SPEED, Capture, check_size, grid_axes, subsample
from slct_jax._errors import InputError, check_choice, check_count, check_number
from slct_jax._results.result import Result
from slct_jax._simulate.render import Surface, render
from slct_jax._simulate.scenes import SCENES, Layer


def simulate(
    scene: str | ArrayLike = "letter",
    *,
    albedo: ArrayLike | None = None,
    wall_size: float = 1.0,
    distance: float | None = None,
    resolution: int = 64,
    scan: int | None = None,
    laser_spot: tuple[float, float] | None = None,
    bin_seconds: float = 20e-12,
    bins: int = 512,
    jitter_seconds: float = 60e-12,
    photons: float | None = 5000.0,
    ambient: float = 0.1,
    material: str = "diffuse",
    seed: int = 0,
) -> tuple[Capture, Result]:
    """Simulates a capture by the paper's equation 1, and returns it with the truth.

    Args:
        scene: "letter", "chart", "relief", "planes" or "domes"; or an (x, y) depth map in metres
            that spans the wall, NaN where it is empty.
        albedo: an (x, y) image that spans the wall, and multiplies the scene's own albedo.
        wall_size: the full width of the square scan, in metres.
        distance: of a built-in scene from the wall, in metres; half the wall size by default.
        resolution: wall points a side, which is also the truth's grid.
        scan: render only scan x scan of those points, as `subsample` picks them.
        laser_spot: the (x, y) of a fixed laser spot in metres; confocal if omitted.
        bin_seconds: the duration of a bin.
        bins: how many bins.
        jitter_seconds: the timing resolution (FWHM).
        photons: the mean number of echo photons at a scan point; None for no Poisson noise.
        ambient: the background's photons, as a fraction of the echo's.
        material: "diffuse" or "retro".
        seed: of the noise.
    """
    resolution, bins = (
        check_count("resolution", resolution, 4, 1024),
        check_count("bins", bins, 8, 65_536),
    )
    check_size((scan or resolution) ** 2 * 8, bins)  # The work is in float64, with copies.
    # A scan of empty histograms, from which `subsample` picks the points to render.
    blank = Capture.from_grid(
        np.zeros((resolution, resolution, 8), np.float32),
        wall_size=check_number("wall_size", wall_size, strict=True),
        bin_seconds=bin_seconds,
        laser_spot=laser_spot,
    )
    x, _ = grid_axes(blank)
    blank = blank if scan is None else subsample(blank, scan)
    distance = (
        wall_size / 2 if distance is None else check_number("distance", distance, strict=True)
    )
    ambient, seed = check_number("ambient", ambient), check_count("seed", seed, 0, 2**63 - 1)
    level = 1.0 if photons is None else check_number("photons", photons, strict=True)
    if level * (1 + ambient) > 1e12:
        raise InputError(
            f"{level * (1 + ambient):g} photons a point is too many to draw; give at most 1e12."
        )

    # An odd number of patches to a pixel, so that one lies on its centre; enough of them that
    # neighbouring echoes overlap, or the sum would ripple.
    step = bin_seconds * LIGHT_SPEED
    jitter = check_number("jitter_seconds", jitter_seconds) * LIGHT_SPEED / FWHM_PER_SIGMA
    split = (
        min(math.ceil((x[1] - x[0]) / max(step, jitter)), max(384 // resolution, 1)) // 2 * 2 + 1
    )
    fine = x[0] + (np.arange(resolution * split) - split // 2) * (x[1] - x[0]) / split
    surfaces = [
        Surface(fine, fine, layer) for layer in _layers(scene, albedo, fine, wall_size, distance)
    ]
    echo = render(
        surfaces,
        blank.laser.reshape(-1, 3),
        blank.sensor.reshape(-1, 3),
        step=step,
        bins=bins,
        jitter=jitter,
        retro=check_choice("material", material, ("diffuse", "retro")) == "retro",
    )
    if not echo.any():
        raise InputError(
            f"No echo arrives within {bins * step / 2:.3g} m of range; give more or wider bins."
        )
    expected = level * (echo / echo.sum(axis=1).mean() + ambient / bins)
    counts = expected if photons is None else np.random.default_rng(seed).poisson(expected)
    name = scene if isinstance(scene, str) else "depth map"
    capture = dataclasses.replace(
        blank, histograms=counts.reshape(*blank.sensor.shape[:2], bins), source=f"simulated {name}"
    )
    settings = {"scene": name, "photons": photons or math.inf, "ambient": ambient, "seed": seed}
    settings |= {"material": material, "jitter_seconds": jitter_seconds}
    truth = _truth(surfaces, slice(split // 2, None, split), step / 2)
    return capture, dataclasses.replace(truth, settings=settings)


def _layers(
    scene: str | ArrayLike,
    albedo: ArrayLike | None,
    centres: np.ndarray,
    size: float,
    distance: float,
) -> list[Layer]:
    unit = np.meshgrid(centres / size, centres / size, indexing="ij")
    if isinstance(scene, str):
        drawn = SCENES[check_choice("scene", scene, SCENES)](*unit)
        layers = [Layer(distance + size * layer.depth, layer.albedo) for layer in drawn]
    else:
        depth = _resampled("The depth map", scene, unit, jump=4 * size)
        layers = [Layer(depth, np.isfinite(depth).astype(float))]
    if albedo is not None:
        image = np.nan_to_num(_resampled("The albedo", albedo, unit, jump=0.0))
        if image.min() < 0:
            raise InputError("The albedo has negative values; give values of 0 or more.")
        layers = [
            Layer(np.where(image > 0, layer.depth, np.nan), layer.albedo * image)
            for layer in layers
        ]
    layers = [layer for layer in layers if np.isfinite(layer.depth).any()]
    if not layers or min(np.nanmin(layer.depth) for layer in layers) <= 0:
        raise InputError(
            "The scene is empty or touches the wall; give depths above 0, and NaN where empty."
        )
    return layers


def _resampled(
    name: str, values: ArrayLike, unit: tuple[np.ndarray, ...], jump: float
) -> np.ndarray:
    """A map at the patches: linear, but nearest where it changes by `jump` per wall width."""
    image = np.asarray(values)
    if image.ndim != 2 or min(image.shape) < 2 or image.dtype.kind not in "buif":
        raise InputError(
            f"{name} has shape {image.shape} and type {image.dtype}; give a real 2-D array."
        )
    image = np.where(np.isfinite(image), image, np.nan).astype(float)
    where = [(u + 0.5) * (n - 1) for u, n in zip(unit, image.shape, strict=True)]
    nearest = distance_transform_edt(np.isnan(image), return_distances=False, return_indices=True)
    stepped = map_coordinates(image, where, order=0, mode="nearest")
    smooth = map_coordinates(image[tuple(nearest)], where, order=1, mode="nearest")
    return np.where(np.abs(smooth - stepped) < jump / max(image.shape) / 4, smooth, stepped)


def _truth(surfaces: list[Surface], pixels: slice, spacing: float) -> Result:
    depths = np.stack([s.layer.depth[pixels, pixels] for s in surfaces])
    albedos = np.stack([s.layer.albedo[pixels, pixels] for s in surfaces])
    normals = np.stack([s.normals()[pixels, pixels] for s in surfaces])
    near = min(np.nanmin(s.layer.depth) for s in surfaces)
    far = max(np.nanmax(s.layer.depth) for s in surfaces)
    spacing = max(spacing, (far - near) / 256)
    z = near + spacing * np.arange(-2, round((far - near) / spacing) + 3)
    volume = np.zeros((*depths.shape[1:], len(z)), np.float32)
    layer, i, j = np.nonzero(np.isfinite(depths))
    volume[i, j, np.rint((depths[layer, i, j] - z[0]) / spacing).astype(int)] = albedos[layer, i, j]
    front = np.argmin(np.nan_to_num(depths, nan=np.inf), axis=0), *np.indices(depths.shape[1:])
    arrays = {
        "albedo": albedos[front],
        "depth": depths[front],
        "normal": normals[front],
        "volume": volume,
    }
    arrays |= {"x": surfaces[0].x[pixels], "y": surfaces[0].y[pixels], "z": z}
    return Result(**{name: np.float32(a) for name, a in arrays.items()}, method="truth")  # type: ignore[arg-type]
