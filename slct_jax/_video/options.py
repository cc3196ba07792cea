"""Those of the options of `prepare` that a video takes."""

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
