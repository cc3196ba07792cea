"""Relative change and SSIM against the iterations, for both forms of SLCT."""

import numpy as np
from matplotlib.figure import Figure

import slct_jax
from experiments._report import Row, column, save, scores
from experiments._setup import Setup, run

_COUNTS = {"slct": (1, 5, 10, 20, 50, 120, 500), "slct-paper": (1, 20, 60, 120)}


def main(setup: Setup) -> None:
    """Runs each form to several counts."""
    capture, reference = setup.scene("relief")
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    change_axes, ssim_axes = figure.subplots(1, 2)
    rows: list[Row] = []
    for method, counts in _COUNTS.items():
        for count in counts[:2] if setup.quick else counts:
            # With a progress callback, every count shares one compiled loop.
            result = slct_jax.reconstruct(
                setup.sparse(capture),
                method,
                iterations=count,
                progress=lambda *_: None,
                **setup.options,
            )
            change = np.asarray(result.history["change"])
            rows.append({"method": method, "iterations": count, "change": change[-1]})
            rows[-1] |= scores(result, reference)
        change_axes.loglog(np.arange(len(change)) + 1, change, label=method)
        ssim_axes.semilogx(*(column(rows, k, method=method) for k in ("iterations", "ssim")), ".-")
    change_axes.set(xlabel="iteration", ylabel="relative change of u")
    change_axes.legend()
    ssim_axes.set(xlabel="iterations", ylabel="SSIM")
    save(setup.out / "convergence", rows, figure)


if __name__ == "__main__":
    run(main)
