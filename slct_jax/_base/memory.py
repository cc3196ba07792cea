"""Refuses a job that would not fit, before anything is allocated for it."""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from slct_jax._base.errors import InputError

_USABLE = 0.8  # A job may use this share of the memory.
_SAFE = 0.9  # The size that a refusal suggests uses this share of that.
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each controller's name in version 2 and in version 1 of Linux's cgroups, its limit's file.
_GROUP_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}
# What JAX, its compiler and BLAS take on two cores, in GiB. With less they abort or hang.
_TO_START = {"-v": 1.9, "-d": 0.65}
_SMALLER = "a lower --resolution or --max_side, or a narrower --depth"


def host_bytes() -> int:
    """The least that the machine, any cgroup of this process, and `ulimit` leave it."""
    import psutil

    return int(min([psutil.virtual_memory().total, *_group_limits(), *_left_by_ulimit()]))


def device_bytes() -> int:
    """The memory of the device that computes, which on a CPU is the host's."""
    import jax

    return int((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", host_bytes()))


def check_memory(needed: float, side: int, growth: float = 2.0, compiler: float = 0.0) -> None:
    """Refuses a job of `needed` bytes, which grows as the grid's `side` to the power `growth`.

    The `compiler` takes so many bytes of the host's memory beside that.
    """
    allowed = _USABLE * min(device_bytes(), max(host_bytes() - compiler, 0))
    if needed > allowed:
        fits = math.floor(side * (_SAFE * allowed / needed) ** (1 / growth)) // 8 * 8
        remedy = f"--resolution={fits} or less, or " if fits >= 8 else ""
        raise InputError(
            f"This job needs about {needed / 2**30:,.2f} GiB of memory, and {allowed / 2**30:.2f} "
            f"GiB can be used; allow it more, or give {remedy}a narrower --depth or fewer scan "
            "points."
        )


def check_ulimit() -> None:
    """Refuses to start JAX under a limit that it cannot start in."""
    for flag, limit in _ulimits().items():
        if limit < _TO_START[flag] * 2**30:
            raise InputError(
                f"`ulimit {flag}` allows {limit / 2**30:.2f} GiB of memory, and JAX needs "
                f"{_TO_START[flag]} GiB to start; raise that limit."
            )


@contextlib.contextmanager
def refusing_exhaustion() -> Iterator[None]:
    """Turns NumPy's or XLA's failure to allocate into a refusal. It also decorates a function."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        words = ("RESOURCE_EXHAUSTED", "Out of memory allocating", "bad_alloc", "start new thread")
        if not (isinstance(error, MemoryError) or any(word in str(error) for word in words)):
            raise
        raise InputError(f"Out of memory; allow this job more, or give {_SMALLER}.") from None


def _group_limits() -> Iterator[int]:
    """A batch job's limit is often that of a group above its own."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else ():
        _, controllers, own = line.split(":", 2)
        for name in _GROUP_LIMITS.keys() & controllers.split(","):
            for group in (PurePosixPath(own), *PurePosixPath(own).parents):
                with contextlib.suppress(ValueError, OSError):  # It says "max", or is hidden.
                    path = _GROUPS / name / group.relative_to("/") / _GROUP_LIMITS[name]
                    yield int(path.read_text())


def _ulimits() -> dict[str, int]:
    """The limits in bytes that are set, by their flag."""
    if sys.platform != "linux":
        return {}
    import resource

    kinds = {"-v": resource.RLIMIT_AS, "-d": resource.RLIMIT_DATA}
    limits = {flag: resource.getrlimit(kind)[0] for flag, kind in kinds.items()}
    return {flag: limit for flag, limit in limits.items() if limit != resource.RLIM_INFINITY}


def _left_by_ulimit() -> Iterator[int]:
    """These limits count reserved addresses too, of which JAX's threads take many."""
    import psutil

    for flag, limit in _ulimits().items():
        used = psutil.Process().memory_info()
        yield max(limit - (used.vms if flag == "-v" else used.data), 0)
