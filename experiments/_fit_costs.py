"""The benchmark's figures for the surface fit and for video."""

import dataclasses
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import slct_jax
from experiments._report import Row
from experiments._setup import QUICK_SCENE, Setup
from experiments._timing import command_cost
from experiments.tracks import ZONES
from slct_jax import Capture

_SCENE: dict[str, Any] = {"scene": "solids", "jitter_seconds": 50e-12, "distance": 0.42}
_SETTLING = 4  # These first frames compile, and are not timed.


def _layouts(setup: Setup) -> Iterator[tuple[str, Capture, list[str]]]:
    """Each case's name, capture and flags. All have as many photons in all."""
    if setup.quick:
        yield "confocal", slct_jax.simulate(scan=8, **QUICK_SCENE)[0], []
        return
    scan = slct_jax.simulate(**_SCENE, scan=16)[0]
    yield "confocal", scan, []
    yield (
        "ten times the points",
        slct_jax.simulate(**_SCENE, scan=51, photons=500)[0],
        ["--resolution=64"],
    )
    yield "ten times the pixels", scan, ["--resolution=202"]
    yield "array", slct_jax.simulate(**_SCENE, scan=32, photons=1250, laser_spot=(0, 0))[0], []
    spots = [(x, y) for x in (-0.3, 0.3) for y in (-0.3, 0.3)]
    parts = [slct_jax.simulate(**_SCENE, scan=8, laser_spot=spot)[0] for spot in spots]
    arrays: dict[str, Any] = {
        name: np.stack([getattr(part, name) for part in parts])
        for name in ("histograms", "sensor", "laser")
    }
    yield "pairs", dataclasses.replace(parts[0], **arrays), []
    yield "room", slct_jax.simulate(**_SCENE, scan=16, room=True)[0], []


def fits(setup: Setup) -> Iterator[Row]:
    """Warm commands with --refine, picture included."""
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "capture.hdf5"), f"--out={Path(folder, 'result.h5')}"
        for name, capture, flags in _layouts(setup):
            slct_jax.save_capture(capture, path)
            *_, warm = (
                command_cost(["reconstruct", str(path), out, "--refine", *flags], {})
                for _ in range(1 if setup.quick else 2)
            )
            yield {"name": name, **warm}


def streams(setup: Setup) -> Iterator[Row]:
    """One frame of a surface from 16 x 16 points, and of a track from 16 zones."""
    surface = QUICK_SCENE | {"scan": 8} if setup.quick else {}
    for name, scene in (("surface", surface), ("track", ZONES | {"photons": 300.0})):
        captures, _ = slct_jax.simulate_video("walk", frames=6 if setup.quick else 24, **scene)
        times = [time.perf_counter() for _ in map(jax.block_until_ready, slct_jax.stream(captures))]
        seconds = float(np.diff(times[_SETTLING - 1 :]).mean())
        yield {"name": name, "seconds": seconds, "frames_a_second": 1 / seconds}
