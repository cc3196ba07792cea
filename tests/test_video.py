"""Moving scenes: the likelihood, the tracker, and the files around it."""

import dataclasses
import itertools
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import slct_jax
from slct_jax import Capture, InputError, metrics
from slct_jax._calibrate.frames import FrameReader
from slct_jax._cli import watch
from slct_jax._cli.main import main
from slct_jax._formats.timers import write_tags
from slct_jax._lattice.patches import Pixels, Shape, regrow
from slct_jax._results.video import writing_video
from slct_jax._solver.poisson import Counting, whitened, whitening
from slct_jax._video.motion import resampled

SCAN = {"resolution": 32, "scan": 12, "bins": 192, "bin_seconds": 40e-12, "photons": 60}
GEOMETRY = {"wall_size": 1, "bin_seconds": 40e-12}
OPTIONS = {"depth": (0.3, 0.8), "jitter_seconds": 60e-12}


@pytest.fixture(scope="module")
def pair():
    return slct_jax.simulate_video("pair", frames=26, **SCAN)


def iou(results, truths):
    return np.array(
        [metrics.mask_iou(a.depth, b.depth) for a, b in zip(results, truths, strict=True)]
    )


def moved_covers(cover, depth, shift):
    """The table of covers after the patches of two layers have moved by these pixels."""
    size = cover.shape[1:]
    pixels = Pixels(*(np.arange(n, dtype=np.float32) for n in size))
    none = np.zeros((2, cover[0].size), np.float32)
    table = Shape(np.float32(depth + none), none, none, np.float32(cover).reshape(2, -1), none)

    @jax.jit
    def move():
        lattice, shape, _ = regrow(pixels, table, None, Shape(*[none[0]] * 5), none.size)
        return resampled(lattice, shape, None, shift(shape.depth))[0].cover.reshape(cover.shape)

    return move()


def test_a_shift_moves_a_smooth_map_without_blurring_it():
    x, y = np.meshgrid(np.arange(24.0), np.arange(20.0), indexing="ij")
    before, after = (
        0.2 + np.exp(-((x - a) ** 2 + (y - b) ** 2) / 18) for a, b in ((11, 9), (12.4, 8.3))
    )
    found = moved_covers(
        np.stack([before, 0 * x]), 30, lambda depth: np.float32([[1.4], [-0.7]]) + 0 * depth
    )
    np.testing.assert_allclose(found[0, 3:-3, 3:-3], after[3:-3, 3:-3], atol=0.006)


def test_an_object_that_moves_behind_another_takes_the_second_layer():
    cover = np.zeros((2, 8, 6))
    cover[0, :3], cover[1, 4:] = 0.5, 1
    found = moved_covers(cover, [[40], [30]], lambda depth: np.float32([[3], [0]]) * (depth > 35))
    np.testing.assert_allclose(found[:, 4:6, 2], [[1, 1], [0.5, 0.5]], atol=1e-5)
    assert not found[:, :3].any()


def test_the_weighted_square_has_poissons_gradient(problem, monkeypatch):
    monkeypatch.setattr("slct_jax._solver.poisson._FLOOR", 0.0)
    monkeypatch.setattr("slct_jax._solver.poisson._STRAY", 0.0)
    random, ambient = np.random.default_rng(0), 0.3
    matrix, volume = np.float32(random.random((12, 5))), np.float32(random.random((5, 1)))
    counts = np.float32(random.poisson(2, (12, 1)))

    class Dense:
        def forward(self, u):
            return matrix @ u

        def adjoint(self, tau):
            return matrix.T @ tau

    changes = {"operator": Dense(), "data": counts - ambient, "weight": 1 + 0 * counts}
    counting = Counting(ambient, np.zeros((12, 12), np.float32))
    plain = dataclasses.replace(problem, **changes, noise=counts, counting=counting)
    ours = whitened(plain, whitening(plain, volume))
    found = ours.operator.adjoint(ours.operator.forward(volume) - ours.data)
    wanted = jax.grad(lambda u: jnp.sum(matrix @ u - counts * jnp.log(matrix @ u + ambient)))(
        volume
    )
    np.testing.assert_allclose(found / found[0], wanted / wanted[0], rtol=1e-3)


