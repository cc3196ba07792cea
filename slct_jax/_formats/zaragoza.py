"""Zaragoza's Z-NLOS renders, and the copies of them and of Stanford's data made for NeTF."""

import dataclasses

import numpy as np

from slct_jax._capture import LIGHT_SPEED
from slct_jax._formats.container import Container
from slct_jax._formats.scan import Points, ReadOptions, Scan, device_legs, into_wall_frame, shaped

# The wall is the plane y = 0, and the scene lies at negative y.
_NORMAL = np.array([0.0, -1.0, 0.0])
_LASER_NAMES = ("laserPosition", "laserOrigin")


def read_zaragoza(file: Container, _: ReadOptions) -> Scan | None:
    """`data` is ([colour,] time, bounce, v, u[, laser v, laser u]), with both legs in."""
    grid = file.has("cameraGridPositions") or file.has("cameraPos")
    if not (grid and file.has("data") and any(map(file.has, (*_LASER_NAMES, "t0")))):
        return None
    order = file.attributes.get("data order", "")
    # A MATLAB 7.3 copy of the file shows every array reversed, just as a row-major one does.
    reverse = "row-major" in str(order) or (
        file.is_matlab and file.variable("cameraGridPositions", "cameraPos").shape[0] != 3
    )

    def points(*names: str) -> Points:
        values = file.array(*names)
        return np.moveaxis(values.T if reverse else values, 0, -1)

    data = file.variable("data").with_axes(4, 5, 6, 7)
    data = data.transposed() if reverse else data
    if len(data.shape) % 2:
        data = data.reduced(0)
    data = data.reduced(1)
    data = data.transposed(*range(1, len(data.shape)), 0)
    sensor = shaped(
        "cameraGridPositions", points("cameraGridPositions", "cameraPos"), data.shape[:2]
    )
    laser = points("laserGridPositions", "laserPos")
    if len(data.shape) == 5:
        sensor, laser = (
            sensor[:, :, None, None],
            shaped("laserGridPositions", laser, data.shape[2:4]),
        )
    else:
        laser = (
            laser.reshape(3)
            if laser.size == 3
            else shaped("laserGridPositions", laser, data.shape[:2])
        )
    scan = Scan(
        source="Zaragoza HDF5",
        data=data,
        sensor=sensor,
        laser=laser,
        step=file.number("deltaT", "deltat"),
        start=file.number("t0", default=0.0),
        legs=device_legs(
            file.array(*_LASER_NAMES), laser, file.array("cameraPosition", "cameraOrigin"), sensor
        ),
        notes=("Summed every colour and bounce.",),
    )
    return into_wall_frame(
        scan, points("cameraGridNormals") if file.has("cameraGridNormals") else _NORMAL
    )


def read_netf(file: Container, _: ReadOptions) -> Scan | None:
    """`data` is (time, m, n) and rectified. `deltaT` has three meanings."""
    if not file.has("data", "cameraGridPositions", "deltaT"):
        return None
    data = file.variable("data").with_axes(2, 3)
    data = data.transposed(*range(1, len(data.shape)), 0)
    sensor = shaped("cameraGridPositions", file.array("cameraGridPositions").T, data.shape[:-1])
    scan = Scan(source="NeTF .mat", data=data, sensor=sensor, step=file.number("deltaT"))
    if file.has("laserGridPositions"):
        laser = file.array("laserGridPositions").T
        laser = (
            laser.reshape(3)
            if laser.size == 3
            else shaped("laserGridPositions", laser, data.shape[:-1])
        )
        if np.abs(laser - sensor).max() > 1e-3:
            note = "Took `deltaT` as path per bin, as in NeTF's non-confocal copies."
            return into_wall_frame(dataclasses.replace(scan, laser=laser, notes=(note,)), _NORMAL)
    if scan.step < 1e-6:
        step, note = (
            2 * LIGHT_SPEED * scan.step,
            "Took `deltaT` as seconds of one-way flight; such copies lie sideways.",
        )
    else:
        step, note = 2 * scan.step, "Took `deltaT` as depth per bin, as in NeTF's confocal copies."
    return into_wall_frame(dataclasses.replace(scan, step=step, notes=(note,)), _NORMAL)
