"""What `prepare` hands to `solve`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._results.result import Settings, pytree_with_settings
from slct_jax._transport.base import Scalar, Transient, Transport, on_device

# Pixels a side for a sparse scan. Lengths in pixels were chosen on this grid.
USUAL_SIDE = 64


class Frame(NamedTuple):
    """Where the unknown's box of voxels lies in the result, and its units.

    Attributes:
        x: the result's voxel centres in metres; likewise y and z.
        corner: the x and y index of the box's first voxel.
        gain: albedo per unit of the unknown, which is scaled so that every depth echoes alike.
        spread: the standard deviation of a surface along z, in voxels.
        grain: how much coarser noise makes the finest detail than the pixels and bins would.
    """

    x: Float[Array, " x"]
    y: Float[Array, " y"]
    z: Float[Array, " z"]
    corner: Int[Array, " 2"]
    gain: Float[Array, " z"]
    spread: Scalar
    grain: Scalar

    @classmethod
    def whole(cls, x: Array, y: Array, z: Array, gain: Array) -> "Frame":
        """The frame of an unknown that covers the whole result."""
        return cls(
            x, y, z, jax.device_put(np.zeros(2, np.int32)), gain, on_device(1.0), on_device(1.0)
        )


class ConeFrame(NamedTuple):
    """The result's voxel centres in metres, and the map to them from an unknown on cells of z^2."""

    x: Float[Array, " x"]
    y: Float[Array, " y"]
    z: Float[Array, " z"]
    to_depth: Float[Array, "z cell"]


@pytree_with_settings
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
    """A prepared capture, as a pytree. Only the attributes below are public.

    Attributes:
        data: tau_0, the histograms as the solver sees them: gated, filtered and scaled. Use
            `dataclasses.replace` to differentiate or map over it.
        operator: A. Its `adjoint` maps an array like `data` to the unknown, whose axes are
            (depth, x, y), and its `forward` maps back.
        method: "slct" or "slct-paper".
        settings: every choice that `prepare` made.
        notes: what was assumed, repaired or found doubtful.
    """

    data: Transient
    method: str = ""
    settings: Settings = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    # S: each sample's weight, 0 where nothing was measured.
    weight: Transient
    # The data without a scene: a draw of noise, or on the light cone the ambient level.
    noise: Transient
    operator: Transport
    frame: Any

    def __repr__(self) -> str:
        return f"Problem({self.method}, data {getattr(self.data, 'shape', '?')})"


def bare(problem: Problem) -> Problem:
    """The arrays alone, so that captures of one shape share a compiled program."""
    return dataclasses.replace(problem, method="", settings={}, notes=())


def predict(problem: Problem, volume: Float[Array, "x y z"]) -> Transient:
    """A u, for the volume of a result of the default method."""
    frame, box = problem.frame, jax.eval_shape(problem.operator.adjoint, problem.data).shape
    unknown = jnp.moveaxis(volume, -1, 0) / frame.gain[:, None, None]
    return problem.operator.forward(
        jax.lax.dynamic_slice(unknown, (0 * frame.corner[0], *frame.corner), box)
    )