@pytest.mark.slow
def test_poissons_likelihood_improves_a_still_with_few_photons(monkeypatch):
    capture, truth = slct_jax.simulate("relief", **SCAN | {"scan": 32, "photons": 4})
    counted = slct_jax.reconstruct(capture)
    monkeypatch.setattr("slct_jax._problems.exact._FEW_PHOTONS", 0)
    squared = slct_jax.reconstruct(capture)
    assert (counted.settings["likelihood"], squared.settings["likelihood"]) == (
        "poisson",
        "gaussian",
    )
    assert metrics.score(counted, truth)["iou"] > metrics.score(squared, truth)["iou"] + 0.04


@pytest.mark.slow
class TestTheTracker:
    def test_follows_two_objects_that_enter_cross_stop_and_leave(self, pair):
        captures, truths = pair
        results = list(slct_jax.stream(captures, **OPTIONS))
        assert iou(results, truths)[2:].min() > 0.55
        assert iou(results, truths).mean() > 0.7
        for result, truth in zip(results[2:], truths[2:], strict=True):
            assert np.nanmedian(np.abs(result.depth - truth.depth)) < 0.003
        assert (results[16].depth > 0.58).sum() > 20  # The plate, behind the letter.
        i, j = np.nonzero(truths[16].depth < 0.52)
        letter = truths[16].x[i].mean(), truths[16].y[j].mean(), truths[16].depth[i, j].mean()
        assert (np.abs(results[16].track[0] - letter) < 2 * results[16].track_sd[0]).all()
        assert np.nanmax(results[16].track[1:, 2]) > 0.58

    def test_pools_photons(self):
        captures, truths = slct_jax.simulate_video("walk", frames=16, photons=8)
        tracker = slct_jax.tracker(captures[0], **OPTIONS)
        alone = [tracker.step(tracker.init(), capture.histograms)[1] for capture in captures]
        pooled = list(slct_jax.stream(captures, **OPTIONS))
        assert iou(pooled, truths)[4:].mean() > iou(alone, truths)[4:].mean() + 0.03

    @pytest.mark.parametrize("fault", ["cut", "dark", "nan", "ambient", "garbage"])
    def test_recovers_within_three_frames(self, fault, pair):
        captures, truths = pair
        counts, random = captures[3].histograms, np.random.default_rng(0)
        bad = {"cut": counts[::-1], "dark": 0 * counts, "nan": np.nan * counts}
        bad |= {"ambient": random.poisson(0.03, counts.shape)}
        bad |= {"garbage": random.random(counts.shape) ** 50 * 1e9}
        faulty = [dataclasses.replace(captures[3], histograms=bad[fault])]
        results = list(slct_jax.stream(captures[:3] + faulty * 2 + captures[3:6], **OPTIONS))
        usual = iou(slct_jax.stream(captures[:6], **OPTIONS), truths[:6])[-1]
        assert iou(results[-1:], truths[5:6]) > usual - 0.08
        assert fault in ("cut", "garbage") or np.isnan(results[4].depth).all()

    def test_is_a_pure_step_that_compiles_once_and_for_any_device(self, pair):
        captures = pair[0][:4]
        tracker, asked = slct_jax.tracker(captures[0], **OPTIONS), []
        frames = np.stack([capture.histograms for capture in captures])
        whole = jax.jit(lambda frames: jax.lax.scan(tracker.step, tracker.init(), frames)[1].albedo)
        albedos, given = whole(frames), (asked.append(c) or c for c in captures)
        before, alike = type(tracker).step._cache_size(), []
        for k, result in enumerate(slct_jax.stream(given, **OPTIONS)):
            assert len(asked) == k + 1
            alike.append(np.corrcoef(np.ravel(result.albedo), albedos[k].ravel())[0, 1])
        assert np.mean(alike) > 0.98  # Rounding may flip a pixel, which costs its frame 0.03.
        assert type(tracker).step._cache_size() <= before + 1
        assert jax.export.export(whole, platforms=("cuda", "tpu"))(frames).platforms

    def test_a_dark_start_is_empty_and_another_geometry_is_refused(self, pair):
        first = pair[0][0]
        frames = [dataclasses.replace(first, histograms=0 * first.histograms), first]
        results = slct_jax.stream([*frames, slct_jax.subsample(first, 6)], **OPTIONS)
        assert [np.isfinite(next(results).depth).any() for _ in frames] == [False, True]
        with pytest.raises(InputError, match="other wall points"):
            next(results)

    def test_the_command_keeps_its_frames_past_a_bad_file(
        self, pair, tmp_path, monkeypatch, capsys
    ):
        monkeypatch.chdir(tmp_path)
        for k, capture in enumerate(pair[0][:3]):
            slct_jax.save_capture(capture, f"f{k + 8}.hdf5")
        (tmp_path / "f9.hdf5").write_text("damaged")
        assert main(["video", ".", "--depth=0.3,0.8", "--jitter_ps=60"]) == 0
        assert "f9.hdf5" in capsys.readouterr().err
        found = [np.isfinite(result.depth).any() for result in slct_jax.load_video("frames.h5")]
        assert found == [True, False, True]
        with Image.open("frames.gif") as film:
            assert film.n_frames == 3


