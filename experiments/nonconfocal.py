"""A letter under a fixed laser, at 12 x 12, 6 x 6 and 4 x 4."""

import slct_jax
from experiments._report import comparison_gallery, save
from experiments._setup import PAPER_METHODS, Setup, run


def main(setup: Setup) -> None:
    """`slct`, `sscr` and `phasor` model the layout; the others get the midpoint conversion."""
    capture, reference = setup.scene("letter", laser_spot=(0.0, 0.0))
    comparison = slct_jax.compare(
        capture,
        ("slct",) if setup.quick else PAPER_METHODS,
        scans=setup.scans(12, 6, 4),
        reference=reference,
        **setup.options,
    )
    save(setup.out / "nonconfocal", comparison.rows, comparison_gallery(*comparison))


if __name__ == "__main__":
    run(main)
