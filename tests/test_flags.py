"""Every flag of `slct reconstruct` changes the outcome, or is refused or warned of."""

import jax
import numpy as np
import pytest

import slct_jax
from slct_jax._base.options import describe, make_options
from slct_jax._capture.options import Options
from slct_jax._cli import flags
from slct_jax._cli.inputs import keywords, read_capture
from slct_jax._cli.main import COMMANDS
from slct_jax._formats.options import ReadOptions
from slct_jax._methods.registry import METHODS

# A new flag fails here until it has a value.
READING = {
    "wall_size": "=2",
    "bin_ps": "=30",
    "bin_path_mm": "=9",
    "start_ps": "=100",
    "laser_spot": "=0,0",
    "variable": "=other",
    "time_axis": "=0",
    "points": "=points.npy",
    "serpentine": "",
    "reversed_time": "",
    "transpose": "",
    "flip": "=x",
    "max_side": "=4",
    "max_bins": "=100",
    "scan": "=4",
}
# These need a raw recording or a timer's file, and test_calibrate or test_timers tries each.
RAW = {
    "zero",
    "mirror_degrees",
    "response",
    "pulses",
    "gain",
    "lag",
    "channel",
    "grid",
    "dwell_us",
    "window_ns",
}
PREPARING = {
    "depth": "=0.45,0.6",
    "x": "=-0.3,0.4",
    "y": "=-0.3,0.4",
    "material": "=retro",
    "resolution": "=24",
    "gate": "=0.45",
    "jitter_ps": "=200",
    "band": "=0.03",
    "ambient": "=100",
    "photon_value": "=4",
    "crop": "=false",
    "min_significance": "=1e9",
}
ELSEWHERE = {
    "out",
    "method",
    "refine",
    "iterations",
    "tune",
    "shard",
    "autofocus",
    "trust",
    "rig",
    "planes",
    "handed",
}  # Each has a test of its own.
OTHER_VALUE = {"faintest": 0.9, "snr": 3.0, "wavelength": 0.5, "likelihood": "poisson"}


def parsed(*arguments):
    return flags.parse("reconstruct", COMMANDS["reconstruct"], arguments)[1]


def differ(first, second):
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return any(
        np.shape(a) != np.shape(b) or not np.allclose(a, b, 1e-5, 0, equal_nan=True)
        for a, b in pairs
    )


def test_every_flag_is_tried():
    command = COMMANDS["reconstruct"]
    names = {flag.name for group in (command.flags, *dict(command.more).values()) for flag in group}
    assert names == READING.keys() | PREPARING.keys() | RAW | ELSEWHERE


@pytest.mark.parametrize("name", READING)
def test_a_reading_flag_changes_the_capture(name, small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = small[0].histograms
    np.savez("a.npz", counts=counts, other=counts[:2, :2])
    np.save("points.npy", np.random.default_rng(0).random((64, 2)))

    def read(*more):
        width = [] if more and "bin_path_mm" in more[0] else ["--bin_ps=60"]
        capture = read_capture("a.npz", parsed("--wall_size=1", *width, *more))
        times = capture.bin_seconds, capture.start_seconds, capture.jitter_seconds or 0
        return capture.histograms, capture.sensor, capture.laser, times

    assert differ(read(), read(f"--{name}{READING[name]}"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slct_jax.InputWarning")
@pytest.mark.parametrize("name", PREPARING)
def test_a_preparing_flag_changes_the_defaults_volume(name, small):
    options = keywords(Options, parsed(f"--{name}{PREPARING[name]}"))
    assert differ(*(slct_jax.reconstruct(small[0], **given).volume for given in ({}, options)))


def test_none_is_the_default_of_every_option():
    for kind in (Options, ReadOptions, slct_jax.Params):
        assert make_options(kind, dict.fromkeys(kind._fields)) == kind()


def test_the_ambient_light_sets_the_noise(small):
    usual = slct_jax.prepare(small[0])
    level = usual.settings["ambient"]
    less, same, more = (
        np.linalg.norm(slct_jax.prepare(small[0], band=usual.settings["band"], ambient=value).noise)
        for value in (0, level, 30 * level)
    )
    assert same == pytest.approx(np.linalg.norm(usual.noise), rel=1e-3)
    assert less < 0.99 * same < more / 1.5


def test_an_option_that_a_method_cannot_use_is_warned_of(small):
    with pytest.warns(slct_jax.InputWarning, match="band has no effect on lct"):
        slct_jax.reconstruct(small[0], "lct", band=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_parameter_changes_its_methods_result(method, small):
    def run(**given):
        given |= {"iterations": 4} if METHODS[method].iterations else {}
        result = slct_jax.reconstruct(small[0], method, resolution=16, **given)
        return result.volume / result.volume.max(), result.albedo

    for name, option in describe(METHODS[method].params).items():
        dual = {"domain": "dual"} if option.about.help.startswith("dual domain") else {}
        dual |= {"refine": True} if option.about.help.startswith("refinement") else {}
        other = (OTHER_VALUE | {"domain": "dual"}).get(name) or option.default * (
            1e3 if "domain" in dual else 0.25
        )
        assert differ(run(**dual), run(**dual, **{name: other})), name
