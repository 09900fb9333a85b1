import json

import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps
from PIL.ExifTags import IFD, Base

from mvref.cli import main
from mvref.colmap_api import pycolmap
from mvref.errors import BadModelError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.shutter import PhotoMotion, Shutter
from mvref.io.colmap.model import build_model, model_of, posed_cameras, write_model
from mvref.io.colmap.model_binary import write_binary
from mvref.io.colmap.model_records import PointRecords, pose_numbers
from mvref.io.depth_maps import DepthFile, find_depth_map, read_depth_map
from mvref.io.images.image_set import ImageSet
from mvref.io.ply import point_arrays
from mvref.photogrammetry.api.export import export_model
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.export.dataset import write_dataset
from mvref.photogrammetry.formats.attachments import Attachments
from mvref.photogrammetry.formats.motion import motion_text
from mvref.photogrammetry.formats.transforms import Transforms
from mvref.photogrammetry.options import ExportOptions
from tests.io import posed
from tests.io.posed import assert_same_cameras, write_project
from tests.io.samples import assert_refused, write_images


@pytest.fixture(autouse=True)
def judge_only_if_asked(request, monkeypatch):
    """Most of these tests have photos that show no scene, and are quicker without the judge."""
    if "judged" not in request.fixturenames:
        posed.replace_judge_of_export(monkeypatch)


@pytest.fixture
def judged():
    pass


def command(project, output, *flags):
    return ["export", "--model", str(project), "--output", str(output), *map(str, flags)]


def assert_suits_every_trainer(folder):
    """Returns the model."""
    model = pycolmap.Reconstruction(folder / "sparse/0")
    assert {path.name for path in (folder / "sparse/0").iterdir()} == {
        "cameras.bin",
        "images.bin",
        "points3D.bin",
    }
    cameras = posed_cameras(model)
    assert sorted(cameras) == sorted(path.name for path in (folder / "images").iterdir())
    for name, posed_camera in cameras.items():
        camera = posed_camera.camera
        assert name.isascii() and name.count(".") == 1 and " " not in name
        assert camera.model == "PINHOLE" and camera.params[2:] == (camera.size[0] / 2, camera.size[1] / 2)
        with Image.open(folder / "images" / name) as photo:
            assert (
                photo.size == camera.size
                and photo.mode in ("RGB", "RGBA")
                and photo.getexif().get(274, 1) == 1
            )
    for reduced in folder.glob("images_*"):
        factor = int(reduced.name.partition("_")[2])
        assert sorted(path.name for path in reduced.iterdir()) == sorted(cameras)
        for name, posed_camera in cameras.items():
            with Image.open(reduced / name) as photo:
                assert photo.size == tuple(edge // factor for edge in posed_camera.camera.size)
    assert (folder / "images_4").is_dir() and b"double" not in (folder / "points.ply").read_bytes()[:300]
    transforms = Transforms(folder / "transforms.json")
    assert transforms.document["camera_model"] == "OPENCV"
    assert_same_cameras(transforms.model, model)
    for in_ply, in_model in zip(point_arrays(transforms.model), point_arrays(model), strict=True):
        np.testing.assert_allclose(in_ply, in_model, atol=1e-5)
    assert point_arrays(model)[1].any()
    return model


def dot_errors(folder, model, dots):
    errors = []
    for name, view in posed_cameras(model).items():
        photo = cv2.imread(str(folder / "images" / name), cv2.IMREAD_GRAYSCALE).astype(np.float32) - 20
        assert photo.min() > -8 and min(photo.shape) > 200
        for spot in view.project(dots):
            if (spot > 6).all() and (spot < np.subtract(view.camera.size, 7)).all():
                moments = cv2.moments(cv2.getRectSubPix(photo, (9, 9), spot.tolist()))
                errors.append(
                    np.hypot(moments["m10"] / moments["m00"] - 4, moments["m01"] / moments["m00"] - 4)
                )
    return errors


def test_photos_that_need_nothing_are_copied(tmp_path, capsys):
    project, out = write_project(tmp_path / "project", posed.truth()), tmp_path / "out"
    assert main(command(project, out)) == 0
    assert_same_cameras(assert_suits_every_trainer(out), posed.truth())
    assert (out / "images/2.png").read_bytes() == (project / "images/2.png").read_bytes()

    assert_refused(command(project, out), tmp_path, capsys, "--overwrite")
    assert main(command(project, out, "--overwrite")) == 0
    (out / "sparse/0/points3D.ply").write_text("a trainer's")
    assert_refused(command(project, out, "--overwrite"), tmp_path, capsys, "sparse/0/points3D.ply")


@pytest.mark.parametrize(
    ("lens", "params", "scale"),
    [
        ("PINHOLE", (330, 320, 151.3, 126.6), 1),
        ("SIMPLE_RADIAL", (320, 160, 120, -0.2), 1),
        ("OPENCV", (320, 320, 163, 118, 0.2, -0.05, 0.004, -0.003), 2),
        ("OPENCV_FISHEYE", (260, 260, 160, 120, 0.01, 0, 0, 0), 1),
    ],
)
def test_exported_photos_show_points_where_the_exported_cameras_put_them(tmp_path, lens, params, scale):
    """Each photo holds a smooth dot at some of the points, drawn through the given lens."""
    records, images = posed.records(), {}
    records.cameras[1] = Camera(lens, posed.SIZE, params)
    records.points.colours[:] = 0
    dots = records.points.positions[::13]
    for image, view in zip(records.images, posed_cameras(build_model(records)).values(), strict=True):
        image.pixels = view.project(records.points.positions) + 0.5
        ys, xs = np.mgrid[: 240 * scale, : 320 * scale]
        spots = (view.project(dots) + 0.5) * scale - 0.5
        shade = sum(np.exp(-((xs - x) ** 2 + (ys - y) ** 2) / 3) for x, y in spots)
        images[image.name] = np.rint(20 + 220 * shade.clip(max=1)).astype(np.uint8)
    export_model(images, build_model(records), tmp_path / "out", threads=1)

    model = assert_suits_every_trainer(tmp_path / "out")
    assert model.compute_mean_reprojection_error() < 1e-3
    assert model.compute_num_observations() > 0.8 * len(records.points.tracks)
    errors = dot_errors(tmp_path / "out", model, dots)
    assert len(errors) > 30 and np.median(errors) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "size"), [("EQUIRECTANGULAR", (240, 120)), ("OPENCV_FISHEYE", (200, 130))])
