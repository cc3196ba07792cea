"""A full scan with a very short exposure, made by thinning the photons."""

import numpy as np

import slct_jax
from experiments._report import Panel, gallery, save, scores
from experiments._setup import PAPER_METHODS, Setup, run

# The second is the paper's 15 seconds against 60 minutes.
_FRACTIONS = (1 / 24, 1 / 240)


def main(setup: Setup) -> None:
    """Scores against the reference of the whole exposure."""
    capture, reference = setup.scene("relief")
    capture = setup.sparse(capture) if setup.quick else capture
    rows, lines = [], []
    for fraction in (0.9,) if setup.quick else _FRACTIONS:
        short = slct_jax.thin(capture, fraction)
        photons = float(np.nanmean(short.histograms.sum(axis=-1)))
        line = [Panel.of(f"reference; beside it,\n{photons:.0f} photons a point", reference)]
        for method in setup.methods(*PAPER_METHODS):
            result = slct_jax.reconstruct(short, method, **setup.options)
            scored = scores(result, reference)
            rows.append({"method": method, "fraction": fraction, "photons": photons, **scored})
            line.append(Panel.of(method, result, scored))
        lines.append(line)
    save(setup.out / "exposure", rows, gallery(lines))


if __name__ == "__main__":
    run(main)
