"""Poisson's likelihood for few photons, as a weighted square.

With the mean mu = A u + b, the gradient of sum(mu - y ln mu) is A^T (mu - y) / mu. That is the
gradient of |W (mu - y)|^2 / 2 with W = 1 / sqrt(mu) held fixed, which is Fisher's scoring. A mild
high-pass after W preconditions it, and takes out slow light that the model lacks.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Scalar, Transient, Volume, matmul
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree
from slct_jax._solver.problem import Problem
from slct_jax._transport.base import Transport

# A bin that the first fit leaves dark is not known to be dark: its variance gains this share of the
# usual echo. A room that gives ambient light also gives stray light, of so many times as much.
_FLOOR, _STRAY = 0.1, 4.0
_LEAST_HIGH_PASS, _MOST_HIGH_PASS = 0.55, 0.9  # Without stray light, and with much.


@pytree
class Counting(NamedTuple):
    """The ambient light that was taken from the data, and a low-pass along time."""

    ambient: Scalar
    low_pass: Float[Array, "time time"]


class Whitened(NamedTuple):
    """F W A."""

    counting: Transport
    weight: Transient
    filter: Float[Array, "time time"]

    def whiten(self, values: Transient) -> Transient:
        """F W."""
        return matmul(self.filter, self.weight * values)

    def forward(self, volume: Volume) -> Transient:
        """F W A u."""
        return self.whiten(self.counting.forward(volume))

    def adjoint(self, transient: Transient) -> Volume:
        """Its transpose."""
        return self.counting.adjoint(self.weight * matmul(self.filter.T, transient))


@pytree
class Whitening(NamedTuple):
    """W, and the share of the slow light that F takes out."""

    weight: Transient
    high_pass: Scalar


def whitening(problem: Problem, volume: Volume | None) -> Whitening:
    """For the mean that this volume predicts; without one, for an even mean."""
    if volume is None:
        return Whitening(problem.weight, jnp.float32(_MOST_HIGH_PASS))
    echo = jnp.maximum(jax.lax.stop_gradient(problem.operator.forward(volume)), 0)
    usual, stray = safe_divide(jnp.vdot(echo, echo), echo.sum()), _STRAY * problem.counting.ambient
    weight = jax.lax.rsqrt(echo + problem.counting.ambient + stray + _FLOOR * usual + 1e-12)
    high_pass = jnp.minimum(_LEAST_HIGH_PASS + safe_divide(stray, usual), _MOST_HIGH_PASS)
    return Whitening(problem.weight * weight / weight.mean(), high_pass)


def whitened(problem: Problem, by: Whitening | None) -> Problem:
    """The least-squares problem in which every sample has the same variance."""
    if by is None:
        return problem
    low_pass = problem.counting.low_pass
    operator = Whitened(
        problem.operator, by.weight, jnp.eye(len(low_pass)) - by.high_pass * low_pass
    )
    data, noise = operator.whiten(problem.data), operator.whiten(problem.noise)
    return dataclasses.replace(
        problem, operator=operator, data=data, noise=noise, weight=1.0 * (by.weight > 0)
    )
