"""Prints the refinement's scores without each of its parts: python -m tests.ablate_refinement

It lives here, and not among the experiments, because it changes private constants.
"""

from unittest import mock

import jax
import numpy as np

import slct_jax
from experiments.solids import cases, surface_scores
from slct_jax._refine import fit, readout, tuning

PARTS = {
    "nothing": {},
    "shadows": {"SHADOW_GAP": 1e9},
    "seeds": {"SEED_DEVIATIONS": 1e9},
    "the shape operator": {"SHAPE": 0.0, "BEND": 0.0},
    "the outline's length": {"OUTLINE": 0.0},
    "the price of area": {"AREA": 0.0, "NEW_AREA": 0.0, "AREA_PER_STRAY": 0.0},
}
SCENES = ("vase and ring", "box and cone", "crossed rods", "dim plate")


def refined(task, constants):
    """The numbers are traced, so that all variants share one compiled program."""
    with mock.patch.multiple(tuning, **constants):
        state = jax.lax.fori_loop(
            0, tuning.ROUNDS, lambda _, old: fit.step(task, None, old)[0], fit.init(task, None)
        )
        return readout.finish(task, None, state), {}


if __name__ == "__main__":
    scenes = [slct_jax.simulate(**cases()[name]) for name in SCENES]
    starts = [slct_jax.reconstruct(capture) for capture, _ in scenes]
    usual = {name: getattr(tuning, name) for changes in PARTS.values() for name in changes}
    compiled = jax.jit(refined)
    for part, changes in PARTS.items():

        def run(_, task, *__, constants=usual | changes):
            return compiled(task, constants)

        with mock.patch("slct_jax._refine.refine.run", run):
            rows = [
                surface_scores(slct_jax.refine(capture, start), truth)
                for (capture, truth), start in zip(scenes, starts, strict=True)
            ]
        means = (f"{k} {np.mean([row[k] for row in rows]):.3f}" for k in rows[0])
        print(f"without {part}:", *means, flush=True)
