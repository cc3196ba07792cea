"""What a result says that a capture should hold."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import SAME_POINT, is_scanned, moving
from slct_jax._capture.misalignment import Misalignment, is_corrected
from slct_jax._model.render import background, render
from slct_jax._model.rig import Rig, point_values
from slct_jax._numerics.arrays import on_device
from slct_jax._numerics.proximal import safe_divide
from slct_jax._results.maps import check_single
from slct_jax._results.result import Result, Settings, with_model, with_room

_NEIGHBOURS = 32  # What is smoother than a mean over so many points is nearly their overall mean.


def predict(result: Result, capture: Capture) -> Float[Array, "*points bin"]:
    """The mean histograms at any capture's points and bins, in the units of the result's own.

    The detector's response and the ambient light are the result's. Points that its own capture had
    keep their fitted gain and delay, and others take what their neighbours have in common. The wall
    is corrected as autofocus found it.
    Only refinement fits a scale, so the objects of any other result are scaled to this capture.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> result = slct_jax.reconstruct(slct_jax.subsample(capture, 6), refine=True)
        >>> mean = slct_jax.predict(result, capture)
        >>> bool(np.corrcoef(mean.ravel(), capture.histograms.ravel())[0, 1] > 0.95)
        True
    """
    if not isinstance(result, Result):
        raise InputError(f"Expected a Result, not a {type(result).__name__}; reconstruct first.")
    check_single(result)
    rig = (
        Rig.from_capture(capture)
        if result.rig is None
        else _rig_for(result.rig, result.settings, capture)
    )
    if not result.settings.get("refined", True):  # Earlier releases saved the rejected surface.
        maps = {name: getattr(result, name) for name in ("x", "y", "depth", "albedo", "normal")}
        result = with_room(result, maps | {"cover": 1.0, "gloss": 0.0})
    surface = with_model(result, None, result.settings.get("material", "diffuse")).surface
    assert surface is not None
    mean = render(surface, rig)
    if result.rig is not None and result.settings.get("refined"):
        return mean
    dark, scanned = dataclasses.replace(surface, albedo=0 * surface.albedo), is_scanned(capture)
    ambient = render(dark, rig) if len(result.planes) else background(rig)
    echo, wanted = mean - ambient, capture.histograms - ambient
    scale = safe_divide(jnp.sum((echo * wanted)[scanned]), jnp.sum(echo[scanned] ** 2))
    return ambient + jnp.maximum(scale, 0) * echo


def _rig_for(fitted: Rig, settings: Settings, capture: Capture) -> Rig:
    """The capture's points and bins, corrected like the result's, with all else as fitted."""
    errors, own = Misalignment.from_settings(settings), jax.device_get(point_values(fitted))
    if is_corrected(check_capture(capture)) and "rig_cause" in settings:
        own |= {"delay": 0 * own["delay"], "gain": 1 + 0 * own["gain"]}
    else:  # Time zero is among the fitted delays.
        scan = errors.stated(moving(own["sensor"], own["laser"]))
        capture = errors._replace(late_seconds=0.0).applied(capture, scan)
    stated = Rig.from_capture(capture)
    known = np.hstack([own["laser"], own["sensor"]])
    wanted = np.concatenate([capture.laser, capture.sensor], axis=-1)
    points = _interpolated(known, {k: own[k] for k in ("delay", "gain", "ambient")}, wanted)
    points["ambient"] *= capture.bin_seconds / fitted.bin_seconds
    kept = ("laser", "sensor", "bins", "bin_seconds", "start_seconds")
    arrays: dict[str, Any] = {name: on_device(values) for name, values in points.items()}
    return dataclasses.replace(fitted, **arrays, **{name: getattr(stated, name) for name in kept})


def _interpolated(
    known: Float[np.ndarray, "point 6"],
    fields: dict[str, Float[np.ndarray, " point"]],
    wanted: Float[np.ndarray, "*points 6"],
) -> dict[str, Float[np.ndarray, "*points"]]:
    """A known point's own values; for a new one, the mean over its nearest few or over all.

    Each field takes the number of neighbours that best predicts each known point from the others.
    """
    from scipy.spatial import KDTree

    tree, ranks = KDTree(known), np.arange(1, min(_NEIGHBOURS, len(known)) + 1)
    (distance, nearest), others = tree.query(wanted, ranks), tree.query(known, ranks)[1][:, 1:]
    found = {}
    for name, values in fields.items():
        means = np.cumsum(values[others], axis=1) / ranks[:-1]
        count = np.argmin([values.var(), *np.mean((means - values[:, None]) ** 2, axis=0)])
        smooth = values[nearest[..., :count]].mean(axis=-1) if count else values.mean()
        found[name] = np.where(distance[..., 0] < SAME_POINT, values[nearest[..., 0]], smooth)
    return found