def test_wide_photos_are_cut_into_views_with_their_masks_depths_and_points(tmp_path, kind, size):
    """The photo's colours spell the directions of a ball of radius 2 about it, whose floor is masked."""
    camera, pose = Camera.centred(kind, size, 70), np.eye(3, 4)
    bearings = camera.bearings(np.indices(size[::-1])[::-1].reshape(2, -1).T).reshape(*size[::-1], 3)
    points = 2 * bearings.reshape(-1, 3)[::41]
    model = model_of({"a.png": PosedCamera(camera, pose)}, PointRecords.without_tracks(points, points > 0))
    write_images(tmp_path / "masks", {"a.png": np.uint8(255) * (bearings[..., 1] < 0.6)})
    np.save(tmp_path / "a.npy", np.full(size[::-1], 2.0))
    photos = ImageSet({"a.png": np.rint(128 + 120 * bearings).astype(np.uint8)})
    masks = Masks(photos, files={"a.png": tmp_path / "masks/a.png"})
    depths = Attachments(depths={"a.png": DepthFile(tmp_path / "a.npy", 1.0)})
    notes = write_dataset(
        model, photos, out := tmp_path / "out", ExportOptions(threads=1), masks=masks, attachments=depths
    )

    exported = assert_suits_every_trainer(out)
    assert exported.num_images() >= 6 and f"into {exported.num_images()} views" in " ".join(notes)
    assert exported.compute_num_observations() > 50 and exported.compute_mean_reprojection_error() < 1e-6
    for name, view in posed_cameras(exported).items():
        photo, depth = read_rgba(out / "images" / name), read_depth_map(find_depth_map(out / "depths", name))
        seen = view.lift(np.indices(depth.shape)[::-1].reshape(2, -1).T, depth.ravel()).reshape(-1, 3) / 2
        np.testing.assert_allclose(np.linalg.norm(seen, axis=1), 1, atol=1e-3)
        assert np.quantile(np.abs(photo[..., :3].reshape(-1, 3) - 128.0 - 120 * seen), 0.999) < 1.5
        is_clear = np.abs(seen[:, 1] - 0.6) > 0.03
        assert ((photo[..., 3].ravel() > 0) == (seen[:, 1] < 0.6))[is_clear].all()


