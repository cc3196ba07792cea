"""Planes and gloss: the model against closed forms and traced paths, and the search for them."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
import trimesh
from physics import C, correlation, relative_error
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

import slct_jax
from experiments.rooms import cases, matches
from experiments.solids import put
from slct_jax import Capture, InputError, InputWarning, Rig, Surface, render
from slct_jax._capture.options import Options
from slct_jax._cli.main import main
from slct_jax._photons.histograms import clean_histograms
from slct_jax._results.room_faces import describe_planes, room_faces
from slct_jax._results.video import writing_video
from slct_jax._room.find import _hides_one, find_room
from slct_jax._room.room import Room
from slct_jax._room.survey import make_survey
from slct_jax._simulate.room import room_echoes
from slct_jax.metrics import mask_iou, score

SCAN = {"resolution": 32, "scan": 12, "bins": 256, "bin_seconds": 40e-12, "jitter_seconds": 1e-10}
BOX = np.array([[1, 0, 0, 0.9], [-1, 0, 0, 0.8], [0, 1, 0, 0.7], [0, -1, 0, 1], [0, 0, -1, 1.1]])
AXIS, STEP, BLUR = np.linspace(-0.1, 0.1, 21), 0.006, 1.5
RANGES = STEP * (np.arange(256) + 0.5)
ENDS = np.array([[0.0, 0.0, 0.0], [0.2, -0.1, 0.0]]), np.array([[0.0, 0.0, 0.0], [-0.3, 0.2, 0.01]])


def rendered(planes, depth=np.nan):
    """At a confocal point and a pair of points. Any three planes share a compiled program."""
    capture = Capture(np.ones((2, 256)), ENDS[1], ENDS[0], 2 * STEP / C)
    rig = Rig.from_capture(replace(capture, jitter_seconds=2.3548 * BLUR * 2 * STEP / C))
    rig = replace(rig, laser=np.float32(ENDS[0]), sensor=np.float32(ENDS[1]))
    surface = Surface.from_maps(AXIS, AXIS, np.full((21, 21), depth), 0.0)
    three = np.float32([*planes, *[[0, 0, -1, 99 + k] for k in range(3 - len(planes))]])
    return np.asarray(render(replace(surface, planes=three), rig))


def planes_of(capture):
    return find_room(capture, clean_histograms(capture, Options()), SCAN["jitter_seconds"]).planes


@pytest.fixture(scope="module")
def room():
    return slct_jax.simulate("solids", planes=BOX, **SCAN)


def test_a_back_wall_and_a_floor_echo_as_their_closed_forms():
    """A ring has the area 2 pi r dr. On a floor, z^2 averages to a quarter of radius^2."""
    ring = 2 * np.pi * RANGES * STEP * 0.6**2 / RANGES**8 * (RANGES > 0.6)
    for plane, rise in (([0, 0, -1, 0.6], 0.6**2), ([0, 1, 0, 0.6], (RANGES**2 - 0.6**2) / 4)):
        wanted = gaussian_filter1d(ring * rise, BLUR)
        assert relative_error(rendered([plane])[0, :240], wanted[:240]) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_turned_corner_with_a_shadow_sends_the_light_of_traced_paths(seed):
    turn = Rotation.from_rotvec(np.random.default_rng(seed).normal(0, 0.2, 3))
    planes = np.column_stack([turn.apply(BOX[[0, 2, 4], :3]), BOX[[0, 2, 4], 3]])
    fine = np.linspace(-0.105, 0.105, 105)
    plate = np.stack([*np.meshgrid(fine, fine), np.full((105, 105), 0.4)]).reshape(3, -1)
    traced = room_echoes(np.column_stack([planes, [1] * 3]), *ENDS, plate, 0.002, 1e9)
    direct = [(path[: 2**16] / 2, light[: 2**16]) for path, light in traced]
    wanted = [np.histogram(r, 256, (0, 256 * STEP), weights=light)[0] for r, light in direct]
    found, free = (gaussian_filter1d(rendered(planes, z), 2)[:, :240] for z in (0.4, np.nan))
    wanted = gaussian_filter1d(wanted, np.hypot(2, BLUR))[:, :240]
    assert relative_error(found, wanted) < min(0.08, relative_error(free, wanted) / 2)


@pytest.mark.parametrize("spot", [None, (0.1, -0.2)])
def test_gloss_renders_as_it_is_simulated(spot):
    finish = {"gloss": 0.4, "roughness": 0.2, "photons": None, "ambient": 0.0, "laser_spot": spot}
    capture, truth = slct_jax.simulate("relief", **SCAN | finish | {"scan": 4, "resolution": 64})
    rig = replace(Rig.from_capture(capture), wall_cosine=0.0, jitter_seconds=1e-10)
    errors = []
    for surface in (truth.surface, replace(truth.surface, gloss=np.float32(0))):
        light = np.asarray(render(surface, rig))
        errors.append(relative_error(light / light.sum(), capture.histograms / 16))
    assert errors[0] < 0.04 < 0.1 < errors[1]


def test_the_simulator_refuses_a_room_or_a_finish_that_cannot_be():
    for change, text in (
        ({"planes": [[0, 0, -1, 0.4]]}, "reaches through a plane"),
        ({"planes": [0, 1, 0, 1]}, "rows of a normal"),
        ({"planes": [[0, 0, 0, 1]]}, "finite normal"),
        ({"planes": [[0, 1, 0, 1, 2]]}, "from 0 to 1"),
        ({"gloss": 2}, "from 0 to 1"),
    ):
        with pytest.raises(InputError, match=text):
            slct_jax.simulate(**SCAN | change)


@pytest.mark.parametrize("scene", ["solids", "letter", "planes", "domes"])
@pytest.mark.parametrize("change", [{}, {"photons": 30.0}, {"laser_spot": (0.0, 0.0)}])
def test_a_lone_object_has_no_plane(scene, change):
    assert not len(planes_of(slct_jax.simulate(scene, **SCAN | change)[0]))


@pytest.mark.parametrize("seed", range(3))
def test_the_planes_that_are_found_are_right_at_any_angle(seed):
    random = np.random.default_rng(seed)
    turn = Rotation.from_euler("yz", random.normal(0, [12, 5]), degrees=True)
    planes = np.column_stack([turn.apply(BOX[:, :3]), BOX[:, 3], random.uniform(0.4, 0.9, 5)])
    found = planes_of(slct_jax.simulate("letter", planes=planes, photons=500.0, **SCAN)[0])
    assert matches(found, planes[:, :4]) == len(found) >= 3


def test_no_table_of_a_survey_holds_a_subnormal_number(small):
    survey = make_survey(small[0], clean_histograms(small[0], Options()))
    for table in (survey.hats, survey.nearby):
        assert np.abs(table[table != 0]).min() > np.finfo(np.float32).tiny ** 0.5


def test_a_plane_that_hides_another_or_is_hidden_is_not_tried(small):
    survey = make_survey(small[0], clean_histograms(small[0], Options()))
    box = Room(BOX, np.ones(5))
    assert not _hides_one(survey, box)
    assert _hides_one(survey, box.with_plane([0, 0, -1, 0.6]))
    assert _hides_one(survey, box.with_plane([1, 0, 0, 1.5]))


def test_the_light_of_a_near_floor_is_no_gate():
    capture, _ = slct_jax.simulate(planes=BOX - [0, 0, 0, 0.2] * (BOX[:, 1:2] > 0) * 0.9, **SCAN)
    assert clean_histograms(capture, Options()).settings()["gated_points"] == 0


def test_a_room_is_named_and_meshed_as_a_box_that_faces_inwards(room, tmp_path):
    truth = room[1]
    assert describe_planes(truth)[2::2] == ["floor 0.70 m", "back wall 1.10 m"]
    corners = np.concatenate(room_faces(truth))
    np.testing.assert_allclose(
        [corners.min(0), corners.max(0)], [[-0.9, -0.7, 0], [0.8, 1, 1.1]], 0, 1e-6
    )
    slct_jax.export(truth, tmp_path / "a.ply")
    mesh = trimesh.load(tmp_path / "a.ply", process=False)
    area = 1.7 * 1.7 + 4 * 1.7 * 1.1
    assert mesh.area_faces[-10:].sum() == pytest.approx(area, rel=1e-5)
    np.testing.assert_allclose(mesh.face_normals[-10::2], BOX[:, :3] * [-1, 1, 1], atol=1e-6)
    assert len(truth.plot(panel="above").patches) == 5


def test_a_room_with_error_bars_is_valid_gltf(room, tmp_path):
    result = replace(room[1], depth_sd=room[1].depth / 500)
    slct_jax.export(result, tmp_path / "a.glb")
    whole = (tmp_path / "a.glb").read_bytes()
    length = int.from_bytes(whole[12:16], "little")
    header = json.loads(whole[20 : 20 + length], parse_constant=pytest.fail)
    accessor = header["accessors"][header["meshes"][0]["primitives"][0]["attributes"]["_depth_sd"]]
    assert accessor["min"] + accessor["max"] == pytest.approx([-1, np.nanmax(result.depth_sd)])


def test_planes_are_saved_and_a_result_without_them_has_none(room, small, tmp_path):
    for result, wanted in ((room[1], BOX), (small[1], np.zeros((0, 4)))):
        slct_jax.save_result(result, tmp_path / "a.h5")
        slct_jax.export(result, tmp_path / "a.npz")
        for planes in (
            slct_jax.load_result(tmp_path / "a.h5").planes,
            np.load(tmp_path / "a.npz")["planes"],
        ):
            np.testing.assert_allclose(planes, wanted, atol=1e-7)


@pytest.mark.slow
class TestInARoom:
    def test_the_default_method_shows_what_it_would_in_a_void(self, room, recwarn):
        capture, truth = room
        result = slct_jax.reconstruct(capture)
        alone = slct_jax.reconstruct(slct_jax.simulate("solids", **SCAN)[0])
        assert matches(np.asarray(result.planes), BOX) == len(result.planes) >= 3
        assert score(result, truth)["iou"] > score(alone, truth)["iou"] - 0.1
        assert result.settings["far"] < 0.9
        assert result.settings["ambient"] == pytest.approx(500 / 256, rel=0.1)
        assert not recwarn.list
        assert correlation(slct_jax.predict(result, capture), capture.histograms) > 0.9

    def test_without_planes_the_back_wall_is_an_object(self, room):
        result = slct_jax.reconstruct(room[0], planes=False, depth=(0.9, 1.3))
        assert (len(result.planes), np.nanmedian(result.depth)) == (0, pytest.approx(1.1, abs=0.01))

    def test_a_lone_plane_that_faces_the_wall_is_the_scene(self):
        capture, _ = slct_jax.simulate(**SCAN)
        surface = Surface.from_maps(AXIS, AXIS, np.full((21, 21), np.nan))
        wall = replace(surface, planes=np.float32([[0, 0, -1, 0.6]]), plane_albedo=3e3)
        mean = render(wall, replace(Rig.from_capture(capture), jitter_seconds=1e-10))
        counts = np.random.default_rng(0).poisson(mean + 1)
        result = slct_jax.reconstruct(replace(capture, histograms=counts))
        assert (len(result.planes), np.nanmedian(result.depth)) == (0, pytest.approx(0.6, abs=0.01))

    def test_an_empty_room_is_its_planes(self, room):
        dark = replace(room[1].surface, depth=np.nan * room[1].depth, plane_albedo=3e3)
        mean = render(dark, replace(Rig.from_capture(room[0]), jitter_seconds=1e-10))
        capture = replace(room[0], histograms=np.random.default_rng(0).poisson(mean + 1))
        with pytest.warns(InputWarning, match="no object is shown"):
            result = slct_jax.reconstruct(capture, refine=True)
        assert (matches(np.asarray(result.planes), BOX), np.isnan(result.depth).all()) == (5, True)

    @pytest.mark.parametrize("photons", [2e3, 5e4])
    def test_light_between_the_walls_is_no_object_but_a_small_tile_is(self, photons):
        tile = np.full((64, 64), np.nan)
        tile[30:34, 30:34] = 0.5
        exact = SCAN | {"photons": None, "ambient": 0.0}
        both, alone = (slct_jax.simulate(tile, planes=each, **exact)[0] for each in (BOX, None))
        walls, random = np.maximum(both.histograms - alone.histograms, 0), np.random.default_rng(0)
        empty, furnished = (
            replace(both, histograms=random.poisson(light * photons / walls.sum(-1).mean() + 1))
            for light in (walls, both.histograms)
        )
        with pytest.warns(InputWarning, match="no object is shown"):
            result = slct_jax.reconstruct(empty)
        assert (matches(np.asarray(result.planes), BOX), np.isnan(result.depth).all()) == (5, True)
        result = slct_jax.reconstruct(furnished)
        assert (len(result.planes), np.nanmedian(result.depth)) == (5, pytest.approx(0.5, abs=0.01))

    def test_a_measured_object_does_not_become_a_back_wall(self, data):
        rig = {"wall_size": 0.82, "bin_seconds": 55e-12, "laser_spot": (0.16, -0.59)}
        capture = slct_jax.load(data / "field" / "array_room.npz", **rig)
        result = slct_jax.reconstruct(capture, x=(-0.48, 0.77), y=(-1.14, 0.15), resolution=32)
        assert (len(result.planes), result.fit["explained"] > 0.8) == (0, True)

    def test_refinement_finds_every_plane_and_predicts_the_photons(self, room):
        capture, truth = room
        result = slct_jax.reconstruct(capture, refine=True)
        assert matches(np.asarray(result.planes), BOX) == len(result.planes) == 5
        assert score(result, truth)["iou"] > 0.75
        assert (result.settings["refine_gloss"], result.settings["refine_crowded"]) == (0, False)
        albedo = result.surface.plane_albedo / np.max(result.albedo)
        np.testing.assert_allclose(albedo, 0.6, rtol=0.3)
        mean = slct_jax.predict(result, capture)
        assert np.mean((capture.histograms - mean) ** 2 / (mean + 1)) < 2

    def test_the_planes_tell_a_wrong_wall_from_a_wrong_time_zero(self):
        capture, _ = slct_jax.simulate(**cases()["turned"], stretch=(0.06, 0.06))
        settings = slct_jax.reconstruct(capture, refine=True).settings
        assert (settings["rig_cause"], settings["rig_stretch_x"]) == (
            "size",
            pytest.approx(0.06, abs=0.02),
        )

    def test_a_problem_keeps_its_room_for_other_photons(self, room):
        capture, truth = room
        problem = slct_jax.prepare(capture, refine=True, autofocus=False)
        half = problem.with_capture(slct_jax.thin(capture, 0.5))
        first, second = (jax.jit(slct_jax.solve)(each) for each in (problem, half))
        np.testing.assert_allclose(
            second.surface.plane_albedo / first.surface.plane_albedo, 0.5, 0.1
        )
        assert (len(second.planes), score(second, truth)["iou"] > 0.7) == (5, True)

    def test_a_far_object_is_not_lost_beside_a_near_one(self):
        near = put(trimesh.creation.box([0.15, 0.15, 0.02]), (0.25, -0.25, 0.3))
        far = put(trimesh.creation.box([0.4, 0.4, 0.02]), (-0.15, 0.15, 1.1))
        capture, truth = slct_jax.simulate(near + far, place=False, **SCAN | {"scan": 16})
        depth = slct_jax.reconstruct(capture, resolution=32).depth
        assert np.mean(np.abs(depth - truth.depth)[truth.depth > 1] < 0.02) > 0.6

    def test_a_third_surface_behind_two_is_found(self):
        sizes = (0.2, 0.35), (0.4, 0.6), (0.8, 0.9)
        plates = [put(trimesh.creation.box([s, s, 0.005]), (0, 0, z)) for s, z in sizes]
        capture, truth = slct_jax.simulate(sum(plates[1:], plates[0]), place=False, **SCAN)
        depth = slct_jax.refine(capture, truth, autofocus=False).depth
        assert np.mean(np.abs(depth - truth.depth)[np.isfinite(truth.depth)] < 0.01) > 0.8

    def test_a_video_starts_empty_and_keeps_what_stops(self, tmp_path):
        scan = SCAN | {"photons": 60.0, "planes": BOX, "jitter_seconds": 60e-12}
        captures, truths = slct_jax.simulate_video("walk", frames=4, **scan)
        still = [slct_jax.simulate_video("walk", frames=4, seed=k, **scan)[0][3] for k in (1, 2, 3)]
        dark = replace(truths[0].surface, depth=np.nan * truths[0].depth, plane_albedo=100.0)
        mean = render(dark, replace(Rig.from_capture(captures[0]), jitter_seconds=60e-12))
        empty = replace(captures[0], histograms=np.random.default_rng(0).poisson(mean + 0.02))
        results = list(slct_jax.stream([empty, *captures, *still * 12], depth=(0.3, 1.2)))
        assert np.isnan(results[0].depth).all()
        assert min(mask_iou(result.depth, truths[3].depth) for result in results[5:]) > 0.6
        assert matches(np.asarray(results[-1].planes), BOX) == len(results[-1].planes) >= 3
        with writing_video(tmp_path / "a.h5") as add:
            for result in results:
                add(result)
        first = next(slct_jax.load_video(tmp_path / "a.h5"))
        np.testing.assert_array_equal(first.planes, results[-1].planes)

    def test_the_command_names_the_planes(self, room, tmp_path, monkeypatch, capsys):
        monkeypatch.chdir(tmp_path)
        slct_jax.save_capture(room[0], "a.hdf5")
        assert main(["reconstruct", "a.hdf5"]) == 0
        assert "back wall 1.10 m; floor 0.70 m" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("gloss", "roughness"), [(0.15, 0.15), (1.0, 0.35)])
def test_gloss_and_roughness_are_measured(gloss, roughness):
    capture, truth = slct_jax.simulate("solids", gloss=gloss, roughness=roughness, **SCAN)
    result = slct_jax.reconstruct(capture, refine=True, autofocus=False)
    assert result.surface.gloss == result.settings["refine_gloss"] == pytest.approx(gloss, rel=0.4)
    assert 0.35 < result.settings["refine_roughness"] / roughness < 1.5
    assert score(result, truth)["iou"] > 0.7


@pytest.mark.slow
def test_the_measured_letters_stand_under_a_ceiling(data):
    """The scans that show it agree on its height, and none takes the letters for a wall."""
    capture = slct_jax.load(data / "scenes" / "tx.hdf5")
    found = np.concatenate([planes_of(slct_jax.subsample(capture, n)) for n in (8, 12, 16, 21, 32)])
    assert np.abs(found[:, 1]).min() > 0.95
    heights = found[found[:, 1] < 0, 3]
    assert (len(heights) >= 2, np.ptp(heights) < 0.12) == (True, True)
