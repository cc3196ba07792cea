"""Simulate a sparse scan, reconstruct it, and look at the surface."""

import slct_jax

capture, truth = slct_jax.simulate("relief", scan=16)
result = slct_jax.reconstruct(capture)

score = slct_jax.metrics.score(result, truth)
print(f"{capture}: depth error {score['depth_mm']:.2f} mm, IoU {score['iou']:.2f}")
slct_jax.save_picture({"truth": truth, "found": result}, "first_picture.png")
slct_jax.export(result, "first_picture.html")  # Open it in a browser, and turn the surface.