def test_a_rolling_shutter_is_straightened_in_the_same_resampling(tmp_path):
    """Each dot is drawn where its row, which is exposed with a pose of its own, shows it."""
    project, truth = write_project(tmp_path / "project", posed.truth()), posed.truth()
    dots = posed.records().points.positions[::13]
    motion = PhotoMotion(True, np.array([0.02, 0.03, 0, 0.05, 0, 0, 0, 0, 0]), None)
    shutter, (ys, xs) = Shutter.of([posed.SIZE], [motion]), np.mgrid[:240, :320]
    for name, view in posed_cameras(truth).items():
        moved = shutter.exposed(np.zeros(len(dots), int), view.to_camera(dots), view.camera.project)
        spots = view.camera.project(moved)
        assert np.abs(spots - view.project(dots)).max() > 2
        shade = sum(np.exp(-((xs - x) ** 2 + (ys - y) ** 2) / 3) for x, y in spots)
        write_images(project / "images", {name: np.rint(20 + 220 * shade.clip(max=1)).astype(np.uint8)})
    (project / "sparse/0/motion.json").write_text(motion_text(dict.fromkeys(posed.NAMES, motion), truth))
    notes = export_model(None, project, tmp_path / "out", threads=1)
    assert "Straightened 6 photos, which had a rolling shutter." in notes
    model = assert_suits_every_trainer(tmp_path / "out")
    errors = dot_errors(tmp_path / "out", model, dots)
    assert model.num_cameras() == 1 and len(errors) > 30 and np.median(errors) < 0.05


def test_names_become_flat_ascii_and_distinct(tmp_path):
    names = ("left/a.png", "left_A.png", "été 1.2.png", "写真.png", "写眞.png", "gone.png")
    project = write_project(tmp_path / "project", posed.truth(names), names=names)
    (project / "images/gone.png").unlink()
    notes = export_model(None, project, tmp_path / "out")
    model = assert_suits_every_trainer(tmp_path / "out")
    assert list(posed_cameras(model)) == ["left_a.png", "left_A_2.png", "ete_1_2.png", "__2.png", "_.png"]
    assert "gone.png" in " ".join(notes)


def read_rgba(path):
    with Image.open(path) as photo:
        return np.array(photo)


def test_masks_are_files_and_also_the_alpha_of_every_photo(tmp_path, capsys):
    project, out = write_project(tmp_path / "project", posed.truth()), tmp_path / "out"
    photo, ramp = posed.photos()["0.png"], np.tile(np.arange(240, dtype=np.uint8)[:, None], 320)
    write_images(project / "images", {"0.png": np.dstack([photo, ramp])})
    Image.fromarray(photo).save(project / "images/2.png", "JPEG", quality=98)
    write_images(tmp_path / "masks", {"2.png.png": 255 * (ramp >= 62).astype(np.uint8)})
    assert main(command(project, out, "--masks", tmp_path / "masks")) == 0

    assert_suits_every_trainer(out)
    assert "gsplat and OpenSplat cannot use masks" in capsys.readouterr().out
    alphas = [read_rgba(out / "images" / name)[..., 3] for name in posed.NAMES]
    np.testing.assert_array_equal(alphas[0], ramp)
    np.testing.assert_array_equal(alphas[2], 255 * (ramp >= 62))
    assert np.min(alphas[3:]) == 255
    assert np.abs(read_rgba(out / "images/2.png")[..., :3] - photo.astype(int)).mean() < 4
    frames = json.loads((out / "transforms.json").read_text())["frames"]
    hidden_rows = [(read_rgba(out / frame["mask_path"]) == 0).sum() / 320 for frame in frames]
    assert hidden_rows == [0, 0, 62, 0, 0, 0]
    assert (read_rgba(out / "masks_4/2.png")[:, 0] == 0).sum() == 16


