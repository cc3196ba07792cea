"""The refined surface of one capture, shaded and seen from three sides."""

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt, gaussian_filter, label, mean, zoom

import slct_jax
from experiments._report import save, scores
from experiments._setup import Setup, run

_TURNS = (-35, 0, 35)  # Degrees about the vertical.
_FINER = 8  # Dots a pixel's side.
_DARK = 0.25  # Shading hides the albedo, so a piece this much darker than the brightest is omitted.
_LIGHT = np.array([-0.45, 0.5, -0.74])


def main(setup: Setup) -> None:
    """Draws the surface as small dots, far ones first. It is scored against the truth or start."""
    capture, truth = setup.capture("solids", scan=setup.scans(16)[0])
    start = slct_jax.reconstruct(capture, **setup.options)
    result = slct_jax.refine(capture, start)
    surface = result.surface
    assert surface is not None
    pieces, count = label(np.asarray(surface.cover)[0] > 0.5)
    albedos = mean(np.asarray(surface.albedo)[0], pieces, 1 + np.arange(count))
    found = np.append(False, albedos > _DARK * albedos.max())[pieces]
    nearest = tuple(distance_transform_edt(~found, return_distances=False, return_indices=True))
    maps = [
        *np.meshgrid(surface.x, surface.y, indexing="ij"),
        np.asarray(surface.depth)[0][nearest],
    ]
    maps += list(np.moveaxis(np.asarray(surface.normal)[0][nearest], -1, 0))
    fine = np.stack([zoom(values, _FINER, order=1) for values in maps])
    shown = gaussian_filter(zoom(found.astype(float), _FINER, order=1), _FINER / 2) > 0.5
    pitch = float(surface.x[1] - surface.x[0])
    shown &= np.hypot(*np.gradient(fine[2], pitch / _FINER)) < 4  # Not across a jump.
    points, normals = np.split(fine[:, shown].T, 2, axis=1)
    points -= (points.min(axis=0) + points.max(axis=0)) / 2
    half = 1.08 * np.abs(points).max()
    figure = Figure(figsize=(10, 3.6), facecolor="black", layout="constrained")
    for axes, degrees in zip(figure.subplots(1, len(_TURNS)), _TURNS, strict=True):
        cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        turn = np.array([[cosine, 0, sine], [0, 1, 0], [-sine, 0, cosine]])
        seen, shade = points @ turn, 0.15 + 0.85 * np.maximum(normals @ turn @ _LIGHT, 0)
        order, size = np.argsort(-seen[:, 2]), (420 * pitch / _FINER / half) ** 2
        colours = np.clip(shade[order, None] * [1.0, 0.96, 0.88], 0, 1)
        axes.scatter(*seen[order, :2].T, s=size, c=colours, linewidths=0)
        axes.set(xlim=(-half, half), ylim=(-half, half), aspect="equal")
        axes.axis("off")
    save(setup.out / "portrait", [scores(result, truth or start)], figure)


if __name__ == "__main__":
    run(main)
