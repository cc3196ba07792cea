"""Detector arrays beside a confocal scan with as many photons, on simulated solids."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

import slct_jax
from experiments._report import Panel, Row, gallery, save
from experiments._setup import QUICK_SCENE, Setup, run
from experiments.solids import cases, shaded, surface_scores
from slct_jax import Capture, Result

_SCENES = ("vase and ring", "rock", "box and cone")
_ARRAY: dict[str, Any] = {"scan": 32, "photons": 1250.0, "laser_spot": (0.0, 0.0)}
_SPOTS = ((-0.3, -0.3), (0.3, -0.3), (-0.3, 0.3), (0.3, 0.3))
_HOT, _DEAD = 0.04, 0.03  # These shares of the pixels.


def few_spots(scene: dict[str, Any]) -> tuple[Capture, Result]:
    """The scene's points, lit from each of four spots in turn, and its truth."""
    own: dict[str, Any] = {"photons": _ARRAY["photons"]}
    parts = [
        slct_jax.simulate(**scene | own, laser_spot=spot, seed=seed)
        for seed, spot in enumerate(_SPOTS)
    ]
    arrays: dict[str, Any] = {
        name: np.stack([getattr(capture, name) for capture, _ in parts])
        for name in ("histograms", "sensor", "laser")
    }
    return dataclasses.replace(parts[0][0], **arrays, full_axes=None), parts[0][1]


def with_faulty_pixels(capture: Capture) -> Capture:
    """Each pixel with its own dark rate; some hot, with up to 400 counts a bin; and some dead."""
    random, each = np.random.default_rng(0), (*capture.histograms.shape[:-1], 1)
    hot = (random.random(each) < _HOT) * np.exp(random.uniform(0, 6, each))
    dark = random.poisson(random.lognormal(-2.3, 1, each) + hot, capture.histograms.shape)
    alive = random.random(each) > _DEAD
    return dataclasses.replace(capture, histograms=(capture.histograms + dark) * alive)


def layouts(scene: dict[str, Any]) -> Iterator[tuple[str, Capture, Result]]:
    """Each layout's name, capture and truth."""
    yield "confocal", *slct_jax.simulate(**scene)
    yield "four spots", *few_spots(scene)
    yield "one spot", *slct_jax.simulate(**scene | _ARRAY)
    capture, truth = slct_jax.simulate(**scene | _ARRAY, delays_seconds=30e-12, gains=0.25)
    yield "one spot, faulty", with_faulty_pixels(capture), truth


def main(setup: Setup) -> None:
    """Each scene on each layout, refined and shaded."""
    if setup.path is not None:
        raise slct_jax.InputError("This experiment needs the truth; leave out --capture.")
    quick = {"letter": {"scan": 8, **QUICK_SCENE}}
    rows: list[Row] = []
    lines: list[list[Panel]] = []
    for name, scene in (quick if setup.quick else {k: cases()[k] for k in _SCENES}).items():
        lines.append([])
        for layout, capture, truth in layouts(scene):
            result = slct_jax.reconstruct(capture, refine=True)
            rows.append({"case": name, "layout": layout, **surface_scores(result, truth)})
            lines[-1].append(Panel(f"{name}\n{layout}", shaded(result), result))
            if setup.quick:
                break
        lines[-1].insert(0, Panel(f"{name}\ntruth", shaded(truth), truth))
    save(setup.out / "arrays", rows, gallery(lines))


if __name__ == "__main__":
    run(main)
