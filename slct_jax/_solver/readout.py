"""From a solver's unknown to a result."""

import jax.numpy as jnp

from slct_jax._numerics.arrays import Volume, matmul
from slct_jax._numerics.surface import FAINTEST, Surface, peak_surface
from slct_jax._results.result import Result
from slct_jax._solver.loop import Scalars
from slct_jax._solver.problem import ConeFrame, Problem, as_volume, placed
from slct_jax._solver.sparse import measure_fit


def read_result(
    problem: Problem, unknown: Volume, surface: Surface | None = None, fit: Scalars | None = None
) -> Result:
    """The result for an unknown. Without a surface of its own, each column's peak is taken."""
    frame = problem.frame
    if isinstance(frame, ConeFrame):
        volume = matmul(jnp.moveaxis(unknown, 0, -1), frame.to_depth.T)
        return Result.from_volume(
            volume * problem.unit, frame.x, frame.y, frame.z, faintest=FAINTEST
        )
    gain = frame.gain * problem.unit
    albedo, depth, normal = surface or peak_surface(unknown, frame[:3], gain, FAINTEST)
    return Result(
        volume=as_volume(problem, unknown),
        x=frame.x,
        y=frame.y,
        z=frame.z,
        albedo=placed(frame, albedo),
        depth=placed(frame, depth, jnp.nan),
        normal=placed(frame, normal, jnp.array([0.0, 0.0, -1.0], normal.dtype)),
        fit=fit or measure_fit(problem, problem.operator.forward(unknown)),
    )
