"""Starts the command's programs sooner: it traces each once, and compiles them side by side.

JAX's cache keeps compiled programs, but must trace a function to find one, which takes longer than
a reconstruction. So the command keeps what `jax.export` makes of the trace, under the function's
name and its arguments' shapes. Unless it has called `keep_in`, `ahead` is only `jax.jit`.
"""

import concurrent.futures
import contextlib
import functools
import gzip
import hashlib
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from slct_jax._base.errors import InputError
from slct_jax._base.files import replacing
from slct_jax._numerics.device import on_accelerator

# How far XLA optimises on the CPU. The first compiles ten times as fast as the last, and suits a
# short run of matrix products. The second compiles three times as fast, and runs a tenth slower.
HASTY, QUICK, THOROUGH = 0, 1, 2
_MOST_HASTY = 2**24  # Values in the arguments. With more, the run outweighs the compilation.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # Later releases of XLA have dropped it.
# Products then go to Eigen, which gives a batch of them every core. XLA's usual library gives one.
_EIGEN_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE"}


class Program(NamedTuple):
    """A function that may still be compiling, and its output's shapes or else None."""

    call: Callable[..., Any]
    output: Callable[[], Any] = lambda: None


class _Traces:
    """A folder of exported functions."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.programs = folder, dict[Path, Program]()
        self.threads = concurrent.futures.ThreadPoolExecutor(os.cpu_count())
        sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
        flags = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
        code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
        self.origin = code, jax.default_backend(), jax.__version__, flags

    def find(self, function: Any, static: tuple[Any, ...], arguments: Any, effort: int) -> Program:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [(leaf.shape, str(leaf.dtype)) for leaf in map(_abstract, leaves)]
        names = [_name(part) for part in jax.tree.leaves((function, static))]
        key = hashlib.sha256(repr((self.origin, names, structure, shapes)).encode()).hexdigest()
        if (path := self.folder / f"{key[:32]}.gz") not in self.programs:
            trace = _read(path) or _traced(functools.partial(function, *static), arguments, path)
            lowered = jax.jit(jax.export.deserialize(trace).call).lower(*arguments)
            done = self.threads.submit(_compiled, lowered, _options(arguments, effort))
            self.programs[path] = Program(lambda *a: done.result()(*a), lambda: lowered.out_info)
        return self.programs[path]


_stores: list[_Traces] = []


def keep_in(folder: Path) -> None:
    """From now on, traces are kept in this folder. Like JAX's cache, it must be trusted."""
    _stores[:] = [_Traces(folder)]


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
    if effort == THOROUGH or on_accelerator():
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


def _traced(function: Any, arguments: Any, path: Path) -> bytearray:
    """The function as `jax.export` stores it. If it cannot be kept, that only costs time."""
    trace = jax.export.export(jax.jit(function))(*arguments).serialize()
    with contextlib.suppress(InputError), replacing(path) as scratch:
        scratch.write_bytes(gzip.compress(trace, 1))
    return trace


def _read(path: Path) -> bytearray | None:
    """What `_traced` kept, unless it is absent, or gzip's checksum shows it to be damaged."""
    try:
        return bytearray(gzip.decompress(path.read_bytes()))
    except (OSError, EOFError, zlib.error):
        return None
