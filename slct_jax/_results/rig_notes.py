"""What autofocus corrected, in the terms in which a rig is measured."""

import math
from collections.abc import Mapping
from typing import Any

from slct_jax._results.maps import WALL

_SHOWN = 2.0  # A scatter is named if it exceeds so many deviations of one point's value.
_DOUBTED = 0.5  # A stated rig that is less likely than this is remarked on.
_UNPROVEN = (
    "The echoes suggest an error in time zero or the wall, but do not prove it. The rig stays as "
    "stated, and the error bars allow for that error."
)
_OTHERS = {
    "time": "A wall of another size or shape would blur the object alike; if time zero is known "
    "to be right, add --trust=time.",
    "size": "A wrong time zero would blur the object alike; if the wall is known to be right, add "
    "--trust=wall.",
    "shape": "A wrong time zero or size would partly blur the object alike, and is not looked for "
    "as well.",
}


def rig_notes(settings: Mapping[str, Any]) -> list[str]:
    """A sentence or two for each correction that a result's settings report."""

    def value(name: str, unit: float, offset: float = 0.0) -> str:
        """Without its sign, and to the first two digits of its deviation."""
        found, sd = abs(offset + settings[f"rig_{name}"]) * unit, settings[f"rig_{name}_sd"] * unit
        digits = max(1 - math.floor(math.log10(2 * sd)), 0) if sd > 0 else 3
        return f"{found:.{digits}f} ± {sd:.{digits}f}"

    def side(name: str, more: str, less: str) -> str:
        return more if settings[f"rig_{name}"] > 0 else less

    notes, cause = [], settings.get("rig_cause")
    if cause == "time":
        when = side("late_seconds", "later", "earlier")
        notes.append(f"Time zero is {value('late_seconds', 1e12)} ps {when} than stated.")
    elif cause == "size":
        parts = []
        for axis, word, (low, high) in zip(
            "xy", ("wide", "high"), (WALL[:2], WALL[2:]), strict=True
        ):
            stated = (settings[high] - settings[low]) / (1 + settings[f"rig_stretch_{axis}"])
            parts.append(f"{value(f'stretch_{axis}', stated, 1)} m {word}, not {stated:.3f}")
        notes.append(f"The wall is {parts[0]}, and {parts[1]}.")
    elif cause == "shape":
        ways = {name: side(name, "forward", "back") for name in ("bow_x", "bow_y", "twist")}
        lengths = {name: f"{value(name, 1e3)} mm {way}" for name, way in ways.items()}
        notes.append(
            f"The wall is bowed: its sides lie {lengths['bow_x']} from its middle, and its top and "
            f"bottom {lengths['bow_y']}. A twist takes its upper right corner {lengths['twist']}."
        )
    if notes:
        notes[0] += f" The result is corrected for that. {_OTHERS[settings['rig_cause']]}"
    elif settings.get("rig_cause_chance", 1) < _DOUBTED:
        notes.append(_UNPROVEN)
    for name, word, unit, scale in (
        ("delays_seconds", "delays", "ps", 1e12),
        ("gains", "gains", "%", 100),
    ):
        scatter, sd = (scale * settings.get(f"rig_{name}{end}", 0) for end in ("", "_sd"))
        if scatter > _SHOWN * sd:
            notes.append(
                f"The points' {word} scatter by {scatter:.2g} {unit}; each was corrected to ± "
                f"{sd:.2g} {unit}."
            )
    return notes
