"""From time tags to a surface: the direct bounce gives time zero, the wall and the response."""

import slct_jax

SWING = (32, 36)  # The beam's whole swing across and up, in degrees.

# A stand-in for your timer's file, scanned from the side through 3 ns of cable.
raw, _ = slct_jax.simulate(
    "letter", scan=16, scanner=(-0.8, 0, 1.1), mirror_degrees=SWING, delay_seconds=3e-9, tail=0.2
)
slct_jax.save_capture(raw, "scan.ptu")

capture = slct_jax.load("scan.ptu", mirror_degrees=SWING)
print(*capture.notes, sep="\n")
result = slct_jax.reconstruct(capture)
slct_jax.save_picture(result, "raw_recording.png")
