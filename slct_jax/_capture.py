"""A capture: histograms together with the geometry that gives them meaning."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from slct_jax._errors import InputError, check_count, check_number
from slct_jax._options import ANY, About
from slct_jax._response import FWHM_PER_SIGMA

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from slct_jax._plotting import Canvas

LIGHT_SPEED = 299_792_458.0
SIGMA_PER_SECOND = LIGHT_SPEED / 2 / FWHM_PER_SIGMA  # From a FWHM in time to a deviation in range.
# Wall points closer than this (metres) are the same point: renderers offset them by 0.1 mm.
SAME_POINT = 1e-3
MIN_BINS, MAX_BINS, MAX_SAMPLES = 8, 65_536, 2**31  # The least to filter; the most to hold.
_SAME_BIN = 0.05  # Of a bin's width.
_SAME_LINE = 2e-4  # Of the wall's size: above the rounding of stored points, below any pitch.

Material = Annotated[str, About("how the scene reflects", choices=("diffuse", "retro"))]
LaserSpot = Annotated[
    tuple[float, float] | None,
    About("x,y of a fixed laser or detector spot", "m", low=ANY, parts=("x", "y")),
]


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
        return bool(np.abs(self.sensor - self.laser).max() < SAME_POINT)

    @property
    def layout(self) -> str:
        """The scan layout in words."""
        if self.is_confocal:
            kind = "confocal"
        elif spread(self.laser) < SAME_POINT:
            kind = "fixed laser"
        else:
            kind = "fixed detector" if spread(self.sensor) < SAME_POINT else "non-confocal pairs"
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
        from slct_jax._overview import Overview  # Matplotlib is slow to load.

        return Overview(self).plot(ax, panel)

    def _repr_png_(self) -> bytes:
        from slct_jax._overview import Overview
        from slct_jax._plotting import png_bytes

        return png_bytes(Overview(self).figure())

    def __repr__(self) -> str:
        bins = f"{self.histograms.shape[-1]} bins of {self.bin_seconds * 1e12:.4g} ps"
        return f"Capture({self.layout}; {bins})"


def subsample(capture: Capture, scan: int) -> Capture:
    """Keeps `scan` x `scan` points, edges included, and remembers the full grid.

    The indices on a grid's axis of n points are floor(linspace(0, n - 1, scan) + 0.5). A list keeps
    those nearest to such a grid. Pairs that share their spots keep so many lit and seen spots.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> slct_jax.subsample(capture, 4).histograms.shape
        (4, 4, 512)
    """
    if not capture.is_grid:
        return _subsample_list(capture, scan)
    shape = capture.histograms.shape[:2]
    scan = check_count("scan", scan, 2, min(shape))
    keep = np.ix_(*[np.floor(np.linspace(0, n - 1, scan) + 0.5).astype(int) for n in shape])
    return dataclasses.replace(
        capture,
        histograms=capture.histograms[keep],
        sensor=capture.sensor[keep],
        laser=capture.laser[keep],
        full_axes=capture.full_axes or grid_axes(capture),
    )


def _subsample_list(capture: Capture, scan: int) -> Capture:
    both = np.stack([capture.laser, capture.sensor])
    counts = [len(np.unique(points, axis=0)) for points in both]
    scan = check_count("scan", scan, 2, max(math.isqrt(max(counts)), 2))
    keep = np.ones(len(capture.histograms), bool)
    for points in both if max(counts) < len(keep) else [both.mean(axis=0)]:
        spots, which = np.unique(points[:, :2], axis=0, return_inverse=True)
        shares = wall_grid(1.0, (scan, scan))[..., :2] + 0.5
        grid = spots.min(axis=0) + shares * np.ptp(spots, axis=0)
        nearest = [np.argmin(((spots - place) ** 2).sum(axis=1)) for place in grid.reshape(-1, 2)]
        keep &= np.isin(which.ravel(), nearest)
    kept = {name: getattr(capture, name)[keep] for name in ("histograms", "sensor", "laser")}
    x, y = np.stack([both.min(axis=(0, 1)), both.max(axis=(0, 1))]).T[:2]
    return dataclasses.replace(capture, **kept, full_axes=capture.full_axes or (x, y))


def thin(capture: Capture, fraction: float, *, seed: int = 0) -> Capture:
    """Keeps each photon with probability `fraction`, which is exactly a shorter exposure.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> shorter = slct_jax.thin(capture, 0.1)
        >>> print(f"{shorter.histograms.sum() / capture.histograms.sum():.2f}")
        0.10
    """
    if check_number("fraction", fraction, strict=True) > 1:
        raise InputError(f"fraction is {fraction}; give a number above 0 and at most 1.")
    counts = np.nan_to_num(capture.histograms)
    if counts.min() < 0 or (counts != np.round(counts)).any():
        raise InputError("Thinning needs whole photon counts; use the raw histograms.")
    kept = np.random.default_rng(seed).binomial(counts.astype(np.int64), fraction)
    return dataclasses.replace(
        capture, histograms=np.where(np.isnan(capture.histograms), np.nan, kept)
    )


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


def scanned_points(capture: Capture) -> Float[np.ndarray, "*points 3"]:
    """The points of whichever device moves; by reciprocity the two roles are alike."""
    return moving(capture.sensor, capture.laser)


def fixed_spot(capture: Capture) -> Float[np.ndarray, " 3"] | None:
    """The point of the device that stands still, if one does."""
    for points in (capture.laser, capture.sensor):
        if spread(points) < SAME_POINT and not capture.is_confocal:
            return np.asarray(points.reshape(-1, 3)[0])
    return None


def grid_axes(capture: Capture) -> tuple[Float[np.ndarray, " x"], Float[np.ndarray, " y"]]:
    """The x of a grid's rows and the y of its columns."""
    points = scanned_points(capture)
    return points[:, :, 0].mean(axis=1), points[:, :, 1].mean(axis=0)


