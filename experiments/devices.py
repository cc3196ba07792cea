"""Every method, the surface fit, video and a sweep, on JAX's default device and on the CPU.

Each device has a process of its own. Both compile at the same time, and are then timed in turn.
This process computes nothing with JAX, or it would claim most of a GPU's memory.
"""

import functools
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import psutil
from matplotlib.figure import Figure

import slct_jax
from experiments._report import Row, column, save
from experiments._setup import PAPER_METHODS, QUICK_SCENE, Setup, run
from slct_jax import Result

_SCENE: dict[str, Any] = {"scene": "solids", "scan": 16, "jitter_seconds": 50e-12, "distance": 0.42}
_FRAMES, _MEMBERS = 8, 16  # Of the video and of the sweep.
_RUNS, _PATIENCE = 5, 3.0  # A case is timed so often, or until it has taken so many seconds.
_cases: dict[str, Callable[[], Result]] = {}  # Each process fills its own.


def _prepare(setup: Setup, platform: str | None) -> tuple[str, list[str]]:
    """Makes this process's cases. Returns its device's name, and theirs."""
    if platform:
        jax.config.update("jax_platforms", platform)
    small = QUICK_SCENE | {"scan": 8} if setup.quick else {}
    scene = _SCENE | small
    capture = (
        setup.sparse(slct_jax.load(setup.path)) if setup.path else slct_jax.simulate(**scene)[0]
    )
    whole = functools.partial(slct_jax.reconstruct, capture, **setup.options)
    problems = {
        "slct": slct_jax.prepare(capture, **setup.options),
        "slct-paper": slct_jax.prepare(capture, "slct-paper", **setup.options),
        "fixed laser": slct_jax.prepare(slct_jax.simulate(**scene, laser_spot=(0, 0))[0]),
    }
    for name, problem in problems.items():
        _cases[f"solve, {name}"] = functools.partial(slct_jax.solve, problem)
    for method in setup.methods("fk", "fbp", "lasso", *PAPER_METHODS):
        _cases[method] = functools.partial(whole, method)
    sweep = jax.jit(
        jax.vmap(lambda lam: slct_jax.solve(problems["slct"], slct_jax.Params(lam=lam)))
    )
    _cases[f"sweep of {_MEMBERS}"] = functools.partial(sweep, np.linspace(0, 1, _MEMBERS))
    if not setup.quick:
        frames = slct_jax.simulate_video("walk", frames=_FRAMES)[0]
        _cases[f"video of {_FRAMES} frames"] = lambda: list(slct_jax.stream(frames))[-1]
        _cases["refinement"] = functools.partial(whole, refine=True)
    return jax.devices()[0].device_kind, list(_cases)


def _timed(name: str) -> tuple[float, Result]:
    start = time.perf_counter()
    result = jax.block_until_ready(_cases[name]())
    return time.perf_counter() - start, result


def _first(name: str) -> tuple[Row, dict[str, np.ndarray]]:
    """The cost of the call that compiles, and its maps."""
    seconds, result = _timed(name)
    held = jax.devices()[0].memory_stats() or {}
    used = held.get("peak_bytes_in_use") or psutil.Process().memory_info().rss
    maps = {"albedo": np.asarray(result.albedo), "depth": np.asarray(result.depth)}
    return {"first_seconds": seconds, "gib_so_far": used / 2**30}, maps


def _best(name: str) -> float:
    times: list[float] = []
    while len(times) < _RUNS and sum(times) < _PATIENCE:
        times.append(_timed(name)[0])
    return min(times)


def _agreement(own: dict[str, np.ndarray], cpu: dict[str, np.ndarray]) -> Row:
    """The albedo's relative error, the outlines' IoU, and the median gap between the depths."""
    there = np.isfinite([own["depth"], cpu["depth"]])
    return {
        "albedo_error": np.linalg.norm(own["albedo"] - cpu["albedo"])
        / np.linalg.norm(cpu["albedo"]),
        "iou": there.all(axis=0).sum() / there.any(axis=0).sum(),
        "gap_mm": 1e3 * np.nanmedian(np.abs(own["depth"] - cpu["depth"])),
    }


def _figure(rows: list[Row], pictures: list[np.ndarray]) -> Figure:
    """A row of albedo maps for each device. A sweep shows its last member."""
    devices = list(dict.fromkeys(column(rows, "device")))
    count = len(rows) // len(devices)
    figure = Figure(figsize=(1.5 * count, 1.9 * len(devices)), layout="constrained")
    panels = figure.subplots(len(devices), count, squeeze=False)
    for row, picture, axes in zip(rows, pictures, panels.T.flat, strict=True):
        axes.imshow(picture.reshape(-1, *picture.shape[-2:])[-1].T, "gray", origin="lower")
        axes.set_title(f"{row['name']}\n{row['seconds']:.3g} s", fontsize=9)
        axes.set(xticks=[], yticks=[])
    for device, axes in zip(devices, panels[:, 0], strict=True):
        axes.set_ylabel(device, fontsize=8)
    return figure


def main(setup: Setup) -> None:
    """Without an accelerator it only times the CPU."""
    process = functools.partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    with process() as default, process() as cpu:
        starting = {
            each: each.submit(_prepare, setup, on) for each, on in ((cpu, "cpu"), (default, None))
        }
        workers = {future.result()[0]: each for each, future in starting.items()}
        names = starting[cpu].result()[1]
        if len(workers) == 1:
            print("JAX finds no accelerator, so there is nothing to compare the CPU with.")
        calls = {
            (n, device): each.submit(_first, n) for n in names for device, each in workers.items()
        }
        firsts, rows = {case: call.result() for case, call in calls.items()}, []
        for (name, device), (cost, maps) in firsts.items():
            seconds = workers[device].submit(_best, name).result()
            row = {"name": name, "device": device, "seconds": seconds, **cost}
            rows.append(row if device == "cpu" else row | _agreement(maps, firsts[name, "cpu"][1]))
            print(
                *(v if isinstance(v, str) else f"{k} {v:.3g}" for k, v in rows[-1].items()),
                sep="; ",
            )
    save(
        setup.out / "devices", rows, _figure(rows, [maps["albedo"] for _, maps in firsts.values()])
    )


if __name__ == "__main__":
    run(main)
