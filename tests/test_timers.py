"""PicoQuant's and Becker & Hickl's files."""

import tracemalloc

import numpy as np
import ptufile
import pytest
from timers import BIN, BINS, MARKER, PHOTON, T2, T3, write_phu, write_ptu, write_sdt

from slct_jax import Capture, InputError, load, load_frames, save_capture
from slct_jax._cli.main import main
from slct_jax._formats import time_tags, timers

IMAGE = np.random.default_rng(0).poisson(0.4, (3, 4, BINS))  # Rows run downward.
UPRIGHT = IMAGE[::-1].swapaxes(0, 1)
DWELL = 200
LINES = {"ImgHdr_PixX": 4, "ImgHdr_PixY": 3, "ImgHdr_LineStart": 1, "ImgHdr_LineStop": 2}
LINES |= {"ImgHdr_Frame": 3}
SQUARE = {"ImgHdr_PixY": 4}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(time_tags, "_PIECE", 97)


def photons(histograms, start=0, channel=0):
    return [
        (start + point * DWELL + 3 + 4 * n, PHOTON, channel, int(k))
        for point, histogram in enumerate(histograms)
        for n, k in enumerate(np.repeat(np.arange(BINS), histogram))
    ]


def lines(rows, channel=0, height=3):
    """With light during the way back, and a frame marker after every frame."""
    events = []
    for k, row in enumerate(rows):
        start, end = 8 + 1000 * k, 8 + 1000 * k + 4 * DWELL
        events += [(start, MARKER, 1, 0), *photons(row, start, channel), (end, MARKER, 2, 0)]
        events += [
            (end + 20, PHOTON, channel, 5),
            *[(end + 40, MARKER, 4, 0)] * (k % height == height - 1),
        ]
    return events


def read(path, **options):
    capture = load(path, wall_size=1, **options)
    assert capture.bin_seconds == pytest.approx(BIN)
    return capture.histograms


@pytest.mark.parametrize(("timer", "t2"), [*((t, False) for t in T3), *((t, True) for t in T2)])
def test_an_image_sums_its_whole_frames(timer, t2, tmp_path):
    events = lines([*IMAGE, *IMAGE, *IMAGE[:2]])
    path = write_ptu(tmp_path / "a.ptu", events, timer, t2, **LINES)
    np.testing.assert_array_equal(read(path), 2 * UPRIGHT)
    assert "left out 2 line(s)" in load(path, wall_size=1).notes[0]


@pytest.mark.parametrize("backwards", [0, 1])
def test_an_image_is_what_ptufile_reads(backwards, tmp_path):
    tags = {"Measurement_SubMode": 3, "ImgHdr_Dimensions": 3, "ImgHdr_BiDirect": backwards}
    path = write_ptu(tmp_path / "a.ptu", lines(IMAGE), **LINES, **tags)
    theirs = ptufile.imread(path, frame=-1, channel=0, dtime=0)[0, :, :, 0]
    np.testing.assert_array_equal(read(path)[..., :39], theirs[::-1].swapaxes(0, 1)[..., :39])


def test_a_stream_with_only_a_frame_marker(tmp_path):
    walked = IMAGE.copy()
    walked[1] = walked[1, ::-1]
    events = [(1, PHOTON, 0, 3), (8 + 24 * DWELL, MARKER, 2, 0)]
    for start in (8, 8 + 12 * DWELL):
        events += [(start, MARKER, 2, 0), *photons(walked.reshape(-1, BINS), start)]
    path = write_ptu(tmp_path / "a.ptu", events)
    np.testing.assert_array_equal(read(path, grid=(4, 3), serpentine=True), 2 * UPRIGHT)
    halves = read(path, grid=(4, 3), dwell_us=2 * DWELL * BINS * BIN * 1e6 / 4)
    assert halves.sum() == 2 * walked.reshape(-1, BINS)[:6].sum()
    with pytest.raises(InputError, match="--grid"):
        read(path)


@pytest.mark.parametrize("kind", ["t3", "t2", "phu"])
def test_a_folder_with_a_file_for_each_point(kind, tmp_path):
    for k, histogram in enumerate(IMAGE[:, :3].reshape(9, 1, BINS)):
        if kind == "phu":
            write_phu(tmp_path / f"p{k + 5}.phu", histogram)
        else:
            write_ptu(tmp_path / f"p{k + 5}.ptu", photons(histogram), t2=kind == "t2")
    np.testing.assert_array_equal(read(tmp_path), IMAGE[:, :3])


