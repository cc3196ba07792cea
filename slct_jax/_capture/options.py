"""What a user may state about a capture and its scene. Whatever is None is measured."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from slct_jax._base.errors import InputError
from slct_jax._base.options import ANY, About, make_options

Material = Annotated[str, About("how the scene reflects", choices=("diffuse", "retro"))]
LaserSpot = Annotated[
    tuple[float, float] | None,
    About("x,y of a fixed laser or detector spot", "m", low=ANY, parts=("x", "y")),
]
Depth = Annotated[
    tuple[float, float] | None,
    About("near,far: the depths to reconstruct", "m", "found", parts=("near", "far")),
]
Resolution = Annotated[
    int | None, About("pixels a side", unset="the scan's; 64 if it is sparse", low=8)
]
Across = Annotated[
    tuple[float, float] | None,
    About("first,last pixel across", "m", "the scan's", low=ANY, parts=("x_first", "x_last")),
]
Up = Annotated[
    tuple[float, float] | None,
    About("first,last pixel up", "m", "the scan's", low=ANY, parts=("y_first", "y_last")),
]
_UNITS = "the capture's units"


class Options(NamedTuple):
    """The keyword arguments of `prepare`."""

    depth: Depth = None
    material: Material = "diffuse"
    resolution: Resolution = None
    gate: Annotated[float | None, About("drop the bins before this range", "m")] = None
    jitter_seconds: Annotated[float | None, About("timing resolution (FWHM)", "s")] = None
    band: Annotated[float | None, About("the band-pass's width", "m", positive=True)] = None
    ambient: Annotated[float | None, About("background for each bin and point", _UNITS)] = None
    photon_value: Annotated[
        float | None, About("one photon, which sets the noise", _UNITS, positive=True)
    ] = None
    crop: Annotated[bool, About("solve only around the objects found")] = True
    min_significance: Annotated[
        float, About("the weakest echo to show; noise reaches 1.5 in 1 capture of 1,000")
    ] = 1.5
    x: Across = None
    y: Up = None
    shard: Annotated[bool, About("share the operator's frequencies among all devices")] = False
    autofocus: Annotated[bool, About("refinement: correct time zero and the wall")] = True
    trust: Annotated[
        str | None, About("what autofocus must leave as stated", choices=("time", "wall"))
    ] = None
    planes: Annotated[bool, About("find a room's walls and floor")] = True


def checked_options(values: Mapping[str, Any]) -> Options:
    """The options with these values, if they can be used."""
    options = make_options(Options, values)
    if options.depth is not None and options.depth[0] >= options.depth[1]:
        raise InputError(f"depth is {options.depth}; give near,far in metres, with near < far.")
    for name, span in (("x", options.x), ("y", options.y)):
        if span is not None and span[0] >= span[1]:
            raise InputError(f"{name} is {span}; give first,last in metres, with first < last.")
    return options
