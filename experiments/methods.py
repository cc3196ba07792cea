"""Every method at 28 x 28, 16 x 16 and 12 x 12, with reconstruction time and total time."""

import slct_jax
from experiments._report import comparison_gallery, save
from experiments._setup import PAPER_METHODS, Setup, run

# The paper's exposure: 60 minutes for 512 x 512 points.
_SECONDS_PER_POINT = 3600 / 512**2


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
    save(setup.out / "methods", rows, comparison_gallery(*comparison))


if __name__ == "__main__":
    run(main)
