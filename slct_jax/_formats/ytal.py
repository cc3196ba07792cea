"""Reads y-tal's HDF5, which mitransient and `save_capture` also write."""

import dataclasses
import enum
import json
import math

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError
from slct_jax._formats.container import Container, Variable, in_memory
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan, device_legs, into_wall_frame, shaped

NO_SCENE = "{}"  # Our `scene_info`. Before there was `Own.HANDED`, only this marked our files.
_FLAG = "t_accounts_first_and_last_bounces"
_SOME_POINTS = 256  # So many histograms show when the light comes.
_BLUR = 0.15  # Metres of path by which jitter may bring light forward.
_EARLY_SHARE = 0.02  # More of the echo than this cannot come before the shortest path.


class Own(enum.StrEnum):
    """The attributes that hold what y-tal has no field for."""

    HANDED = "slct_handed"
    JITTER = "slct_jitter_seconds"
    FULL_X = "slct_full_x"
    FULL_Y = "slct_full_y"
    RESPONSE = "slct_response"
    CALIBRATION = "slct_calibration"
    NOTES = "slct_notes"
    FIRST_BIN = "slct_first_bin"  # The capture's, counted from that of `H`.
    EARLY = "slct_early"  # The bins before that of `H`, with time last.
    UNSCANNED = "slct_unscanned"  # Which histograms of zeros stand for NaN.
    INDEX = "slct_index"  # Each histogram's place in the capture's list.


def read_ytal(file: Container, options: ReadOptions) -> Scan | None:
    """`H` has time first, then the laser's axes if every pair was measured, then the sensor's."""
    if not (file.has("H") and (file.has("delta_t") or file.has("sensor_grid_xyz"))):
        return None
    if options.describe_the_scan and not file.has("sensor_grid_xyz"):
        return None
    code = int(file.number("H_format", default=0))
    if code >= 10:
        raise InputError("This y-tal file holds frequency samples; give histograms over time.")
    data, notes = file.variable("H"), []
    sensor, laser = file.array("sensor_grid_xyz"), file.array("laser_grid_xyz")
    seen = sensor.ndim - 1
    axes = {1: 2, 2: 4, 3: 1, 4: 2}.get(code) or (seen if len(data.shape) <= seen + 1 else 2 * seen)
    if len(data.with_axes(axes + 1, axes + 2).shape) == axes + 2:
        data = data.reduced(axes + 1, slice(0, 1))
        notes.append("Took the last axis of `H` as polarisation, and kept the intensity.")
    data = data.transposed(*range(1, axes + 1), 0)
    if code in (2, 4) or axes > seen:
        half = axes // 2
        if axes == 2 and data.shape[0] != laser.size // 3:  # Before 2023: sensor, then laser.
            data = data.transposed(1, 0, 2)
        laser = shaped("laser_grid_xyz", laser, data.shape[:half])
        laser = np.expand_dims(laser, tuple(range(half, axes)))
        sensor = shaped("sensor_grid_xyz", sensor, data.shape[half:-1])
    else:
        if seen == axes == 2 and sensor.size > 3 and sensor.shape[:2] != data.shape[:2]:
            raise InputError(
                f"`sensor_grid_xyz` is {sensor.shape}, but `H` has {data.shape[:2]} points; "
                "check the file."
            )
        sensor = shaped("sensor_grid_xyz", sensor, data.shape[:-1])
        laser = shaped("laser_grid_xyz", laser, data.shape[:-1])
    own = file.attributes
    ours = Own.HANDED in own or file.texts.get("scene_info") == NO_SCENE
    x, y = own.get(Own.FULL_X), own.get(Own.FULL_Y)
    scanner = file.array("laser_xyz").ravel() if file.has("laser_xyz") else np.zeros(0)
    scan = Scan(
        source="y-tal HDF5",
        data=data,
        sensor=sensor,
        laser=laser,
        step=file.number("delta_t"),
        start=file.number("t_start", default=0.0),
        handed=str(own.get(Own.HANDED, "left" if ours else "right")),
        jitter_seconds=float(own[Own.JITTER]) if Own.JITTER in own else None,
        full_axes=None if x is None or y is None else (np.ravel(x), np.ravel(y)),
        scanner=scanner if scanner.shape == (3,) and Own.HANDED not in own else None,
        response=own.get(Own.RESPONSE),
        calibration={k: float(v) for k, v in json.loads(own.get(Own.CALIBRATION, "{}")).items()},
        notes=(*map(str, json.loads(own.get(Own.NOTES, "[]"))), *notes),
    )
    scan = _with_legs(scan, file) if file.number(_FLAG, default=0) else _as_saved(scan, file)
    normals = file.array("sensor_grid_normals") if file.has("sensor_grid_normals") else None
    return into_wall_frame(scan, normals)