def is_flat(capture: Capture) -> bool:
    """Whether every point lies in the plane z = 0."""
    heights = np.stack([capture.sensor[..., 2], capture.laser[..., 2]])
    return bool(np.abs(heights).max() < SAME_POINT)


def is_scanned(capture: Capture) -> Bool[np.ndarray, "*points"]:
    """Which histograms hold a measurement."""
    return np.asarray(np.isfinite(capture.histograms).all(axis=-1))


def range_step(capture: Capture) -> float:
    """Metres of range (half the path) per bin."""
    return capture.bin_seconds * LIGHT_SPEED / 2


def bin_ranges(capture: Capture) -> Float[np.ndarray, " bin"]:
    """The range (half the path) at the centre of each bin, in metres."""
    bins = np.arange(capture.histograms.shape[-1]) + 0.5
    return capture.start_seconds * LIGHT_SPEED / 2 + bins * range_step(capture)


def check_capture(capture: object) -> Capture:
    """Refuses the usual slip of passing a path or a bare array."""
    if not isinstance(capture, Capture):
        raise InputError(
            f"Expected a Capture, not a {type(capture).__name__}; see load and Capture.from_grid."
        )
    return capture


def scan_of(capture: Capture) -> tuple[Float[np.ndarray, "2 *points 3"], Float[np.ndarray, " bin"]]:
    """The laser's and the sensor's points, and the bins' ranges."""
    return np.stack([capture.laser, capture.sensor]), bin_ranges(capture)


def check_same_scan(scan: tuple[np.ndarray, np.ndarray], capture: Capture, other: str) -> None:
    """Refuses a capture whose `scan_of` is not this one, which is that of `other`."""
    tolerances = {"wall points": SAME_POINT, "bins": _SAME_BIN * (scan[1][1] - scan[1][0])}
    for (name, tolerance), old, new in zip(tolerances.items(), scan, scan_of(capture), strict=True):
        if old.shape != new.shape or np.abs(old - new).max() > tolerance:
            raise InputError(f"This capture has other {name} than {other}; prepare it on its own.")


def check_size(points: int, bins: int) -> None:
    """Refuses a declared size before anything is allocated for it."""
    if bins > MAX_BINS or points * bins > MAX_SAMPLES:
        raise InputError(
            f"{points:,} histograms of {bins:,} bins exceed the limit of {MAX_BINS:,} bins and "
            f"{MAX_SAMPLES:,} values; check the time axis, or crop the capture."
        )


def spread(points: Float[np.ndarray, "*points 3"]) -> float:
    """The longest side of the box around these points, in metres."""
    return float(np.ptp(points.reshape(-1, 3), axis=0).max())


def moving(
    sensor: Float[np.ndarray, "*points 3"], laser: Float[np.ndarray, "*points 3"]
) -> Float[np.ndarray, "*points 3"]:
    """The sensor's points, unless only the laser moves."""
    return laser if spread(sensor) < SAME_POINT <= spread(laser) else sensor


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
