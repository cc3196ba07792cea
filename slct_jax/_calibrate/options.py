"""The options of `calibrate`, which `load` takes too."""

from typing import Annotated, NamedTuple

from slct_jax._base.options import ANY, About


class CalibrateOptions(NamedTuple):
    """The keyword arguments of `calibrate`."""

    zero: Annotated[
        str | None,
        About("find time zero", unset="direct if plain", choices=("direct", "none")),
    ] = None
    mirror_degrees: Annotated[
        tuple[float, float] | None,
        About("x,y: the beam's whole swing, to find the wall", positive=True, parts=("x", "y")),
    ] = None
    response: Annotated[
        str | None, About("a file with the timing response", unset="the direct bounce")
    ] = None
    pulses: Annotated[
        float | None, About("laser pulses for each point, to undo pile-up", positive=True)
    ] = None
    gain: Annotated[
        str | None,
        About("even out the points", unset="if it helps", choices=("direct", "falloff", "none")),
    ] = None
    lag: Annotated[
        float | None, About("between a serpentine's two directions", "points", "found", low=ANY)
    ] = None
    rig: Annotated[str | None, About("a refined result, whose fitted rig is applied")] = None
