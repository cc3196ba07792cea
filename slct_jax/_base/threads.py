"""Keeps NumPy's threads out of XLA's way.

After each small product they spin for a while, and take a core from the compiled program that
follows. On two cores that costs a reconstruction a fifth of its time.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Within this, or in a function that it decorates. The user's setting is then put back."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _controller() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
