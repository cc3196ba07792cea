"""What `prepare` hands to `solve`: a model of the scan, and one observation of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._base.errors import check_shape
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.misalignment import Misalignment
from slct_jax._numerics.arrays import Real, Transient, Volume, matmul
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._results.result import Settings
from slct_jax._transport.base import Transport

Prior: TypeAlias = Callable[[Float[Array, "x y z"], Array, Array, Array], Float[Array, "x y z"]]


@pytree
class ResultGrid(NamedTuple):
    """Where the unknown's box of voxels lies in the result.

    Attributes:
        x: the result's voxel centres in metres; likewise y and z.
        gain: albedo per unit of the unknown, which is scaled so that every depth echoes alike.
        corner: the x and y index of the box's first voxel.
        spread: the standard deviation of a surface along z, in voxels.
        correlation: the noise's correlation length, over the finest detail of pixels and bins.
    """

    x: Float[Array, " x"]
    y: Float[Array, " y"]
    z: Float[Array, " z"]
    gain: Float[Array, " z"]
    corner: Int[Array | np.ndarray, " 2"] = np.zeros(2, np.int32)
    spread: Real = 1.0
    correlation: Real = 1.0


@pytree
class ConeResultGrid(NamedTuple):
    """The result's voxel centres in metres, and the map to them from an unknown on cells of z^2."""

    x: Float[Array, " x"]
    y: Float[Array, " y"]
    z: Float[Array, " z"]
    to_depth: Float[Array, "z cell"]


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
    """A prepared capture, as a pytree. Only `with_capture` and the attributes below are public.

    Attributes:
        data: tau_0, the histograms as the solver sees them: gated, filtered and scaled. Use
            `dataclasses.replace` to differentiate or map over it.
        operator: A. Its `adjoint` maps an array like `data` to the unknown, whose axes are
            (depth, x, y), and its `forward` maps back.
        method: "slct" or "slct-paper".
        settings: every choice that `prepare` made.
        notes: what was assumed, repaired or found doubtful.
    """

    # The model, which follows from the geometry. `preprocessor` turns a capture into the rest.
    operator: Transport
    grid: Any
    preprocessor: Any = None
    # The observation. `weight` is S, and 0 where nothing was measured. `noise` is the data without
    # a scene: a sample of noise, or on the light cone the ambient level. `unit` is the capture's
    # value for 1 of `data`.
    data: Transient
    weight: Transient
    noise: Transient
    unit: Real = 1.0
    # Where photons are few, the data are not band-passed, and the likelihood is Poisson's.
    counting: Any = None
    # The rig as the capture states it, and the surface fit that follows, if one does.
    rig: Any = None
    task: Any = None
    # The room whose light was taken out of the data, as keywords of a `Surface`.
    room: dict[str, Any] = dataclasses.field(default_factory=dict)
    # The user's prior, as a `jax.tree_util.Partial`.
    prior: Prior | None = None
    method: str = static(default="")
    settings: Settings = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = static(default=())

    def with_capture(self, capture: Capture) -> "Problem":
        """This problem with another capture's photons. Nothing is chosen or compiled again.

        The noise, the ambient light, a room's brightness and dead points are measured anew. The box
        of voxels, the band and the notes stay, so prepare with `crop=False` and a `depth` if the
        scene may move.

        Raises:
            InputError: the capture has other wall points or bins, or holds no signal.

        Example:
            >>> capture, _ = slct_jax.simulate(scan=8)
            >>> problem = slct_jax.prepare(capture)
            >>> problem.with_capture(slct_jax.thin(capture, 0.5)).data.shape == problem.data.shape
            True
        """
        capture = Misalignment.from_settings(self.settings).applied(check_capture(capture))
        observation, measured = self.preprocessor.observe(capture, self)
        return dataclasses.replace(self, **observation, settings=self.settings | measured)

    def __repr__(self) -> str:
        return f"Problem({self.method}, data {getattr(self.data, 'shape', '?')})"


def bare(problem: Problem) -> Problem:
    """What the solvers read and no more, so that captures of one shape share a compiled program."""
    rig = None if problem.task is None else problem.rig
    unlabelled: dict[str, Any] = {"method": "", "settings": {}, "notes": (), "room": {}}
    data = problem.data.astype(problem.weight.dtype)  # A user may have put float64 there.
    return dataclasses.replace(problem, data=data, preprocessor=None, rig=rig, **unlabelled)


def back_project(problem: Problem, residual: Transient) -> Volume:
    """A^T S^2 residual."""
    return problem.operator.adjoint(problem.weight**2 * residual)


def placed(grid: ResultGrid, box: Array, fill: Real = 0.0) -> Array:
    """An (x, y, ...) array over the box, in its place on the result's grid."""
    whole = jnp.full((len(grid.x), len(grid.y), *box.shape[2:]), fill, box.dtype)
    corner = (*grid.corner, *jnp.zeros(box.ndim - 2, grid.corner.dtype))
    return jax.lax.dynamic_update_slice(whole, box, corner)


def as_volume(problem: Problem, unknown: Volume) -> Float[Array, "x y z"]:
    """The default form's unknown as a result's volume."""
    gain = problem.grid.gain * problem.unit
    return placed(problem.grid, jnp.moveaxis(unknown * gain[:, None, None], 0, -1))


def as_unknown(problem: Problem, volume: Float[Array, "x y z"]) -> Volume:
    """The inverse of `as_volume`, which drops what lies outside the box."""
    grid, box = problem.grid, jax.eval_shape(problem.operator.adjoint, problem.data).shape
    unknown = jnp.moveaxis(volume, -1, 0) / (grid.gain * problem.unit)[:, None, None]
    return jax.lax.dynamic_slice(unknown, (0 * grid.corner[0], *grid.corner), box)


def apply_prior(problem: Problem, unknown: Volume) -> Volume:
    """The user's prior, which sees the axes (x, y, z) and the capture's units."""
    grid = problem.grid

    def applied(prior: Prior, volume: Array, z: Array) -> Float[Array, "x y z"]:
        changed = prior(volume, grid.x, grid.y, z)
        check_shape("The prior's output", changed, volume.shape)
        return changed

    if problem.prior is None:
        return unknown
    if isinstance(grid, ResultGrid):
        volume = applied(problem.prior, as_volume(problem, unknown), grid.z)
        return jnp.maximum(as_unknown(problem, volume), 0)
    z = matmul(grid.z, grid.to_depth) / grid.to_depth.sum(axis=0)
    volume = applied(problem.prior, jnp.moveaxis(unknown, 0, -1) * problem.unit, z)
    return jnp.moveaxis(volume, -1, 0) / problem.unit
