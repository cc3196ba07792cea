"""The default and its lam = 0 against the truth, across scenes, walls, bins and photon counts."""

from typing import Any

import slct_jax
from experiments._report import Panel, gallery, save, scores
from experiments._setup import QUICK_SCENE, Setup, run

_CASES: dict[str, dict[str, Any]] = {
    "letter": {"scene": "letter"},
    "chart": {"scene": "chart"},
    "relief": {"scene": "relief"},
    "planes": {"scene": "planes"},
    "domes": {"scene": "domes"},
    "wall 0.3 m": {"wall_size": 0.3, "bin_seconds": 6e-12, "jitter_seconds": 20e-12},
    "wall 3 m": {"wall_size": 3.0, "bin_seconds": 55e-12, "jitter_seconds": 120e-12},
    "4 ps bins": {"bin_seconds": 4e-12, "bins": 2560},
    "100 ps bins": {"bin_seconds": 100e-12, "bins": 128},
    "200 ps jitter": {"jitter_seconds": 200e-12},
    "0.25 m away": {"distance": 0.25},
    "1.2 m away": {"distance": 1.2, "bins": 768},
    "200 photons": {"photons": 200.0},
    "no noise": {"photons": None},
    "ambient x 5": {"ambient": 5.0},
    "64 x 64, 10 photons": {"scan": None, "photons": 10.0},
}
_QUICK = {"letter": {"scan": 8, **QUICK_SCENE}}
_PRIORS: dict[str, dict[str, Any]] = {"without": {"lam": 0.0}, "with": {}}
_PER_LINE = 8


def main(setup: Setup) -> None:
    """Each case changes one thing about a letter on a 1 m wall, scanned at 16 x 16."""
    if setup.path is not None:
        raise slct_jax.InputError("This experiment needs the truth; leave out --capture.")
    panels: list[Panel] = []
    rows, material = [], setup.options.get("material", "diffuse")
    for name, changes in (_QUICK if setup.quick else _CASES).items():
        simulation: dict[str, Any] = {"scan": 16, "material": material, **changes}
        capture, truth = slct_jax.simulate(**simulation)
        for prior, settings in _PRIORS.items():
            result = slct_jax.reconstruct(capture, **setup.options | settings)
            rows.append({"case": name, "prior": prior, **scores(result, truth)})
        panel = Panel.of(name, result, rows[-1])
        # The walls differ in size, so every picture is drawn on the first one's grid.
        panels.append(panel._replace(grid=panels[0].grid) if panels else panel)
    lines = [panels[k : k + _PER_LINE] for k in range(0, len(panels), _PER_LINE)]
    save(setup.out / "robustness", rows, gallery(lines))


if __name__ == "__main__":
    run(main)
