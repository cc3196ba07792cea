"""What the commands print."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from slct_jax._base.activity import listening
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import range_step

if TYPE_CHECKING:
    from slct_jax._results.result import Result

SHOWN: set[str] = set()  # The warnings that have been printed, and need not be as notes.


def say(label: str, text: object) -> None:
    """One labelled line of output."""
    print(f"{label:<8} {printable(text)}", flush=True)


def complain(label: str, text: object) -> None:
    """One line on stderr."""
    print(f"slct: {label}{printable(text)}", file=sys.stderr, flush=True)


def printable(text: object) -> str:
    """One line that holds no control character, since names come from the user's files."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))


@contextlib.contextmanager
def progress_bar(*labels: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a progress callback, which draws only on a terminal. Each stage has a label."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from tqdm import tqdm

    stages = list(labels)
    with tqdm(desc=labels[0], leave=False, bar_format="{desc} (compiles on first use)") as bar:

        def update(done: int, total: int) -> None:
            if done:
                bar.bar_format, bar.total = None, total
                bar.update(done - bar.n)
            elif stages:
                bar.bar_format, bar.desc = "{desc} (compiles on first use)", stages.pop(0)
                bar.reset()

        def show(text: str) -> None:
            bar.bar_format = text
            bar.refresh()

        with listening(show):
            yield update


@contextlib.contextmanager
def counter(unit: str) -> Iterator[Callable[[], object]]:
    """Yields a function that counts one more of an unknown number, which only a terminal shows."""
    from tqdm import tqdm

    with tqdm(unit=f" {unit}", leave=False, disable=None) as bar:
        yield bar.update


def describe_bins(capture: Capture) -> str:
    """The bins in both units."""
    step = range_step(capture) * 1e3
    return (
        f"{capture.histograms.shape[-1]} bins of {capture.bin_seconds * 1e12:.4g} ps "
        f"({2 * step:.3g} mm of path, {step:.3g} mm of depth)"
    )


def report_read(name: object, capture: Capture) -> None:
    """What was read and assumed."""
    say("read", f"{name}: {capture.source}; {capture.layout}; {describe_bins(capture)}")
    for note in capture.notes:
        if note not in SHOWN:
            say("note", note)


def report_result(result: "Result", capture: Capture) -> None:
    """What was chosen, and how well it fits."""
    settings = result.settings
    for note in result.notes:
        if note not in (*capture.notes, *SHOWN):
            say("note", note)
    say(
        "found",
        f"gate {settings['gate']:.3g} m ({settings['gated_points']} points have their own); "
        f"depth {settings['near']:.3g} to {settings['far']:.3g} m; "
        f"jitter {settings['jitter_seconds'] * 1e12:.0f} ps; ambient {settings['ambient']:.3g}; "
        f"photon value {settings['photon_value']:.3g}; "
        f"significance {settings['significance']:.3g}",
    )
    from slct_jax._methods.registry import METHODS
    from slct_jax._solver.params import FIT_WEIGHTS

    names = ["iterations", "band", *METHODS[result.method].params._fields]
    unused = () if "refined" in settings else FIT_WEIGHTS[1:]
    shown = {k: settings[k] for k in names if k in settings and k not in unused}
    shown |= {k: v for k, v in settings.items() if k.endswith("_used")}
    chosen = [f"{k} {v if isinstance(v, str) else format(v, '.3g')}" for k, v in shown.items()]
    grid = " x ".join(map(str, result.volume.shape))
    say("chose", ", ".join([f"{result.method} ({settings['material']}) on {grid} voxels", *chosen]))
    if len(result.planes):
        from slct_jax._results.room_faces import describe_planes

        say("room", "; ".join(describe_planes(result)))
    if result.fit:
        say(
            "fit",
            f"explains {float(result.fit['explained']):.0%} of the echo; the residual is "
            f"{float(result.fit['residual_over_noise']):.2f} times the noise",
        )
    if settings.get("refined"):
        errors = np.asarray(result.depth_sd)
        say(
            "refined",
            f"{np.isfinite(errors).sum()} pixels, with a median depth sd of "
            f"{np.nanmedian(errors) * 1e3:.2g} mm; its misfit is "
            f"{settings['refine_held_out']:.2f} of the start's; it predicts "
            f"{float(result.fit['brightness']):.0%} of the echo's light",
        )
        gloss = "{refine_gloss:.0%} glossy, with a roughness of {refine_roughness:.2f}"
        finish = gloss if settings["refine_gloss"] else "matte"
        retro = "retroreflective; echoes dim as distance to the power {refine_falloff:.1f}"
        say("finish", (retro if settings["material"] == "retro" else finish).format(**settings))
    if "rig_depth_sd" in settings:
        kept = "time zero and the wall stay as stated; "
        say(
            "rig",
            kept * (settings.get("rig_cause") == "none")
            + f"{settings['rig_depth_sd'] * 1e3:.2g} mm of the depth sd moves the whole object",
        )