def test_masks_are_undistorted_with_their_photos(tmp_path):
    records, (ys, xs) = posed.records(), np.mgrid[:240, :320]
    records.cameras[1] = lens = Camera("SIMPLE_RADIAL", posed.SIZE, (320, 150, 125, -0.2))
    rays = lens.unproject(np.column_stack([xs.ravel(), ys.ravel()]))
    write_images(tmp_path / "masks", {"0.png": 255 * (rays[:, 0] > -0.3).reshape(240, 320).astype(np.uint8)})
    export_model(posed.photos(), build_model(records), tmp_path / "out", masks=tmp_path / "masks")
    mask, photo = read_rgba(tmp_path / "out/masks/0.png"), read_rgba(tmp_path / "out/images/0.png")
    edge = mask.shape[1] // 2 - 96  # straight now, at x = -0.3
    assert (mask[:, : edge - 1] == 0).all() and (mask[:, edge + 1 :] == 255).all()
    np.testing.assert_array_equal(photo[..., 3], mask)


def test_photos_are_turned_upright_with_their_cameras(tmp_path):
    records = posed.records()
    records.cameras[1] = posed.CAMERA.with_params([320, 310, 160, 120])
    project, out = write_project(tmp_path / "project", given := build_model(records)), tmp_path / "out"
    for (name, photo), orientation in zip(posed.photos().items(), (1, 3, 6, 8, 5, 2), strict=True):
        exif = Image.Exif()
        exif[Base.Orientation] = orientation
        Image.fromarray(photo).save(project / "images" / name, exif=exif)
    notes = " ".join(export_model(None, project, out))

    model = assert_suits_every_trainer(out)
    assert "Turned 4 photos" in notes and "mirror 2 photos" in notes
    given.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() == pytest.approx(given.compute_mean_reprojection_error())
    for (name, new), old in zip(posed_cameras(model).items(), posed_cameras(given).values(), strict=True):
        exported = read_rgba(out / "images" / name)
        with Image.open(project / "images" / name) as stored:
            shown = np.array(ImageOps.exif_transpose(stored))
        np.testing.assert_array_equal(exported, shown if name < "4" else shown[:, ::-1])
        pixels = np.array([[0, 0], [300, 20], [17, 222]])
        found = new.project(old.lift(pixels, np.full(3, 2.0)))
        np.testing.assert_allclose(found, np.rint(found), atol=1e-9)
        x, y = np.rint(found).astype(int).T
        np.testing.assert_array_equal(exported[y, x], posed.photos()[name][pixels[:, 1], pixels[:, 0]])


def test_resampled_photos_keep_their_exif_if_asked(tmp_path):
    records = posed.records()
    records.cameras[1] = Camera("SIMPLE_RADIAL", posed.SIZE, (320, 160, 120, -0.002))
    project, exif = write_project(tmp_path / "project", build_model(records)), Image.Exif()
    exif.update({Base.Model: "Pinhole 3", Base.Orientation: 6})
    exif[IFD.Exif] = {Base.ExposureTime: 0.25, Base.ExifImageWidth: 640, Base.ExifImageHeight: 480}
    exif[IFD.GPSInfo] = {1: "N", 2: (46.0, 50.0, 33.5)}
    Image.fromarray(posed.photos()["0.png"]).save(project / "images/0.png", "JPEG", exif=exif)
    notes = export_model(None, project, tmp_path / "out", keep_metadata=True)
    assert "Resampled 6 photos to remove distortion and centre the principal point." in notes
    with Image.open(tmp_path / "out/images/0.jpg") as photo:
        tags = photo.getexif()
        assert (tags[Base.Model], tags.get(Base.Orientation)) == ("Pinhole 3", None)
        assert tags.get_ifd(IFD.GPSInfo) == {1: "N", 2: (46, 50, 33.5)}
        assert [tags.get_ifd(IFD.Exif)[tag] for tag in exif[IFD.Exif]] == [0.25, 480, 640]


