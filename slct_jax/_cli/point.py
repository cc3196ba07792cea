"""`slct info` on a timer's file of one point, such as a recording of its response."""

from pathlib import Path
from typing import Any

import numpy as np

from slct_jax._base.files import refusing_damage
from slct_jax._calibrate.load import split_options
from slct_jax._cli.terminal import printable, say
from slct_jax._formats.timers import Recording, each_channel, is_timer_path


def single_histograms(name: str, options: dict[str, Any]) -> list[Recording]:
    """That of each channel, or none if this is no such file."""
    with refusing_damage(name):
        found = (
            each_channel(Path(name), split_options(options)[0]) if is_timer_path(Path(name)) else []
        )
    return found if all(each.counts[..., 0].size == 1 for each in found) else []


def describe_point(name: str, recordings: list[Recording], picture: str | None) -> None:
    """Prints each channel's counts and peak, and draws them if a picture is asked for."""
    say("file", name)
    say("format", recordings[0].source)
    say(
        "layout",
        "one point, as for --response; a scan needs a folder, or --grid",
    )
    for each in recordings:
        counts, step = each.counts.ravel(), each.bin_seconds * 1e12
        peak = int(counts.argmax())
        at = (peak + 0.5) * step + 1e3 * _first_ns(each)
        low = np.flatnonzero(np.pad(counts, 1) < (counts[peak] + np.median(counts)) / 2) - 1
        width = low[low > peak].min(initial=len(counts)) - low[low < peak].max(initial=-1) - 1
        say(
            "channel",
            f"{each.channel}: {int(counts.sum()):,} photons in {len(counts)} bins of {step:.4g} "
            f"ps; the peak is at {at:.0f} ps, about {width * step:.0f} ps wide",
        )
        for note in each.notes:
            say("note", note)
    if picture is not None:
        _draw(name, recordings, picture)
        say("wrote", picture)


def _first_ns(recording: Recording) -> float:
    return recording.window_ns[0] if recording.window_ns else 0.0


def _draw(name: str, recordings: list[Recording], picture: str) -> None:
    from matplotlib.figure import Figure

    from slct_jax._base.plotting import save_figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for each in recordings:
        edges = np.arange(each.counts.size + 1) * each.bin_seconds * 1e9 + _first_ns(each)
        axes.stairs(each.counts.ravel(), edges, label=f"channel {each.channel}")
    axes.set(xlabel="time (ns)", ylabel="photons", yscale="log")
    axes.set_title(printable(Path(name).name), parse_math=False)
    axes.legend()
    save_figure(figure, picture, dpi=110)
