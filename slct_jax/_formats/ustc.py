"""USTC's captures: over 1.43 km (Wu 2021), and those of NLOST (Li 2023)."""

from slct_jax._formats.container import Container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import PATH_PER_PICOSECOND, Scan, even_wall


def read_long_range(file: Container, _: ReadOptions) -> Scan | None:
    """(x, y, time), upright; `width` is half the wall and `pulsewidth` is in picoseconds."""
    if not file.has("sig_in", "timeRes", "width"):
        return None
    data = file.variable("sig_in")
    return Scan(
        source="USTC 1.43 km .mat",
        data=data,
        sensor=even_wall(data, 2 * file.number("width")),
        step=file.number("timeRes") * 1e12 * PATH_PER_PICOSECOND,
        jitter_seconds=file.number("pulsewidth") * 1e-12 if file.has("pulsewidth") else None,
        notes=("Took `width` as half the wall, and `pulsewidth` as the jitter's FWHM in ps.",),
    )


def read_nlost(file: Container, options: ReadOptions) -> Scan | None:
    """A lone `data` of (128, 128, 512), with y downward. Nothing else marks the format."""
    lone = file.is_matlab and list(file.variables) == ["data"]
    if options.describe_the_scan or not lone or file.variable("data").shape != (128, 128, 512):
        return None
    data = file.variable("data")
    return Scan(
        source="USTC NLOST .mat (a guess)",
        data=data,
        sensor=even_wall(data, 2.0) * [1, -1, 1],
        step=32 * PATH_PER_PICOSECOND,
        notes=(
            "Guessed NLOST from the name and shape alone: a 2 m x 2 m wall, 32 ps "
            "bins, y downward.",
        ),
    )
