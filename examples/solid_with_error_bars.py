"""Refine a result to get the flanks of solid objects too, and check its error bars."""

import numpy as np

import slct_jax

capture, truth = slct_jax.simulate("solids", scan=16)
start = slct_jax.reconstruct(capture)
result = slct_jax.refine(capture, start)

before, after = (slct_jax.metrics.mask_iou(r.depth, truth.depth) for r in (start, result))
deviations = np.abs(result.depth - truth.depth) / result.depth_sd
within = np.mean(deviations[np.isfinite(deviations)] < 2)
print(f"IoU {before:.2f}, refined {after:.2f}; {within:.0%} of the depths are within two sd.")

results = {"start": start, "refined": result}
slct_jax.save_picture(results, "solid_with_error_bars.png")
slct_jax.export(results, "solid_with_error_bars.html")
