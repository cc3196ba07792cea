"""Objects in simulated rooms, and glossy ones: the planes, the surface and its finish."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

import slct_jax
from experiments import solids
from experiments._extras import extra
from experiments._report import Row, save, scores
from experiments._setup import QUICK_SCENE, Setup, run
from slct_jax import Result

trimesh = extra("trimesh")

# Each row is a normal, an offset and an albedo: left, right, floor, ceiling and back.
_BOX = np.column_stack(
    [
        [[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, -1]],
        [1.0, 0.8, 0.7, 1.1, 1.2],
        [0.6, 0.7, 0.4, 0.8, 0.6],
    ]
)
_SAME_DEGREES, _SAME_METRES = 5.0, 0.03
_QUICK = QUICK_SCENE | {"scan": 8, "resolution": 64, "room": True}


def cases() -> dict[str, dict[str, Any]]:
    """The keywords of `simulate` for each scene."""
    vase, rock, box, rods = list(solids.cases().values())[:4]
    turned = _BOX.copy()
    turned[:, :3] = Rotation.from_euler("yz", [20, 8], degrees=True).apply(_BOX[:, :3])
    corner = [[0.7, 0, -0.7, 0.95, 0.7], [-0.7, 0, -0.7, 1.1, 0.5], [0, 1, 0, 0.62, 0.3]]
    large = _BOX + np.outer([0.5, 0.7, 0.4, 0.5, 1.5], [0, 0, 0, 1, 0])
    three = (
        solids.put(trimesh.creation.box([0.3, 0.3, 0.3]), (0.5, -0.6, 0.7), (0, 0.4, 0))
        + solids.put(trimesh.creation.icosphere(4, 0.2), (0.3, 0.3, 1.4))
        + solids.put(trimesh.creation.capsule(0.9, 0.16), (-0.3, -0.2, 2.2), (1.57, 0, 0))
    )
    wide = {"place": False, "scan": 32, "wall_size": 2.0, "bin_seconds": 40e-12}
    return {
        "box": vase | {"planes": _BOX},
        "300 photons": vase | {"planes": _BOX, "photons": 300.0},
        "turned": rock | {"planes": turned},
        "corner": rods | {"planes": corner},
        "floor": box | {"planes": [[0, 1, 0, 0.55, 0.5]]},
        "large": {"scene": three, "planes": large, **wide},
        "coat": rock | {"gloss": 0.1, "roughness": 0.15},
        "metal": vase | {"gloss": 1.0, "roughness": 0.35},
    }


def matches(found: Float[np.ndarray, "found 4"], true: Float[np.ndarray, "true 4"]) -> int:
    """How many of the true planes were found, within 5 degrees and 3 cm."""
    parallel = true[:, :3] @ found[:, :3].T > np.cos(np.radians(_SAME_DEGREES))
    return int((parallel & (np.abs(true[:, 3:] - found[:, 3]) < _SAME_METRES)).any(axis=1).sum())


def _row(start: Result, result: Result, truth: Result) -> Row:
    true, found, first = (np.asarray(each.planes) for each in (truth, result, start))
    return {
        "planes": len(true),
        "planes_before": matches(first, true),
        "planes_found": matches(found, true),
        "planes_wrong": len(found) - matches(found, true),
        "iou_before": scores(start, truth)["iou"],
        **solids.surface_scores(result, truth),
        **{name: result.settings[f"refine_{name}"] for name in ("gloss", "roughness")},
    }


def main(setup: Setup) -> None:
    """Each case's truth and its refinement, from the wall and from above."""
    if setup.path is not None:
        raise slct_jax.InputError("This experiment needs the truth; leave out --capture.")
    chosen = {"letter": _QUICK} if setup.quick else cases()
    figure, rows = Figure(figsize=(1.9 * len(chosen), 5.8), layout="constrained"), []
    columns = figure.subplots(3, len(chosen), squeeze=False).T
    for (name, simulation), column in zip(chosen.items(), columns, strict=True):
        capture, truth = slct_jax.simulate(**simulation)
        start = slct_jax.reconstruct(capture)
        result = slct_jax.refine(capture, start)
        rows.append({"case": name, **_row(start, result, truth)})
        panels = (truth, "shaded", f"{name}\ntruth"), (result, "shaded", "refined")
        for axes, (shown, panel, title) in zip(
            column, (*panels, (result, "above", "from above")), strict=True
        ):
            shown.plot(axes, panel=panel).set(xticks=[], yticks=[], xlabel="", ylabel="")
            axes.set_title(title, fontsize=9)
    save(setup.out / "rooms", rows, figure)


if __name__ == "__main__":
    run(main)
