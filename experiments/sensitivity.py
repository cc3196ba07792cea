"""PSNR and SSIM against each parameter over the paper's ranges, under vmap."""

import numpy as np
from absl import flags
from matplotlib.figure import Figure

import slct_jax
from experiments._report import save
from experiments._setup import Setup, run

_METHOD = flags.DEFINE_enum("method", "slct", ["slct", "slct-paper"], "The form of SLCT.")
_VALUES = flags.DEFINE_integer("values", 40, "At most this many for a parameter.", lower_bound=2)


def ranges(method: str, most: int) -> dict[str, np.ndarray]:
    """The paper's ranges. The default's `sparsity` stands in for sigma, which has units."""
    few, many = min(20, most), min(40, most)
    name, top = ("sparsity", 0.1) if method == "slct" else ("sigma", 1e-5)
    return {
        "rho": np.linspace(0, 100, few),
        name: np.linspace(0, top, few),
        "lam": np.linspace(0, 1, few),
        "eta": np.geomspace(1e-7, 0.1, few),
        "r1": np.linspace(0, 0.8, many),
        "r2": np.linspace(0, 8, many),
        "r3": np.linspace(0, 40, many),
        "p": np.linspace(1, 10, min(10, most)),
    }


def main(setup: Setup, method: str = "slct", most: int = 40) -> None:
    """Sweeps one parameter at a time, with the others at their defaults."""
    capture, reference = setup.scene("relief")
    problem = slct_jax.prepare(setup.sparse(capture), method, **setup.options)
    figure, rows = Figure(figsize=(13, 5.2), layout="constrained"), []
    figure.suptitle(f"{method}: PSNR in dB (blue, left) and SSIM (red, right)")
    grids = ranges(method, 2 if setup.quick else most)
    usual = slct_jax.Params() if method == "slct" else slct_jax.PaperParams()
    panels = figure.subplots(2, 4, sharey=True).ravel()
    twins = [axes.twinx() for axes in panels]
    for (name, values), axes, twin in zip(grids.items(), panels, twins, strict=True):
        # Every grid names all the parameters, so that all share one compiled program.
        grid = {key: values if key == name else getattr(usual, key) for key in grids}
        swept = slct_jax.sweep(problem, grid, reference=reference)
        table = {key: column.ravel() for key, column in swept.items()}
        for k, value in enumerate(values):
            measured = {key: table[key][k] for key in ("psnr", "ssim", "residual", "diverged")}
            rows.append({"parameter": name, "value": value, **measured})
        axes.plot(values, table["psnr"], "C0.-")
        axes.set(xlabel=name, xscale="log" if name == "eta" else "linear")
        twin.plot(values, table["ssim"], "C3.--")
        if twin is not twins[0]:
            twin.sharey(twins[0])
    twins[0].autoscale(axis="y")
    save(setup.out / f"sensitivity_{method}", rows, figure)


if __name__ == "__main__":
    run(lambda setup: main(setup, _METHOD.value, _VALUES.value))
