"""Scans as their markers tell them: any wiring is read exactly, or refused."""

import numpy as np
import pytest
from timers import BIN, BINS, MARKER, PHOTON, T2, T3, write_ptu

import slct_jax
from slct_jax import InputError, InputWarning, load
from slct_jax._formats import time_tags

DWELL = 60  # Pulses.
WIRINGS = [
    "start stop frame",
    "start stop",
    "start frame",
    "start",
    "toggle frame",
    "toggle",
    "point start stop frame",
    "point start",
    "point frame",
    "point",
    "frame",
]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(time_tags, "_PIECE", 997)


def scene(random, frames, rows, columns):
    """An echo whose time changes over the wall, as (frame, row, column, bin)."""
    row, column = np.indices((rows, columns))
    time = 6 + 3 * np.hypot(row - random.uniform(0, rows), column - random.uniform(0, columns))
    mean = 0.05 + 8 * np.exp(-((np.arange(BINS) - time[..., None]) ** 2) / 4)
    return random.poisson(mean, (frames, *mean.shape))


def events_of(counts, inputs, random, uneven=0.0, frame_at=-30, way_back=(90, 300)):
    """Every point's photons fill its time. The scanner pauses after each line and each frame."""
    events, now = [], 400

    def mark(role, time):
        events.extend([(time, MARKER, 1 << inputs[role] - 1, 0)] if role in inputs else [])

    for frame in counts:
        mark("frame", now + frame_at)
        for row in frame:
            dwell = round(DWELL * (1 + random.uniform(-uneven, uneven)))
            for role in ("start", "toggle"):
                mark(role, now)
            for column, histogram in enumerate(row):
                mark("point", now)
                bins = random.permutation(np.repeat(np.arange(BINS), histogram))
                pulses = now + np.linspace(
                    2, dwell - (1 if column == len(row) - 1 else 3), len(bins)
                ).astype(int)
                events += [(int(p), PHOTON, 0, int(k)) for p, k in zip(pulses, bins, strict=True)]
                now += dwell
            for role in ("stop", "toggle"):
                mark(role, now)
            now += way_back[0]
        now += way_back[1]
    return events


def upright(counts):
    return counts[..., ::-1, :, :].swapaxes(-3, -2)


@pytest.mark.filterwarnings("ignore::slct_jax.InputWarning")
@pytest.mark.parametrize("seed", range(88))
def test_any_wiring_line_times_and_records_are_read_back_exactly(seed, tmp_path):
    random, roles = np.random.default_rng(seed), WIRINGS[seed % len(WIRINGS)].split()
    inputs = dict(zip(roles, (1 + random.permutation(4)).tolist(), strict=False))
    rows, columns = random.integers(5, 9, 2)[[0, random.integers(2)]].tolist()
    counts = scene(random, random.choice([1, 2, 3, rows + 1]) + (roles == ["frame"]), rows, columns)
    timing = {"uneven": 0.08 * bool({"stop", "toggle", "point"} & {*roles})}
    timing |= {"frame_at": int(random.choice([-200, -30, 0, 3]))}
    timing = {"frame_at": 0, "way_back": (0, 0)} if roles == ["frame"] else timing
    header, t2 = {}, bool(random.integers(2))
    if random.integers(2) and roles != [
        "frame"
    ]:  # It counts from 0 or from 1, or names the wrong inputs.
        base, named = random.integers(2), inputs if random.integers(2) else {"start": 1, "stop": 2}
        names = {"ImgHdr_LineStart": "start", "ImgHdr_LineStop": "stop", "ImgHdr_Frame": "frame"}
        header = {k: named[role] - int(base) for k, role in names.items() if role in named}
    timer = random.choice(list(T2 if t2 else T3))
    events = events_of(counts, inputs, random, **timing)
    path = write_ptu(tmp_path / "a.ptu", events, timer, t2, **header)
    options = {"wall_size": 1, "grid": (columns, rows)}
    np.testing.assert_array_equal(load(path, **options).histograms, upright(counts.sum(axis=0)))
    frames = [frame.histograms for frame in slct_jax.load_frames(path, **options)]
    np.testing.assert_array_equal(frames, upright(counts))


LINES = {"start": 1, "stop": 2, "frame": 3}
HEADER = {"ImgHdr_LineStart": 1, "ImgHdr_LineStop": 2, "ImgHdr_Frame": 3}
HEADER |= {"ImgHdr_PixX": 6, "ImgHdr_PixY": 5}


def written(folder, inputs=LINES, frames=1, keep=lambda events: events, t2=False, **header):
    random = np.random.default_rng(0)
    counts = scene(random, frames, 5, 6)
    events = keep(events_of(counts, inputs, random))
    return write_ptu(folder / "a.ptu", events, t2=t2, **header), upright(counts)


