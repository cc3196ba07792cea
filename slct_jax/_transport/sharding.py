"""Shares an operator among devices. Its parts meet only in two sums, which XLA takes on."""

import dataclasses

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from slct_jax._base.errors import warn
from slct_jax._transport.base import Transport
from slct_jax._transport.chirp import GridChirp, Matrix, ScatteredChirp, Separable
from slct_jax._transport.pairs import Pairs


def sharded(operator: Transport) -> Transport:
    """The chirp's frequencies, or the pairs' voxels, over as many local devices as divide them."""
    assert isinstance(operator, GridChirp | ScatteredChirp | Pairs)
    chain = operator.chain if isinstance(operator, GridChirp) else operator
    parts, devices = (
        len(chain.index if isinstance(chain, Pairs) else chain.rows.plain),
        jax.local_devices(),
    )
    count = max(n for n in range(1, len(devices) + 1) if parts % n == 0)
    if count == 1:
        warn("There is only one device to use, so shard changes nothing.")
        return operator
    mesh = Mesh(np.array(devices[:count]), ("part",))

    def split(values: Array, axis: int = 0) -> Array:
        return jax.device_put(values, NamedSharding(mesh, PartitionSpec(*[None] * axis, "part")))

    def matrix(both: Matrix, plain: int, transposed: int) -> Matrix:
        return Matrix(split(both.plain, plain), split(both.transposed, transposed))

    if isinstance(chain, Pairs):
        return dataclasses.replace(
            chain,
            index=split(chain.index),
            position=split(chain.position, 1),
            gain=split(chain.gain),
        )
    assert not isinstance(operator, Pairs)
    depth, rows = matrix(chain.depth, 0, 1), matrix(chain.rows, 0, 0)
    time = matrix(operator.time, 1, 0)
    if isinstance(chain, ScatteredChirp):
        return ScatteredChirp(depth, rows, split(chain.columns), time)
    return GridChirp(Separable(depth, rows, matrix(chain.columns, 0, 0)), time)
