"""Walks seen by 4 x 4 zones: the error of the track, its deviation, and its rate."""

import time
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

import slct_jax
from experiments._report import save
from experiments._setup import Setup, run
from slct_jax import Result

ZONES: dict[str, Any] = {
    "scan": 4,
    "resolution": 32,
    "bins": 64,
    "bin_seconds": 250e-12,
    "jitter_seconds": 400e-12,
}
_CASES: dict[str, dict[str, Any]] = {
    "300 photons": {"photons": 300.0, "ambient": 1.0},
    "30 photons": {"photons": 30.0, "ambient": 3.0},
    "retroreflective": {"photons": 300.0, "ambient": 1.0, "material": "retro"},
    "a metre away": {"photons": 300.0, "ambient": 1.0, "distance": 1.0},
    "in a room": {"photons": 300.0, "room": True},
}
_SETTLING = 8  # These first frames are left out of every figure.


def centre(truth: Result) -> Float[np.ndarray, " 3"]:
    """The mean position of a true surface, in metres."""
    i, j = np.nonzero(np.isfinite(truth.depth))
    return np.array([truth.x[i].mean(), truth.y[j].mean(), truth.depth[i, j].mean()])


def main(setup: Setup) -> None:
    """Each walk from above, with its track."""
    if setup.path is not None:
        raise slct_jax.InputError("This experiment needs the truth; leave out --capture.")
    cases, rows = list(_CASES.items())[: 1 if setup.quick else None], []
    figure = Figure(figsize=(3 * len(cases), 2.4), layout="constrained")
    for (name, change), axes in zip(
        cases, figure.subplots(1, len(cases), squeeze=False)[0], strict=True
    ):
        captures, truths = slct_jax.simulate_video(
            "walk", frames=12 if setup.quick else 96, seed=1, **ZONES | change
        )
        timed = [(result, time.perf_counter()) for result in slct_jax.stream(captures)][_SETTLING:]
        track, deviation = (
            np.array([getattr(r, k)[0] for r, _ in timed]) for k in ("track", "track_sd")
        )
        true = np.array([centre(truth) for truth in truths[_SETTLING:]])
        gap, seconds = (
            1e3 * np.linalg.norm(track - true, axis=1),
            np.diff([t for _, t in timed]).mean(),
        )
        median, most = np.quantile(np.nan_to_num(gap, nan=1e4), [0.5, 0.9])
        within = np.mean(np.abs(track - true) < 2 * deviation)
        rows.append(
            {
                "case": name,
                "median_mm": median,
                "90_percent_mm": most,
                "within_2_sd": within,
                "seconds": seconds,
                "frames_a_second": 1 / seconds,
            }
        )
        axes.plot(*true[:, ::2].T, "k:", *track[:, ::2].T, "-")
        axes.set(title=name, xlabel="x (m)", ylabel="z (m)")
    save(setup.out / "tracks", rows, figure)


if __name__ == "__main__":
    run(main)