def test_markers_that_the_photons_cannot_tell_apart_are_refused(tmp_path):
    events = [(k * DWELL, MARKER, 1, 0) for k in range(1, 26)]
    path = write_ptu(tmp_path / "a.ptu", [*events, (26 * DWELL - 1, PHOTON, 0, 3)])
    with pytest.raises(InputError, match=r"may mark lines or points.*--dwell_us"):
        load(path, wall_size=1, grid=(5, 5))
    capture = load(path, wall_size=1, grid=(5, 5), dwell_us=DWELL * BINS * BIN * 1e6)
    assert capture.histograms[-1, 0, 3] == 1


def test_a_grid_that_the_markers_contradict_is_refused(tmp_path):
    with pytest.raises(InputError, match="no scan of 6 x 4"):
        load(written(tmp_path, frames=3)[0], wall_size=1, grid=(6, 4))


def test_a_header_or_flag_that_the_file_contradicts_is_warned_of(tmp_path):
    path, counts = written(tmp_path, **HEADER, ImgHdr_TimePerPixel=40 * BINS * BIN * 1e3)
    with pytest.warns(
        InputWarning, match="The header gives 0.032 µs a point, and the markers 0.048"
    ):
        np.testing.assert_array_equal(load(path, wall_size=1).histograms, counts[0])
    path, counts = written(tmp_path, {"start": 2, "stop": 1, "frame": 3}, **HEADER)
    with pytest.warns(InputWarning, match="contradict the header.*input 2 starts each line"):
        np.testing.assert_array_equal(load(path, wall_size=1).histograms, counts[0])
    path, _ = written(tmp_path, **HEADER)
    for flag, words in {"bin_seconds": 3 * BIN, "dwell_us": 0.04, "grid": (3, 5)}.items():
        with pytest.warns(InputWarning, match=f"--{flag.replace('seconds', 'ps')}"):
            load(path, wall_size=1, **{flag: words})


@pytest.mark.parametrize("inputs", [LINES, {"start": 1, "stop": 2}])
def test_a_lost_marker_never_shifts_a_frame(inputs, tmp_path):
    def keep(events):
        lost = [event for event in events if event[1:3] == (MARKER, 1)][7]
        return [event for event in events if event != lost]

    path, counts = written(tmp_path, inputs, 3, keep, **HEADER)
    with pytest.warns(InputWarning, match="a marker is missing"):
        found = load(path, wall_size=1).histograms
    np.testing.assert_array_equal(found, counts[0] + counts[2] * ("frame" in inputs))


def test_photons_on_the_way_back_are_left_out_with_a_note(tmp_path):
    def keep(events):
        stops = [time for time, *rest in events if rest[:2] == [MARKER, 2]]
        return events + [(time + k, PHOTON, 0, 9) for time in stops for k in range(5, 30)]

    path, counts = written(tmp_path, keep=keep, **HEADER)
    capture = load(path, wall_size=1)
    np.testing.assert_array_equal(capture.histograms, counts[0])
    assert f"{100 / (100 + counts.sum()):.1%} of the photons" in " ".join(capture.notes)


def test_t2_tags_are_sorted_into_the_bins_that_are_asked_for(tmp_path):
    path, counts = written(tmp_path, t2=True, **HEADER)
    capture = load(path, wall_size=1, bin_seconds=4 * BIN)
    np.testing.assert_array_equal(capture.histograms, counts[0].reshape(6, 5, -1, 4).sum(axis=-1))
    with pytest.raises(InputError, match="no finer"):
        load(path, wall_size=1, bin_seconds=BIN / 2)


@pytest.mark.parametrize("serpentine", [False, True])
def test_a_large_image_is_summed_down_while_it_is_read(serpentine, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    events = events_of(scene(random, 1, 7, 9), LINES, random)
    path = write_ptu(tmp_path / "a.ptu", events, **HEADER | {"ImgHdr_PixX": 9, "ImgHdr_PixY": 7})
    options = {"wall_size": (1, 0.7), "max_side": 4, "max_bins": 20, "serpentine": serpentine}
    options |= {"lag": 0} if serpentine else {}
    wanted = load(path, **options)
    monkeypatch.setattr("slct_jax._formats.timers._MOST_UNSUMMED", 100)
    monkeypatch.setattr("slct_jax._capture.capture.MAX_SAMPLES", 300)
    found = load(path, **options | {"lag": None})
    np.testing.assert_array_equal(found.histograms, wanted.histograms)
    np.testing.assert_allclose(found.sensor, wanted.sensor, atol=1e-12)
    with pytest.raises(InputError, match="--max_side"):
        load(path, wall_size=1)


def test_a_few_lines_of_a_cut_file_are_not_taken_for_frames(tmp_path):
    random = np.random.default_rng(0)
    events = events_of(scene(random, 1, 4, 16), {"start": 1, "stop": 2}, random, way_back=(0, 0))
    path = write_ptu(
        tmp_path / "a.ptu", events[:-9], **HEADER | {"ImgHdr_PixX": 16, "ImgHdr_PixY": 16}
    )
    with pytest.raises(InputError, match="incomplete"):
        load(path, wall_size=1)
