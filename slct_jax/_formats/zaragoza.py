"""Zaragoza's Z-NLOS renders, and the copies of them and of Stanford's data made for NeTF."""

import dataclasses
import math

import numpy as np

from slct_jax._capture.geometry import LIGHT_SPEED, SAME_POINT
from slct_jax._formats.container import Container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Points, Scan, device_legs, into_wall_frame, shaped

# The wall is the plane y = 0, and the scene lies at negative y.
_NORMAL = np.array([0.0, -1.0, 0.0])
_LASER_NAMES = ("laserPosition", "laserOrigin")
_GRID_NAMES = ("cameraGridPositions", "cameraPos")


def read_zaragoza(file: Container, _: ReadOptions) -> Scan | None:
    """`data` is ([colour,] time, bounce, v, u[, laser v, laser u]), with both legs in.

    One axis of points may stand for v and u.
    """
    grid = any(map(file.has, _GRID_NAMES))
    if not (grid and file.has("data") and any(map(file.has, (*_LASER_NAMES, "t0")))):
        return None
    # A row-major file, and a MATLAB 7.3 copy, show every array reversed. The points tell.
    stored = file.variable(*_GRID_NAMES).shape
    reverse = stored[0] != 3 or (
        stored[-1] == 3 and "row-major" in str(file.attributes.get("data order"))
    )

    def points(*names: str) -> Points:
        values = file.array(*names)
        return np.moveaxis(values.T if reverse else values, 0, -1)

    data = file.variable("data").with_axes(3, 4, 5, 6, 7)
    data = data.transposed() if reverse else data
    count = math.prod(stored) // 3
    listed = len(data.shape) < 5 and data.shape[-1] == count and data.shape[-2] > 1
    if listed:
        data = data.reduced(0) if len(data.shape) == 4 else data
    elif len(data.with_axes(4, 5, 6, 7).shape) % 2:
        data = data.reduced(0)
    data = data.reduced(1)
    data = data.transposed(*range(1, len(data.shape)), 0)
    wall = data.shape[: 1 if listed else 2]
    sensor = shaped("cameraGridPositions", points(*_GRID_NAMES), wall)
    every_pair = len(data.shape) == 5
    lit = data.shape[2:4] if every_pair else wall
    laser = shaped("laserGridPositions", points("laserGridPositions", "laserPos"), lit)
    sensor = sensor[:, :, None, None] if every_pair else sensor
    detector = file.array("cameraPosition", "cameraOrigin")
    scan = Scan(
        source="Zaragoza HDF5",
        data=data,
        sensor=sensor,
        laser=laser,
        step=file.number("deltaT", "deltat"),
        start=file.number("t0", default=0.0),
        legs=device_legs(file.array(*_LASER_NAMES), laser, detector, sensor),
        handed="right",
        notes=("Summed every colour and bounce.",),
    )
    normals = points("cameraGridNormals") if file.has("cameraGridNormals") else _NORMAL
    return into_wall_frame(scan, normals)


def read_netf(file: Container, _: ReadOptions) -> Scan | None:
    """`data` is (time, m, n) and rectified. `deltaT` has three meanings."""
    if not file.has("data", "cameraGridPositions", "deltaT"):
        return None
    data = file.variable("data").with_axes(2, 3)
    data = data.transposed(*range(1, len(data.shape)), 0)
    sensor = shaped("cameraGridPositions", file.array("cameraGridPositions").T, data.shape[:-1])
    step = file.number("deltaT")
    scan = Scan(source="NeTF .mat", data=data, sensor=sensor, step=step, handed="right")
    if file.has("laserGridPositions"):
        laser = shaped("laserGridPositions", file.array("laserGridPositions").T, data.shape[:-1])
        if np.abs(laser - sensor).max() > SAME_POINT:
            note = "Took `deltaT` as path per bin, as in NeTF's non-confocal copies."
            return into_wall_frame(dataclasses.replace(scan, laser=laser, notes=(note,)), _NORMAL)
    step, note = 2 * scan.step, "Took `deltaT` as depth per bin, as in NeTF's confocal copies."
    if scan.step < 1e-6:
        step, scan = step * LIGHT_SPEED, dataclasses.replace(scan, handed="left")
        note = "Took `deltaT` as seconds of one-way flight; such copies lie sideways."
    return into_wall_frame(dataclasses.replace(scan, step=step, notes=(note,)), _NORMAL)
