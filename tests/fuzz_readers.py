"""Reads mutated copies of small files, under caps on memory and time.

    python tests/fuzz_readers.py [COPIES [SEED]]

Each copy must be read or refused. Anything else ends the process, and names the copy.
"""

import contextlib
import faulthandler
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
from timers import write_phu, write_sdt
from writers import CASES, pulses, save_v5, save_v73

from slct_jax import Capture, InputError, load, save_capture

BYTES, SECONDS = 3 * 2**30, 20
GEOMETRY = {"wall_size": 1, "bin_seconds": 1e-11}


def originals(folder):
    for k, (name, (write, options)) in enumerate(CASES.items()):
        (folder / name).mkdir()
        yield write(folder / name, pulses(2), [save_v5, save_v73][k % 2], **options)[0], {}
    cube = np.random.default_rng(0).poisson(3, (4, 4, 20))
    np.save(folder / "a.npy", cube)
    np.savez_compressed(folder / "a.npz", cube)
    np.savetxt(folder / "a.csv", cube.reshape(16, -1), "%d", ",")
    save_capture(Capture.from_grid(cube, **GEOMETRY), folder / "a.ptu")
    write_phu(folder / "a.phu", cube.reshape(16, -1))
    write_sdt(folder / "a.sdt", [cube])
    yield from ((path, GEOMETRY) for path in sorted(folder.glob("a.*")))


def mutated(whole, rng):
    copy = np.frombuffer(whole, np.uint8).copy()
    reach, count = min(len(copy), rng.choice([400, 3000, 10**6])), rng.choice([1, 4])
    copy[rng.integers(0, reach, count)] = rng.choice([0, 127, 255, rng.integers(256)], count)
    return copy.tobytes()


def main(copies=1000, seed=0):
    resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
    rng, tried, read = np.random.default_rng(seed), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        for path, options in originals(Path(folder)):
            whole = path.read_bytes()
            load(path, **options)
            for copy in range(copies):
                print(path.relative_to(folder), copy, end="\r", flush=True)
                path.write_bytes(mutated(whole, rng))
                faulthandler.dump_traceback_later(SECONDS, exit=True)
                tried += 1
                with contextlib.suppress(InputError):
                    load(path, **options)
                    read += 1
    faulthandler.cancel_dump_traceback_later()
    print(f"\n{read} read, {tried - read} refused")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
