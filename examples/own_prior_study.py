"""Try a prior of your own in place of the built-in one, at six strengths in one program."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import slct_jax

capture, truth = slct_jax.simulate("letter", scan=16, photons=200)
problem = slct_jax.prepare(capture)


def psnr(strength: jax.Array) -> jax.Array:
    """The score with the built-in prior off, and some diffusion across the wall in each step."""

    def diffuse(volume: jax.Array, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        around = sum(jnp.roll(volume, shift, axis) for shift in (-1, 1) for axis in (0, 1))
        return volume + strength * (around / 4 - volume)

    result = slct_jax.solve(problem, slct_jax.Params(lam=0.0), prior=diffuse)
    return slct_jax.metrics.score(result, truth)["psnr"]


strengths = jnp.array([0, 0.01, 0.03, 0.1, 0.2, 0.4])
scores = jax.jit(jax.vmap(psnr))(strengths)
built_in = float(slct_jax.metrics.score(slct_jax.solve(problem), truth)["psnr"])
print(f"No prior {scores[0]:.1f} dB, diffusion {scores.max():.1f} dB, built in {built_in:.1f} dB")

figure, axes = plt.subplots(layout="constrained")
axes.plot(strengths, scores, "o-", label="diffusion")
axes.axhline(built_in, color="gray", linestyle=":", label="built in")
axes.set(xlabel="strength", ylabel="PSNR (dB)")
axes.legend()
figure.savefig("own_prior_study.png")
