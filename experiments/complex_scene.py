"""Several objects on a 128 x 128 grid, from 28 x 28 points."""

import dataclasses

import slct_jax
from experiments._report import comparison_gallery, save
from experiments._setup import PAPER_METHODS, Setup, run


def main(setup: Setup) -> None:
    """Compares the paper's methods on the finer grid."""
    capture, reference = setup.scene("domes", resolution=128)
    if not setup.quick:
        setup = dataclasses.replace(setup, options=setup.options | {"resolution": 128})
    comparison = slct_jax.compare(
        capture,
        setup.methods(*PAPER_METHODS),
        scans=setup.scans(28),
        reference=reference,
        **setup.options,
    )
    save(setup.out / "complex_scene", comparison.rows, comparison_gallery(*comparison))


if __name__ == "__main__":
    run(main)
