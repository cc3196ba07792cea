"""The measured letter and walk of consumer lidar, from the folder that --capture names.

It holds letter_u.npy (point, bin), walk.npy (frame, point, bin), their `_points.csv`, and the
authors' walk_track.csv. Without one, a simulated letter and walk stand in.
"""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import slct_jax
from experiments._report import save
from experiments._setup import Setup, run
from experiments.tracks import ZONES, centre
from slct_jax import Capture

_SETTLING = 20  # The authors' filter needs so many frames.


def _data(setup: Setup) -> tuple[Capture, Iterable[Capture], np.ndarray]:
    """The letter, the walk's frames, and its known track."""
    if setup.path is None:
        frames, truths = slct_jax.simulate_video("walk", frames=32, photons=300.0, **ZONES)
        return setup.capture(scan=8)[0], frames, np.array([centre(truth) for truth in truths])
    folder = Path(setup.path)
    letter, walk = (
        dict[str, Any](points=str(folder / f"{name}_points.csv"), bin_seconds=seconds)
        for name, seconds in (("letter_u", 88e-12), ("walk", 250e-12))
    )
    return (
        slct_jax.load(folder / "letter_u.npy", zero="direct", **letter),
        slct_jax.load_frames(folder / "walk.npy", **walk),
        np.loadtxt(folder / "walk_track.csv", delimiter=",", skiprows=1),
    )


def main(setup: Setup) -> None:
    """The letter's depth, and the walk from above."""
    (letter, frames, known), began = _data(setup), time.perf_counter()
    result = slct_jax.reconstruct(letter, **setup.options)
    track = np.array([np.asarray(each.track)[0] for each in slct_jax.stream(frames)])
    gap = 1e3 * np.linalg.norm((track - known)[_SETTLING:, ::2], axis=1)
    median, most = np.quantile(np.nan_to_num(gap, nan=1e4), [0.5, 0.9])
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    result.plot(left, panel="depth")
    right.plot(*known[_SETTLING:, ::2].T, "k:", label="theirs" if setup.path else "true")
    right.plot(*track[_SETTLING:, ::2].T, label="ours", linewidth=1)
    right.set(xlabel="x (m)", ylabel="z (m)", title="from above", aspect="equal")
    right.legend()
    row = {"median_mm": median, "90_percent_mm": most, "seconds": time.perf_counter() - began}
    save(setup.out / "consumer", [row], figure)


if __name__ == "__main__":
    run(main)
