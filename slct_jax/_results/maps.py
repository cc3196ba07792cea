"""What pictures and files ask of a result's maps. It needs no JAX, so drawing need not wait."""

from typing import TYPE_CHECKING

import numpy as np

from slct_jax._errors import InputError

if TYPE_CHECKING:
    from slct_jax._results.result import Result


def check_single(result: "Result") -> None:
    """Refuses the stacked output of `vmap`, which no file or picture holds."""
    if np.ndim(result.depth) != 2:
        raise InputError("This is a batch of results; pick one: jax.tree.map(lambda a: a[k], all).")


def white_level(result: "Result") -> float:
    """The albedo that pictures and meshes show as white: all but the brightest 1 % lie below."""
    albedo = np.asarray(result.albedo)[np.isfinite(np.asarray(result.depth))]
    return max(np.quantile(albedo, 0.99), 1e-38) if len(albedo) else 1.0
