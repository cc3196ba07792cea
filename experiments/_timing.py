"""Times calls and whole commands."""

import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

# Linux reports a process's peak memory in KiB, and macOS in bytes.
_BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024
# A new process starts with its parent's peak memory on record, so a small one stands between.
_WATCHER = """
import subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
seconds, peak = time.perf_counter() - start, "nan"
if sys.platform != "win32":
    import resource
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(seconds, peak)
"""


def call_seconds(function: Callable[[], Any], runs: int) -> float:
    """The best of `runs` calls, after one that compiles."""
    jax.block_until_ready(function())
    best = math.inf
    for _ in range(runs):
        start = time.perf_counter()
        jax.block_until_ready(function())
        best = min(best, time.perf_counter() - start)
    return best


def command_cost(arguments: Sequence[str], environment: Mapping[str, str]) -> dict[str, float]:
    """The seconds and the peak memory of one `slct` command. Windows gives NaN for the memory."""
    done = subprocess.run(
        [sys.executable, "-c", _WATCHER, sys.executable, "-m", "slct_jax", *arguments],
        env={**os.environ, **environment},
        stdout=subprocess.PIPE,
        check=True,
    )
    seconds, peak = map(float, done.stdout.split())
    return {"seconds": seconds, "peak_gib": peak * _BYTES_PER_UNIT / 2**30}
