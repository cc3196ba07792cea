"""Shares an operator among devices. Its frequencies meet only in two sums, which XLA takes on."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from slct_jax._base.errors import InputError, warn
from slct_jax._transport.base import Transport
from slct_jax._transport.chirp import GridChirp, Matrix, ScatteredChirp, Separable
from slct_jax._transport.fixed_spot import FixedSpot


def sharded(operator: Any) -> Transport:
    """The operator with its frequencies split over as many local devices as divide them."""
    if not isinstance(operator, GridChirp | ScatteredChirp | FixedSpot):
        raise InputError("This layout's operator has no frequencies to share; leave out --shard.")
    chain: Any = getattr(operator, "chain", None) or getattr(operator, "radon", operator)
    devices = jax.local_devices()
    count = max(n for n in range(1, len(devices) + 1) if len(chain.rows.plain) % n == 0)
    if count == 1:
        warn("There is only one device to use, so shard changes nothing.")
        return operator
    mesh = Mesh(np.array(devices[:count]), ("frequency",))

    def split(values: Array, axis: int = 0) -> Array:
        return jax.device_put(
            values, NamedSharding(mesh, PartitionSpec(*[None] * axis, "frequency"))
        )

    def matrix(both: Matrix, plain: int, transposed: int) -> Matrix:
        return Matrix(split(both.plain, plain), split(both.transposed, transposed))

    depth, rows = matrix(chain.depth, 0, 1), matrix(chain.rows, 0, 0)
    if isinstance(operator, ScatteredChirp):
        return ScatteredChirp(depth, rows, split(chain.columns), matrix(operator.time, 1, 0))
    chain = Separable(depth, rows, matrix(chain.columns, 0, 0))
    if isinstance(operator, GridChirp):
        return GridChirp(chain, matrix(operator.time, 1, 0))
    return operator._replace(radon=chain, synthesis=split(operator.synthesis, 1))
