"""Every method at 28 x 28, 16 x 16 and 12 x 12, with reconstruction time and total time."""

from typing import Any

import slct_jax
from experiments._report import Row, comparison_gallery, save, scores
from experiments._setup import PAPER_METHODS, Setup, run

# The paper's exposure: 60 minutes for 512 x 512 points.
_SECONDS_PER_POINT = 3600 / 512**2
# What each method is also tried with at 16 x 16. Spiral's first is its published setting.
_OTHER_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "fbp": [{"smoothing": width} for width in (0, 2, 3, 5)],
    "lct": [{"snr": snr} for snr in (0.001, 0.003, 0.01, 0.03, 0.3)],
    "dlct": [{"lam": lam} for lam in (0.3, 3, 10, 30, 100, 300)],
    "phasor": [{"wavelength": w, "cycles": c} for w in (0.2, 0.25, 0.3) for c in (3, 5, 7)],
    "spiral": [{"sigma": 2e-8, "iterations": 200}, {"sigma": 1e-6}, {"sigma": 1e-5}, {"cut": 0}],
    "sscr": [{"sparsity": 0.01}, {"sparsity": 0.06}, {"block_weight": 0.02}, {"iterations": 1}],
    "cnlos": [{"a0": weight, "b0": weight} for weight in (1e-4, 1e-3)],
    "slct-paper": [{"sigma": 3e-6}, {"lam": 0.005}],
    "lasso": [{"sparsity": share} for share in (0.01, 0.04, 0.08)],
    "slct": [{"sparsity": 0.04}, {"lam": 0.03}, {"lam": 0.15}],
}


def best_setting(setup: Setup, full: slct_jax.Capture, reference: slct_jax.Result, row: Row) -> Row:
    """The best PSNR of those settings and the default, chosen with the reference in view."""
    best, method = {"best_psnr": row["psnr"], "best_setting": "default"}, row["method"]
    for setting in _OTHER_SETTINGS.get(method, [])[: 1 if setup.quick else None]:
        result = slct_jax.reconstruct(setup.sparse(full), method, **setup.options, **setting)
        if (psnr := scores(result, reference)["psnr"]) > best["best_psnr"]:
            named = " ".join(f"--{name}={value:g}" for name, value in setting.items())
            best = {"best_psnr": psnr, "best_setting": named}
    return best


def main(setup: Setup) -> None:
    """Compares the paper's methods, and the three that it leaves out."""
    capture, reference = setup.scene("relief")
    comparison = slct_jax.compare(
        capture,
        setup.methods("fbp", "fk", *PAPER_METHODS[:-1], "lasso", "slct"),
        scans=setup.scans(28, 16, 12),
        reference=reference,
        **setup.options,
    )
    rows = [
        row | {"total_seconds": row["seconds"] + _SECONDS_PER_POINT * row["scan"] ** 2}
        for row in comparison.rows
    ]
    for row in rows:
        if row["scan"] in setup.scans(16):
            row |= best_setting(setup, capture, reference, row)
    save(setup.out / "methods", rows, comparison_gallery(*comparison))


if __name__ == "__main__":
    run(main)
