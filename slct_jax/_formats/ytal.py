"""y-tal's HDF5, which mitransient also writes: the one format that we both read and write."""

import json

import h5py
import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, writing_hdf5
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import LIGHT_SPEED, SAME_POINT, fixed_spot
from slct_jax._formats.container import Container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan, device_legs, into_wall_frame, shaped

_H_FORMATS = {"UNKNOWN": 0, "T_Sx_Sy": 1, "T_Lx_Ly_Sx_Sy": 2, "T_Si": 3, "T_Li_Si": 4}
_GRID_FORMATS = {"UNKNOWN": 0, "N_3": 1, "X_Y_3": 2}
# What y-tal has no field for. Its reader takes no notice of attributes.
_OUR_ATTRIBUTES = ("slct_jitter_seconds", "slct_full_x", "slct_full_y")
_RESPONSE, _FOUND, _NOTES = "slct_response", "slct_calibration", "slct_notes"
_LONGEST_TAIL = 7000  # Bins.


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
    own = sensor.ndim - 1
    axes = {1: 2, 2: 4, 3: 1, 4: 2}.get(code) or (own if len(data.shape) <= own + 1 else 2 * own)
    if len(data.with_axes(axes + 1, axes + 2).shape) == axes + 2:
        data = data.reduced(axes + 1, slice(0, 1))
        notes.append("Took the last axis of `H` as polarisation, and kept the intensity.")
    data = data.transposed(*range(1, axes + 1), 0)
    if code in (2, 4) or axes > own:
        half = axes // 2
        if axes == 2 and data.shape[0] != laser.size // 3:  # Before 2023: sensor, then laser.
            data = data.transposed(1, 0, 2)
        laser = shaped("laser_grid_xyz", laser, data.shape[:half])
        laser = np.expand_dims(laser, tuple(range(half, axes)))
        sensor = shaped("sensor_grid_xyz", sensor, data.shape[half:-1])
    else:
        if own == axes == 2 and sensor.size > 3 and sensor.shape[:2] != data.shape[:2]:
            raise InputError(
                f"`sensor_grid_xyz` is {sensor.shape}, but `H` has {data.shape[:2]} points; "
                "check the file."
            )
        sensor = shaped("sensor_grid_xyz", sensor, data.shape[:-1])
        laser = shaped("laser_grid_xyz", laser, data.shape[:-1])
    legs = None
    if file.number("t_accounts_first_and_last_bounces", default=0):
        legs = device_legs(file.array("laser_xyz"), laser, file.array("sensor_xyz"), sensor)
    jitter, x, y = map(file.attributes.get, _OUR_ATTRIBUTES)
    scanner = file.array("laser_xyz").ravel() if file.has("laser_xyz") else np.zeros(0)
    scan = Scan(
        source="y-tal HDF5",
        data=data,
        sensor=sensor,
        laser=laser,
        step=file.number("delta_t"),
        start=file.number("t_start", default=0.0),
        legs=legs,
        jitter_seconds=None if jitter is None else float(jitter),
        full_axes=None if x is None or y is None else (np.ravel(x), np.ravel(y)),
        scanner=scanner if scanner.shape == (3,) else None,
        response=file.attributes.get(_RESPONSE),
        calibration={k: float(v) for k, v in json.loads(file.attributes.get(_FOUND, "{}")).items()},
        notes=(*map(str, json.loads(file.attributes.get(_NOTES, "[]"))), *notes),
    )
    normals = file.array("sensor_grid_normals") if file.has("sensor_grid_normals") else None
    return into_wall_frame(scan, normals)


def write_ytal(capture: Capture, path: PathLike) -> None:
    """Writes a capture as y-tal's HDF5, with time counted from the wall.

    y-tal expects the sensor to scan, so a fixed detector is stored as a fixed laser, which by
    reciprocity is the same measurement.
    """
    sensor, laser, spot = capture.sensor, capture.laser, fixed_spot(capture)
    if spot is not None:
        sensor = laser if np.allclose(sensor, spot, atol=SAME_POINT) else sensor
        laser = spot.reshape(*[1] * (sensor.ndim - 1), 3)
    with writing_hdf5(path) as file:

        def enum(name: str, members: dict[str, int], member: str) -> None:
            file.create_dataset(name, data=[members[member]], dtype=h5py.enum_dtype(members, "i4"))

        histograms = np.moveaxis(capture.histograms, -1, 0)
        file.create_dataset("H", data=histograms, compression="gzip", compression_opts=1)
        enum("H_format", _H_FORMATS, "T_Sx_Sy" if capture.is_grid else "T_Si")
        for name, points in (("sensor", sensor), ("laser", laser)):
            file[f"{name}_xyz"] = np.zeros(3, np.float32)  # Unused once the legs are removed.
            file[f"{name}_grid_xyz"] = points
            file[f"{name}_grid_normals"] = np.float32(0 * points + [0, 0, 1])
            enum(f"{name}_grid_format", _GRID_FORMATS, "X_Y_3" if capture.is_grid else "N_3")
        file["delta_t"] = capture.bin_seconds * LIGHT_SPEED
        file["t_start"] = capture.start_seconds * LIGHT_SPEED
        file["t_accounts_first_and_last_bounces"] = False
        file["scene_info"] = "{}"
        ours = zip(
            _OUR_ATTRIBUTES, (capture.jitter_seconds, *(capture.full_axes or ())), strict=False
        )
        file.attrs.update({name: value for name, value in ours if value is not None})
        if capture.response is not None:
            # An attribute holds 64 KiB.
            extra = max(len(capture.response) // 2 - _LONGEST_TAIL, 0)
            file.attrs[_RESPONSE] = np.float32(capture.response[extra : -extra or None])
        if capture.calibration:
            file.attrs[_FOUND] = json.dumps(dict(capture.calibration))
            file.attrs[_NOTES] = json.dumps(capture.notes)
