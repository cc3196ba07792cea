"""Draws in a second process, which loads Matplotlib while the first loads JAX and computes."""

import contextlib
import gc
import io
import itertools
import multiprocessing
import signal
import sys
import types
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._results.maps import finest, point_delays

_DRAWN = ("x", "y", "z", "albedo", "depth", "normal", "depth_sd", "planes")


@contextlib.contextmanager
def painter() -> Iterator[Callable[[Any, Path], None]]:
    """Yields `save_picture`. It forks only where that is safe: before JAX has threads."""
    if sys.platform != "linux" or "jax" in sys.modules:
        yield _draw
        return
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, ours))
    process.start()
    theirs.close()

    def draw(result: Any, path: Path) -> None:
        shown = finest(result)
        arrays = {name: getattr(shown, name) for name in _DRAWN} | {"delays": point_delays(result)}
        arrays = {name: None if v is None else np.asarray(v) for name, v in arrays.items()}
        arrays["histograms"] = {name: np.asarray(v) for name, v in result.histograms.items()}
        try:
            ours.send((types.SimpleNamespace(**arrays, settings=result.settings), path))
            refusal = ours.recv()
        except (EOFError, OSError):  # Whatever ended it can show itself here.
            return _draw(result, path)
        if refusal:
            raise InputError(refusal)

    try:
        yield draw
    finally:
        process.terminate()


def _draw(result: Any, path: Path) -> None:
    from slct_jax._results.picture import save_picture

    save_picture(result, path)


def _serve(connection: Connection, other_end: Connection) -> None:
    other_end.close()
    gc.disable()  # A collection would fall into the first drawing, which the user waits for.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # So that no scratch file is left.
    with contextlib.suppress(Exception):
        from slct_jax._results.picture import result_figure

        axis, plane = np.arange(2.0), np.ones((2, 2))
        arrays = axis, axis, axis, plane, plane, np.ones((2, 2, 3)), None, ()
        maps = dict(zip(_DRAWN, arrays, strict=True))
        rows: Any = {"": types.SimpleNamespace(**maps, settings={}, histograms={})}
        result_figure(rows).figure.savefig(io.BytesIO(), dpi=20)
        for drawn in itertools.count():
            wanted = connection.recv()
            if drawn:
                gc.collect()
            try:
                _draw(*wanted)
                connection.send("")
            except InputError as error:
                connection.send(str(error))
