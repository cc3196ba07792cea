"""Refinement against the truth on simulated solids, and how well its error bars are calibrated."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import slct_jax
from experiments._extras import extra
from experiments._report import Panel, Row, gallery, save, scores
from experiments._setup import QUICK_SCENE, Setup, run
from slct_jax import Result

trimesh = extra("trimesh")

SCAN: dict[str, Any] = {"scan": 16, "jitter_seconds": 50e-12, "distance": 0.42}
_LIGHT = np.array([-0.45, 0.5, -0.74])


def cases() -> dict[str, dict[str, Any]]:
    """The keywords of `simulate` for each scene."""
    rock, rng = trimesh.creation.icosphere(5), np.random.default_rng(3)
    bumps = np.sin(rock.vertices @ rng.normal(0, 3, (3, 8)) + 6 * rng.random(8)).sum(axis=1)
    rock.vertices = rock.vertices * (1 + 0.09 * bumps[:, None]) * [1, 1.2, 0.8]
    box = put(trimesh.creation.box([0.5, 0.7, 0.4]), (0, 0, 0), (0.4, 0.6, 0.1))
    cone = put(trimesh.creation.cone(0.25, 0.6, sections=64), (0.75, -0.3, 0), (-1.4, 0, 0))
    near = put(trimesh.creation.capsule(1, 0.13), (0, 0, 0), (1.4, 0, 0.7))
    far = put(trimesh.creation.capsule(1, 0.16), (0, 0, -0.4), (1.7, 0, -0.8))
    ball = put(trimesh.creation.icosphere(4, 0.13), (-0.15, 0, 0.55))
    plate = put(trimesh.creation.box([0.16, 0.2, 0.01]), (0.2, 0.1, 0.65), (0, 0.2, 0), grey=30)
    changes: dict[str, dict[str, Any]] = {
        "vase and ring": {},
        "rock": {"scene": rock},
        "box and cone": {"scene": box + cone},
        "crossed rods": {"scene": near + far},
        "dim plate": {"scene": ball + plate, "place": False},
        "500 photons": {"photons": 500.0},
        "fixed laser": {"laser_spot": (0.0, 0.0)},
        "retroreflective": {"material": "retro"},
    }
    return {name: {"scene": "solids", **SCAN, **change} for name, change in changes.items()}


def surface_scores(result: Result, truth: Result) -> Row:
    """The usual scores, and the albedo's error and the error bars where both have a surface."""
    error = np.abs(np.asarray(result.depth) - truth.depth)
    both = np.isfinite(error)
    ratio = np.asarray(result.albedo)[both] / truth.albedo[both]
    row = scores(result, truth) | {"albedo": np.abs(ratio / np.median(ratio) - 1).mean()}
    if result.depth_sd is None:
        return row
    error, deviation = error[both], np.asarray(result.depth_sd)[both]
    within = {f"within_{k}_sd": np.mean(error <= k * deviation) for k in (1, 2)}
    return row | within | {"sd_mm": 1e3 * np.median(deviation)}


def shaded(result: Result) -> Float[Array, "x y"]:
    """The surface under a light from the upper left."""
    return jnp.maximum(result.normal @ _LIGHT, 0.1) * jnp.isfinite(result.depth)


def main(setup: Setup) -> None:
    """Each case before and after refinement, shaded."""
    if setup.path is not None:
        raise slct_jax.InputError("This experiment needs the truth; leave out --capture.")
    quick = {"letter": {"scan": 8, **QUICK_SCENE}}
    rows: list[Row] = []
    lines: list[list[Panel]] = [[], [], []]
    for name, simulation in (quick if setup.quick else cases()).items():
        capture, truth = slct_jax.simulate(**simulation)
        start = slct_jax.reconstruct(capture, material=truth.settings["material"])
        stages = {"truth": truth, "start": start, "refined": slct_jax.refine(capture, start)}
        for line, (stage, result) in zip(lines, stages.items(), strict=True):
            line.append(Panel(f"{name}\n{stage}", shaded(result), result))
            if result is not truth:
                rows.append({"case": name, "stage": stage, **surface_scores(result, truth)})
    save(setup.out / "solids", rows, gallery(lines))


def put(
    mesh: Any, at: tuple[float, ...], turn: tuple[float, ...] = (0, 0, 0), grey: int = 255
) -> Any:
    """The mesh in one grey, turned by these angles and then moved."""
    mesh.visual.face_colors = [grey, grey, grey, 255]
    return mesh.apply_transform(trimesh.transformations.euler_matrix(*turn)).apply_translation(at)


if __name__ == "__main__":
    run(main)
