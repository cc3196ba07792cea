"""Prints the refinement's scores without each of its parts: python -m tests.ablate_refinement

It lives here, and not among the experiments, because it changes private constants.
"""

from unittest import mock

import jax
import numpy as np

import slct_jax
from experiments.solids import cases, surface_scores
from slct_jax._capture.options import Options
from slct_jax._fit import constants, refinement
from slct_jax._fit.task import make_task
from slct_jax._methods.fit_stage import maps_of, merged
from slct_jax._model import shadows
from slct_jax._photons.histograms import clean_histograms
from slct_jax._solver.loop import as_float32

# For each part, the constants and the weights that switch it off.
PARTS = {
    "nothing": ({}, {}),
    "shadows": ({"GAP": 1e9}, {}),
    "seeds": ({"SEED_DEVIATIONS": 1e9}, {}),
    "the shape operator": ({}, {"curvature": 0.0}),
    "the outline's length": ({}, {"perimeter_weight": 0.0}),
    "the price of area": ({}, {"area_weight": 0.0}),
}
SCENES = ("vase and ring", "box and cone", "crossed rods", "dim plate")


@jax.jit
def refined(given, weights, numbers):
    """The numbers are traced, so that all variants share one compiled program."""
    with (
        mock.patch.object(shadows, "GAP", numbers["GAP"]),
        mock.patch.object(constants, "SEED_DEVIATIONS", numbers["SEED_DEVIATIONS"]),
    ):
        state = jax.lax.fori_loop(
            0,
            constants.ROUNDS,
            lambda _, old: refinement.step(given, weights, old)[0],
            refinement.init(given, weights),
        )
        return refinement.finish(given, weights, state)


def scores(capture, truth, start, changes, weights):
    options = Options(jitter_seconds=start.settings["jitter_seconds"])
    task = make_task(capture, clean_histograms(capture, options), start, options)
    numbers = {"GAP": shadows.GAP, "SEED_DEVIATIONS": constants.SEED_DEVIATIONS} | changes
    found = refined((task, maps_of(start)), as_float32(slct_jax.Params(**weights)), numbers)
    return surface_scores(merged(start, found, {}), truth)


if __name__ == "__main__":
    scenes = [slct_jax.simulate(**cases()[name]) for name in SCENES]
    scenes = [(capture, truth, slct_jax.reconstruct(capture)) for capture, truth in scenes]
    for part, switches in PARTS.items():
        rows = [scores(*scene, *switches) for scene in scenes]
        means = (f"{k} {np.mean([row[k] for row in rows]):.3f}" for k in rows[0])
        print(f"without {part}:", *means, flush=True)
