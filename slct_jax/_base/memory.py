"""Refuses a job that would not fit, before anything is allocated for it."""

import math
import os
from pathlib import Path

from slct_jax._base.errors import InputError

_ASSUMED_BYTES = 16 * 2**30
_USABLE = 0.8  # A job may use this share of the memory.
_SAFE = 0.9  # The size that a refusal suggests uses this share of that.
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_bytes() -> int:
    """The memory of this machine or container, or 16 GiB where the system does not tell."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (ValueError, OSError):
        return total


def check_memory(needed: float, side: int, growth: float = 2.0) -> None:
    """Refuses a job of `needed` bytes, which grows as the grid's `side` to the power `growth`."""
    allowed = _USABLE * memory_bytes()
    if needed > allowed:
        fits = math.floor(side * (_SAFE * allowed / needed) ** (1 / growth)) // 8 * 8
        remedy = f"--resolution={fits} or less, or " if fits >= 8 else ""
        raise InputError(
            f"This job needs about {needed / 2**30:,.0f} GiB, and {allowed / 2**30:.0f} GiB can be "
            f"used; give {remedy}a narrower --depth or fewer scan points."
        )
