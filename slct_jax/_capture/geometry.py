"""Where and when a capture measured: its wall points, and the range of each time bin.

A range is half of the light's path, from the wall to the scene and back.
"""

import dataclasses
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._base.errors import InputError, check_number
from slct_jax._capture.response import FWHM_PER_SIGMA

LIGHT_SPEED = 299_792_458.0
SIGMA_PER_SECOND = LIGHT_SPEED / 2 / FWHM_PER_SIGMA  # From a FWHM in time to a deviation in range.
SAME_POINT = 1e-3  # Metres within which wall points are one. Renderers offset them by 0.1 mm.
_SAME_BIN = 0.05  # Share of a bin's width within which two captures have the same bins.


@dataclasses.dataclass(frozen=True, match_args=False)
class CaptureLike(Protocol):
    """The part of a `Capture` that is used below it, so that imports go one way."""

    histograms: Float[np.ndarray, "*points bin"]
    sensor: Float[np.ndarray, "*points 3"]
    laser: Float[np.ndarray, "*points 3"]
    bin_seconds: float
    start_seconds: float
    handed: str


def is_confocal(capture: CaptureLike) -> bool:
    """Whether the laser and the detector aim at the same point throughout."""
    return device_layout(capture.laser, capture.sensor) == "confocal"


def device_layout(
    laser: Float[np.ndarray, "*points 3"], sensor: Float[np.ndarray, "*points 3"]
) -> str:
    """How the laser's and the detector's points go together, in words."""
    if np.abs(sensor - laser).max() < SAME_POINT:
        return "confocal"
    if spread(laser) < SAME_POINT:
        return "fixed laser"
    return "fixed detector" if spread(sensor) < SAME_POINT else "non-confocal pairs"


def wall_grid(
    size: float | tuple[float, float], shape: tuple[int, ...]
) -> Float[np.ndarray, "x y 3"]:
    """Evenly spaced points on a flat, centred wall; `size` is first point to last, in metres."""
    sides = np.ravel(size).tolist()
    if len(sides) not in (1, 2):
        raise InputError(f"wall_size is {size}; give the width, or width and height, in metres.")
    width, height = (check_number("wall_size", side, strict=True) for side in (sides * 2)[:2])
    x, y = np.linspace(-0.5, 0.5, shape[0]) * width, np.linspace(-0.5, 0.5, shape[1]) * height
    return np.stack(np.broadcast_arrays(x[:, None], y, 0.0), axis=-1)


def scanned_points(capture: CaptureLike) -> Float[np.ndarray, "*points 3"]:
    """The points of whichever device moves; by reciprocity the two roles are alike."""
    return moving(capture.sensor, capture.laser)


def fixed_spot(capture: CaptureLike) -> Float[np.ndarray, " 3"] | None:
    """The point of the device that stands still, if one does."""
    for points in (capture.laser, capture.sensor):
        if spread(points) < SAME_POINT and not is_confocal(capture):
            return np.asarray(points.reshape(-1, 3)[0])
    return None


def grid_axes(capture: CaptureLike) -> tuple[Float[np.ndarray, " x"], Float[np.ndarray, " y"]]:
    """The x of a grid's rows and the y of its columns."""
    points = scanned_points(capture)
    return points[:, :, 0].mean(axis=1), points[:, :, 1].mean(axis=0)


def is_flat(capture: CaptureLike) -> bool:
    """Whether every point lies in the plane z = 0."""
    heights = np.stack([capture.sensor[..., 2], capture.laser[..., 2]])
    return bool(np.abs(heights).max() < SAME_POINT)


def is_scanned(capture: CaptureLike) -> Bool[np.ndarray, "*points"]:
    """Which histograms hold a measurement."""
    return np.asarray(np.isfinite(capture.histograms).all(axis=-1))


def range_step(capture: CaptureLike) -> float:
    """Metres of range (half the path) per bin."""
    return capture.bin_seconds * LIGHT_SPEED / 2


def bin_ranges(capture: CaptureLike) -> Float[np.ndarray, " bin"]:
    """The range (half the path) at the centre of each bin, in metres."""
    bins = np.arange(capture.histograms.shape[-1]) + 0.5
    return capture.start_seconds * LIGHT_SPEED / 2 + bins * range_step(capture)


def scan_of(
    capture: CaptureLike,
) -> tuple[Float[np.ndarray, "2 *points 3"], Float[np.ndarray, " bin"]]:
    """The laser's and the sensor's points, and the bins' ranges."""
    return np.stack([capture.laser, capture.sensor]), bin_ranges(capture)


def check_same_scan(scan: tuple[np.ndarray, np.ndarray], capture: CaptureLike, other: str) -> None:
    """Refuses a capture whose `scan_of` is not this one, which is that of `other`."""
    tolerances = {"wall points": SAME_POINT, "bins": _SAME_BIN * (scan[1][1] - scan[1][0])}
    for (name, tolerance), old, new in zip(tolerances.items(), scan, scan_of(capture), strict=True):
        if old.shape != new.shape or np.abs(old - new).max() > tolerance:
            raise InputError(f"This capture has other {name} than {other}; prepare it on its own.")


def spread(points: Float[np.ndarray, "*points 3"]) -> float:
    """The longest side of the box around these points, in metres."""
    return float(np.ptp(points.reshape(-1, 3), axis=0).max())


def aperture(capture: CaptureLike) -> float:
    """The range of angles from which a scene is seen, over that of a confocal scan.

    A pair sees the scene about as its middle would. So this is a half with one fixed spot.
    """
    ends = np.stack([capture.laser, capture.sensor]).reshape(2, -1, 3)
    return float(
        np.clip(
            np.sqrt(ends.mean(axis=0).var(axis=0).sum() / ends.var(axis=1).sum(axis=1).max()),
            0.5,
            1,
        )
    )


def moving(
    sensor: Float[np.ndarray, "*points 3"], laser: Float[np.ndarray, "*points 3"]
) -> Float[np.ndarray, "*points 3"]:
    """The sensor's points, unless only the laser moves."""
    return laser if spread(sensor) < SAME_POINT <= spread(laser) else sensor
