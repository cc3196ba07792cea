"""Process-wide settings that only the command may make; importing the library makes none."""

import importlib
import os
import threading


def start_jax() -> None:
    """Keeps compiled programs between runs."""
    import jax
    from platformdirs import user_cache_path

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = user_cache_path("slct-jax", appauthor=False)
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return  # The cache only saves time.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def preload_plotting() -> threading.Thread:
    """Imports Matplotlib on another thread. Join it before drawing."""
    thread = threading.Thread(target=importlib.import_module, args=("matplotlib.figure",))
    thread.start()
    return thread