def test_histograms_have_their_binned_width(tmp_path):
    path = write_phu(tmp_path / "a.phu", IMAGE[:, :3].reshape(9, BINS))
    np.testing.assert_array_equal(read(path), IMAGE[:, :3])


@pytest.mark.parametrize("kind", ["ptu", "sdt"])
def test_one_of_several_channels_is_chosen(kind, tmp_path):
    if kind == "ptu":
        events = lines(IMAGE) + [e for e in lines(IMAGE[..., ::-1], 1) if e[1] == PHOTON]
        path = write_ptu(tmp_path / "a.ptu", events, **LINES)
    else:
        path = write_sdt(tmp_path / "a.sdt", [IMAGE, IMAGE[..., ::-1]])
    np.testing.assert_array_equal(read(path, channel=1), UPRIGHT[..., ::-1])
    for channel in (None, 3):
        with pytest.raises(InputError, match=r"(?i)channel"):
            read(path, channel=channel)


def test_a_cut_file_gives_its_whole_frames_or_is_refused(tmp_path):
    path = write_ptu(tmp_path / "a.ptu", lines([*IMAGE, *IMAGE]), **LINES)
    whole = path.read_bytes()
    path.write_bytes(whole[:-200])
    np.testing.assert_array_equal(read(path), UPRIGHT)
    path.write_bytes(whole[: -4 * IMAGE.sum() - 400])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_memory_follows_the_histograms_and_not_the_photons(tmp_path, monkeypatch):
    monkeypatch.setattr(time_tags, "_PIECE", 2**13)
    capture = Capture.from_grid(UPRIGHT * 10_000, wall_size=1, bin_seconds=BIN)
    save_capture(capture, tmp_path / "a.ptu")
    tracemalloc.start()
    np.testing.assert_array_equal(read(tmp_path / "a.ptu"), capture.histograms)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "a.ptu").stat().st_size / 5


@pytest.mark.parametrize("t2", [False, True])
def test_a_folder_bears_a_wandering_period_and_a_point_with_no_photon(t2, tmp_path):
    counts = IMAGE[:, :3] * (np.arange(9) != 4).reshape(3, 3, 1)
    for k, histogram in enumerate(counts.reshape(9, 1, BINS)):
        period = {} if t2 else {"MeasDesc_GlobalResolution": BIN * (BINS + 0.5 + (k - 6) * 3e-4)}
        write_ptu(tmp_path / f"p{k}.ptu", photons(histogram), t2=t2 and k != 4, **period)
    np.testing.assert_array_equal(read(tmp_path), counts)
    with pytest.raises(InputError, match="no photons"):
        read(tmp_path / "p4.ptu")


def test_frames_bear_a_wandering_period(tmp_path):
    paths = [
        write_ptu(
            tmp_path / f"{k}.ptu", lines(IMAGE), **LINES, MeasDesc_GlobalResolution=BIN * bins
        )
        for k, bins in enumerate([BINS + 0.4999, BINS + 0.5001])
    ]
    frames = [frame.histograms for frame in load_frames(paths, wall_size=1)]
    np.testing.assert_array_equal(frames, [UPRIGHT] * 2)


def test_modules_are_channels_and_one_is_chosen_for_the_response(tmp_path, capsys):
    bins = np.arange(400)
    curves = [np.rint(5000 * np.exp(-(((bins - 99) / width) ** 2) / 2)) for width in (2, 5)]
    response = str(write_sdt(tmp_path / "r.sdt", curves))
    np.save(tmp_path / "a.npy", UPRIGHT)
    options = {"wall_size": 1, "bin_seconds": BIN, "response": response}
    for channel, width in enumerate((2, 5)):
        jitter = load(tmp_path / "a.npy", channel=channel, **options).jitter_seconds
        assert jitter == pytest.approx(2.355 * width * BIN, rel=0.1)
    with pytest.raises(InputError, match="--channel"):
        load(tmp_path / "a.npy", **options)
    assert main(["info", response, f"--picture={tmp_path / 'a.png'}"]) == 0
    assert all(
        f"{int(curve.sum()):,} photons" in out
        for out in [capsys.readouterr().out]
        for curve in curves
    )


