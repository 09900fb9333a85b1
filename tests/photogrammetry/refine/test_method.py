"""The rules of the method on rendered photos, and its accuracy on real ones."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mvref
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import build_model, posed_cameras, read_model
from mvref.io.colmap.model_records import (
    CAMERA_SENSOR,
    FrameRecord,
    ImageRecord,
    ModelRecords,
    PointRecords,
    RigRecord,
    pose_numbers,
)
from mvref.photogrammetry.formats.transforms import transforms_text
from tests.io.posed import assert_same_cameras
from tests.io.samples import write_images
from tests.photogrammetry.sfm.scenes import SIZE, camera, photo

pytestmark = pytest.mark.slow

ANGLES = {f"{number}.png": 6 * number - 17 for number in range(6)}
TRUTH = {name: camera(angle) for name, angle in ANGLES.items()}


def photos():
    return {name: photo(angle) for name, angle in ANGLES.items()}


def posed(lens, rotation, centre):
    return PosedCamera(lens, np.column_stack([rotation, -rotation @ centre]))


def disturbed(cameras, degrees=0.5, seed=0):
    rng, sigma = np.random.default_rng(seed), np.radians(degrees) / np.sqrt(3)
    spread = np.sqrt(np.var([view.centre for view in cameras.values()], axis=0).sum())
    return {
        name: posed(
            view.camera,
            Rotation.from_rotvec(rng.normal(0, sigma, 3)).as_matrix() @ view.rotation,
            rng.normal(view.centre, sigma * spread),
        )
        for name, view in cameras.items()
    }


def records_of(cameras):
    ids = {lens: number for number, lens in enumerate(dict.fromkeys(v.camera for v in cameras.values()), 1)}
    images = [
        ImageRecord(10 + number, name, ids[view.camera], pose_numbers(view.cam_from_world))
        for number, (name, view) in enumerate(cameras.items())
    ]
    return ModelRecords({number: lens for lens, number in ids.items()}, images)


def refine(cameras, images=None, **options):
    model = build_model(records_of(cameras))
    return mvref.refine_model(images or photos(), model, **{"intrinsics": "fixed", "threads": 1} | options)


def errors(result, truth=TRUTH):
    return pose_errors(posed_cameras(result.model), truth)


@cache
def from_rough():
    return refine(disturbed(TRUTH))


def test_rough_cameras_become_accurate_in_their_own_world():
    result, given = from_rough(), disturbed(TRUTH)
    assert result.improved and not result.kept and result.error_after < 0.1 < 1 < result.error_before
    assert errors(result).rotation_deg < 0.02 and errors(result).position_ppm < 1000
    found = posed_cameras(result.model)
    centres = np.array([[views[name].centre for name in TRUTH] for views in (given, found)])
    np.testing.assert_allclose(*centres.mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(*centres.var(axis=1).sum(axis=1), rtol=1e-3)
    assert {image.name: number for number, image in result.model.images.items()} == dict(
        zip(TRUTH, range(10, 16), strict=True)
    )
    assert result.model.compute_mean_track_length() > 3
    assert np.std([point.color for point in result.model.points3D.values()]) > 10


def test_threads_do_not_change_the_result():
    assert_same_cameras(refine(disturbed(TRUTH), threads=3).model, from_rough().model, 1e-9)


def test_true_cameras_and_its_own_are_kept():
    result = refine(TRUTH, intrinsics="auto")
    assert not result.improved and "Kept as given" in result.summary() and result.model.num_points3D() > 500
    assert_same_cameras(result.model, build_model(records_of(TRUTH)))
    again = mvref.refine_model(photos(), from_rough().model, threads=1)
    assert_same_cameras(again.model, from_rough().model)
    assert again.model.num_points3D() == from_rough().model.num_points3D()


@pytest.mark.parametrize("noise", [0, 20])
def test_photos_without_texture_change_nothing(noise):
    rng = np.random.default_rng(0)
    bare = {name: rng.normal(128, noise, SIZE[::-1]).astype(np.uint8) for name in TRUTH}
    result = refine(disturbed(TRUTH), bare, intrinsics="auto")
    assert not result.improved and result.kept.keys() == TRUTH.keys()
    assert_same_cameras(result.model, build_model(records_of(disturbed(TRUTH))))


def test_a_wrong_camera_is_placed_again_and_a_stray_one_is_not_refined():
    given = disturbed(TRUTH) | {"2.png": camera(140), "stray.png": camera(3)}
    result = refine(given, photos() | {"stray.png": photo(3, seed=2)})
    assert errors(result).rotations.max() < 0.05 and "did not fit: 2.png." in result.summary()
    assert result.kept.keys() == {"stray.png"}
    found = posed_cameras(result.model)["stray.png"]
    np.testing.assert_allclose(found.cam_from_world, camera(3).cam_from_world, atol=0.02)


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        pytest.param("0.png", camera(90), id="further along the circle"),
        pytest.param("0.png", posed(camera(0).camera, np.eye(3), np.zeros(3)), id="never set"),
        pytest.param(
            "5.png", posed(camera(0).camera, camera(13).rotation, np.array([50, 0, 0])), id="far away"
        ),
    ],
)
def test_a_wrong_camera_whose_rays_meet_by_chance_bends_neither_the_others_nor_the_world(name, wrong):
    result = refine(disturbed(TRUTH) | {name: wrong})
    assert errors(result).rotations.max() < 0.05 and f"did not fit: {name}." in result.summary()
    found = posed_cameras(result.model)
    assert max(np.linalg.norm(found[name].centre - TRUTH[name].centre) for name in TRUTH) < 0.02


def test_earth_centred_millimetres_give_the_same_cameras():
    def far(cameras):
        return {
            n: posed(v.camera, v.rotation, 1000 * v.centre + (4e9, 1e9, -4e9)) for n, v in cameras.items()
        }

    found, wanted = posed_cameras(refine(far(disturbed(TRUTH))).model), far(posed_cameras(from_rough().model))
    assert max(np.linalg.norm(found[name].centre - wanted[name].centre) for name in TRUTH) < 0.5


def test_points_without_tracks_stay_where_they_are():
    rng, records = np.random.default_rng(0), records_of(disturbed(TRUTH))
    cloud, colours = rng.normal(size=(500, 3)), rng.integers(0, 256, (500, 3), np.uint8)
    records.points = PointRecords.without_tracks(cloud, colours)
    result = mvref.refine_model(photos(), build_model(records), intrinsics="fixed", patches=100, threads=1)
    kept = [result.model.points3D[number] for number in records.points.ids]
    assert result.improved and result.model.num_points3D() > 600 and "Left out" not in result.summary()
    np.testing.assert_array_equal([point.xyz for point in kept], cloud)
    np.testing.assert_array_equal([point.color for point in kept], colours)


@pytest.mark.parametrize(("degrees", "intrinsics", "tolerance"), [(3, "fixed", 1e-9), (3.2, "auto", 3e-4)])
def test_rigs_stay_rigid_and_a_wrong_one_is_calibrated(degrees, intrinsics, tolerance):
    truth = {
        f"{frame}{side}.png": camera(14 * frame - 17, pan=3.0 * side) for frame in range(3) for side in (0, 1)
    }
    images = {
        f"{frame}{side}.png": photo(14 * frame - 17, pan=3.0 * side) for frame in range(3) for side in (0, 1)
    }
    mount = np.column_stack([Rotation.from_euler("y", 3, True).as_matrix(), np.zeros(3)])
    given = np.column_stack([Rotation.from_euler("y", degrees, True).as_matrix(), np.zeros(3)])
    records, lens = records_of(disturbed(truth)), camera(0).camera
    records.cameras, sensors = {1: lens, 2: lens}, [(CAMERA_SENSOR, 1), (CAMERA_SENSOR, 2)]
    records.rigs = [RigRecord(1, dict(zip(sensors, [None, pose_numbers(given)], strict=True)))]
    for frame, (left, right) in enumerate(zip(records.images[::2], records.images[1::2], strict=True), 1):
        right.camera_id = 2
        records.frames.append(
            FrameRecord(frame, 1, left.pose, [(sensors[0], left.image_id), (sensors[1], right.image_id)])
        )
    result = mvref.refine_model(images, build_model(records), intrinsics=intrinsics, threads=1)
    found = posed_cameras(result.model)
    assert result.model.num_rigs() == 1 and errors(result, truth).rotation_deg < 0.03
    pairs = [(found[f"{frame}0.png"], found[f"{frame}1.png"]) for frame in range(3)]
    mounts = [np.c_[b.rotation @ a.rotation.T, b.to_camera(a.centre) / 5] for a, b in pairs]
    np.testing.assert_allclose(mounts, [mounts[0]] * 3, atol=1e-9)
    np.testing.assert_allclose(mounts[0], mount, atol=tolerance)
    assert ("Calibrated the rig" in result.summary()) == (intrinsics == "auto")


def with_focal(view, factor):
    return replace(
        view, camera=view.camera.with_params(np.multiply(view.camera.params, (factor, factor, 1, 1)))
    )


def through(lens):
    """The photos as another lens would have taken them."""
    pixels = np.mgrid[: SIZE[1], : SIZE[0]][::-1].reshape(2, -1).T
    source = camera(0).camera.project(lens.unproject(pixels)).reshape(*SIZE[::-1], 2).astype(np.float32)
    return {name: cv2.remap(image, source, None, cv2.INTER_CUBIC) for name, image in photos().items()}


def with_lens(cameras, lens):
    return {name: replace(view, camera=lens) for name, view in cameras.items()}


def test_all_frees_the_principal_point():
    images = through(Camera("PINHOLE", SIZE, (340, 340, 166, 116)))
    given = with_lens(disturbed(TRUTH), Camera("PINHOLE", SIZE, (345, 345, 160, 120)))
    (found,) = {
        view.camera
        for view in posed_cameras(refine(given, images, intrinsics="all", patches=250).model).values()
    }
    np.testing.assert_allclose(found.params[:4], (340, 340, 166, 116), atol=1.5)


def test_a_fisheye_is_calibrated_and_stays_one():
    images = through(Camera("OPENCV_FISHEYE", SIZE, (370, 370, 160, 120, 0.05, 0, 0, 0)))
    given = with_lens(disturbed(TRUTH), Camera("OPENCV_FISHEYE", SIZE, (378, 378, 160, 120, 0, 0, 0, 0)))
    result = refine(given, images, intrinsics="auto", patches=250)
    (found,) = {view.camera for view in posed_cameras(result.model).values()}
    assert found.model == "OPENCV_FISHEYE" and errors(result).rotation_deg < 0.03
    assert found.params[0] == pytest.approx(370, rel=6e-3) and found.params[4] == pytest.approx(
        0.05, abs=0.01
    )


def test_auto_shares_one_lens_and_finds_its_distortion():
    bent = through(Camera("SIMPLE_RADIAL", SIZE, (320, 160, 120, 0.08)))
    given = {
        name: with_focal(view, 1.01 + 0.007 * n) for n, (name, view) in enumerate(disturbed(TRUTH).items())
    }
    result = refine(given, bent, intrinsics="auto")
    (found,) = {view.camera for view in posed_cameras(result.model).values()}
    assert found.params[0] == pytest.approx(320, rel=3e-3) and found.params[4] == pytest.approx(
        0.08, abs=0.005
    )
    assert "from PINHOLE to OPENCV" in result.summary() and "share 1 set" in result.summary()


def test_focal_lengths_that_differ_are_set_apart_only_where_there_are_no_camera_ids(tmp_path):
    zooms = dict(zip(ANGLES, (1, 1.02, 0.98, 1.01, 1.03, 0.99), strict=True))
    images = {name: photo(angle, zooms[name]) for name, angle in ANGLES.items()}
    truth = {name: camera(angle, zooms[name]) for name, angle in ANGLES.items()}
    write_images(tmp_path, images)
    path, model = tmp_path / "transforms.json", build_model(records_of(disturbed(TRUTH)))
    path.write_text(transforms_text(model, path, tmp_path), encoding="utf-8")
    assert errors(mvref.refine_model(None, path, threads=1), truth).focal_percent < 0.3
    assert list(refine(disturbed(TRUTH), images, intrinsics="auto").model.cameras) == [1]


def test_what_is_transparent_is_not_used():
    images = {
        name: np.dstack([image, np.full(SIZE[::-1], 255, np.uint8)]) for name, image in photos().items()
    }
    for image in images.values():
        image[:, :120] = photo(0, seed=2)[:, :120, [0, 1, 2, 2]] * np.uint8([1, 1, 1, 0])
    result = refine(disturbed(TRUTH), images)
    assert min(point.xy[0] for image in result.model.images.values() for point in image.points2D) > 120
    assert errors(result).rotation_deg < 0.04


def inverted(view):
    return posed(view.camera, view.rotation.T, view.cam_from_world[:, 3])


def flipped(view):
    return posed(view.camera, np.diag([1.0, -1, -1]) @ view.rotation, view.centre)


@pytest.mark.parametrize(
    ("misread", "cause"),
    [
        (inverted, "inverted.*y down"),
        (flipped, "axes are negated"),
        (lambda view: inverted(flipped(view)), "inverted.*y up"),
    ],
)
def test_another_convention_is_named(misread, cause):
    rotation = Rotation.from_rotvec([0.5, -0.8, 0.3]).as_matrix()
    world = {
        n: posed(v.camera, v.rotation @ rotation.T, rotation @ v.centre + (1, 2, 3)) for n, v in TRUTH.items()
    }
    with pytest.raises(mvref.InputError, match=cause):
        refine({name: misread(view) for name, view in world.items()})


def test_cameras_of_other_photos_are_refused():
    rng = np.random.default_rng(0)
    others = {
        n: posed(v.camera, Rotation.random(random_state=rng).as_matrix(), rng.normal(size=3))
        for n, v in TRUTH.items()
    }
    with pytest.raises(mvref.InputError, match="do not fit the photos"):
        refine(others)


@pytest.mark.parametrize(
    ("scene", "degrees", "rotation", "position"),
    [("posed/gallery", 0.5, 0.0028, 160), ("posed/dtu", 3, 0.072, 1900)],
)
def test_accuracy_on_real_scenes(real_data, scene, degrees, rotation, position):
    """COLMAP's adjustment reaches 0.0071 degrees and 352 on the first, and 0.088 and 2,695 on the second."""
    truth = posed_cameras(read_model(real_data / scene / "truth"))
    found = errors(refine(disturbed(truth, degrees), real_data / scene / "images"), truth)
    assert found.rotation_deg < rotation and found.position_ppm < position


