"""Times the fit's product with its Jacobian, beside the bare scatters that it cannot do without."""

import timeit

import jax
import jax.numpy as jnp
import numpy as np

import slct_jax
from slct_jax._fit.misfit import Misfit, linearise
from slct_jax._fit.refinement import listed

FIELDS = ("depth", "slope_x", "slope_y", "brightness")


@jax.jit
def linearised(task, state):
    lattice, shape = listed(task, state)
    return linearise(task.data.group(0), lattice.patches(shape, task.data.falloff), {}, FIELDS)


@jax.jit
def scattered(histograms, bins, light):
    return histograms.at[bins].add(light, mode="promise_in_bounds")


capture, _ = slct_jax.simulate("relief", scan=16)
problem = slct_jax.prepare(capture, refine=True, autofocus=False)
misfit = linearised(problem.task, slct_jax.init(problem)[1])
blocks, change = int(misfit.blocks), dict.fromkeys(FIELDS, jnp.ones(problem.task.patches))
bins = jnp.asarray(np.stack(misfit.taps[:2])[:, :blocks].ravel(), np.uint32)
product, dark, light = jax.jit(Misfit.forward), jnp.zeros(misfit.residual.size), jnp.ones(len(bins))
calls = {
    "bare scatters": lambda: scattered(dark, bins, light),
    "product": lambda: product(misfit, change),
}
for name, call in calls.items():
    seconds = min(timeit.repeat(lambda call=call: call().block_until_ready(), number=1, repeat=200))
    echoes = len(bins) / 2 / seconds
    print(f"{name}: {echoes / 1e6:.0f} million echoes a second")
