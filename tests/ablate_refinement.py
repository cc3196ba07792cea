"""Prints what each of the fit's constants is worth: python -m tests.ablate_refinement [SCENE...]

It lives here, and not among the experiments, because it changes private constants. The scene
"dots" is a measured chart, which it finds through SLCT_DATA.
"""

import dataclasses
import os
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from scipy.ndimage import label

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
SCENES["50 photons"] = SCENES["500 photons"] | {"photons": 50.0}
# For each scene, the constants that act on it, and a value that all but switches each one off.
TRIALS = {
    "box and cone": {
        "SHAPE": 0.1,
        "EDGE": 1e3,
        "ALBEDO": 0.1,
        "CONJUGATE_STEPS": 6,
        "MOMENTUM": 0,
        "SOFTER": 1,
        "SOLID_THICKNESS": 2,
        "CREASE": 10,
        "UNRESOLVED": 0,
    },
    "dim plate": {"ALBEDO_EVIDENCE": 0.01, "SEED_TINT": 0, "THINNEST": 0, "FLOOR": 1e-3},
    "50 photons": {"TINT": 0, "QUADS_PER_NUMBER": 1e4, "LEAST_PHOTONS": 1e-6},
    "letter": {"OUTLINE": 0, "FACE": 0.01, "FLATTEST": 1e-3},
    "dots": {
        "SHAPE_EVIDENCE": 0.01,
        "AREA": 0,
        "DEAREST": 1e3,
        "ALBEDO_KNEE": 0.01,
        "FINEST_BLUR": 0.01,
        "PROGRESS": 0,
        "DOUBT": 0,
        "PLATE_THICKNESS": 5,
        "HEMMED": 0.9,
        "SPECK": 0,
    },
}


@jax.jit
def refined(task, x, y, maps, numbers):
    """The numbers are traced, so that all variants share one compiled program."""
    with mock.patch.multiple(constants, **numbers):
        weights, course = as_float32(slct_jax.Params()), fit.init(task, x, y, maps)
        course = jax.lax.fori_loop(0, ROUNDS, lambda _, c: fit.step(task, weights, c)[0], course)
        return findings_of(task, weights, course).shell.front(x, y)


def prepared(name):
    if name == "dots":
        path = Path(os.environ["SLCT_DATA"], "native/data_dot_chart_40cm.mat")
        capture, truth, material = slct_jax.subsample(slct_jax.load(path), 16), None, "retro"
    else:
        (capture, truth), material = slct_jax.simulate(**SCENES[name]), "diffuse"
    start = slct_jax.reconstruct(capture, material=material)
    options = Options(jitter_seconds=start.settings["jitter_seconds"], material=material)
    return make_task(capture, clean_histograms(capture, options), start, options)[0], start, truth


def chart_scores(result):
    """Nine flat dots give nine pieces, a small area and no spread of depth."""
    found, pixel = np.isfinite(result.depth), (result.x[1] - result.x[0]) ** 2
    spread = 1e3 * np.nanstd(result.depth)
    return {"pieces": label(found)[1], "area_cm2": 1e4 * pixel * found.sum(), "spread_mm": spread}


def scores(task, start, truth, numbers):
    numbers = {name: np.array(value, type(USUAL[name])) for name, value in numbers.items()}
    maps, depth_sd = refined(task, start.x, start.y, maps_of(start), numbers)
    result = dataclasses.replace(start, **maps._asdict(), depth_sd=depth_sd)
    return chart_scores(result) if truth is None else surface_scores(result, truth)


if __name__ == "__main__":
    for name in sys.argv[1:] or TRIALS:
        scene = prepared(name)
        for changed in ({}, *({k: v} for k, v in TRIALS[name].items())):
            row = scores(*scene, USUAL | changed)
            print(name, changed, *(f"{k} {v:.3f}" for k, v in row.items()), flush=True)
