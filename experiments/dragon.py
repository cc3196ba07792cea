"""The paper's table for its dragon: a full scan in 15 seconds, and two sparse ones in an hour."""

import slct_jax
from experiments._report import Panel, Row, gallery, save, scores
from experiments._setup import PAPER_METHODS, Setup, run

_SHORT = 1 / 240  # The capture stands for the hour's exposure.


def main(setup: Setup) -> None:
    """Scores against the reference of the whole scan and exposure."""
    capture, reference = setup.scene("relief")
    cases = {f"{side} x {side}": slct_jax.subsample(capture, side) for side in setup.scans(28, 16)}
    if not setup.quick:
        cases["short exposure"] = slct_jax.thin(capture, _SHORT)
    rows: list[Row] = []
    lines = []
    for case, part in cases.items():
        lines.append([Panel.of(f"reference; beside it,\n{case}", reference)])
        for method in setup.methods(*PAPER_METHODS):
            result = slct_jax.reconstruct(part, method, **setup.options)
            rows.append({"case": case, "method": method, **scores(result, reference)})
            lines[-1].append(Panel.of(method, result, rows[-1]))
    save(setup.out / "dragon", rows, gallery(lines))


if __name__ == "__main__":
    run(main)
