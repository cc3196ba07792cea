"""Spoils a simulated rig in each way, and plots what autofocus recovers against the truth.

The solids here played no part in choosing the fit's constants.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import slct_jax
from experiments._extras import extra
from experiments._report import Row, save
from experiments._setup import QUICK_SCENE, Setup, run
from experiments.solids import SCAN, put, surface_scores

trimesh = extra("trimesh")


class Fault(NamedTuple):
    """One kind of error: its sizes in its unit, its setting, and what a user could vouch for."""

    values: tuple[float, ...]
    unit: float
    setting: str
    trust: str | None = None


FAULTS = {
    "time zero, ps": Fault((-300, 0, 170, 170, 450), 1e-12, "rig_late_seconds", "wall"),
    "size, %": Fault((-7, -3, 7, 12), 0.01, "rig_stretch_x", "time"),
    "bow, mm": Fault((-45, -15, 25), 1e-3, "rig_bow_x"),
    "delays, ps": Fault((10, 50, 100), 1e-12, "rig_delays_seconds"),
    "gains, %": Fault((10, 50), 0.01, "rig_gains"),
}


def solids() -> dict[str, Any]:
    """One that is smooth all over, and one with bumps and a hole."""
    cap, lump = trimesh.creation.icosphere(4, 0.5), trimesh.creation.icosphere(4, 0.33)
    cap.vertices = cap.vertices * [1, 0.45, 0.8]
    lump.vertices = lump.vertices * (1 + 0.15 * np.sin(11 * lump.vertices[:, [1, 2, 0]]))
    stem = put(trimesh.creation.capsule(0.55, 0.14), (0.05, -0.45, 0), (1.5, 0, 0.2))
    ring = put(trimesh.creation.torus(0.3, 0.1), (0.55, 0.45, -0.2), (0.3, -0.3, 0))
    mushroom = put(cap, (0, 0, 0), (0.2, 0, 0.15)) + stem
    return {"mushroom": mushroom, "lump and ring": put(lump, (0, 0, 0)) + ring}


def spoilt(setting: str, value: float) -> dict[str, Any]:
    """The keywords of `simulate` that make this setting's true value."""
    if setting == "rig_stretch_x":
        return {"stretch": (value, value)}
    if setting == "rig_bow_x":
        return {"bow": (value, value / 2), "twist": value / 3}
    return {setting.removeprefix("rig_"): value}


def main(setup: Setup) -> None:
    """A fault that is put down to another cause is run again with `trust`."""
    if setup.path is not None:
        raise slct_jax.InputError("This experiment needs the truth; leave out --capture.")
    scenes = itertools.cycle(solids().items())
    faults = {"delays, ps": FAULTS["delays, ps"]._replace(values=(40,))} if setup.quick else FAULTS
    rows: list[Row] = []
    figure = Figure(figsize=(3 * len(faults), 3.2), layout="constrained")
    for axes, (name, fault) in zip(
        np.ravel(figure.subplots(1, len(faults))), faults.items(), strict=True
    ):
        for value in fault.values:
            solid, mesh = next(scenes)
            scene = {"scan": 8, **QUICK_SCENE} if setup.quick else {"scene": mesh, **SCAN}
            capture, truth = slct_jax.simulate(**scene, **spoilt(fault.setting, value * fault.unit))
            spans: dict[str, Any] = {"x": truth.x[[0, -1]], "y": truth.y[[0, -1]]}
            for trust in (None, fault.trust):
                result = slct_jax.reconstruct(capture, refine=True, trust=trust, **spans)
                found, sd = (
                    result.settings[fault.setting + end] / fault.unit for end in ("", "_sd")
                )
                axes.errorbar(value, found, 2 * sd, fmt="sC1" if trust else "oC0", capsize=3)
                cause = result.settings["rig_cause"]
                row: Row = {
                    "fault": name,
                    "true": value,
                    "solid": solid,
                    "trust": trust or "",
                    "cause": cause,
                }
                rows.append(row | {"found": found, "sd": sd} | surface_scores(result, truth))
                if found or cause == "none" or fault.trust is None:
                    break
        axes.axline((0, 0), slope=1, color="grey", linewidth=1)
        axes.set(title=name, xlabel="true")
    figure.supylabel("recovered ± 2 sd (squares: with --trust)", size="medium")
    save(setup.out / "autofocus", rows, figure)


if __name__ == "__main__":
    run(main)
