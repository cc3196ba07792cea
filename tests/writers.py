"""Writes one small scan in each published format, following the format's description.

Each writer takes a folder, histograms (x, y, time) and a function that saves a .mat file. It
returns the path, and the wall points, laser points, path per bin and first path that it stands for.
"""

import struct

import h5py
import numpy as np
import scipy.io
from physics import C, wall

STEP = 0.02
DEVICE_A, DEVICE_B = np.array([0.4, -0.2, 0.3]), np.array([-0.3, 0.1, 0.5])


def save_v5(path, variables):
    scipy.io.savemat(path, variables, appendmat=False)


def save_v73(path, variables):
    def fill(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
            else:
                group[name] = np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_plain(path, variables, **attributes):
    with h5py.File(path, "w") as file:
        file.update(variables)
        file.attrs.update(attributes)


def delayed(values, laser, sensor, step=STEP):
    """The histograms with both legs in. They vary smoothly, so interpolation can be undone."""
    legs = np.linalg.norm(laser - DEVICE_A, axis=-1) + np.linalg.norm(sensor - DEVICE_B, axis=-1)
    out, bins = np.zeros((*values.shape[:2], 200)), np.arange(values.shape[2])
    for i, j in np.ndindex(*values.shape[:2]):
        out[i, j] = np.interp(np.arange(200) - legs[i, j] / step, bins, values[i, j], 0, 0)
    return out


def points_of(values):
    return wall(0.8, 0.5, *values.shape[:2]) + np.array([0.1, -0.05, 0])


def world(points):
    """Zaragoza's frame: the wall is y = 0, z is up and the scene is at negative y."""
    return points[..., [0, 2, 1]] * [1, -1, 1]


def ytal(folder, values, _, order=(0, 1), listed=False, spot=None, legs=False):
    points = points_of(values)
    laser = points if spot is None else np.array(spot)
    stored = delayed(values, laser, points) if legs else values
    turn = (
        (lambda a: a.reshape(-1, a.shape[-1])[::-1])
        if listed
        else (lambda a: a[::-1].transpose(*order, 2))
    )
    variables = {
        "H": np.moveaxis(turn(stored), -1, 0),
        "sensor_grid_xyz": turn(points),
        "delta_t": STEP,
    }
    variables |= {"laser_grid_xyz": turn(points) if spot is None else laser.reshape(1, 1, 3)}
    variables |= {
        "t_start": h5py.Empty("f") if legs else 0.3,
        "t_accounts_first_and_last_bounces": legs,
    }
    save_plain(
        folder / "a",
        variables
        | {"laser_xyz": DEVICE_A, "sensor_xyz": DEVICE_B, "H_format": [3 if listed else 1]},
    )
    return folder / "a", points, laser, STEP, 0 if legs else 0.3


def zaragoza(folder, values, _, row_major=False, spot=None):
    points = points_of(values)
    laser = points if spot is None else np.array(spot)
    data = (
        delayed(values, laser, points).T[:, None] * np.array([0, 0.7, 0.3, 0, 0, 0])[:, None, None]
    )
    variables = {
        "data": data if spot is None else data[None, ..., None, None],
        "cameraGridPositions": world(points).T.reshape(3, -1),
        "laserGridPositions": world(laser).T.reshape(3, -1),
        "laserPosition": world(DEVICE_A)[:, None],
        "cameraPosition": world(DEVICE_B)[:, None],
    }
    variables = {name: value.T if row_major else value for name, value in variables.items()}
    save_plain(
        folder / "a",
        variables | {"deltaT": STEP, "t0": 0},
        **{"data order": "row-major"} if row_major else {},
    )
    return folder / "a", points, laser, STEP, 0


def netf(folder, values, save):
    points = points_of(values)
    positions = world(points[::-1, ::-1]).reshape(-1, 3).T
    save(
        folder / "a",
        {
            "data": np.moveaxis(values[::-1, ::-1], -1, 0),
            "cameraGridPositions": positions,
            "deltaT": STEP / 2,
            "cameraPosition": DEVICE_A,
        },
    )
    return folder / "a", points, points, STEP, 0


def stanford(folder, values, save, name="meas"):
    image, points = values.transpose(1, 0, 2)[::-1], wall(2, 2, *values.shape[:2])
    if name == "meas":
        delays = np.random.default_rng(0).uniform(300, 3000, image.shape[:2])
        raw = np.zeros((*delays.shape, 200))
        for i, j in np.ndindex(*delays.shape):
            raw[i, j, int(delays[i, j] // 32) :][: image.shape[2]] = image[i, j]
        (save_v5 if save is save_v73 else save_v73)(folder / "tof.mat", {"tofgrid": delays})
    save(folder / "a", {name: raw if name == "meas" else image})
    return folder / "a", points, points, 32e-12 * C, 0


def otoole(folder, values, save):
    save(folder / "a", {"rect_data": np.uint16(values[::-1, ::-1]), "width": 0.35})
    points = wall(0.7, 0.7, *values.shape[:2])
    return folder / "a", points, points, 4e-12 * C, 0


def ahn(folder, values, save, confocal=True):
    points, spot = points_of(values), np.array([0.1, 0.2, 0])
    lifted, listed = (
        points.reshape(-1, 3) + np.array([0, 0, 1.08]),
        values.reshape(1, -1, values.shape[2]),
    )
    fields = {
        "transient": values if confocal else listed,
        "s": lifted,
        "l": lifted if confocal else spot + np.array([0, 0, 1.08]),
    }
    fields |= {
        "is_confocal": int(confocal),
        "target_dist": 1.08,
        "delta": STEP,
        "times": 0.1 + STEP * np.arange(values.shape[2]),
    }
    save(folder / "a", {"NLOSDATA": fields})
    return folder / "a", points, points if confocal else spot, STEP, 0.1


def long_range(folder, values, save):
    save(folder / "a", {"sig_in": values, "timeRes": 3.2e-11, "width": 0.425, "pulsewidth": 700.0})
    points = wall(0.85, 0.85, *values.shape[:2])
    return folder / "a", points, points, 3.2e-11 * C, 0


def socr(folder, values, save):
    i, j = np.indices(values.shape[:2]).reshape(2, -1)
    indices, order = (
        np.uint8(np.stack([0 * i, 2 * i, j], axis=1)),
        np.random.default_rng(0).permutation(len(i)),
    )
    (folder / "scan").mkdir()
    for name, value in (
        ("sub_Sig", values[::-1].reshape(len(i), -1)),
        ("C_i", indices),
        ("C_d", indices),
    ):
        save(folder / "scan" / f"{name}.mat", {name: value[order]})
    (folder / "experimental_setup.m").write_text(
        "c = 3e8; delta_t = 16e-12; % by = 5\nbx = c*delta_t; by = 1/50; bz = 0.03;\n"
    )
    points = np.stack([-0.04 * i, 0.03 * j, 0 * i], axis=1).reshape(*values.shape[:2], 3)[::-1]
    return folder / "scan" / "C_d.mat", points, points, 3e8 * 16e-12, 0


def benchmark_mat(folder, values, save):
    save(folder / "a", {"data": values, "tMin": 0.5, "tDelta": STEP})
    return folder / "a", wall(0.512, 0.512, *values.shape[:2]), np.zeros(3), STEP, 0.5


def benchmark_binary(folder, values, _):
    rows, columns, bins = values.shape
    corners = [-0.4, 0.3, 0, 0.4, 0.3, 0, -0.4, -0.3, 0, 0.4, -0.3, 0, 0.1, 0, 0]
    header = b"TI04" + struct.pack("<3I2fI", 10, rows * columns, bins, 0.5, STEP, 68)
    body = values.transpose(1, 0, 2)[::-1].astype("<f4").tobytes()
    (folder / "a").write_bytes(
        header + body + struct.pack("<2I15f", rows, columns, *corners) + b"text"
    )
    return (
        folder / "a",
        wall(0.8 * (1 - 1 / rows), 0.6 * (1 - 1 / columns), rows, columns),
        np.array([0.1, 0, 0]),
        STEP,
        0.5,
    )


def wisconsin(folder, values, save, unit=1):
    points, spot = points_of(values), np.array([0.2, 0.1, 0])
    lengths = {
        "laserPos": points.reshape(-1, 3),
        "cameraPos": spot,
        "laserOrigin": DEVICE_A,
        "cameraOrigin": DEVICE_B,
        "deltat": STEP,
        "t0": 0.0,
    }
    fields = {
        "data": delayed(values, points, spot).reshape(-1, 1, 200),
        "laserNorm": np.tile([0, 0, 1], (points.size // 3, 1)),
    }
    save(
        folder / "a", {"dataset": fields | {name: value * unit for name, value in lengths.items()}}
    )
    return folder / "a", spot, points, STEP, 0


def wisconsin_grid(folder, values, save):
    save(
        folder / "a",
        {
            "rect_data": values,
            "ts": 8e-12,
            "sampling_spacing": 0.05,
            "SPAD_index": np.uint8([2, 3]),
        },
    )
    points = wall(*(0.05 * (n - 1) for n in values.shape[:2]), *values.shape[:2])
    return folder / "a", points[1, 2], points, 8e-12 * C, 0


CASES = {
    "ytal": (ytal, {}),
    "ytal swapped": (ytal, {"order": (1, 0)}),
    "ytal list": (ytal, {"listed": True}),
    "ytal spot and legs": (ytal, {"spot": (0.12, -0.04, 0.0), "legs": True}),
    "zaragoza": (zaragoza, {}),
    "zaragoza row-major spot": (zaragoza, {"row_major": True, "spot": (0.2, 0.1, 0.0)}),
    "netf": (netf, {}),
    "stanford raw": (stanford, {}),
    "stanford final_meas": (stanford, {"name": "final_meas"}),
    "stanford measlr": (stanford, {"name": "measlr"}),
    "otoole": (otoole, {}),
    "ahn": (ahn, {}),
    "ahn non-confocal": (ahn, {"confocal": False}),
    "long range": (long_range, {}),
    "socr": (socr, {}),
    "benchmark mat": (benchmark_mat, {}),
    "benchmark binary": (benchmark_binary, {}),
    "wisconsin": (wisconsin, {}),
    "wisconsin in cm": (wisconsin, {"unit": 100}),
    "wisconsin grid": (wisconsin_grid, {}),
}


def pulses(seed):
    rng = np.random.default_rng(seed)
    shape = (*rng.choice(np.arange(4, 9), 2, replace=False), 1)
    return np.round(
        rng.uniform(500, 1000, shape)
        * np.exp(-((np.arange(64) - rng.uniform(20, 44, shape)) ** 2) / 50)
    )
