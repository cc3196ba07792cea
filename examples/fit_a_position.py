"""Find where a known object stands, by fitting its position through `render` with optax."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import optax

import slct_jax

capture, truth = slct_jax.simulate("solids", resolution=32, scan=8, jitter_seconds=200e-12)
known = slct_jax.Surface.from_maps(truth.x, truth.y, truth.depth, truth.albedo, truth.normal)
rig = slct_jax.Rig.from_capture(capture)


def misfit(shift: jax.Array) -> jax.Array:
    """One less the correlation of the histograms, which needs no albedo or ambient level."""
    moved = replace(known, x=known.x + shift[0], y=known.y + shift[1], depth=known.depth + shift[2])
    return 1 - jnp.corrcoef(slct_jax.render(moved, rig).ravel(), capture.histograms.ravel())[0, 1]


gradient, optimiser = jax.jit(jax.grad(misfit)), optax.adam(optax.cosine_decay_schedule(5e-3, 80))
shift = jnp.array([0.05, -0.04, 0.03])  # The first guess is 7 cm off.
state = optimiser.init(shift)
for _ in range(80):
    update, state = optimiser.update(gradient(shift), state)
    shift += update
print(f"The objects are found within {1e3 * jnp.linalg.norm(shift):.1f} mm.")
