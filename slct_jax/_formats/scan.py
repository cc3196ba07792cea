"""What a reader returns, and the helpers that readers share."""

import dataclasses
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import check_size
from slct_jax._capture.geometry import LIGHT_SPEED, SAME_POINT, wall_grid
from slct_jax._formats.container import Variable
from slct_jax._formats.timers import Recording

Points: TypeAlias = Float[np.ndarray, "*points 3"]
PATH_PER_PICOSECOND = LIGHT_SPEED * 1e-12
_ALONG = 0.7  # The cosine of 45 degrees: a direction lies nearer one axis than any other.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scan:
    """A file's histograms, not yet read, and their geometry in our frame.

    Attributes:
        source: the format's name.
        data: the histograms, with time last.
        sensor: the wall points, which broadcast against the data's other axes.
        laser: likewise; None if confocal.
        step: metres of path per bin.
        start: the path at which bin 0 begins.
        legs: the path outside the hidden scene that each histogram still includes.
        whole_bins: whether to remove the legs by whole bins, which keeps counts whole.
        max_bins: how many bins to keep by default.
        jitter_seconds: the timing resolution (FWHM), if the file gives it.
        full_axes: as in a `Capture`, if the file gives them.
        listed: whether the points come in any order, so that none may be summed.
        raw: whether the file leaves time zero open.
        runs: the axis along which the scan went to and fro, if it did.
        scanner: where the laser stands, if the file gives it.
        response: as in a `Capture`; likewise `calibration`.
        inset: the shares of the wall's width and height that the points span, once summed.
        handed: as in a `Capture`.
        recording: what a timer said of the counts, if one did.
        skipped: the path from the timer's bin 0 to the first that was kept.
        notes: every assumption.
        warnings: those of the notes that are doubtful.
    """

    source: str
    data: Variable
    sensor: Points
    laser: Points | None = None
    step: float
    start: float = 0.0
    legs: Float[np.ndarray, "*points"] | None = None
    whole_bins: bool = False
    max_bins: int | None = None
    jitter_seconds: float | None = None
    full_axes: tuple[np.ndarray, np.ndarray] | None = None
    listed: bool = False
    raw: bool = False
    runs: str | None = None
    scanner: Float[np.ndarray, " 3"] | None = None
    response: Float[np.ndarray, " lag"] | None = None
    calibration: dict[str, float] = dataclasses.field(default_factory=dict)
    inset: Float[np.ndarray, " 2"] = dataclasses.field(default_factory=lambda: np.ones(2))
    handed: str = "left"
    recording: Recording | None = None
    skipped: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def even_wall(data: Variable, size: float | tuple[float, float]) -> Points:
    """An even, centred grid for (x, y, time) data; `size` is the full width in metres."""
    rows, columns, bins = data.with_axes(3).shape
    check_size(rows * columns, bins, summed=False)
    return wall_grid(size, (rows, columns))


def shaped(name: str, points: np.ndarray, shape: tuple[int, ...]) -> Points:
    """Points with x, y, z last, in the shape of their histograms; or one point for all of them."""
    if points.size == 3:
        return points.reshape(*[1] * len(shape), 3)
    if points.shape[-1:] != (3,) or points.size != 3 * np.prod(shape):
        raise InputError(
            f"`{name}` has shape {points.shape}, which does not match "
            f"{' x '.join(map(str, shape))} histograms; the file's geometry contradicts its data."
        )
    return points.reshape(*shape, 3)


def device_legs(
    laser_device: np.ndarray, laser: Points, sensor_device: np.ndarray, sensor: Points
) -> Float[np.ndarray, "*points"]:
    """The path from the laser to the wall plus that from the wall to the detector."""
    out = np.linalg.norm(laser - laser_device.reshape(3), axis=-1)
    return np.asarray(out + np.linalg.norm(sensor - sensor_device.reshape(3), axis=-1))


def into_wall_frame(scan: Scan, normals: Points | None) -> Scan:
    """Turns and shifts a scan so that its wall is z = 0 and faces +z.

    A wall that faces along z keeps world y as up; any other takes world z as up. A curved wall
    that already faces +z is left where it is.
    """
    ends = scan.sensor, scan.sensor if scan.laser is None else scan.laser
    everything = np.concatenate([points.reshape(-1, 3) for points in ends])
    normal = np.eye(3)[2] if normals is None else normals.reshape(-1, 3).mean(axis=0)
    normal = normal if np.linalg.norm(normal) > 0.1 else np.eye(3)[2]
    normal = normal / np.linalg.norm(normal)
    if normal[2] > _ALONG and np.ptp(everything @ normal) > 2 * SAME_POINT:
        return scan
    if np.ptp(everything @ normal) > _ALONG * np.ptp(everything, axis=0).max():
        raise InputError("The wall's normals lie along its points, not across; correct them.")
    up = np.eye(3)[1 if abs(normal[2]) > _ALONG else 2]
    up = (up - normal * (up @ normal)) / np.linalg.norm(up - normal * (up @ normal))
    turn = np.stack([np.cross(up, normal), up, normal], axis=1)
    shift = np.array([0.0, 0.0, np.median(everything @ normal)])
    moved = normal[2] < 1 - 1e-9 or abs(shift[2]) > SAME_POINT
    facing = ", ".join(f"{n + 0.0:.2g}" for n in normal)
    note = f"The wall faces ({facing}) in the file, and was moved to z = 0."
    return dataclasses.replace(
        scan,
        sensor=scan.sensor @ turn - shift,
        laser=None if scan.laser is None else scan.laser @ turn - shift,
        scanner=None if scan.scanner is None else scan.scanner @ turn - shift,
        notes=(*scan.notes, *[note] * bool(moved)),
    )
