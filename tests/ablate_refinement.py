"""Prints what each of the fit's constants is worth: python -m tests.ablate_refinement [SCENE...]

It lives here, and not among the experiments, because it changes private constants.
"""

import dataclasses
import sys
from unittest import mock

import jax
import numpy as np

import slct_jax
from experiments.solids import cases, surface_scores
from slct_jax._capture.options import Options
from slct_jax._fit import constants, fit
from slct_jax._fit.findings import findings_of
from slct_jax._fit.stages import ROUNDS
from slct_jax._fit.task import make_task
from slct_jax._methods.fit_stage import maps_of
from slct_jax._photons.histograms import clean_histograms
from slct_jax._solver.loop import as_float32

USUAL = {name: value for name, value in vars(constants).items() if name.isupper()}
SCENES = cases() | {"letter": {"scan": 16, "jitter_seconds": 50e-12, "photons": 300.0}}
# For each scene, the constants that act on it, and a value that all but switches each one off.
TRIALS = {
    "box and cone": {
        "SHAPE": 0.1,
        "SHAPE_EVIDENCE": 0.01,
        "EDGE": 1e3,
        "TINT": 0,
        "ALBEDO": 0.1,
        "ALBEDO_EVIDENCE": 0.01,
        "FLATTEST": 1e-3,
        "FINEST_BLUR": 0.01,
        "CONJUGATE_STEPS": 6,
        "MOMENTUM": 0,
        "SOFTER": 1,
        "FLOOR": 0.01,
        "PROGRESS": 0,
        "SOLID_THICKNESS": 3,
        "CREASE": 10,
        "UNRESOLVED": 0,
    },
    "dim plate": {
        "SEED_TINT": 0,
        "SPECK": 0,
        "THINNEST": 0,
        "DOUBT": 0,
        "TINT": 0,
        "MOMENTUM": 0,
    },
    "letter": {
        "AREA": 0,
        "DEAREST": 1e3,
        "OUTLINE": 0,
        "PLATE_THICKNESS": 4,
        "FACE": 0.01,
        "HEMMED": 0.5,
        "QUADS_PER_NUMBER": 1e4,
        "SHAPE_EVIDENCE": 0.01,
        "ALBEDO": 0.1,
        "ALBEDO_EVIDENCE": 0.01,
        "FLATTEST": 1e-3,
        "THINNEST": 0,
        "SPECK": 0,
        "PROGRESS": 0,
    },
}


@jax.jit
def refined(task, x, y, maps, numbers):
    """The numbers are traced, so that all variants share one compiled program."""
    with mock.patch.multiple(constants, **numbers):
        weights, course = as_float32(slct_jax.Params()), fit.init(task, x, y, maps)
        course = jax.lax.fori_loop(0, ROUNDS, lambda _, c: fit.step(task, weights, c)[0], course)
        return findings_of(task, weights, course).shell.front(x, y)


def prepared(simulation):
    capture, truth = slct_jax.simulate(**simulation)
    start = slct_jax.reconstruct(capture)
    options = Options(jitter_seconds=start.settings["jitter_seconds"])
    return make_task(capture, clean_histograms(capture, options), start, options)[0], start, truth


def scores(task, start, truth, numbers):
    numbers = {name: np.array(value, type(USUAL[name])) for name, value in numbers.items()}
    maps, depth_sd = refined(task, start.x, start.y, maps_of(start), numbers)
    return surface_scores(dataclasses.replace(start, **maps._asdict(), depth_sd=depth_sd), truth)


if __name__ == "__main__":
    for name in sys.argv[1:] or TRIALS:
        scene = prepared(SCENES[name])
        for changed in ({}, *({k: v} for k, v in TRIALS[name].items())):
            row = scores(*scene, USUAL | changed)
            print(name, changed, *(f"{k} {v:.3f}" for k, v in row.items()), flush=True)
