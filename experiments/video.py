"""A long video of two moving objects: its accuracy, each frame's time, and the memory."""

import itertools
import time
from typing import Any

import numpy as np
import psutil

import slct_jax
from experiments._report import Panel, Row, gallery, save
from experiments._setup import QUICK_SCENE, Setup, run
from slct_jax import metrics

_DRAWN, _ALONE_EVERY = 36, 6  # Frames, which are played to and fro; those that are also done alone.


def main(setup: Setup) -> None:
    """The first frame, which compiles, is left out of the times."""
    marks = (2, 4) if setup.quick else (50, 500)
    scene: dict[str, Any] = QUICK_SCENE | {"scan": 8} if setup.quick else {}
    captures, truths = slct_jax.simulate_video(frames=min(_DRAWN, marks[1]), **scene)
    order = [*range(len(captures)), *range(len(captures) - 2, 0, -1)]
    played = list(itertools.islice(itertools.cycle(order), marks[1]))
    results = slct_jax.stream((captures[k] for k in played), **setup.options)
    seconds, overlaps, shown, row = [], [], [], dict[str, Any]()
    for count, frame in enumerate(played, 1):
        start = time.perf_counter()
        result = next(results)
        depth = result.depth.block_until_ready()
        seconds.append(time.perf_counter() - start)
        overlaps.append(float(metrics.mask_iou(depth, truths[frame].depth)))
        if count <= len(captures) and frame % _ALONE_EVERY == 1:
            shown.append((frame, result))
        if count in marks:
            row[f"gib_after_{count}"] = psutil.Process().memory_info().rss / 2**30
    alone = [slct_jax.reconstruct(captures[frame], **setup.options) for frame, _ in shown]
    apart = [
        metrics.mask_iou(a.depth, truths[k].depth) for a, (k, _) in zip(alone, shown, strict=True)
    ]
    row |= {"seconds": np.median(seconds[1:]), "worst_seconds": max(seconds[1:])}
    rows: list[Row] = [row | {"iou": np.mean(overlaps), "iou_alone": np.mean(apart)}]
    lines = [
        [Panel.of(f"truth, frame {frame}", truths[frame]) for frame, _ in shown],
        [Panel.of("stream", result) for _, result in shown],
        [Panel.of("each frame alone", result) for result in alone],
    ]
    save(setup.out / "video", rows, gallery(lines))


if __name__ == "__main__":
    run(main)
