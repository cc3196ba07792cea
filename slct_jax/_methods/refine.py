"""The public way to fit a surface after any linear method."""

import dataclasses
from typing import Any

import jax
import numpy as np

from slct_jax._base.errors import InputError, check_choice, warn
from slct_jax._base.memory import refusing_exhaustion
from slct_jax._base.options import make_options
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import SIGMA_PER_SECOND
from slct_jax._capture.options import checked_options
from slct_jax._methods.fit_run import Start
from slct_jax._methods.fit_stage import maps_of
from slct_jax._methods.linear import Plan
from slct_jax._methods.refining import linear_start, refined
from slct_jax._photons.histograms import clean_histograms
from slct_jax._photons.spectrum import fit_spectrum
from slct_jax._results.maps import WALL, check_single
from slct_jax._results.result import Result, with_room
from slct_jax._results.rig_notes import rig_notes
from slct_jax._room.find import with_albedos
from slct_jax._room.room import Room
from slct_jax._room.subtract import room_light, separated
from slct_jax._solver.loop import Progress
from slct_jax._solver.params import FIT_WEIGHTS, Params

_OPTIONS = (
    "depth",
    "material",
    "gate",
    "jitter_seconds",
    "ambient",
    "photon_value",
    "autofocus",
    "trust",
)


@refusing_exhaustion()
def refine(
    capture: Capture, result: Result, *, progress: Progress | None = None, **options: Any
) -> Result:
    """Fits a whole surface with its cosines and shadows, starting from any method's result.

    `depth`, `normal`, `albedo`, `surface` and `rig` are replaced, `depth_sd` is added, and `volume`
    stays. The albedo is then reflectance, free of shading. If the echoes contradict the stated time
    zero or wall, that is corrected, and the fit starts anew from the default method. The maps are
    then in corrected metres, which `volume` is not.

    Args:
        capture: the one that `result` was made from.
        result: where to start.
        progress: called now and then with the rounds done and their total.
        **options: `depth`, `material`, `gate`, `jitter_seconds`, `ambient`, `photon_value`,
            `autofocus` or `trust`, as for `prepare`; and the weights of the fit, as in `Params`.
            The material and the jitter are the result's by default.

    Warns:
        InputWarning: the refined surface would predict new photons worse, so the start is kept.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> result = slct_jax.refine(capture, slct_jax.reconstruct(capture))
        >>> bool(np.nanmedian(result.depth_sd) < 0.02)
        True
    """
    if not isinstance(result, Result):
        raise InputError(f"Expected a Result, not a {type(result).__name__}; reconstruct first.")
    check_single(result)
    for name in options:
        check_choice("The option", name, (*_OPTIONS, *FIT_WEIGHTS))
    weights = make_options(Params, {k: options.pop(k) for k in FIT_WEIGHTS if k in options})
    known = {k: result.settings[k] for k in ("material", "jitter_seconds") if k in result.settings}
    given = checked_options(known | {k: v for k, v in options.items() if v is not None})

    result = _without_report(result, check_capture(capture))

    def first(capture: Capture) -> Start:
        histograms = clean_histograms(capture, given)
        jitter = capture.jitter_seconds if given.jitter_seconds is None else given.jitter_seconds
        jitter = fit_spectrum(histograms).jitter / SIGMA_PER_SECOND if jitter is None else jitter
        repairs = [warn(text) for text in histograms.warnings if text not in result.notes]
        start = dataclasses.replace(result, notes=(*result.notes, *repairs))
        if len(result.planes):
            room = with_albedos(capture, histograms, jitter, Room.of(result.surface, 1.0))
            light = room_light(capture, histograms, jitter, room)
            histograms = separated(histograms, light, given.ambient)[0]
            start = with_room(start, room.fields(histograms.photon))
        return Start(start, histograms, given._replace(jitter_seconds=jitter))

    def again(capture: Capture) -> Start:
        x, y = ((float(axis[0]), float(axis[-1])) for axis in jax.device_get((result.x, result.y)))
        start = linear_start(
            capture,
            Plan(
                "slct",
                given._replace(x=x, y=y, planes=bool(len(result.planes))),
                Params(),
                remedies=False,
            ),
            progress,
        )
        return start._replace(result=_with_maps_of(start.result, result))

    return refined(capture, first, again, weights, progress)


def _without_report(result: Result, capture: Capture) -> Result:
    """Without what an earlier refinement said of the rig, which this one finds anew."""
    stale = {k for k in result.settings if k.startswith(("rig_", "trust"))} - {*capture.calibration}
    settings = {name: value for name, value in result.settings.items() if name not in stale}
    notes = tuple(note for note in result.notes if note not in rig_notes(result.settings))
    return dataclasses.replace(result, settings=settings, notes=notes)


def _with_maps_of(new: Result, old: Result) -> Result:
    """The old result, with the new one's maps at the nearest pixels, its room and its wall."""
    i, j = (
        np.abs(np.asarray(getattr(old, k))[:, None] - np.asarray(getattr(new, k))).argmin(1)
        for k in "xy"
    )
    maps = {k: np.asarray(values)[i][:, j] for k, values in maps_of(new)._asdict().items()}
    settings = {k: v for k, v in old.settings.items() if k != "doubt"}
    settings |= {k: new.settings[k] for k in (*WALL, "doubt") if k in new.settings}
    maps = jax.device_put(maps) | {"surface": new.surface}
    return dataclasses.replace(old, **maps, settings=settings, notes=new.notes)
