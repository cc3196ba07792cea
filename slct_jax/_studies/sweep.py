"""A grid of parameters as one compiled program, in batches, over every device that JAX sees."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from slct_jax import metrics
from slct_jax._base.errors import InputError, check_count
from slct_jax._base.files import PathLike
from slct_jax._base.memory import device_bytes, refusing_exhaustion
from slct_jax._base.options import make_options
from slct_jax._fit.transport import LIT, jacobian_bytes
from slct_jax._methods.solve import checked_form
from slct_jax._numerics.device import on_accelerator
from slct_jax._results.result import Result
from slct_jax._solver.loop import Algorithm, run
from slct_jax._solver.params import AnyParams
from slct_jax._solver.problem import Problem, bare
from slct_jax._studies.compare import plain
from slct_jax._studies.journal import Columns, fingerprint, other_study, read_journal, write_journal

MAX_MEMBERS = 100_000
_SCORES = ("psnr", "ssim", "iou", "depth_mm", "normal_deg")
# Beyond this many members a device gains nothing more, and less is lost to an interruption.
_MOST_PER_CPU, _MOST_PER_ACCELERATOR = 10, 50
_VOXEL_BYTES, _OPERATOR_COPIES = 160, 8  # A member's few dozen volumes, and its temporaries.
_BLOW_UP = 10  # A relative residual. An empty volume leaves 1.
_SAME_ROW = 0.01  # Releases that agree to this share have solved the same problem.


@refusing_exhaustion()
def sweep(
    problem: Problem,
    grid: Mapping[str, ArrayLike],
    *,
    params: AnyParams = None,
    reference: Result | None = None,
    iterations: int | None = None,
    batch_size: int | None = None,
    path: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, np.ndarray]:
    """Solves for every combination of the grid's values under `vmap`, and scores on the device.

    After `jax.distributed.initialize`, call it alike in every process: the members are spread over
    all of their devices, and each process gets the whole table.

    Args:
        problem: from `prepare`.
        grid: each parameter's values, such as {"lam": [0.03, 0.1], "eta": [0, 0.1]}.
        params: the values of the other parameters.
        reference: a result or truth to score against, by `metrics.score`.
        iterations: as for `solve`.
        batch_size: members at a time on each device; by default what fits in memory.
        path: a CSV that is written after every batch. If it holds part of this sweep, only the
            rest is run.
        progress: called with the members done and their total.

    Returns:
        Arrays with one axis for each parameter of the grid: the parameters themselves, the last
        relative `residual` and `change`, the scores, and `diverged`. A diverged member's other
        outputs are NaN. With refinement, the residual is the fit's, over the photons' noise.

    Example:
        >>> capture, truth = slct_jax.simulate(scan=8)
        >>> grid = {"lam": [0.03, 0.1], "eta": [0, 0.025, 0.1]}
        >>> slct_jax.sweep(slct_jax.prepare(capture), grid, reference=truth)["psnr"].shape
        (2, 3)
    """
    algorithm, base, count = checked_form(problem, params, iterations)
    check_count("iterations", count, 1, count + 1)
    axes = _checked_axes(type(base), grid)
    members = np.array(list(itertools.product(*axes.values())))
    base = type(base)(*map(np.float32, base))
    reference = None if reference is None else plain(reference)
    names = ["residual", "change", *(_SCORES if reference else ()), "diverged"]
    table = np.full((len(members), len(names)), np.nan, np.float32)
    study = fingerprint(bare(problem), list(axes), members, base, count, reference)
    swept = dict(zip(axes, members.T, strict=True))
    done, vouched = _resumed(path, study, swept, names, table)
    columns = swept | dict(zip(names, table.T, strict=True))  # Views, which fill with the table.
    mesh = Mesh(np.array(jax.devices()), ("member",))
    size = _batch_size(problem, len(members), mesh.size, batch_size) * mesh.size
    shared = jax.tree.map(lambda leaf: _spread(leaf, mesh), (bare(problem), reference, base))

    def solved(batch: np.ndarray) -> Float[np.ndarray, "member output"]:
        # A short batch is filled up with repeats, so that it needs no program of its own.
        chosen = members[np.resize(batch, size)].astype(np.float32).T
        values = {name: _spread(chosen[k], mesh, "member") for k, name in enumerate(axes)}
        rows = _run_batch(algorithm, count, mesh, shared, values)
        return np.asarray(rows.addressable_data(0))[: len(batch)]

    sample, waiting = np.flatnonzero(done)[:size], np.flatnonzero(~done)
    if not vouched and not np.allclose(solved(sample), table[sample], _SAME_ROW, equal_nan=True):
        raise other_study(path)
    for first in range(0, len(waiting), size):
        if progress:
            progress(int(done.sum()), len(done))
        batch = waiting[first : first + size]
        table[batch], done[batch] = solved(batch), True
        if path is not None and jax.process_index() == 0:
            write_journal(path, study, columns, done)
    if progress:
        progress(len(done), len(done))
    shape = [len(values) for values in axes.values()]
    outputs = columns | {"diverged": table[:, -1] > 0}
    return {name: values.reshape(shape) for name, values in outputs.items()}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_batch(
    algorithm: Algorithm,
    iterations: int,
    mesh: Mesh,
    shared: tuple[Problem, Result | None, Any],
    swept: dict[str, Float[Array, " member"]],
) -> Float[Array, "member output"]:
    """Only the swept parameters are mapped, so whatever they do not affect is computed once."""

    def member(shared: Any, values: dict[str, Float[Array, ""]]) -> Float[Array, " output"]:
        problem, reference, base = shared
        result, history = run(algorithm, problem, base._replace(**values), iterations)
        scores = {} if reference is None else metrics.score(result, reference)
        stage = "" if problem.task is None else "refine_"
        last = history[f"{stage}residual"][-1], history[f"{stage}change"][-1]
        row = jnp.stack([*last, *(scores[name] for name in _SCORES if scores)])
        diverged = ~(jnp.isfinite(result.volume).all() & (row[0] < (np.inf if stage else _BLOW_UP)))
        return jnp.append(jnp.where(diverged, jnp.nan, row), diverged.astype(row.dtype))

    whole, split = PartitionSpec(), PartitionSpec("member")
    mapped = jax.shard_map(
        jax.vmap(member, (None, 0)),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )
    return jax.lax.with_sharding_constraint(mapped(shared, swept), NamedSharding(mesh, whole))


def _checked_axes(kind: Any, grid: Mapping[str, ArrayLike]) -> dict[str, list[float]]:
    axes = {name: np.ravel(values).tolist() for name, values in grid.items()}
    total = math.prod(map(len, axes.values()))
    if not axes or not 0 < total <= MAX_MEMBERS:
        raise InputError(
            f"The grid has {total if axes else 0:,} members; give 1 to {MAX_MEMBERS:,}, as in "
            "lam=0.03,0.1,0.3."
        )
    for name, values in axes.items():
        for value in values:
            make_options(kind, {name: value}, "a parameter of this method")
    return axes


def _resumed(
    path: PathLike | None, study: str, grid: Columns, names: list[str], table: np.ndarray
) -> tuple[np.ndarray, bool]:
    """`read_journal` by the first process, which tells the others."""
    done, vouched, refusal = np.zeros(len(table), dtype=bool), True, None
    if path is not None and jax.process_index() == 0:
        try:
            done, vouched = read_journal(path, study, grid, names, table)
        except InputError as error:
            refusal = error
    if jax.process_count() > 1:
        told = table, np.int32(done), np.int32(vouched), np.int32(refusal is not None)
        table[:], done[:], vouched, refused = multihost_utils.broadcast_one_to_all(told)
        refusal = refusal or (other_study(path) if refused else None)
    if refusal is not None:
        raise refusal
    return done, bool(vouched)


def _batch_size(problem: Problem, members: int, devices: int, wanted: int | None) -> int:
    """Members for each device: as asked, or an even split of what fits in half its memory."""
    share = math.ceil(members / devices)
    on_cpu = not on_accelerator()
    memory = device_bytes() / (jax.local_device_count() if on_cpu else 1)
    each = _OPERATOR_COPIES * sum(leaf.nbytes for leaf in jax.tree.leaves(problem.operator))
    each += _VOXEL_BYTES * math.prod(map(len, problem.grid[:3]))
    each += 0 if problem.task is None else jacobian_bytes(len(problem.task.task.scan.first), LIT)
    fits = max(int(memory / 2 / each), 1)
    if jax.process_count() > 1:
        fits = int(multihost_utils.process_allgather(np.int32(min(fits, MAX_MEMBERS))).min())
    if wanted is not None:
        return min(check_count("batch_size", wanted, 1, 2 * fits), share)
    most = min(fits, _MOST_PER_CPU if on_cpu else _MOST_PER_ACCELERATOR)
    return math.ceil(share / math.ceil(share / most))


def _spread(values: ArrayLike, mesh: Mesh, *axes: str) -> Array:
    """A global array from values that every process holds."""
    host, sharding = np.asarray(values), NamedSharding(mesh, PartitionSpec(*axes))
    return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])
