"""How often a capture with nothing hidden is taken to hold an echo, on several backgrounds."""

import time
import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

import slct_jax
from experiments._report import save
from experiments._setup import Setup, run

_LIMIT, _STATED_RATE = 1.5, 1e-3
_SIDE, _BINS = 16, 256
_TIME = np.linspace(0, 1, _BINS)
_Mean = Callable[[np.random.Generator], Float[np.ndarray, "..."]]


def _each_point(random: np.random.Generator) -> Float[np.ndarray, "x y 1"]:
    return random.uniform(0.5, 1.5, (_SIDE, _SIDE, 1))


# The mean photons in a bin.
BACKGROUNDS: dict[str, _Mean] = {
    "even": lambda _: np.ones(_BINS),
    "dark counts": lambda _: np.full(_BINS, 0.02),
    "falling by a tenth": lambda _: 200 * (1 - 0.1 * _TIME),
    "long tail": lambda _: 5 + 20 * np.exp(-4 * _TIME),
    "each point's own tail": lambda random: 5 + 20 * _each_point(random) * np.exp(-4 * _TIME),
    "uneven bins": lambda random: random.normal(100, 3, _BINS),
    "slow ripple": lambda random: 100 * _each_point(random) * (1 + 0.05 * np.sin(50 * _TIME)),
}


def empty_capture(name: str, seed: int) -> slct_jax.Capture:
    """Photon noise on one of the BACKGROUNDS."""
    random = np.random.default_rng(seed)
    counts = random.poisson(BACKGROUNDS[name](random), (_SIDE, _SIDE, _BINS))
    return slct_jax.Capture.from_grid(counts, wall_size=1.0, bin_seconds=4e-11)


def _significance(capture: slct_jax.Capture) -> float:
    with warnings.catch_warnings(action="ignore", category=slct_jax.InputWarning):
        return float(slct_jax.reconstruct(capture, resolution=16).settings["significance"])


def main(setup: Setup) -> None:
    """Draws many captures of each background."""
    trials, rows = 2 if setup.quick else 1000, []
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for name in BACKGROUNDS:
        start = time.perf_counter()
        found = np.sort([_significance(empty_capture(name, seed)) for seed in range(trials)])
        alarms, seconds = int((found >= _LIMIT).sum()), time.perf_counter() - start
        rows.append({"background": name, "trials": trials, "alarms": alarms, "seconds": seconds})
        axes.step(found, np.arange(trials, 0, -1) / trials, label=name)
    axes.plot(_LIMIT, _STATED_RATE, "k+", label="the limit and its stated rate")
    axes.set(xlabel="significance", ylabel="share of empty captures that reach it", yscale="log")
    axes.legend(fontsize=8)
    save(setup.out / "false_alarms", rows, figure)


if __name__ == "__main__":
    run(main)
