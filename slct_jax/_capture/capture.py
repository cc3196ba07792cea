"""A capture: histograms together with the geometry that gives them meaning."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from slct_jax._base.errors import InputError, check_choice, check_number
from slct_jax._capture.geometry import (
    device_layout,
    is_confocal,
    is_flat,
    moving,
    spread,
    wall_grid,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from slct_jax._base.plotting import Canvas

MIN_BINS = 8  # Fewer cannot be filtered along time.
MAX_BINS = 65_536  # More than any timer gives; a longer axis is probably not time.
MAX_SAMPLES = 2**31  # The most values that a capture may hold.
HANDS = ("left", "right")
_MOST_SUMMING, _MOST_POINTS = 16, 2**26  # Beyond these, merely reading a file would take hours.
_SAME_LINE = 2e-4  # Share of the wall within which points are in one row: above their rounding.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Capture:
    """Time-of-flight histograms and the wall points at which they were taken.

    The wall is z = 0 and the scene is at z > 0; x runs across and y up. Time counts from the
    wall: bin k covers `start_seconds + [k, k + 1) * bin_seconds` of wall-scene-wall flight.

    Points may come in any order and shape. If the scanned ones form rows and columns, they are
    sorted into an (x, y) grid with ascending axes; otherwise they become one list.

    Attributes:
        histograms: photon counts, or anything proportional to them. A histogram that holds a NaN
            was not scanned.
        sensor: the wall point that the detector sees, in metres.
        laser: the wall point that the laser lights, in metres. One point is a fixed spot.
        bin_seconds: the duration of a bin.
        start_seconds: the time at which bin 0 begins.
        jitter_seconds: the system's timing resolution (FWHM), where it is known.
        response: its timing response, where that is known: an odd number of samples, a bin apart,
            with time zero on the middle one. What trails its Gaussian core is modelled too.
        calibration: the numbers that `calibrate` found, or that the file gives for it.
        full_axes: the x and y of the grid that this scan was taken from, set by `subsample`.
        handed: "left" if x runs to the right as seen from the wall, as in a photograph; "right"
            if it runs to the left, as in a renderer. Pictures and meshes heed it, arrays do not.
        source: the name of the file format, or how the capture was made.
        notes: what was assumed or done while reading.

    Example:
        >>> points = np.random.default_rng(0).uniform(-0.5, 0.5, (200, 3)) * [1, 1, 0]
        >>> slct_jax.Capture(np.ones((200, 512)), points, points, bin_seconds=32e-12)
        Capture(confocal, 200 scattered points; 512 bins of 32 ps)
    """

    histograms: Float[np.ndarray, "*points bin"]
    sensor: Float[np.ndarray, "*points 3"]
    laser: Float[np.ndarray, "*points 3"]
    bin_seconds: float
    _: dataclasses.KW_ONLY
    start_seconds: float = 0.0
    jitter_seconds: float | None = None
    response: Float[np.ndarray, " lag"] | None = None
    calibration: Mapping[str, float] = dataclasses.field(default_factory=dict)
    full_axes: tuple[Float[np.ndarray, " x"], Float[np.ndarray, " y"]] | None = None
    handed: str = "left"
    source: str = "arrays"
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        histograms = _checked_histograms(self.histograms)
        shape = histograms.shape[:-1]
        sensor = _checked_points("sensor", self.sensor, shape)
        laser = _checked_points("laser", self.laser, shape)
        if spread(sensor) < 1e-9 and spread(laser) < 1e-9:
            raise InputError("Every histogram has the same wall point; give the scanned positions.")
        checked: dict[str, Any] = {
            "bin_seconds": check_number("The bin width in seconds", self.bin_seconds, strict=True),
            "start_seconds": check_number("The start time", self.start_seconds, -np.inf),
        }
        check_choice("handed", self.handed, HANDS)
        if not 1e-14 <= self.bin_seconds <= 1e-7:
            raise InputError(f"A bin of {self.bin_seconds:g} s is implausible; check its unit.")
        if self.jitter_seconds is not None:
            check_number("The jitter in seconds", self.jitter_seconds)
        if self.response is not None:
            checked["response"] = _checked_response(self.response)
        arrays = _sorted_into_grid(histograms.reshape(-1, histograms.shape[-1]), sensor, laser)
        checked.update(zip(("histograms", "sensor", "laser"), arrays, strict=True))
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_grid(
        cls,
        histograms: ArrayLike,
        *,
        wall_size: float | tuple[float, float],
        bin_seconds: float,
        start_seconds: float = 0.0,
        laser_spot: tuple[float, float] | None = None,
    ) -> Capture:
        """Makes a capture from an (x, y, bin) array scanned evenly over a flat, centred wall.

        Args:
            histograms: counts, with x to the right and y up.
            wall_size: the full width, or (width, height), from first point to last, in metres.
            bin_seconds: the duration of a bin.
            start_seconds: the time at which bin 0 begins.
            laser_spot: the (x, y) of a fixed laser or detector spot; confocal if omitted.

        Example:
            >>> slct_jax.Capture.from_grid(np.ones((8, 6, 64)), wall_size=1, bin_seconds=1e-10)
            Capture(confocal, 8 x 6 grid; 64 bins of 100 ps)
        """
        values = np.asarray(histograms)
        if values.ndim != 3:
            raise InputError(f"The histograms have shape {values.shape}; give (x, y, bin).")
        sensor = wall_grid(wall_size, values.shape[:2])
        laser = sensor if laser_spot is None else np.array([*laser_spot, 0.0])
        return cls(values, sensor, laser, bin_seconds, start_seconds=start_seconds)

    @property
    def is_grid(self) -> bool:
        """Whether the scanned points form rows and columns."""
        return self.histograms.ndim == 3

    @property
    def is_confocal(self) -> bool:
        """Whether the laser and the detector aim at the same point throughout."""
        return is_confocal(self)

    @property
    def layout(self) -> str:
        """The scan layout in words."""
        kind = device_layout(self.laser, self.sensor)
        size = " x ".join(map(str, self.histograms.shape[:-1]))
        wall = "" if is_flat(self) else " on a curved wall"
        return f"{kind}, {size} {'grid' if self.is_grid else 'scattered points'}{wall}"

    def plot(self, ax: Axes | Canvas | None = None, *, panel: str | None = None) -> Any:
        """Draws the capture at a glance and returns the figure, or one panel and returns its axes.

        Args:
            ax: Matplotlib axes, which take one panel, or a figure. By default pyplot makes one.
            panel: "across", which axes get by default, "histograms", "sum", "counts", "arrival"
                or "wall".

        Example:
            >>> slct_jax.simulate(scan=8)[0].plot(panel="wall").get_xlabel()
            'x (m)'
        """
        from slct_jax._capture.overview import Overview  # Matplotlib is slow to load.

        return Overview(self).plot(ax, panel)

    def _repr_png_(self) -> bytes:
        from slct_jax._base.plotting import png_bytes
        from slct_jax._capture.overview import Overview

        return png_bytes(Overview(self).figure())

    def __repr__(self) -> str:
        bins = f"{self.histograms.shape[-1]} bins of {self.bin_seconds * 1e12:.4g} ps"
        return f"Capture({self.layout}; {bins})"


def check_capture(capture: object) -> Capture:
    """Refuses the usual slip of passing a path or a bare array."""
    if not isinstance(capture, Capture):
        raise InputError(
            f"Expected a Capture, not a {type(capture).__name__}; see load and Capture.from_grid."
        )
    return capture


def check_size(points: int, bins: int, summed: bool = True) -> None:
    """Refuses a size before anything is allocated. It may be larger until it is `summed`."""
    most = MAX_SAMPLES * (1 if summed else _MOST_SUMMING)
    if bins > MAX_BINS or points * bins > most or points > _MOST_POINTS:
        raise InputError(
            f"{points:,} histograms of {bins:,} bins exceed the limit of {MAX_BINS:,} bins and "
            f"{MAX_SAMPLES:,} values; check the time axis, or give --max_side or --max_bins."
        )


def _checked_histograms(values: ArrayLike) -> Float[np.ndarray, "*points bin"]:
    histograms = np.asarray(values)
    if histograms.dtype.kind not in "buif":
        raise InputError(f"The histograms are of type {histograms.dtype}; give real numbers.")
    if histograms.ndim < 2 or histograms.shape[-1] < MIN_BINS or histograms[..., 0].size < 2:
        raise InputError(
            f"The histograms have shape {histograms.shape}; give at least 2 wall points and "
            "8 bins, with time last."
        )
    check_size(histograms[..., 0].size, histograms.shape[-1])
    if histograms.dtype.kind == "f" and histograms.dtype.itemsize > 4:
        peak = np.abs(histograms).max(initial=0.0, where=np.isfinite(histograms))
        if peak > 1e30 or 0 < peak < 1e-30:  # Beyond float32; no result depends on the scale.
            histograms = histograms / peak
    return histograms.astype(np.float32, copy=False)


def _checked_response(values: ArrayLike) -> Float[np.ndarray, " lag"]:
    response = np.asarray(values, dtype=np.float64)
    shaped = response.ndim == 1 and len(response) % 2 == 1 and len(response) <= 2 * MAX_BINS
    if not (shaped and np.isfinite(response).all() and response[len(response) // 2] > 0):
        raise InputError(
            "Give the response as an odd number of samples, with its peak in the middle."
        )
    return np.maximum(response, 0) / np.maximum(response, 0).sum()


def _checked_points(
    name: str, values: ArrayLike, shape: tuple[int, ...]
) -> Float[np.ndarray, "point 3"]:
    points = np.asarray(values, dtype=np.float64)
    if points.shape[-1:] != (3,) or (points.size != 3 and points.shape[:-1] != shape):
        raise InputError(
            f"The {name} points have shape {points.shape}, but the histograms need {(*shape, 3)}; "
            "give one point for each histogram, or one for all."
        )
    if not np.isfinite(points).all() or np.abs(points).max() > 1e4:
        raise InputError(f"The {name} points are not finite or beyond 10 km; give them in metres.")
    return np.broadcast_to(points.reshape(-1, 3), (int(np.prod(shape)), 3))


def _sorted_into_grid(
    histograms: Float[np.ndarray, "point bin"],
    sensor: Float[np.ndarray, "point 3"],
    laser: Float[np.ndarray, "point 3"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reorders the three arrays to (x, y, ...) if each row and column meet exactly once."""
    points = moving(sensor, laser)
    tolerance = _SAME_LINE * spread(points)
    lines = []
    for coordinate in points.T[:2]:
        order = np.argsort(coordinate)
        line = np.empty(len(order), dtype=np.int64)
        line[order] = np.concatenate([[0], np.cumsum(np.diff(coordinate[order]) > tolerance)])
        lines.append(line)
    rows, columns = (int(line.max()) + 1 for line in lines)
    cell = lines[0] * columns + lines[1]
    if min(rows, columns) < 2 or rows * columns != len(cell) or len(np.unique(cell)) != len(cell):
        return histograms, sensor, laser
    keep = slice(None) if (np.diff(cell) == 1).all() else np.argsort(cell)
    first, second, third = (a[keep].reshape(rows, columns, -1) for a in (histograms, sensor, laser))
    return first, second, third
