"""Follow two moving objects at 30 photons a point, and scrub through the frames in a browser."""

import slct_jax

captures, truths = slct_jax.simulate_video("pair", frames=16)
results = list(slct_jax.stream(captures))  # Any iterable will do, such as your timer's frames.

overlap = slct_jax.metrics.mask_iou(results[-1].depth, truths[-1].depth)
print(f"{len(results)} frames; the last one's IoU is {overlap:.2f}.")
slct_jax.export(results, "moving_scene.html")
slct_jax.save_picture({"truth": truths[-1], "last frame": results[-1]}, "moving_scene.png")
