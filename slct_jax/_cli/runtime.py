"""Process-wide settings that only the command may make; importing the library makes none."""

import contextlib
import os
import re
import threading
from collections.abc import Iterable
from pathlib import Path

from slct_jax._base.errors import InputError
from slct_jax._base.memory import check_ulimit

OWN_PROCESS = threading.Event()  # Set if nothing but one command runs in this process.
_CACHE_BYTES, _TRACE_BYTES = 2**28, 2**25  # A few hundred programs.
_CACHE_FAULT = re.compile(
    r"Error (?:reading|writing) persistent compilation cache entry for '(\w+)'"
)


def start_jax() -> None:
    """Checks that there is a device, and keeps compiled programs between runs."""
    check_ulimit()
    import jax

    try:
        jax.devices()
    except (RuntimeError, AssertionError):
        wanted = os.environ.get("JAX_PLATFORMS", "")
        raise InputError(
            f"JAX finds no device for JAX_PLATFORMS={wanted}; set it to cpu."
        ) from None
    if jax.config.values["jax_enable_compilation_cache"]:
        with contextlib.suppress(OSError):  # The cache only saves time.
            _use_cache()


def _use_cache() -> None:
    import jax
    from platformdirs import user_cache_path

    from slct_jax._numerics.programs import keep_in

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        own = user_cache_path("slct-jax", appauthor=False)
        own.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(own))
        prune_cache(own.glob("*-cache"), _CACHE_BYTES)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if OWN_PROCESS.is_set() and folder and "://" not in folder:
        # Releases up to 0.3 left these, and JAX cannot keep a cache to its size beside them.
        prune_cache(Path(folder).glob(f"slct-{'?' * 32}-{'?' * 32}-cache"), 0)
        traces = Path(folder, "slct-traces")
        traces.mkdir(mode=0o700, parents=True, exist_ok=True)
        prune_cache(traces.glob("*.gz"), _TRACE_BYTES)
        keep_in(traces)


def prune_cache(entries: Iterable[Path], limit: int) -> None:
    """Deletes the oldest of these files beyond `limit` bytes."""
    for path in sorted(entries, key=lambda path: -path.stat().st_mtime):
        limit -= path.stat().st_size
        if limit < 0:
            path.unlink()


def heal_cache(warning: str) -> bool:
    """Whether this is JAX's warning of a damaged entry. If so it is deleted, as JAX never would."""
    if fault := _CACHE_FAULT.match(warning):
        import jax

        with contextlib.suppress(OSError):
            for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(
                f"{fault[1]}-*-cache"
            ):
                path.unlink()
    return fault is not None
