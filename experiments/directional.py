"""LCT, DLCT and SLCT on the full scan and at 16 x 16."""

import slct_jax
from experiments._report import comparison_gallery, save
from experiments._setup import Setup, run


def main(setup: Setup) -> None:
    """Compares the three, with both forms of SLCT."""
    capture, reference = setup.scene("chart")
    comparison = slct_jax.compare(
        capture,
        setup.methods("lct", "dlct", "slct-paper", "slct"),
        scans=setup.scans(min(64, *capture.histograms.shape[:2]), 16),
        reference=reference,
        **setup.options,
    )
    save(setup.out / "directional", comparison.rows, comparison_gallery(*comparison))


if __name__ == "__main__":
    run(main)
