"""Prints what each of the fit's constants is worth: python -m tests.ablate_refinement [NAME...]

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
SCENES = {name: cases()[name] for name in ("box and cone", "dim plate", "500 photons")}
SCENES["letter"] = {"scan": 16, "jitter_seconds": 50e-12, "photons": 300.0}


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
    scenes = [prepared(simulation) for simulation in SCENES.values()]
    variants = [{k: factor * USUAL[k]} for k in sys.argv[1:] or USUAL for factor in (1 / 3, 3)]
    for changed in ({}, *variants):
        rows = [scores(*scene, USUAL | changed) for scene in scenes]
        means = (f"{k} {np.mean([row[k] for row in rows]):.3f}" for k in rows[0])
        print(changed or "as they are:", *means, flush=True)