@pytest.mark.parametrize(("scene", "gain", "focal"), [("fern", 2.5, 592), ("kitchen", 4.5, 806)])
def test_real_captures_gain_and_get_no_rolling_shutter(real_data, scene, gain, focal):
    """Both start from VGGT. Fern's phone moves its principal point from photo to photo."""
    folder = real_data / "posed" / scene
    result = mvref.refine_model(folder / "images", folder / "start", threads=1)
    found = np.median([lens.mean_focal_length() for lens in result.model.cameras.values()])
    assert result.check.against.gain_db > gain and found == pytest.approx(focal, rel=0.012)
    assert result.check.verdict == "good" and "shutter" not in result.summary()


def test_a_real_tracker_keeps_the_focal_length_that_its_depth_fits(real_data):
    """Six photos show the distortion well, but would let the focal length drift by 3.5%."""
    result = mvref.refine_model(None, real_data / "captures/lidar", threads=1)
    assert result.improved and result.check.against.gain_db > 0.5
    assert result.model.cameras[1].mean_focal_length() == pytest.approx(1586, rel=0.005)


def test_two_swapped_cameras_of_a_real_scene_are_placed_again(real_data):
    """The adjustment drags one of them only part of the way, and it then fits a third of its points."""
    scene = real_data / "scenes/Herz-Jesus-P8"
    truth = posed_cameras(read_model(scene / "truth"))
    first, middle = sorted(truth)[::4]
    result = refine(disturbed(truth) | {first: truth[middle], middle: truth[first]}, scene / "images")
    assert errors(result, truth).rotations.max() < 0.05


def test_a_sparse_set_with_a_repeating_pattern_gets_better_not_worse(real_data):
    """Groups of these photos are tied by pairs of twenty matches, some of them between the wrong studs."""
    scene = real_data / "posed/lego"
    truth = dict(sorted(posed_cameras(read_model(scene / "truth")).items())[:20])
    before = pose_errors(disturbed(truth), truth)
    after = errors(refine(disturbed(truth), scene / "images"), truth)
    assert after.rotation_deg < 0.5 * before.rotation_deg and after.position_ppm < 0.5 * before.position_ppm


def test_a_close_pair_that_starts_with_its_relief_reversed_is_put_right(real_data):
    scene = real_data / "posed/lego"
    truth = dict(sorted(posed_cameras(read_model(scene / "truth")).items()))
    found = errors(refine(disturbed(truth, 3, seed=7), scene / "images"), truth)
    assert found.rotation_deg < 0.075 and found.rotations.max() < 0.5
