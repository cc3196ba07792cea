"""The weighted L1 problem on its own: the scales that make its weights unit-free, and its fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Real, Scalar, Transient, Volume, matmul
from slct_jax._numerics.proximal import relative_change, safe_divide, safe_sqrt
from slct_jax._solver.loop import Scalars
from slct_jax._solver.problem import Problem, back_project
from slct_jax._solver.steps import fista_start
from slct_jax._transport.base import squared_norm

# Power iteration approaches the norm from below; FISTA tolerates a step up to 4/3 too long.
_POWER_ITERATIONS, _NORM_MARGIN = 5, 1.15
_NOISE_DEPTHS = 5  # The noise's level is averaged over about this many voxels either side.
_NOISE_ERROR = 0.02  # The noise's energy is known to this share, which bounds `explained`.


class Scales(NamedTuple):
    """Back-projections of the data and of noise alone, and the operator's norm.

    Attributes:
        echo: A^T S^2 tau_0.
        noise: the same for noise alone.
        noise_level: its standard deviation at each depth.
        norm: |SA|^2, with a margin.
    """

    echo: Volume
    noise: Volume
    noise_level: Float[Array, "z 1 1"]
    norm: Scalar

    def gamma(self, sparsity: Real, deviations: Real) -> Float[Array, "z 1 1"]:
        """The L1 weight: a share of the brightest echo, for model error, plus so much noise."""
        return sparsity * jnp.maximum(self.echo.max(), 0) + deviations * self.noise_level


def measure_scales(problem: Problem) -> Scales:
    """Two back-projections and a few power iterations."""
    return Scales(*back_projections(problem), operator_norm(problem))


def back_projections(problem: Problem) -> tuple[Volume, Volume, Float[Array, "z 1 1"]]:
    """The first three of `Scales`."""
    both = jnp.stack([problem.data, problem.noise])
    echo, noise = jax.lax.map(lambda values: back_project(problem, values), both)
    depth = jnp.arange(len(echo), dtype=echo.dtype)
    nearby = jnp.exp(-0.5 * ((depth[:, None] - depth[None]) / _NOISE_DEPTHS) ** 2)
    variance = matmul(nearby, (noise**2).mean(axis=(1, 2))) / nearby.sum(axis=1)
    return echo, noise, safe_sqrt(variance)[:, None, None]


def operator_norm(problem: Problem) -> Scalar:
    """|SA|^2, with a margin."""
    like = jax.eval_shape(problem.operator.adjoint, problem.data)
    depth = jnp.arange(like.shape[0], dtype=like.dtype)
    # The strongest modes are smooth across the wall and within the band along z. This start holds
    # every depth frequency, and depends on no data, so neither does the step size.
    start = jnp.cos(depth**2 * (jnp.pi / 2 / len(depth)))[:, None, None] * jnp.ones_like(like)
    return _NORM_MARGIN * squared_norm(problem.operator, problem.weight, start, _POWER_ITERATIONS)


def sparse_volume(problem: Problem, scales: Scales, gamma: Real, iterations: int) -> Volume:
    """argmin |S(Au - tau_0)|^2 / 2 + gamma |u|_1 over u >= 0."""

    def data_gradient(volume: Volume) -> Volume:
        return back_project(problem, problem.operator.forward(volume) - problem.data)

    return fista_start(data_gradient, scales.echo, gamma, scales.norm, iterations)


def relative_residual(problem: Problem, predicted: Transient) -> Scalar:
    """|S(Au - tau_0)| / |S tau_0|."""
    left, total = _energy(problem, predicted - problem.data), _energy(problem, problem.data)
    return safe_sqrt(safe_divide(left, total))


def iteration_history(problem: Problem, new: Volume, old: Volume, predicted: Transient) -> Scalars:
    """What every iterative method adds to its history."""
    return {"change": relative_change(new, old), "residual": relative_residual(problem, predicted)}


def measure_fit(problem: Problem, predicted: Transient) -> Scalars:
    """How well `predicted` explains the data, within the band.

    `residual_over_noise` is the residual's norm over that of noise alone, and 1 at best.
    `explained` is the share of the data's energy above the noise that the result accounts for.
    """
    left, total = _energy(problem, predicted - problem.data), _energy(problem, problem.data)
    noise = _energy(problem, problem.noise)
    explained = safe_divide(total - left, jnp.maximum(total - noise, _NOISE_ERROR * noise))
    return {
        "residual_over_noise": safe_sqrt(safe_divide(left, noise)),
        "explained": jnp.clip(explained, 0, 1),
    }


def _energy(problem: Problem, values: Transient) -> Scalar:
    return jnp.sum((problem.weight * values) ** 2)
