"""From a solver's unknown to a result."""

import jax.numpy as jnp

from slct_jax._numerics.arrays import Volume, matmul
from slct_jax._numerics.front_surface import FAINTEST, FrontMaps, peak_surface
from slct_jax._results.result import Result
from slct_jax._solver.loop import Scalars
from slct_jax._solver.problem import ConeResultGrid, Problem, as_volume, placed
from slct_jax._solver.sparse import measure_fit


def read_result(
    problem: Problem, unknown: Volume, surface: FrontMaps | None = None, fit: Scalars | None = None
) -> Result:
    """The result for an unknown. Without a surface of its own, each column's peak is taken."""
    grid = problem.grid
    if isinstance(grid, ConeResultGrid):
        volume = matmul(jnp.moveaxis(unknown, 0, -1), grid.to_depth.T)
        return Result.from_volume(volume * problem.unit, grid.x, grid.y, grid.z, faintest=FAINTEST)
    gain = grid.gain * problem.unit
    albedo, depth, normal = surface or peak_surface(unknown, grid[:3], gain, FAINTEST)
    return Result(
        volume=as_volume(problem, unknown),
        x=grid.x,
        y=grid.y,
        z=grid.z,
        albedo=placed(grid, albedo),
        depth=placed(grid, depth, jnp.nan),
        normal=placed(grid, normal, jnp.array([0.0, 0.0, -1.0], normal.dtype)),
        fit=fit or measure_fit(problem, problem.operator.forward(unknown)),
    )
