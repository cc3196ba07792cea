"""Writes a capture as y-tal's HDF5, in the form that y-tal's own methods assume.

Those need finite counts from time zero on, a laser off the wall, and separate axes for the laser's
and the sensor's points of an exhaustive scan. The attributes in `ytal.Own` let our reader undo
each of these changes. y-tal takes no notice of attributes.
"""

import json
from typing import Any, NamedTuple

import h5py
import numpy as np
from jaxtyping import Float, Int

from slct_jax._base.files import PathLike, writing_hdf5
from slct_jax._capture.capture import MAX_BINS, MIN_BINS, Capture
from slct_jax._capture.geometry import LIGHT_SPEED, SAME_POINT, fixed_spot, is_scanned, spread
from slct_jax._formats.ytal import NO_SCENE, Own

_H_FORMATS = {"UNKNOWN": 0, "T_Sx_Sy": 1, "T_Lx_Ly_Sx_Sy": 2, "T_Si": 3, "T_Li_Si": 4}
_GRID_FORMATS = {"UNKNOWN": 0, "N_3": 1, "X_Y_3": 2}
_FAR = 100  # Wall sizes. From so far, a laser lights every point alike to a part in 10,000.


class _Layout(NamedTuple):
    """y-tal's name for it, its points, and the capture's histogram at each place of `H`."""

    name: str
    laser: Float[np.ndarray, "*lit 3"]
    sensor: Float[np.ndarray, "*seen 3"]
    order: Int[np.ndarray, "*points"]


def write_ytal(capture: Capture, path: PathLike) -> None:
    """Writes a capture with time counted from the wall."""
    layout = _exhaustive(capture) or _paired(capture)
    scanned = is_scanned(capture).ravel()[layout.order]
    counts = capture.histograms.reshape(scanned.size, -1)[layout.order]
    counts[~scanned] = 0
    first, bins = _first_bin(capture), counts.shape[-1]
    early, counts = np.split(counts, [max(-first, 0)], axis=-1)
    with writing_hdf5(path) as file:

        def enum(name: str, members: dict[str, int], member: str) -> None:
            file.create_dataset(name, data=[members[member]], dtype=h5py.enum_dtype(members, "i4"))

        shape = (first + bins, *scanned.shape)
        stored = file.create_dataset("H", shape, "f4", compression="gzip", compression_opts=1)
        stored[max(first, 0) :] = np.moveaxis(counts, -1, 0)
        enum("H_format", _H_FORMATS, layout.name)
        for name, points in (("sensor", layout.sensor), ("laser", layout.laser)):
            file[f"{name}_xyz"] = _scanner(capture)
            file[f"{name}_grid_xyz"] = points
            file[f"{name}_grid_normals"] = np.float32(0 * points + [0, 0, 1])
            enum(f"{name}_grid_format", _GRID_FORMATS, "X_Y_3" if points.ndim == 3 else "N_3")
        file["delta_t"] = capture.bin_seconds * LIGHT_SPEED
        file["t_start"] = (capture.start_seconds - first * capture.bin_seconds) * LIGHT_SPEED
        file["t_accounts_first_and_last_bounces"] = False
        file["scene_info"] = NO_SCENE
        own: dict[str, Any] = {
            Own.HANDED: capture.handed,
            Own.JITTER: capture.jitter_seconds,
            Own.RESPONSE: None if capture.response is None else np.float32(capture.response),
            Own.FIRST_BIN: first,
            Own.EARLY: early if early.size else None,
            Own.UNSCANNED: None if scanned.all() else ~scanned,
            Own.INDEX: None if (np.diff(layout.order.ravel()) == 1).all() else layout.order,
        }
        own |= zip((Own.FULL_X, Own.FULL_Y), capture.full_axes or (), strict=False)
        if capture.calibration:
            own[Own.CALIBRATION] = json.dumps(dict(capture.calibration))
            own[Own.NOTES] = json.dumps(capture.notes)
        file.attrs.update({str(name): value for name, value in own.items() if value is not None})


def _first_bin(capture: Capture) -> int:
    """The capture's first bin, counted from time zero; 0 if `H` could not then hold the capture."""
    first = round(capture.start_seconds / capture.bin_seconds)
    return first * (MIN_BINS <= first + capture.histograms.shape[-1] <= MAX_BINS)


def _paired(capture: Capture) -> _Layout:
    """y-tal's sensor always scans, so by reciprocity a fixed detector becomes a fixed laser."""
    sensor, laser, spot = capture.sensor, capture.laser, fixed_spot(capture)
    if spot is not None:
        sensor = laser if np.allclose(sensor, spot, atol=SAME_POINT) else sensor
        laser = spot.reshape(*[1] * (sensor.ndim - 1), 3)
    index = np.arange(sensor[..., 0].size).reshape(sensor.shape[:-1])
    return _Layout("T_Sx_Sy" if capture.is_grid else "T_Si", laser, sensor, index)


def _exhaustive(capture: Capture) -> _Layout | None:
    """The layout, if each of several laser spots was measured once from each of several points."""
    (laser, lit), (sensor, seen) = (
        np.unique(ends.reshape(-1, 3), axis=0, return_inverse=True)
        for ends in (capture.laser, capture.sensor)
    )
    place = lit.ravel() * len(sensor) + seen.ravel()
    every_pair = len(np.unique(place)) == len(place) == len(laser) * len(sensor)
    if not every_pair or min(len(laser), len(sensor)) < 2:
        return None
    index = np.argsort(place).reshape(len(laser), len(sensor))
    rows, columns = _as_grid(laser), _as_grid(sensor)
    if rows is None or columns is None:
        return _Layout("T_Li_Si", laser, sensor, index)
    return _Layout("T_Lx_Ly_Sx_Sy", laser[rows], sensor[columns], index[rows][..., columns])


def _as_grid(points: Float[np.ndarray, "point 3"]) -> Int[np.ndarray, "x y"] | None:
    """The index of the point in each row and column, if they form those."""
    (x, i), (y, j) = (
        np.unique(np.rint(axis / SAME_POINT), return_inverse=True) for axis in points.T[:2]
    )
    cell = i * len(y) + j
    whole = len(np.unique(cell)) == len(cell) == len(x) * len(y)
    return np.argsort(cell).reshape(len(x), len(y)) if whole else None


def _scanner(capture: Capture) -> Float[np.ndarray, " 3"]:
    """Where the laser stands. y-tal divides by its light, so an unknown one stands far away."""
    known = capture.calibration
    if "scanner_z" in known and "gain_ratio" not in known:
        return np.array([known[f"scanner_{axis}"] for axis in "xyz"], np.float32)
    points = np.concatenate([capture.laser, capture.sensor]).reshape(-1, 3)
    return np.asarray(points.mean(axis=0) + np.array([0, 0, _FAR * spread(points)]), np.float32)
