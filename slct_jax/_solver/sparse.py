"""The weighted L1 problem on its own: the scales that make its weights unit-free, and its fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._solver.problem import Problem
from slct_jax._solver.proximal import Real, safe_divide, safe_sqrt
from slct_jax._solver.steps import fista_start
from slct_jax._transport.base import Scalar, Transient, Volume, matmul, squared_norm

# Power iteration approaches the norm from below; FISTA tolerates a step up to 4/3 too long.
_POWER_ITERATIONS = 5
_NORM_MARGIN = 1.15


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
    operator, weight = problem.operator, problem.weight
    echo, noise = jax.lax.map(
        operator.adjoint, jnp.stack([problem.data, problem.noise]) * weight[None] ** 2
    )  # type: ignore[list-item]
    depth = jnp.arange(len(echo), dtype=echo.dtype)
    nearby = jnp.exp(-0.5 * ((depth[:, None] - depth[None]) / 5) ** 2)
    variance = matmul(nearby, (noise**2).mean(axis=(1, 2))[:, None]) / nearby.sum(
        axis=1, keepdims=True
    )
    # The strongest modes are smooth across the wall and within the band along z. This start holds
    # every depth frequency, and depends on no data, so neither does the step size.
    start = jnp.broadcast_to(
        jnp.cos(depth**2 * (jnp.pi / 2 / len(depth)))[:, None, None], echo.shape
    )
    norm = _NORM_MARGIN * squared_norm(operator, weight, start, _POWER_ITERATIONS)
    return Scales(echo, noise, safe_sqrt(variance)[..., None], norm)


def sparse_volume(problem: Problem, scales: Scales, gamma: Real, iterations: int) -> Volume:
    """argmin |S(Au - tau_0)|^2 / 2 + gamma |u|_1 over u >= 0."""

    def data_gradient(volume: Volume) -> Volume:
        return problem.operator.adjoint(
            problem.weight**2 * (problem.operator.forward(volume) - problem.data)
        )

    return fista_start(data_gradient, scales.echo, gamma, scales.norm, iterations, nonnegative=True)


def relative_residual(problem: Problem, predicted: Transient) -> Scalar:
    """|S(Au - tau_0)| / |S tau_0|."""
    return safe_sqrt(
        safe_divide(_energy(problem, predicted - problem.data), _energy(problem, problem.data))
    )


def measure_fit(problem: Problem, predicted: Transient) -> dict[str, Scalar]:
    """How well `predicted` explains the data, within the band.

    `residual_over_noise` is the residual's norm over that of noise alone, and 1 at best.
    `explained` is the share of the data's energy above the noise that the result accounts for.
    """
    left, total = _energy(problem, predicted - problem.data), _energy(problem, problem.data)
    noise = _energy(problem, problem.noise)  # type: ignore[arg-type]
    # The noise's energy is itself known to a few per cent, which bounds the denominator.
    explained = safe_divide(total - left, jnp.maximum(total - noise, 0.02 * noise))
    return {
        "residual_over_noise": safe_sqrt(safe_divide(left, noise)),
        "explained": jnp.clip(explained, 0, 1),
    }


def _energy(problem: Problem, values: Transient) -> Scalar:
    return jnp.sum((problem.weight * values) ** 2)
