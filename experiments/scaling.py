"""Time and memory against N, for N x N wall points and pixels, with the fitted exponents."""

import functools

import jax
import numpy as np
from matplotlib.figure import Figure

import slct_jax
from experiments._report import Row, column, save
from experiments._setup import Setup, run
from experiments._timing import call_seconds

_ITERATIONS = 10
_PAPER = {"seconds": "N^3 log N", "bytes": "N^3"}


def capture_of_side(setup: Setup, side: int) -> slct_jax.Capture:
    """A simulated scan's bins shrink with its pitch; a file's stay as they are."""
    if setup.path is not None:
        return slct_jax.subsample(setup.capture()[0], side)
    duration = 2.5e-9 / side
    return slct_jax.simulate(
        "relief", resolution=side, bins=4 * side, bin_seconds=duration, jitter_seconds=duration
    )[0]


def main(setup: Setup) -> None:
    """Measures the start and ten iterations of each form, uncropped."""
    sides = (16, 32, 48, 64) if setup.path else (16, 32, 64, 128)
    methods = ("slct",) if setup.quick else ("slct", "slct-paper")
    solve = jax.jit(functools.partial(slct_jax.solve, iterations=_ITERATIONS))
    rows: list[Row] = []
    for side in (8, 12) if setup.quick else sides:
        capture = capture_of_side(setup, side)
        for method in methods:
            problem = slct_jax.prepare(
                capture, method, resolution=side, crop=False, **setup.options
            )
            program = solve.lower(problem).compile()
            memory = program.memory_analysis()
            size = memory.argument_size_in_bytes + memory.temp_size_in_bytes if memory else np.nan
            seconds = call_seconds(functools.partial(program, problem), 1)
            rows.append({"method": method, "side": side, "seconds": seconds, "bytes": size})

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for (name, claim), axes in zip(_PAPER.items(), figure.subplots(1, 2), strict=True):
        for method in methods:
            n, cost = (column(rows, key, method=method) for key in ("side", name))
            exponent = float(np.polyfit(np.log(n), np.log(cost), 1)[0])
            axes.loglog(n, cost, "o-", label=f"{method}: N^{exponent:.1f}")
            for row in rows:
                if row["method"] == method:
                    row |= {f"{name}_exponent": exponent, f"{name}_in_paper": claim}
        axes.set(xlabel="N", ylabel=name, title=f"the paper: {claim}")
        axes.set_xticks(n, map(str, n))
        axes.set_xticks([], minor=True)
        axes.legend()
    save(setup.out / "scaling", rows, figure)


if __name__ == "__main__":
    run(main)
