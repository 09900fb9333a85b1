"""The method on rendered frames of a shaky video, with a rolling shutter and without."""

import json
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mvref
from mvref.cli import main
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.geometry.shutter import PhotoMotion
from mvref.io.colmap.model import model_of, posed_cameras, read_model, write_model
from mvref.io.images.image_set import ImageSet
from mvref.options import Options
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.api.check import judge_models
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.formats.posed_photos import read_posed_photos
from mvref.photogrammetry.refine.method import refine_cameras
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.refine.shutter import Timeline
from tests.io.posed import assert_same_cameras, result_of
from tests.io.samples import write_images
from tests.photogrammetry.sfm.scenes import SIZE, camera, view

pytestmark = pytest.mark.slow

TIMES = {f"{number:02}.png": 0.1 * number for number in range(8)}
SPEED = 0.8  # radians a second, about the scene


@cache
def video(readout, by_rows=True):
    """The true cameras, their motions and the frames."""
    rng, truth, motions = np.random.default_rng(0), {}, {}
    for name, time in TIMES.items():
        rotation = Rotation.from_rotvec([0, SPEED * time - 0.3, 0]).as_matrix()
        truth[name] = PosedCamera(camera(0).camera, np.column_stack([rotation, (0, 0, 5)]))
        velocity = np.r_[rng.normal((0, SPEED, 0), 0.15), 5 * SPEED, np.zeros(5)]
        motions[name] = PhotoMotion(by_rows, readout * velocity)
    return truth, motions, {name: view(truth[name], motions[name]).image for name in TIMES}


@cache
def refined(shutter, readout, by_rows=True):
    truth, _, frames = video(readout, by_rows)
    tuning = {} if by_rows else {"shutter": {"most_photos": 6}}  # as in a large set
    options = CameraOptions(shutter=shutter, intrinsics="fixed", patches=200, threads=1, tuning=tuning)
    result = refine_cameras(model_of(disturbed(truth, 0.3)), ImageSet(frames), options, times=TIMES)
    return result, pose_errors(posed_cameras(result.model), truth)


@pytest.mark.parametrize(
    ("shutter", "by_rows", "line"), [("auto", True, "row"), ("rolling", False, "column")]
)
def test_the_poses_the_readout_and_its_direction_are_found(shutter, by_rows, line):
    (result, errors), (_, plain) = refined(shutter, 0.03, by_rows), refined("global", 0.03)
    assert errors.rotation_deg < plain.rotation_deg / 5 and errors.position_ppm < plain.position_ppm / 5
    (note,) = (note for note in result.notes if "shutter" in note)
    assert f"middle {line}" in note and float(note.split(" ms")[0].split()[-1]) == pytest.approx(30, rel=0.1)


def straightness(dataset):
    """The judge's error of a dataset, which has no motions."""
    assert not list(dataset.rglob("*motion.json"))
    return mvref.check_model(None, dataset, threads=1).error_px


def written(tmp_path, monkeypatch, output, result, *flags):
    """Run the command around a finished `result`. Returns the keywords of each call of the method."""
    calls = []
    monkeypatch.setattr(
        "mvref.photogrammetry.api.refine.refine_cameras", lambda *_, **k: calls.append(k) or result
    )
    write_images(tmp_path / "photos", video(0.03, True)[2])
    write_model(model_of(video(0.03, True)[0]), tmp_path / "given")
    flags = "--images", tmp_path / "photos", "--model", tmp_path / "given", "--output", output, *flags
    assert main(["refine", *map(str, flags)]) == 0
    return calls


@pytest.mark.parametrize(("name", "rolling"), [("model", "model/rolling"), ("new.json", "new_rolling")])
def test_the_true_cameras_go_beside_the_global_ones_and_are_read_from_there(
    tmp_path, monkeypatch, name, rolling
):
    result, output = refined("auto", 0.03, True)[0], tmp_path / name
    calls = written(tmp_path, monkeypatch, output, result)
    assert list(tmp_path.rglob("*motion.json")) == [file := tmp_path / rolling / "motion.json"]
    assert json.loads(file.read_text())["photos"]["03.png"]["readout_ms"] == pytest.approx(30, rel=0.1)
    assert_same_cameras(read_posed_photos(None, output, rolling=False).model, result.global_model)
    in_memory = mvref.refine_model(None, output).model
    assert len(calls[1]["motions"]) == len(TIMES) and calls[1]["global_model"] is not None
    for images, model in ((None, output), (None, tmp_path / rolling), (tmp_path / "photos", in_memory)):
        given = read_posed_photos(images, model)
        assert_same_cameras(given.model, result.model)
        assert given.motions.keys() == given.photos.sources.keys() == TIMES.keys()


def test_export_straightens_by_the_true_cameras_unless_the_model_has_changed(tmp_path, monkeypatch):
    result = refined("auto", 0.03, True)[0]
    written(tmp_path, monkeypatch, tmp_path / "model", result)
    mvref.export_model(None, tmp_path / "model", tmp_path / "dataset", threads=1)
    assert 2 * straightness(tmp_path / "dataset") < result._global.error_after
    write_model(model_of(disturbed(posed_cameras(result.global_model), 0.05)), tmp_path / "model")
    given = read_posed_photos(None, tmp_path / "model")
    assert not given.motions and "has changed since" in given.notes[-1]


