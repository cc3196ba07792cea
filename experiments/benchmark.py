"""The default beside the other methods, the surface fit, video, and this machine's limits."""

import functools
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags
from matplotlib.figure import Figure

import slct_jax
from experiments._fit_costs import fits, streams
from experiments._report import Row, save
from experiments._setup import Setup, run
from experiments._timing import call_seconds, command_cost
from slct_jax import Capture, Result

_LIGHT_SPEED = 299_792_458.0


def calls(setup: Setup, capture: Capture) -> Iterator[Row]:
    """Compiled calls: the default, its two halves, and the other methods."""
    problem = slct_jax.prepare(capture, **setup.options)
    reconstruct = functools.partial(slct_jax.reconstruct, capture, **setup.options)
    yield _timed("slct", reconstruct, 5)
    yield _timed("prepare alone", lambda: slct_jax.prepare(capture, **setup.options), 5)
    yield _timed("solve alone", lambda: slct_jax.solve(problem), 5)
    for method in setup.methods("lct", "fk", "fbp", "dlct", "slct-paper", "phasor"):
        yield _timed(method, functools.partial(reconstruct, method), 1)


def commands(setup: Setup, capture: Capture) -> Iterator[Row]:
    """Whole commands, picture included. Cold starts with an empty compilation cache."""
    with tempfile.TemporaryDirectory() as folder:
        path = setup.path or str(Path(folder, "capture.hdf5"))
        if setup.path is None:
            slct_jax.save_capture(capture, path)
        line = ["reconstruct", path, f"--out={Path(folder, 'result.h5')}"]
        line += [f"--scan={len(capture.histograms)}"]
        for name, value in setup.options.items():
            line += [f"--{name}={','.join(map(str, np.ravel(value)))}"] if value else []
        # A quick run leaves the cache as it is, since compiling would be most of its time.
        cache = {} if setup.quick else {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        for side in (32,) if setup.quick else (64, 128, 256):
            for start in ("as cached",) if setup.quick else ("cold", "warm"):
                cost = command_cost([*line, f"--resolution={side}"], cache)
                yield {"name": f"{side} x {side}, {start}", **cost}


def operators(setup: Setup, capture: Capture) -> Iterator[Row]:
    """One forward and one adjoint product, as each saving is added, and a plain matrix product."""
    recorded = capture.start_seconds + capture.histograms.shape[-1] * capture.bin_seconds
    variants: dict[str, dict[str, Any]] = {
        "light cone, all depths": {
            "method": "slct-paper",
            "depth": (0.0, recorded * _LIGHT_SPEED / 2),
        },
        "light cone, depth window": {"method": "slct-paper"},
        "default, depth window": {"crop": False},
        "default, cropped": {},
    }
    both_ways = jax.jit(lambda operator, data: operator.forward(operator.adjoint(data)))
    for name in setup.methods(*variants):
        problem = slct_jax.prepare(capture, **setup.options | variants[name])
        row = _rated(name, both_ways, problem.operator, problem.data)
        if problem.method == "slct-paper":
            del row["gflops"]  # XLA's count for an FFT is far too high.
        yield row
    square = jnp.ones((256 if setup.quick else 2048,) * 2)
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    yield _rated("matrix product", product, square, square)


def sweeps(setup: Setup, capture: Capture, reference: Result) -> Iterator[Row]:
    """Twenty values of lam with their scores: under vmap, and one compiled call at a time."""
    problem = slct_jax.prepare(capture, **setup.options)
    lams = np.linspace(0, 1, 2 if setup.quick else 20)

    def apart() -> list[Any]:
        results = (slct_jax.solve(problem, slct_jax.Params(lam=lam)) for lam in lams)
        return [slct_jax.metrics.score(result, reference) for result in results]

    yield _timed(f"{len(lams)} calls", apart, 2)
    together = functools.partial(slct_jax.sweep, problem, {"lam": lams}, reference=reference)
    yield _timed(f"sweep of {len(lams)}", together, 2)


def _timed(name: str, function: Any, runs: int) -> Row:
    return {"name": name, "seconds": call_seconds(function, runs)}


def _rated(name: str, function: Any, *arguments: Any) -> Row:
    """With the rate by XLA's own count of operations, which takes a loop's body once."""
    program = function.lower(*arguments).compile()
    row = _timed(name, functools.partial(program, *arguments), 10)
    return row | {"gflops": program.cost_analysis()["flops"] / row["seconds"] / 1e9}


def main(setup: Setup, only: Sequence[str] = ()) -> None:
    """Times all groups in one run, or `only` these. Each ratio is to the first row of its group."""
    full, reference = setup.scene("relief")
    capture = setup.sparse(full)
    groups = {
        "call": calls(setup, capture),
        "command": commands(setup, capture),
        "operator": operators(setup, capture),
        "sweep": sweeps(setup, capture, reference),
        "fit": fits(setup),
        "stream": streams(setup),
    }
    groups = {name: groups[name] for name in only or groups}
    figure, rows = Figure(figsize=(7, 2.2 * len(groups)), layout="constrained"), []
    panels = figure.subplots(len(groups), squeeze=False).flat
    for (group, measured), axes in zip(groups.items(), panels, strict=True):
        part = list(measured)
        for row in part:
            rows.append({"group": group, **row, "ratio": row["seconds"] / part[0]["seconds"]})
            print(*(f"{k} {v:.3g}" if isinstance(v, float) else v for k, v in rows[-1].items()))
        bars = axes.barh([row["name"] for row in part], [row["seconds"] for row in part], log=True)
        axes.bar_label(bars, fmt="%.3g", padding=2)
        axes.set(title=group, xlabel="seconds")
        axes.margins(x=0.15)
        axes.invert_yaxis()
    save(setup.out / "benchmark", rows, figure)


if __name__ == "__main__":
    names = ["call", "command", "operator", "sweep", "fit", "stream"]
    chosen = flags.DEFINE_multi_enum("group", [], names, "Time only this group; may be repeated.")
    run(lambda setup: main(setup, chosen.value))
