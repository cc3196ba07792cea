"""What the command must know of a video before JAX is loaded."""

OPTIONS = (
    "depth",
    "x",
    "y",
    "material",
    "resolution",
    "gate",
    "jitter_seconds",
    "photon_value",
    "planes",
)
NO_SHAPE = "So few wall points show no shape, so only each object's track is given."