def test_frames_come_from_a_stack_from_files_or_from_time_tags(tmp_path):
    stack = np.random.default_rng(0).poisson(1, (3, 4, 5, 32))
    np.savez(tmp_path / "stack.npz", counts=stack, other=np.ones(3))
    for k, frame in enumerate(stack):
        np.save(tmp_path / f"{k}.npy", frame)
    write_tags(tmp_path / "a.ptu", stack[:, :, ::-1].swapaxes(1, 2), 40e-12)
    for paths in (tmp_path / "stack.npz", sorted(tmp_path.glob("*.npy")), tmp_path / "a.ptu"):
        frames = [capture.histograms for capture in slct_jax.load_frames(paths, **GEOMETRY)]
        np.testing.assert_array_equal(frames, stack)


def test_the_first_frames_calibration_serves_the_others(tmp_path):
    raw = {"scanner": (-0.8, 0, 1), "mirror_degrees": (30, 30), "bins": 256, "photons": 300}
    captures, _ = slct_jax.simulate_video("walk", frames=2, **SCAN | raw)
    np.save(tmp_path / "a.npy", [captures[k].histograms for k in (0, 1, 0)])
    options = {"bin_seconds": 40e-12, "mirror_degrees": (30, 30), "pulses": 1e6}
    first, second, again = slct_jax.load_frames(tmp_path / "a.npy", **options)
    np.testing.assert_array_equal(second.sensor, first.sensor)
    np.testing.assert_array_equal(again.histograms, first.histograms)
    assert (second.histograms != first.histograms).any()


def test_an_interrupted_video_keeps_its_frames_and_makes_a_film(pair, tmp_path):
    with pytest.raises(KeyboardInterrupt), writing_video(tmp_path / "a.h5") as add:
        for truth in pair[1][:3]:
            add(truth)
        raise KeyboardInterrupt
    for read, truth in zip(slct_jax.load_video(tmp_path / "a.h5"), pair[1][:3], strict=True):
        np.testing.assert_array_equal(read.depth, truth.depth)
    assert main(["export", str(tmp_path / "a.h5"), f"--out={tmp_path / 'a.gif'}"]) == 0
    with pytest.raises(InputError, match="load_video"):
        slct_jax.load_result(tmp_path / "a.h5")


def test_a_watched_folder_waits_for_a_file_and_drops_a_backlog(tmp_path, capsys):
    def save(number):
        capture = Capture.from_grid(np.full((2, 2, 8), number), **GEOMETRY)
        np.save(tmp_path / f"f{number}.npy", capture.histograms)

    def finish():
        time.sleep(0.4)
        save(2)

    save(1)
    save(2)
    (tmp_path / "f2.npy").write_bytes((tmp_path / "f2.npy").read_bytes()[:-20])
    frames = watch.frames_as_they_come(tmp_path, set(), FrameReader(GEOMETRY))
    threading.Thread(target=finish).start()
    assert [c.histograms.max() for c in itertools.islice(frames, 2)] == [1, 2]
    for number in range(3, 13):
        save(number)
    assert [c.histograms.max() for c in itertools.islice(frames, 2)] == [11, 12]
    assert "dropped  8 frames" in capsys.readouterr().out