def test_a_shutter_that_is_said_to_roll_has_its_cameras_at_the_top(tmp_path, monkeypatch):
    result = refined("rolling", 0.03, False)[0]
    written(tmp_path, monkeypatch, tmp_path / "model", result, "--shutter", "rolling")
    assert list(tmp_path.rglob("*motion.json")) == [tmp_path / "model" / "motion.json"]
    assert_same_cameras(read_model(tmp_path / "model"), result.model)


@pytest.mark.parametrize("shutter", ["auto", "global"])
def test_given_motions_stay_if_none_are_better(shutter):
    result, frames = refined("auto", 0.03, True)[0], ImageSet(video(0.03, True)[2])
    options = CameraOptions(shutter=shutter, intrinsics="fixed", patches=100, rounds=1, threads=1)
    beside = result.global_model if shutter == "auto" else None
    again = refine_cameras(result.model, frames, options, motions=result.motions, global_model=beside)
    assert not again.improved and again.motions.keys() == result.motions.keys()
    assert again.error_before == pytest.approx(result.error_after, rel=0.01)
    assert_same_cameras(again.global_model, beside or result.model)


def test_reconstruct_straightens_its_dataset_and_keeps_a_model_for_the_photos_as_they_are(tmp_path):
    (truth, _, frames), images, sparse = video(0.03, True), tmp_path / "images", tmp_path / "out" / "sparse"
    write_images(images, frames)
    result = mvref.reconstruct(images, tmp_path / "out", threads=1)
    assert "sparse/rolling" in result.summary() and not (sparse / "0" / "motion.json").exists()
    plain, rolling = (pose_errors(posed_cameras(read_model(sparse / n)), truth) for n in ("0", "rolling"))
    assert rolling.position_ppm < plain.position_ppm / 5 and rolling.focal_percent < 1
    (lens,) = read_model(sparse / "0").cameras.values()  # an orbit about one axis leaves its aspect open
    assert lens.focal_length_y == pytest.approx(lens.focal_length_x, rel=0.05)
    assert_same_cameras(result.model, read_model(sparse / "rolling"))
    assert read_posed_photos(None, tmp_path / "out").motions.keys() == result.motions.keys() == truth.keys()
    (sparse / "rolling" / "motion.json").unlink()
    as_they_are, without_motions = (
        mvref.check_model(images, sparse / n, threads=1).error_px for n in ("0", "rolling")
    )
    assert 2 * straightness(result.dataset) < as_they_are < without_motions


def test_reconstruct_puts_a_shutter_that_is_said_to_roll_at_the_top(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "mvref.photogrammetry.reconstruct.attempts.refine_cameras",
        lambda model, *_, **__: replace(result_of(model), motions=dict(list(video(0.001)[1].items())[:3])),
    )
    write_images(tmp_path / "images", dict(list(video(0.03, True)[2].items())[:3]))
    result = mvref.reconstruct(tmp_path / "images", tmp_path / "out", shutter="rolling", threads=1)
    assert list(tmp_path.rglob("motion.json")) == [tmp_path / "out/sparse/0/motion.json"]
    assert len(result.motions) == 3


def test_a_global_shutter_says_when_it_sees_a_rolling_one():
    assert "--shutter auto" in refined("global", 0.03)[0].summary()
    assert "shutter" not in refined("global", 0.0)[0].summary()


def test_an_unmodelled_rolling_shutter_does_not_bend_the_lens():
    truth, _, frames = video(0.03)
    options = CameraOptions(patches=200, threads=1)
    result = refine_cameras(model_of(disturbed(truth, 0.3)), ImageSet(frames), options, times=TIMES)
    errors, held = pose_errors(posed_cameras(result.global_model), truth), refined("global", 0.03)[1]
    assert errors.focal_percent < 0.5 and errors.position_ppm < 1.2 * held.position_ppm


def test_the_frames_of_a_video_without_one_are_accurate_and_auto_does_no_harm():
    (result, errors), (_, plain) = refined("auto", 0.0), refined("global", 0.0)
    assert plain.rotation_deg < 0.004 and plain.position_ppm < 200
    assert errors.position_ppm < 1.1 * plain.position_ppm and "shutter" not in result.summary()


@pytest.mark.parametrize(
    ("names", "seconds", "times", "in_seconds"),
    [
        ("a1 a2 a3", [7, 7.5, 9], [0, 0.5, 2], True),
        ("v2/f10.jp2 v2/f13.jp2 v2/f9.jp2", [7, 7, 8], [1, 4, 0], False),
        ("a b1 c", [None, None, 3], [0, 1, 2], False),
    ],
)
def test_times_come_from_a_clock_or_else_from_the_names(names, seconds, times, in_seconds):
    names, cameras = names.split(), CameraSet.of([camera(angle) for angle in range(3)])
    timeline = Timeline.of(cameras, names, dict(zip(names, seconds, strict=True)))
    assert (timeline.times.tolist(), timeline.in_seconds) == (times, in_seconds)


