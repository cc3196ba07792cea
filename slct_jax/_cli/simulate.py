"""`slct simulate` and `slct demo`."""

from pathlib import Path
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import check_output, refusing_damage, replacing
from slct_jax._cli.flags import Command, Flag, flags_of
from slct_jax._cli.inputs import keywords, no_file, one_file, outputs, truth_beside
from slct_jax._cli.runtime import start_jax
from slct_jax._cli.terminal import describe_bins, progress_bar, report_read, report_result, say
from slct_jax._cli.video import film_beside, record
from slct_jax._simulate.options import FaultOptions, SceneOptions, SimulateOptions, TimerOptions

_SCENES = "letter, chart, relief, planes, domes or solids"


def _simulate(files: list[str], values: dict[str, Any]) -> int:
    if files and (values["depth_map"] or values["scene"] != "letter"):
        raise InputError("A mesh is the scene; leave out --scene and --depth_map.")
    given = [*files, *(values[name] for name in ("depth_map", "albedo") if values[name])]
    out = check_output(values["out"], given)
    truth_path = check_output(truth_beside(out), given)
    import slct_jax

    if values["depth_map"] and Path(values["depth_map"]).suffix.lower() != ".npy":
        raise InputError("A picture holds no metres; give --depth_map as a .npy array.")
    scene = _read_map(values["depth_map"]) if values["depth_map"] else values["scene"]
    scene = Path(one_file(files)) if files else scene
    albedo = _read_map(values["albedo"]) if values["albedo"] else None
    options = keywords(SimulateOptions, values) | {"photons": values["photons"] or None}
    for group in (SceneOptions, FaultOptions, TimerOptions):
        options |= keywords(group, values)
    if values["frames"] is not None:
        return _simulate_video(
            scene, values["frames"], options | {"albedo": albedo}, out, truth_path
        )
    capture, truth = slct_jax.simulate(scene, albedo=albedo, **options)
    slct_jax.save_capture(capture, out)
    slct_jax.save_result(truth, truth_path)
    say("made", f"{capture.source}; {capture.layout}; {describe_bins(capture)}")
    say("wrote", f"{out} and its truth, {truth_path}")
    return 0


def _simulate_video(
    scene: Any, frames: int, options: dict[str, Any], out: Path, truth: Path
) -> int:
    from slct_jax._results.video import writing_video
    from slct_jax._simulate.moving import simulate_video

    if out.suffix != ".npy" or not isinstance(scene, str):
        raise InputError(
            "With --frames, give --scene=pair or walk, and an --out that ends in .npy."
        )
    captures, truths = simulate_video(scene, frames=frames, **options)
    with replacing(out) as scratch:
        np.save(scratch, np.stack([capture.histograms for capture in captures]))
    with writing_video(truth) as add:
        for result in truths:
            add(result)
    say("made", f"{frames} frames; {captures[0].layout}; {describe_bins(captures[0])}")
    say("wrote", f"{out} and its truth, {truth}")
    return 0


def _read_map(name: str) -> np.ndarray:
    """An (x, y) array from a .npy file, or from a picture as it looks: x to the right, y up."""
    with refusing_damage(name):
        if Path(name).suffix.lower() == ".npy":
            return np.array(np.load(name, mmap_mode="r", allow_pickle=False))
        from PIL import Image

        with Image.open(name, formats=("PNG", "JPEG", "TIFF", "BMP")) as image:
            grey = np.asarray(image.convert("F"))
            if image.has_transparency_data:
                grey = grey * np.asarray(image.convert("RGBA"))[..., 3]
        return np.asarray(grey[::-1].T / (grey.max() or 1))


def _demo(files: list[str], values: dict[str, Any]) -> int:
    no_file(files)
    out, picture = outputs(values["out"], [])
    film = film_beside(out, [])
    start_jax()
    import slct_jax

    given = {"scan": values["scan"], "room": values["room"]}
    if values["photons"] is not None:
        given["photons"] = values["photons"] or None
    if values["video"]:
        captures, _ = slct_jax.simulate_video(values["scene"] or "pair", **given)
        report_read("no file", captures[0])
        record(slct_jax.stream(captures), out, film)
        return 0
    with progress_bar("simulating and reconstructing", "refining") as progress:
        capture, truth = slct_jax.simulate(values["scene"] or "solids", **given)
        start = slct_jax.reconstruct(capture, progress=progress)
        result = slct_jax.refine(capture, start, progress=progress)
    slct_jax.save_result(result, out)
    slct_jax.save_picture({"truth": truth, "start": start, "refined": result}, picture)
    report_read("no file", capture)
    report_result(result, capture)
    say("wrote", f"{out} and {picture}")
    return 0


SIMULATE = Command(
    _simulate,
    "[MESH] [flags]",
    "Simulate a capture of a mesh or a known scene, with its truth beside it.",
    (
        Flag("out", str, "the capture: y-tal's HDF5, or time tags if .ptu", "capture.hdf5"),
        Flag("scene", str, _SCENES, "letter"),
        Flag("depth_map", str, "your own scene: an (x, y) .npy in m, NaN where empty"),
        Flag("albedo", str, "a picture or (x, y) .npy that multiplies the albedo"),
        *flags_of(SimulateOptions),
        *(flag for flag in flags_of(SceneOptions) if flag.name == "room"),
    ),
    (
        ("Gloss", tuple(flag for flag in flags_of(SceneOptions) if flag.name != "room")),
        ("Faults (which the capture does not state)", flags_of(FaultOptions)),
        ("Timer (for a raw recording)", flags_of(TimerOptions)),
        (
            "Video",
            (Flag("frames", int, "of --scene=pair or walk, as (frame, x, y, time) in a .npy"),),
        ),
    ),
)
DEMO = Command(
    _demo,
    "[flags]",
    "Simulate a sparse, noisy scan, reconstruct and refine it, and draw each.",
    (
        Flag("out", str, "the result; the picture goes beside it", "demo.h5"),
        Flag("scene", str, f"{_SCENES} [solids]"),
        Flag("video", bool, "a moving scene and its film instead: pair or walk", False),
        Flag("room", bool, "put the scene in a room", False),
        Flag("scan", int, "N x N of 64 x 64 wall points", 16),
        Flag("photons", float, "echo photons a point; 0 for no noise [5000; 30 for a video]"),
    ),
)
