"""Stanford's captures: those of the f-k paper (Lindell 2019) and the LCT paper (O'Toole 2018)."""

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._formats.container import Container, open_container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import PATH_PER_PICOSECOND, Scan, even_wall

_KEPT_BINS, _RAW_BINS = 512, 2048


def read_lindell(file: Container, options: ReadOptions) -> Scan | None:
    """(row, column, time) like an image, with the round trip to each point in `tofgrid`."""
    name = next(filter(file.has, ("meas", "final_meas", "measlr")), None)
    delayed = {
        "meas": file.has("tofgrid") or file.path.with_name("tof.mat").is_file(),
        "measlr": file.has("tofgridlr"),
    }.get(name or "")
    if name is None or (options.describe_the_scan and not delayed):
        return None
    data = file.variable(name).with_axes(3).transposed(1, 0, 2)
    if name == "meas" and file.path.with_name("calibration.mat").exists():
        raise InputError(
            "A calibration.mat marks this as Stanford's curved-screen capture, whose geometry is "
            "not read; build a Capture from its points in Python."
        )
    legs = None
    # A copy that is cropped to the usual length has been aligned, whatever lies beside it.
    raw = data.shape[2] >= _RAW_BINS or (delayed and data.shape[2] != _KEPT_BINS)
    if name == "meas" or (name == "measlr" and raw):
        delays = _delays(file, "tofgrid" if name == "meas" else "tofgridlr").T
        if delays.shape != data.shape[:2]:
            raise InputError(
                f"The delays are {delays.shape}, but the scan is {data.shape[:2]}; use this "
                "scene's tof.mat."
            )
        legs = delays * PATH_PER_PICOSECOND
    return Scan(
        source="Stanford f-k .mat",
        data=data,
        sensor=even_wall(data, 2.0) * [1, -1, 1],
        step=32 * PATH_PER_PICOSECOND,
        legs=legs,
        whole_bins=True,
        max_bins=None if legs is None else _KEPT_BINS,
        notes=("Assumed Stanford's 2 m x 2 m wall and 32 ps bins, which the file does not store.",),
    )


def read_otoole(file: Container, options: ReadOptions) -> Scan | None:
    """(x, y, time), turned by 180 degrees; `width` is half the wall."""
    if not file.has("rect_data", "width"):
        return None
    if options.describe_the_scan and np.allclose(options.wall_size or 0, file.number("width")):
        return None  # Someone's own file, whose `width` is the whole wall.
    data, names = file.variable("rect_data"), ("bin_resolution", "timeRes")
    stored = any(map(file.has, names))
    return Scan(
        source="O'Toole LCT .mat",
        data=data,
        sensor=even_wall(data, 2 * file.number("width")) * [-1, -1, 1],
        step=file.number(*names, default=4e-12) * 1e12 * PATH_PER_PICOSECOND,
        notes=(
            "Took `width` as half the wall.",
            *["Assumed 4 ps bins, which the file does not store."] * (not stored),
        ),
    )


def _delays(file: Container, name: str) -> np.ndarray:
    if file.has(name):
        return file.array(name)
    beside = file.path.with_name("tof.mat")
    if name != "tofgrid" or not beside.is_file():
        raise InputError(
            f"The delays `{name}` are missing; put this scene's tof.mat in the same folder, or "
            "give --wall_size and --bin_ps if the array is your own."
        )
    with open_container(beside) as delays:
        return delays.array(name)
