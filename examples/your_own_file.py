"""Open a bare array of counts, say what the file does not, and draw it in your own figure."""

import matplotlib.pyplot as plt
import numpy as np

import slct_jax

# A stand-in for your file: counts with the axes (x, y, time), counted from the wall.
np.save("counts.npy", slct_jax.simulate("letter", scan=16)[0].histograms)

capture = slct_jax.load("counts.npy", wall_size=1.0, bin_seconds=20e-12)
result = slct_jax.reconstruct(capture)
print(f"The surface explains {result.fit['explained']:.0%} of the echo.")
slct_jax.save_result(result, "your_own_file.h5")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
capture.plot(left, panel="across")
result.plot(middle, panel="depth")
result.plot(right, panel="above")
figure.savefig("your_own_file.png")
