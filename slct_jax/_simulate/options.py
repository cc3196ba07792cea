"""The options of `simulate`."""

from typing import Annotated, NamedTuple

from slct_jax._base.options import ANY, About
from slct_jax._capture.capture import MAX_BINS, MIN_BINS
from slct_jax._capture.options import LaserSpot, Material


class SimulateOptions(NamedTuple):
    """The scan and the detector."""

    wall_size: Annotated[float, About("full width of the square scan", "m", positive=True)] = 1.0
    distance: Annotated[
        float | None, About("of a mesh or a built-in scene", "m", "half the wall", positive=True)
    ] = None
    place: Annotated[bool, About("scale and centre a mesh")] = True
    resolution: Annotated[int, About("points and true pixels a side", low=4, high=1024)] = 64
    scan: Annotated[int | None, About("render only N x N of them", unset="all", low=2)] = None
    laser_spot: LaserSpot = None
    bin_seconds: Annotated[float, About("duration of a bin", "s", positive=True)] = 20e-12
    bins: Annotated[int, About("number of time bins", low=MIN_BINS, high=MAX_BINS)] = 512
    jitter_seconds: Annotated[float, About("timing resolution (FWHM)", "s")] = 60e-12
    photons: Annotated[
        float | None, About("mean echo photons a point; None (flag: 0) for no noise", positive=True)
    ] = 5000.0
    ambient: Annotated[float, About("background photons, as a fraction of the echo's")] = 0.1
    material: Material = "diffuse"
    seed: Annotated[int, About("of the noise")] = 0


class SceneOptions(NamedTuple):
    """The objects' finish, and what stands around them."""

    gloss: Annotated[float, About("share of the albedo that is glossy; 1 for a metal")] = 0.0
    roughness: Annotated[float, About("of that gloss: GGX's alpha", positive=True)] = 0.3
    room: Annotated[bool, About("add a floor, a ceiling and three walls")] = False


class FaultOptions(NamedTuple):
    """How the true rig differs from the one that the capture states."""

    late_seconds: Annotated[float, About("by which time zero is late", "s", low=ANY)] = 0.0
    stretch: Annotated[
        tuple[float, float] | None,
        About(
            "x,y: the shares by which the wall is larger",
            low=-0.5,
            parts=("stretch_x", "stretch_y"),
        ),
    ] = None
    bow: Annotated[
        tuple[float, float] | None,
        About("x,y: how far its edges bend forward", "m", low=ANY, parts=("bow_x", "bow_y")),
    ] = None
    twist: Annotated[float, About("how far its upper right corner does", "m", low=ANY)] = 0.0
    delays_seconds: Annotated[float, About("scatter of the points' delays", "s")] = 0.0
    gains: Annotated[float, About("scatter of the logarithms of their gains")] = 0.0
    rig_seed: Annotated[int, About("of those two")] = 0


class TimerOptions(NamedTuple):
    """What makes a raw recording."""

    scanner: Annotated[
        tuple[float, float, float] | None,
        About(
            "x,y,z: record from here, with the bounce",
            "m",
            low=ANY,
            parts=("scanner_x", "scanner_y", "scanner_z"),
        ),
    ] = None
    mirror_degrees: Annotated[
        tuple[float, float] | None,
        About(
            "x,y: its beam's swing",
            unset="an even grid",
            positive=True,
            parts=("mirror_x", "mirror_y"),
        ),
    ] = None
    delay_seconds: Annotated[float, About("that its cables add", "s", low=ANY)] = 0.0
    bounce: Annotated[float, About("its direct bounce's light, over the echo's")] = 10.0
    tail: Annotated[float, About("share of the light that the detector delays")] = 0.0
    pulses: Annotated[
        int | None,
        About("for each point; only their first photons count", unset="no pile-up", low=1),
    ] = None