def test_a_trackers_true_pose_stays_true_if_its_photo_is_missing():
    truth, _, frames = video(0.03)
    present = ImageSet({name: frame for name, frame in frames.items() if name != "03.png"})
    options = CameraOptions(shutter="rolling", intrinsics="fixed", patches=200, threads=1)
    result = refine_cameras(model_of(truth), present, options, times=TIMES)
    errors = pose_errors(posed_cameras(result.model), truth).rotations
    assert result.kept.keys() == {"03.png"} and errors[3] < 2 * np.delete(errors, 3).max()


def test_photos_from_many_cameras_get_no_rolling_shutter():
    """Tourists' stills: each has a size and a camera to itself, so nothing would hold its motion."""
    (truth, _, frames), sizes = (
        video(0.03),
        {name: (SIZE[0] - 2 * n, SIZE[1]) for n, name in enumerate(TIMES)},
    )
    given = {n: replace(c, camera=replace(c.camera, size=sizes[n])) for n, c in disturbed(truth, 0.3).items()}
    cropped = ImageSet({name: frame[:, : sizes[name][0]].copy() for name, frame in frames.items()})
    options = CameraOptions(intrinsics="fixed", patches=100, rounds=1, threads=1)
    result = refine_cameras(model_of(given), cropped, options, times=TIMES)
    assert result.improved and not result.motions


def test_a_camera_that_moves_across_its_path_during_the_readout_tears_nothing():
    truth = video(0.0)[0]
    motions = {name: PhotoMotion(True, (-1) ** n * 0.25 * np.eye(9)[4]) for n, name in enumerate(truth)}
    frames = ImageSet({name: view(truth[name], motions[name]).image for name in truth})
    check = judge_models([GivenModel(model_of(truth), motions)], frames, Masks(frames), Options(threads=1))
    assert (check.verdict, check.findings) == ("good", ())


@pytest.mark.parametrize("jitter", [0, 4])
def test_a_decentred_or_stabilised_lens_is_not_taken_for_a_rolling_shutter(jitter):
    """A stabiliser moves the principal point by about `jitter` pixels between unordered stills."""
    (truth, _, frames), rng, bent = video(0.0), np.random.default_rng(0), {}
    pixels = np.mgrid[: SIZE[1], : SIZE[0]][::-1].reshape(2, -1).T
    for name, frame in frames.items():
        lens = Camera("OPENCV", SIZE, (360, 360, *rng.normal((174, 110), jitter), 0.03, 0, 0.008, -0.01))
        source = truth[name].camera.project(lens.unproject(pixels)).reshape(*SIZE[::-1], 2)
        bent[name] = cv2.remap(frame, source.astype(np.float32), None, cv2.INTER_CUBIC)
    given = {name: replace(c, camera=c.camera.zoomed(360 / 320)) for name, c in disturbed(truth, 0.3).items()}
    times = dict(zip(TIMES, (3, 6, 0, 5, 2, 7, 1, 4), strict=True)) if jitter else TIMES
    options = CameraOptions(patches=200, threads=1)
    result = refine_cameras(model_of(given), ImageSet(bent), options, times=times)
    assert result.improved and not result.motions
    if not jitter:
        (found,) = result.model.cameras.values()
        np.testing.assert_allclose(found.params[[2, 3]], (174, 110), atol=4)
        np.testing.assert_allclose(found.params[[6, 7]], (0.008, -0.01), atol=0.001)


def test_a_real_survey_of_flat_ground_gets_no_motions_that_contradict_its_path(real_data, tmp_path):
    """Its gimbal held every photo straight down. Free motions fit better, with tilts of up to 7 degrees."""
    result = mvref.reconstruct(real_data / "captures" / "brighton" / "images", tmp_path)
    downwards = [-image.viewing_direction()[2] for image in result.model.images.values()]
    assert len(downwards) == 18 and np.degrees(np.arccos(downwards)).max() < 4.5
    assert not (tmp_path / "sparse" / "rolling").exists()
    assert [c.mean_focal_length() for c in result.model.cameras.values()] == [pytest.approx(1250, rel=0.03)]
    # Its place on the Earth is in none of the files that people share.
    place = json.loads((tmp_path / "world.json").read_text())["georeference"]
    for file in ("report.html", "dataset/transforms.json"):
        assert "latitude" not in (text := (tmp_path / file).read_text("utf-8"))
        assert str(place["latitude"])[:8] not in text


def test_a_principal_point_that_is_off_centre_is_not_taken_for_a_rolling_shutter(real_data, tmp_path):
    scene = real_data / "scenes" / "Herz-Jesus-P8"  # from a tripod; its principal point is 22 pixels off
    result = mvref.reconstruct(scene / "images", tmp_path)
    assert not (tmp_path / "sparse" / "rolling").exists()
    errors = pose_errors(posed_cameras(result.model), posed_cameras(read_model(scene / "truth")))
    assert errors.rotation_deg < 0.05 and errors.position_ppm < 950
