"""The paper's setups: I, the sparse start; II, with the signal restored; III, with the geometry."""

from typing import Any

import slct_jax
from experiments._report import Panel, gallery, save, scores
from experiments._setup import Setup, run

_SETUPS: dict[str, dict[str, Any]] = {"I": {"iterations": 0}, "II": {"lam": 0.0}, "III": {}}


def main(setup: Setup) -> None:
    """Runs the three setups on `slct-paper`, and on the default beside it."""
    capture, reference = setup.scene("relief")
    rows, lines = [], []
    for method in ("slct-paper", "slct"):
        line = [Panel.of("reference", reference)]
        for name, changes in _SETUPS.items():
            settings: dict[str, Any] = {"iterations": 5} if setup.quick else {}
            settings |= changes | setup.options
            # With a progress callback, the setups share one compiled loop.
            result = slct_jax.reconstruct(
                setup.sparse(capture), method, progress=lambda *_: None, **settings
            )
            scored = scores(result, reference)
            rows.append({"method": method, "setup": name, **scored})
            line.append(Panel.of(f"{method}, {name}", result, scored))
        lines.append(line)
    save(setup.out / "ablation", rows, gallery(lines))


if __name__ == "__main__":
    run(main)
