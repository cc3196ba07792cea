import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest

# Most of the suite's time is compilation, which these shorten. Later releases dropped the last.
QUICK_COMPILE = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
# The workers already fill the cores, and tracing makes much that is not garbage.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(200_000)

import slct_jax  # noqa: E402


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Keeps the command out of the user's cache, and lets workers and subprocesses share one."""
    import jax

    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def room_for_programs(request):
    """Linux allows a process 65,530 memory maps, and each compiled fit takes about 8,000."""
    import jax

    maps = Path("/proc/self/maps")
    if "slow" in request.keywords and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("SLCT_DATA", ""), "native")
    if "SLCT_DATA" not in os.environ or not folder.is_dir():
        pytest.skip("SLCT_DATA does not point to the real captures; see docs/public-data.md")
    return folder.parent


@pytest.fixture(scope="session")
def small():
    """A capture and its truth. Many tests use it, so that they share compiled programs."""
    return slct_jax.simulate("letter", resolution=32, scan=8, bins=128, bin_seconds=60e-12)


@pytest.fixture(scope="session")
def problem(small):
    return slct_jax.prepare(small[0])
