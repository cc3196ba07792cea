"""Wisconsin's phasor-field captures (Liu 2019 and 2020): the laser scans, the detector is fixed."""

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._formats.container import Container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan, device_legs, even_wall, into_wall_frame, shaped

_UNCONFIRMED = "Which way is up is unconfirmed for this format; flip and transpose turn it."
_WIDEST_WALL = 10  # Metres.


def read_dataset(file: Container, _: ReadOptions) -> Scan | None:
    """`dataset.data` is (laser point, camera point, time), with both legs in."""
    if not file.has("dataset/data", "dataset/laserPos"):
        return None
    data = file.variable("dataset/data").with_axes(3)
    size = max(np.ptp(file.array(f"dataset/{n}"), axis=0).max() for n in ("laserPos", "cameraPos"))
    unit = "centimetres" if size > _WIDEST_WALL else "metres"

    def metres(name: str) -> np.ndarray:
        return file.array(f"dataset/{name}") * (0.01 if unit == "centimetres" else 1.0)

    laser = shaped("laserPos", metres("laserPos"), data.shape[:1])[:, None]
    sensor = shaped("cameraPos", metres("cameraPos"), data.shape[1:2])
    scan = Scan(
        source="Wisconsin dataset .mat",
        data=data,
        sensor=sensor,
        laser=laser,
        step=metres("deltat").item(),
        start=metres("t0").item(),
        legs=device_legs(metres("laserOrigin"), laser, metres("cameraOrigin"), sensor),
        notes=(f"Took lengths as {unit}, from the size of the wall.", _UNCONFIRMED),
    )
    return into_wall_frame(scan, file.array("dataset/laserNorm"))


def read_rectified(file: Container, _: ReadOptions) -> Scan | None:
    """`rect_data` is (x, y, time); `SPAD_index` is the detector's spot, counted from 1."""
    if file.has("u_total", "lambda_loop"):
        raise InputError(
            "This Wisconsin file holds a few frequencies only; give histograms over time."
        )
    if not file.has("rect_data", "ts", "SPAD_index"):
        return None
    data, pitch = file.variable("rect_data").with_axes(3), file.number("sampling_spacing")
    laser = even_wall(data, (pitch * (data.shape[0] - 1), pitch * (data.shape[1] - 1)))
    spot = laser[0, 0] + pitch * np.append(file.array("SPAD_index").reshape(2) - 1, 0)
    return Scan(
        source="Wisconsin rectified .mat",
        data=data,
        sensor=spot,
        laser=laser,
        step=file.number("ts") * LIGHT_SPEED,
        notes=(
            "Assumed no electronic delay; some of these captures have 0.1 m of path.",
            _UNCONFIRMED,
        ),
    )