def test_large_photos_get_the_reduced_copies_that_trainers_look_for(tmp_path):
    records = posed.records()
    records.cameras[1] = Camera("PINHOLE", (6403, 43), (3000, 3000, 3201.5, 21.5))
    records.images = records.images[:1]
    photo = np.zeros((43, 6403), np.uint8)
    photo[16:24, 6000:6008] = 200
    notes = export_model({"0.png": photo}, build_model(records), tmp_path / "out")
    assert_suits_every_trainer(tmp_path / "out")
    assert "--data_factor" not in " ".join(notes)
    for factor in (2, 4, 8):  # where intrinsics that are divided by the factor put the square
        reduced = read_rgba(tmp_path / f"out/images_{factor}/0.png")[..., 0]
        assert (reduced[16 // factor : 24 // factor, 6000 // factor : 6008 // factor] == 200).all()
        assert np.count_nonzero(reduced) == (8 // factor) ** 2


@pytest.mark.parametrize("offset", [0, 300, 6e6])
def test_a_far_origin_is_moved_and_recorded(tmp_path, offset):
    given = posed.truth()
    given.transform(pycolmap.Sim3d(1, pycolmap.Rotation3d(), np.array([offset, -offset / 3, 0])))
    export_model(posed.photos(), given, tmp_path / "out", keep_metadata=offset > 1e5)
    model = assert_suits_every_trainer(tmp_path / "out")
    keys = json.loads((tmp_path / "out/transforms.json").read_text())
    assert ("applied_transform" in keys) == bool(offset) and np.abs(point_arrays(model)[0]).max() < 20
    given.transform(pycolmap.Sim3d(np.array(keys.get("applied_transform", np.eye(3, 4)))))
    assert_same_cameras(model, given, 1e-8)
    np.testing.assert_allclose(point_arrays(model)[0], point_arrays(given)[0], atol=1e-8)
    in_cube = point_arrays(model)[0] * keys["scale"] + keys["offset"]
    assert np.abs(in_cube - 0.5).max() < 1 and keys["aabb_scale"] == 16


def test_points_without_tracks_are_linked_to_one_photo_that_shows_them(tmp_path):
    records, view = posed.records(), posed.views()[0]
    front = view.lift(np.mgrid[20:300:4, 20:220:4].reshape(2, -1).T.astype(float))
    front = front[np.isfinite(front).all(axis=1)]
    centre = posed_cameras(posed.truth())["0.png"].centre
    positions = np.vstack([front, centre + 1.5 * (front - centre)])
    records.points = PointRecords.without_tracks(positions, np.full(positions.shape, 9, np.uint8))
    export_model(posed.photos(), build_model(records), tmp_path / "out")
    model = assert_suits_every_trainer(tmp_path / "out")
    assert min(image.num_points3D for image in model.images.values()) > 100
    assert max(point.track.length() for point in model.points3D.values()) == 1
    assert model.compute_mean_reprojection_error() < 1e-9
    assert max(point.point3D_id for point in model.images[1].get_observation_points2D()) <= len(front)


def test_excluded_photos_and_those_without_a_camera_are_named(tmp_path, capsys):
    project, out = write_project(tmp_path / "project", posed.truth()), tmp_path / "out"
    write_images(project / "images", dict.fromkeys(["extra.png", "0_depth.png"], posed.photos()["0.png"]))
    (project / "images/1.png").write_text("damaged, and excluded")
    (names := tmp_path / "names.txt").write_text("\ufeff# blurred\r\nimages\\1.png\r\n\r\n4\r\n", newline="")
    assert main(command(project, out, "--exclude", names)) == 0
    assert list(posed_cameras(assert_suits_every_trainer(out))) == ["0.png", "2.png", "3.png", "5.png"]
    said = capsys.readouterr().out
    assert "as asked: 1.png, 4.png." in said and "images: extra.png." in said and "no photo" not in said

    for text, cause in (
        ("1.png\n7.png", "none of the photos is called 7.png"),
        ("\n".join(posed.NAMES), "every one"),
    ):
        names.write_text(text)
        assert_refused(command(project, tmp_path / "other", "--exclude", names), tmp_path, capsys, cause)


@pytest.mark.parametrize("task", ["export", "refine"])
@pytest.mark.parametrize("part", ["images", "points3D", "cameras"])
def test_absurd_numbers_are_refused(tmp_path, capsys, task, part):
    records = posed.records()
    if part == "cameras":
        records.cameras[1] = posed.CAMERA.with_params([1e300, 320, 160, 120])
    else:
        (records.images[2].pose if part == "images" else records.points.positions[3])[-1] = 1e300
    project = write_project(tmp_path / "project", rigs=False)
    write_binary(records, project / "sparse/0")
    arguments = [task, *command(project, tmp_path / "out")[1:]]
    assert_refused(arguments, tmp_path, capsys, f"{part}.bin", "1e+300", "too large")


def test_the_cameras_of_a_rig_keep_their_own_poses(tmp_path):
    model = posed.rig_model()
    grey = {name: np.full((96, 128), 99, np.uint8) for name in posed_cameras(model)}
    export_model(grey, model, tmp_path / "out")
    exported = posed_cameras(assert_suits_every_trainer(tmp_path / "out"))
    for name, camera in posed_cameras(model).items():
        np.testing.assert_allclose(exported[name].cam_from_world, camera.cam_from_world, atol=1e-12)


def test_cameras_without_points_get_some_and_stay_as_they_are(tmp_path, judged):
    bare = posed.truth()
    bare.delete_all_points2D_and_points3D()
    export_model(posed.photos(), bare, tmp_path / "out")
    model = assert_suits_every_trainer(tmp_path / "out")
    assert_same_cameras(model, bare)
    points, view = point_arrays(model)[0], posed.views()[0]
    misses = np.linalg.norm(view.lift(view.project(points)[0]) - points, axis=1)
    assert len(points) > 200 and np.nanmedian(misses) < 0.03


def test_a_bad_photo_is_left_out_and_named_unless_it_is_kept(tmp_path, capsys, judged):
    records = posed.records()
    turn = pycolmap.Rotation3d(np.radians([2.0, 1, 3])).matrix()
    records.images[2].pose = pose_numbers(turn @ records.images[2].cam_from_world)
    project = write_project(tmp_path / "project", build_model(records))
    assert main(command(project, tmp_path / "out")) == 0
    assert "Left out, as their cameras are bad: 2.png." in capsys.readouterr().out
    assert "2.png" not in posed_cameras(assert_suits_every_trainer(tmp_path / "out"))
    assert main(command(project, tmp_path / "all", "--keep-bad", "--strict")) == 3
    assert len(list((tmp_path / "all/images").iterdir())) == 6
    (tmp_path / "names.txt").write_text("2.png")
    assert main(command(project, tmp_path / "rest", "--exclude", tmp_path / "names.txt", "--strict")) == 0


def test_a_bad_model_is_not_exported_unless_it_is_kept(tmp_path, capsys, monkeypatch, judged):
    records = posed.rough_records(degrees=1)
    del records.images[4:]
    project, out = write_project(tmp_path / "project", build_model(records)), tmp_path / "out"
    assert main(command(project, out, "--quiet")) == 3
    said = capsys.readouterr().err
    assert "Verdict: bad" in said and "mvref refine" in said and "--keep-bad" in said
    posed.replace_judge_of_export(monkeypatch, "bad")
    with pytest.raises(BadModelError, match="no dataset was written"):
        export_model(None, project, out)
    assert list(tmp_path.iterdir()) == [project]
    assert main(command(project, out, "--keep-bad")) == 0
    assert json.loads((out / "transforms.json").read_text())["verdict"] == "bad"


def test_nerfstudio_is_not_told_to_undo_the_world_that_was_asked_for(tmp_path):
    export_model(posed.photos(), given := posed.truth(), tmp_path, world="level")
    keys = json.loads((tmp_path / "transforms.json").read_text())
    assert "applied_transform" not in keys and keys["orientation_override"] == "none"
    given.transform(pycolmap.Sim3d(np.array(keys["dataset_from_model"])))
    assert_same_cameras(assert_suits_every_trainer(tmp_path), given, 1e-9)


def test_cameras_that_do_not_describe_the_photos_do_not_pass_in_silence(tmp_path, capsys, judged):
    records = posed.records()
    records.cameras[1] = Camera("SIMPLE_RADIAL", posed.SIZE, (320, 160, 120, -0.25))
    project = write_project(tmp_path / "project", build_model(records))
    summary = export_model(None, project, tmp_path / "out", keep_bad=True)
    assert summary.verdict in ("doubtful", "bad") and "undistorted" in " ".join(summary)

    export_model(posed.photos(), posed.truth(), project := tmp_path / "nerf", keep_bad=True)
    document = json.loads((path := project / "transforms.json").read_text())
    for frame in document["frames"]:
        frame["transform_matrix"] = (frame["transform_matrix"] @ np.diag([1, -1, -1, 1])).tolist()
    path.write_text(json.dumps(document))
    assert_refused(command(path, tmp_path / "other"), tmp_path, capsys, "transforms.json", "axes")


def test_a_lens_with_no_central_view_is_refused(tmp_path, capsys):
    records = posed.records()
    records.cameras[1] = posed.CAMERA.with_params([320, 320, -5, 120])
    write_model(build_model(records), write_project(tmp_path) / "odd")
    assert_refused(command(tmp_path / "odd", tmp_path / "out"), tmp_path, capsys, "odd", "principal point")
