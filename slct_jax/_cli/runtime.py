"""Process-wide settings that only the command may make; importing the library makes none."""

import contextlib
import os
import re
import threading
from pathlib import Path

from slct_jax._base.errors import InputError

OWN_PROCESS = threading.Event()  # Set if nothing but one command runs in this process.
_CACHE_BYTES = 2**28  # A few hundred programs.
_CACHE_FAULT = re.compile(
    r"Error (?:reading|writing) persistent compilation cache entry for '(\w+)'"
)


def start_jax() -> None:
    """Checks that there is a device, and keeps compiled programs between runs."""
    import jax
    from platformdirs import user_cache_path

    try:
        jax.devices()
    except (RuntimeError, AssertionError):
        wanted = os.environ.get("JAX_PLATFORMS", "")
        raise InputError(
            f"JAX finds no device for JAX_PLATFORMS={wanted}; set it to cpu."
        ) from None
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = user_cache_path("slct-jax", appauthor=False)
        with contextlib.suppress(OSError):  # The cache only saves time.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            prune_cache(folder, _CACHE_BYTES)
    kept = jax.config.values["jax_compilation_cache_dir"]
    if OWN_PROCESS.is_set() and kept and "://" not in kept:
        from slct_jax._numerics.programs import keep_in

        with contextlib.suppress(OSError):
            Path(kept).mkdir(mode=0o700, parents=True, exist_ok=True)
        keep_in(Path(kept))


def prune_cache(folder: Path, limit: int) -> None:
    """Deletes the oldest programs beyond `limit` bytes."""
    for path in sorted(folder.glob("*-cache"), key=lambda path: -path.stat().st_mtime):
        limit -= path.stat().st_size
        if limit < 0:
            path.unlink()


def heal_cache(warning: str) -> bool:
    """Whether this is JAX's warning of a cut-off entry. If so it is deleted, as JAX never would."""
    if fault := _CACHE_FAULT.match(warning):
        import jax

        with contextlib.suppress(OSError):
            for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(
                f"{fault[1]}-*-cache"
            ):
                path.unlink()
    return fault is not None
