"""Compiles programs side by side and keeps them, for a process that runs one command and ends.

JAX's own cache must trace and lower a program to find it, which takes longer than a reconstruction.
These are found by their function's name and their arguments' shapes. Unless the command has called
`keep_in`, `ahead` is only `jax.jit`.
"""

import concurrent.futures
import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib.version

from slct_jax._base.errors import InputError
from slct_jax._base.files import replacing

# How far XLA optimises on the CPU. The first compiles ten times as fast as the last, and suits a
# short run of matrix products. The second compiles three times as fast, and runs a tenth slower.
HASTY, QUICK, THOROUGH = 0, 1, 2
_MOST_HASTY = 2**24  # Values in the arguments. With more, the run outweighs the compilation.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # Later releases of XLA have dropped it.
# Products then go to Eigen, which gives a batch of them every core. XLA's usual library gives one.
_EIGEN_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE"}
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"


class Program(NamedTuple):
    """A function that may still be loading or compiling, and its output's shapes or else None."""

    call: Callable[..., Any]
    output: Callable[[], Any] = lambda: None


class _Store:
    """A folder of programs."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.programs = folder, dict[Path, Program]()
        self.threads = concurrent.futures.ThreadPoolExecutor(os.cpu_count())
        self.reader = concurrent.futures.ThreadPoolExecutor(1)
        self.reading = dict[Path, concurrent.futures.Future[Any]]()
        self.lock, self.compiling = threading.Lock(), 0
        sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
        machine = platform.node(), jax.devices()[0].device_kind, jaxlib.version.__version__
        flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
        code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
        self.origin = repr((code, machine, jax.__version__, flags))

    def expect(self, function: Any, static: tuple[Any, ...]) -> None:
        paths = self.folder.glob(f"{self._prefix(function, static)}-*-cache")
        with contextlib.suppress(OSError, ValueError):
            path = max(paths, key=lambda path: path.stat().st_atime_ns)
            if path not in self.programs and path not in self.reading:
                self.reading[path] = self.reader.submit(_read, path)

    def find(self, function: Any, static: tuple[Any, ...], arguments: Any, effort: int) -> Program:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [(leaf.shape, str(leaf.dtype)) for leaf in map(_abstract, leaves)]
        path = self.folder / f"{self._prefix(function, static)}-{_digest(structure, shapes)}-cache"

        @functools.cache
        def program() -> Program:
            compiled = self.reading.pop(path).result() if path in self.reading else _read(path)
            if compiled is None:
                return self._compile(function, static, arguments, effort, path)
            return Program(compiled, lambda: compiled.out_info)

        if path not in self.programs:
            waiting = Program(lambda *values: program().call(*values), lambda: program().output())
            self.programs[path] = waiting if path in self.reading else program()
        return self.programs[path]

    def _prefix(self, function: Any, static: tuple[Any, ...]) -> str:
        names = [_name(part) for part in jax.tree.leaves((function, static))]
        return f"slct-{_digest(self.origin, names)}"

    def _compile(
        self, function: Any, static: Any, arguments: Any, effort: int, path: Path
    ) -> Program:
        from jax.experimental.serialize_executable import serialize

        # A name of its own keeps JAX's cache from answering with a program that cannot be stored.
        bound = functools.partial(function, *static)
        vars(bound)["__name__"] = path.name.replace("-", "_")
        lowered = jax.jit(bound).lower(*arguments)

        def work() -> Any:
            with self._bypassing_jax_cache():
                compiled = _compiled(lowered, _options(arguments, effort))
            # Before its first run, after which one with a sort can no longer be stored.
            failures = InputError, ValueError, jax.errors.JaxRuntimeError
            with contextlib.suppress(*failures), replacing(path) as scratch:
                scratch.write_bytes(pickle.dumps(serialize(compiled)))
            return compiled

        done = self.threads.submit(work)
        return Program(lambda *values: done.result()(*values), lambda: lowered.out_info)

    @contextlib.contextmanager
    def _bypassing_jax_cache(self) -> Iterator[None]:
        """Keeps it from writing a second copy, which a later command would then be given."""
        with self.lock:
            self.compiling += 1
            jax.config.update(_LEAST_TIME, float("inf"))
        try:
            yield
        finally:
            with self.lock:
                self.compiling -= 1
                if not self.compiling:
                    jax.config.update(_LEAST_TIME, 0)


_stores: list[_Store] = []


def keep_in(folder: Path) -> None:
    """From now on, programs are kept in this folder. Like JAX's cache, it must be trusted."""
    _stores[:] = [_Store(folder)]


def ahead(function: Any, static: tuple[Any, ...], *arguments: Any, effort: int = QUICK) -> Program:
    """Starts to compile `function(*static, *arguments)`.

    The function and `static` must be known by their names: text, or functions of a module, which
    may have plain values bound to them.
    """
    if _stores and not any(_is_shared(leaf) for leaf in jax.tree.leaves(arguments)):
        return _stores[0].find(function, static, arguments, effort)
    return Program(functools.partial(_jitted(function, len(static)), *static))


def side_by_side(function: Any, calls: list[tuple[Any, ...]]) -> list[Any]:
    """The function's outputs on the host, for arguments of one shape. Each call gets a core."""
    if not calls:
        return []
    program = ahead(function, (), *calls[0], effort=THOROUGH)
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(lambda given: jax.device_get(program.call(*given)), calls))


def expect(function: Any, static: tuple[Any, ...]) -> None:
    """Starts to load this function's last used program, whose shapes are not known yet."""
    for store in _stores:
        store.expect(function, static)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@functools.cache
def _jitted(function: Any, count: int) -> Any:
    return jax.jit(function, static_argnums=tuple(range(count)))


def _is_shared(leaf: Any) -> bool:
    """Whether this lies on several devices."""
    return isinstance(leaf, jax.Array) and len(leaf.devices()) > 1


def _abstract(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


def _name(part: Any) -> str:
    if isinstance(part, functools.partial):
        return f"{_name(part.func)}{part.args}{part.keywords}"
    return str(part) if isinstance(part, str | int) else f"{part.__module__}.{part.__qualname__}"


def _options(arguments: Any, effort: int) -> list[dict[str, Any]]:
    """Those to try in turn. The old emitters' scatters take twice as long."""
    if effort == THOROUGH or jax.default_backend() != "cpu":
        return []
    nodes = jax.tree.leaves(arguments, lambda node: hasattr(node, "scatters"))
    scatters = any(hasattr(node, "scatters") for node in nodes)
    if scatters or sum(_abstract(leaf).size for leaf in jax.tree.leaves(arguments)) > _MOST_HASTY:
        effort = QUICK
    options = {"xla_backend_optimization_level": effort, "xla_llvm_disable_expensive_passes": True}
    quickest = options | _OLD_EMITTERS
    return [options] if scatters else [quickest | _EIGEN_PRODUCTS, quickest, options]


def _compiled(lowered: Any, choices: list[dict[str, Any]]) -> Any:
    for options in choices:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


def _read(path: Path) -> Any:
    """A program that this user's earlier command wrote, or None if it is absent or cut off."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with contextlib.suppress(Exception):
        if not hasattr(os, "getuid") or path.stat().st_uid == os.getuid():
            code, inputs, outputs = pickle.loads(path.read_bytes())
            compiled = deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.devices()[:1]
            )
            os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))  # For `expect`.
            return compiled
    return None