def _with_legs(scan: Scan, file: Container) -> Scan:
    """With the paths to and from the wall, unless its light comes sooner than they allow."""
    assert scan.laser is not None
    if not file.has("laser_xyz", "sensor_xyz"):
        raise InputError(
            f"`{_FLAG}` is set, but `laser_xyz` or `sensor_xyz` is empty; give the devices' "
            "positions, or clear it."
        )
    legs = device_legs(file.array("laser_xyz"), scan.laser, file.array("sensor_xyz"), scan.sensor)
    shortest = legs + np.linalg.norm(scan.laser - scan.sensor, axis=-1)
    share = _share_before(scan.data, (shortest - _BLUR - scan.start) / scan.step)
    if not share > _EARLY_SHARE:
        return dataclasses.replace(scan, legs=legs)
    text = (
        f"`{_FLAG}` is set, but {share:.0%} of the echo comes sooner than the paths to and from "
        "the wall allow. The times were taken to count from the wall; if they do not, correct "
        "`laser_xyz`, `sensor_xyz` or `t_start`."
    )
    return dataclasses.replace(scan, notes=(*scan.notes, text), warnings=(text,))


def _share_before(data: Variable, bins: Float[np.ndarray, "*points"]) -> float:
    """The share of the echo before each point's bin. What all points share is no echo."""
    *shape, length = data.shape
    side = _SOME_POINTS ** (1 / max(sum(n > 1 for n in shape), 1))
    some = tuple(slice(None, None, math.ceil(n / side)) for n in shape)
    counts = np.nan_to_num(data.read((*some, slice(None))).astype(float)).reshape(-1, length)
    common = np.median(counts, axis=0)
    # Noise and uneven gains lift a point only a few times as far as they lower another.
    echo = np.maximum(counts - common - 5 * (common - counts.min(axis=0)), 0)
    echo[echo <= 5 * echo.min(where=echo > 0, initial=np.inf)] = 0
    early = np.arange(length) < np.broadcast_to(bins, shape)[some].reshape(-1, 1)
    return float(echo.sum(where=early) / (echo.sum() or 1))


def _as_saved(scan: Scan, file: Container) -> Scan:
    """Undoes what our writer changed for y-tal's sake."""
    own, data = file.attributes, scan.data
    first = int(own.get(Own.FIRST_BIN, 0))
    data = data.from_bin(max(first, 0))
    scan = dataclasses.replace(scan, data=data, start=scan.start + first * scan.step)
    if not any(name in own for name in (Own.EARLY, Own.UNSCANNED, Own.INDEX)):
        return scan
    counts = data.read((slice(None),) * len(data.shape)).astype(np.float32)
    if Own.EARLY in own:
        counts = np.concatenate([own[Own.EARLY], counts], axis=-1)
    if Own.UNSCANNED in own:
        counts[own[Own.UNSCANNED]] = np.nan
    if Own.INDEX in own:
        assert scan.laser is not None
        order, ends = np.argsort(own[Own.INDEX], axis=None), (scan.sensor, scan.laser)
        counts, sensor, laser = (
            values.reshape(len(order), -1)[order]
            for values in (counts, *np.broadcast_arrays(*ends))
        )
        scan = dataclasses.replace(scan, sensor=sensor, laser=laser)
    return dataclasses.replace(scan, data=in_memory(data.name, counts))