@pytest.mark.parametrize(
    ("name", "channel", "count"),
    [
        ("two_modules.sdt", 1, "3,700,666"),
        ("two_modules.sdt", 0, "9,223"),
        ("two_channels.ptu", 1, "32,871"),
    ],
)
def test_real_files_of_one_point_are_described(name, channel, count, data, capsys):
    assert main(["info", str(data / "timers" / name), f"--channel={channel}"]) == 0
    assert f"{count} photons" in capsys.readouterr().out


def test_a_fifo_stream_is_told_how_to_be_converted(tmp_path):
    (tmp_path / "a.spc").write_bytes(np.random.default_rng(0).bytes(4000))
    with pytest.raises(InputError, match=r"Becker & Hickl.*\.sdt"):
        read(tmp_path / "a.spc")


def test_frames_whose_clock_restarts_are_summed(tmp_path):
    frame = np.uint16(IMAGE)
    with ptufile.PtuWriter(
        tmp_path / "a.ptu", frame.shape, BIN * BINS, BIN, DWELL * BINS * BIN
    ) as file:
        for _ in range(3):
            file.write(frame)
    np.testing.assert_array_equal(read(tmp_path / "a.ptu"), 3 * UPRIGHT)


SLOW = 100_000  # Ticks: a laser of 500 kHz.


def slow_photons(first, histogram, pulse=3):
    delays = first + np.repeat(np.arange(BINS), histogram)
    return [(pulse + n, PHOTON, 0, int(delay)) for n, delay in enumerate(delays)]


def after_sync(capture, first):
    """The `BINS` bins from so many after the sync."""
    return capture.histograms[..., round(first - capture.start_seconds / BIN) :][..., :BINS]


@pytest.mark.parametrize("first", [0, 61_234, -20])
def test_a_slow_lasers_period_is_cut_to_its_light(first, tmp_path):
    stray = np.random.default_rng(0).integers(0, SLOW - 3000, 60) + 1500 + first
    events = [(p, k, v, (d + first) % SLOW * (k == PHOTON)) for p, k, v, d in lines(IMAGE)]
    events += [(10 + n, PHOTON, 0, int(delay) % SLOW) for n, delay in enumerate(stray)]
    path = write_ptu(tmp_path / "a.ptu", events, t2=True, period=SLOW, **LINES)
    capture = load(path, wall_size=1, zero="none")
    assert (capture.bin_seconds, capture.histograms.shape[-1] < 2000) == (pytest.approx(BIN), True)
    np.testing.assert_array_equal(after_sync(capture, first), UPRIGHT)
    given = load(path, wall_size=1, window_ns=np.array([first, first + BINS]) * BIN * 1e9)
    np.testing.assert_array_equal(given.histograms, UPRIGHT)
    moved = load(path, wall_size=1, start_seconds=-first * BIN)
    np.testing.assert_array_equal(after_sync(moved, 0), UPRIGHT)


def test_the_files_of_a_slow_lasers_folder_share_their_window(tmp_path):
    for point, histogram in enumerate(IMAGE[0]):
        events = slow_photons(5000 + 150 * point, histogram)
        write_ptu(tmp_path / f"{point}.ptu", events, t2=True, period=SLOW)
    capture = load(tmp_path, wall_size=1)
    for point, histogram in enumerate(IMAGE[0]):
        np.testing.assert_array_equal(
            after_sync(capture, 5000 + 150 * point)[divmod(point, 2)], histogram
        )


def test_pile_up_is_undone_alike_in_blocks_that_were_summed_while_reading(tmp_path, monkeypatch):
    path = write_ptu(
        tmp_path / "a.ptu", lines(np.tile(IMAGE[0, 0], (4, 4, 1)), height=4), **LINES | SQUARE
    )
    wanted = read(path, pulses=40, max_side=2)
    monkeypatch.setattr(timers, "_MOST_UNSUMMED", 200)
    np.testing.assert_allclose(read(path, pulses=40, max_side=2), wanted, 1e-5)
    assert wanted.sum() == pytest.approx(-16 * 40 * np.log(1 - IMAGE[0, 0].sum() / 40))


def test_an_image_of_intensity_traces_is_no_timing(tmp_path):
    np.testing.assert_array_equal(
        read(write_sdt(tmp_path / "a.sdt", [9 * IMAGE, IMAGE], (0x81, 0x61))), UPRIGHT
    )
    with pytest.raises(InputError, match="no decay curves"):
        read(write_sdt(tmp_path / "b.sdt", [IMAGE], (0x81,)))
