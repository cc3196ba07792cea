"""Reads 100 million time tags, beside ptufile's own decoding of the same file."""

import tempfile
from pathlib import Path

import numpy as np
import ptufile
from matplotlib.figure import Figure

import slct_jax
from experiments._report import Row, save
from experiments._setup import Setup, run
from experiments._timing import call_seconds, command_cost

_SIDE, _BINS, _BIN_SECONDS, _FRAMES = 64, 1024, 16e-12, 10


def main(setup: Setup) -> None:
    """The memory is that of a whole `slct convert`."""
    side, tags = (8, 1e5) if setup.quick else (_SIDE, 1e8)
    light = tags / _FRAMES / side**2 / _BINS
    frame = np.random.default_rng(0).poisson(light, (side, side, _BINS)).astype(np.uint16)
    period = _BINS * _BIN_SECONDS
    with tempfile.TemporaryDirectory() as folder:
        path, dwell = Path(folder, "scan.ptu"), (frame.sum(axis=2).max() + 1) * period
        with ptufile.PtuWriter(path, frame.shape, period, _BIN_SECONDS, dwell) as writer:
            for _ in range(_FRAMES):
                writer.write(frame)
        line = ["convert", str(path), "--wall_size=1", f"--out={Path(folder, 'capture.hdf5')}"]
        theirs = call_seconds(lambda: ptufile.imread(path, frame=-1, dtype="u4"), 2)
        ours = call_seconds(lambda: slct_jax.load(path, wall_size=1).histograms, 2)
        rows: list[Row] = [
            {"name": "ptufile", "seconds": theirs},
            {"name": "load", "seconds": ours},
            {"name": "slct convert", **command_cost(line, {})},
        ]
    figure = Figure(figsize=(6, 2), layout="constrained")
    axes = figure.subplots()
    axes.barh([row["name"] for row in rows], [row["seconds"] for row in rows])
    axes.set(xlabel="seconds", title=f"{tags:,.0f} time tags")
    save(
        setup.out / "time_tags", [row | {"ratio": row["seconds"] / theirs} for row in rows], figure
    )


if __name__ == "__main__":
    run(main)
