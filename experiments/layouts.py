"""How a first command's time and memory grow with the scan, for each layout."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

import slct_jax
from experiments._report import Row, column, save
from experiments._setup import Setup, run
from experiments._timing import call_seconds, command_cost

_Points = Float[np.ndarray, "point 3"]
_BINS, _BIN_PATH, _JITTER_BINS, _PHOTONS = 384, 0.0075, 1.2, 1000
_SIDES = {
    "grid": (16, 64, 128, 256),
    "scattered": (16, 64, 128),
    "curved wall": (16, 64),
    "fixed laser": (16, 64),
    "every pair": (4, 6),
}


def _square(side: int) -> _Points:
    x, y = np.meshgrid(*[np.linspace(-0.5, 0.5, side)] * 2, indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])


def _ends(layout: str, side: int) -> tuple[_Points, _Points]:
    points = _square(side)
    if layout == "every pair":
        return np.repeat(points, side**2, axis=0), np.tile(points, (side**2, 1))
    if layout == "scattered":
        points[:, :2] = np.random.default_rng(0).uniform(-0.5, 0.5, (side**2, 2))
    points[:, 2] = 0.05 * np.cos(3 * points[:, 0]) * (layout == "curved wall")
    return points * (layout != "fixed laser"), points


def _capture(layout: str, side: int) -> slct_jax.Capture:
    """A leaning plate of 0.3 m before a 1 m wall. The simulator has too few layouts for this."""
    plate = _square(24) * 0.3 + [0, 0, 0.6]
    plate[:, 2] += 0.2 * plate[:, 1]
    (laser, sensor), rows = _ends(layout, side), []
    for ends in np.array_split(np.stack([laser, sensor], axis=1), len(laser) // 1024 + 1):
        out, back = np.linalg.norm(ends[:, :, None] - plate, axis=-1).swapaxes(0, 1)
        cells = ((out + back) / _BIN_PATH).astype(int) + _BINS * np.arange(len(ends))[:, None]
        rows.append(np.bincount(cells.ravel(), ((out * back) ** -3).ravel(), _BINS * len(ends)))
    light = gaussian_filter1d(np.concatenate(rows).reshape(-1, _BINS), _JITTER_BINS)
    counts = np.random.default_rng(0).poisson(0.1 + light * _PHOTONS / light.sum(axis=1).mean())
    return slct_jax.Capture(counts, sensor, laser, _BIN_PATH / 299_792_458)


def measured(sides: dict[str, tuple[int, ...]]) -> Iterator[Row]:
    """Each command starts with an empty cache. The rate is XLA's count of operations."""
    both_ways = jax.jit(lambda operator, data: operator.forward(operator.adjoint(data)))
    for layout, side in [(name, count) for name in sides for count in sides[name]]:
        capture = _capture(layout, side)
        with tempfile.TemporaryDirectory() as folder:
            slct_jax.save_capture(capture, path := Path(folder, "capture.hdf5"))
            line = ["reconstruct", str(path), f"--out={Path(folder, 'result.h5')}"]
            row: Row = {"layout": layout, "points": capture.sensor[..., 0].size}
            row |= command_cost(line, {"JAX_COMPILATION_CACHE_DIR": folder})
        if side == max(sides[layout]) or side == min(sides[layout]):
            problem = slct_jax.prepare(capture)
            program: Any = both_ways.lower(problem.operator, problem.data).compile()
            seconds = call_seconds(functools.partial(program, problem.operator, problem.data), 3)
            row |= {name: problem.settings[name] for name in ("operator", "fitted_points")}
            row["operator_ms"] = 1e3 * seconds
            if row["operator"] != "pairs":  # XLA counts a loop's body once.
                row["gflops"] = program.cost_analysis()["flops"] / seconds / 1e9
        yield row


def main(setup: Setup) -> None:
    """Runs every layout at several sizes."""
    sides = {"grid": (8,)} if setup.quick else _SIDES
    rows, figure = list(measured(dict(sides))), Figure(figsize=(9, 3.5), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), ("seconds", "peak_gib"), strict=True):
        for layout in sides:
            points, costs = (column(rows, key, layout=layout) for key in ("points", name))
            axes.loglog(points, costs, "o-", label=layout)
        axes.set(xlabel="histograms", ylabel=name)
    axes.legend()
    save(setup.out / "layouts", rows, figure)


if __name__ == "__main__":
    run(main)
