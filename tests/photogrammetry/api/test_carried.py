"""What came with the cameras goes into the dataset, also by way of a refinement."""

import json
import shutil

import cv2
import numpy as np
import pytest
from PIL import Image

from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import build_model, model_of, posed_cameras, read_model, write_model
from mvref.io.colmap.model_records import PointRecords
from mvref.io.depth_maps import read_depth_map
from mvref.io.ply import point_arrays, write_points
from mvref.photogrammetry.api.export import export_model
from mvref.photogrammetry.api.refine import refine_model
from mvref.photogrammetry.formats.posed_photos import read_posed_photos
from mvref.photogrammetry.formats.transforms import transforms_text
from mvref.photogrammetry.geometry.world import World
from tests.io import posed
from tests.io.samples import write_images
from tests.photogrammetry.api.test_export import assert_suits_every_trainer

SPLITS = {"train": posed.NAMES[:4], "val": posed.NAMES[4:5], "test": posed.NAMES[4:]}
MASK = np.tile(255 * (np.arange(240) >= 60).astype(np.uint8)[:, None], 320)


@pytest.fixture(autouse=True)
def without_the_judge(monkeypatch):
    posed.replace_judge_of_export(monkeypatch)


def write_nerfstudio(folder, depths, model=None, suffix=".png", key="depth_file_path", **keys):
    """`depths` are stored as they are, in the order of the photos."""
    model, path = model or posed.truth(), folder / "transforms.json"
    write_images(folder / "photos", posed.photos())
    write_points(model, folder / "cloud.ply")
    document = json.loads(transforms_text(model, path, folder / "photos", cloud=folder / "cloud.ply"))
    (folder / "sensor").mkdir()
    for number, (frame, depth) in enumerate(zip(document["frames"], depths, strict=False)):
        frame[key] = f"sensor/d{number}{suffix}"
        (np.save if suffix == ".npy" else cv2.imwrite)(str(folder / frame[key]), depth)
    path.write_text(json.dumps(document | keys))
    return path


def true_depths(per_unit=1000, dtype=np.uint16):
    stored = [per_unit * view.depth for view in posed.views()]
    return [(depth if dtype == np.float32 else np.rint(depth)).astype(dtype) for depth in stored]


def depths_of(dataset):
    frames = json.loads((dataset / "transforms.json").read_text())["frames"]
    return [read_depth_map(dataset / frame["depth_file_path"]) for frame in frames]


@pytest.mark.parametrize(
    "route", [(), ("model",), ("new/transforms.json",), ("dataset", "model", "new.json")]
)
@pytest.mark.slow
def test_every_kind_of_content_reaches_the_dataset(tmp_path, monkeypatch, route):
    """Along `route`, each output is the next command's only input."""
    posed.replace_method(monkeypatch)
    cloud = PointRecords.without_tracks(*point_arrays(posed.truth()))
    model, project = model_of(posed_cameras(posed.truth()), cloud), tmp_path / "first/project"
    splits = {f"{split}_filenames": [f".\\photos\\{name}" for name in SPLITS[split]] for split in SPLITS}
    source = write_nerfstudio(project, true_depths(), model, **splits)
    given = {"masks": write_images(tmp_path / "first/drawn", dict.fromkeys(posed.NAMES, MASK))}
    for step in route:
        (export_model if step == "dataset" else refine_model)(None, source, project.parent / step, **given)
        source, given = project.parent / step, {}
    if route:
        source = project.parent.rename(tmp_path / "moved") / route[-1]
    export_model(None, source, out := tmp_path / "out", exclude=["0.png"], **given)

    exported, document = assert_suits_every_trainer(out), json.loads((out / "transforms.json").read_text())
    posed.assert_same_cameras(exported, model_of(dict(list(posed_cameras(model).items())[1:])))
    for found, expected in zip(point_arrays(exported), point_arrays(model), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    for split, names in SPLITS.items():
        assert document[f"{split}_filenames"] == [f"images/{name}" for name in names if name != "0.png"]
    for frame, name, depth in zip(document["frames"], posed.NAMES[1:], true_depths()[1:], strict=True):
        photo, mask, found = (
            np.array(Image.open(out / frame[key])) for key in ("file_path", "mask_path", "depth_file_path")
        )
        np.testing.assert_equal((photo[..., :3], mask, found), (posed.photos()[name], MASK, depth))
    assert not any(str(tmp_path).encode() in file.read_bytes() for file in tmp_path.rglob("*.json"))
    # Brush takes the first file outside masks/ that has a photo's name.
    assert {file.parent.name for file in out.rglob("1.png")} == {"images", "images_4", "masks", "masks_4"}


@pytest.mark.slow
def test_depth_follows_the_undistortion_the_rotation_and_the_scale(tmp_path, monkeypatch):
    """The maps show a slanted plane at half the photos' size, with a hole. The first is stored upright."""
    lens, plane = Camera("SIMPLE_RADIAL", posed.SIZE, (320, 150, 125, -0.2)), np.array([0.1, -0.15, 0.4])
    grid = np.mgrid[:120, :160][::-1].reshape(2, -1).T
    rays = lens.resized((160, 120)).unproject(grid)
    depth = np.where(rays[:, 0] > -0.3, 1000 / (rays @ plane), 0).reshape(120, 160).astype(np.float32)
    model = model_of({name: PosedCamera(lens, np.eye(3, 4)) for name in posed.NAMES})
    source = write_nerfstudio(tmp_path, [np.rot90(depth, -1), depth], model, ".npy")
    (exif := Image.Exif())[274] = 6
    for name in posed.NAMES[:2]:
        Image.fromarray(posed.photos()[name]).save(tmp_path / "photos" / name, exif=exif)
    monkeypatch.setattr("mvref.photogrammetry.api.export.choose_world", lambda *_, **__: World(scale=40.0))
    export_model(None, source, tmp_path / "out")

    view, maps = posed_cameras(read_model(tmp_path / "out"))["0.png"], depths_of(tmp_path / "out")
    for found in maps[:2]:
        assert found.shape[::-1] == view.camera.size and found.shape[0] > found.shape[1]
        points = view.lift(np.argwhere(found > 0)[:, ::-1], found[found > 0]) / 40
        errors = np.abs(points @ plane - 1)
        assert np.median(errors) < 1e-4 and errors.max() < 3e-3  # half a pixel of the map, at its border
        assert (points[:, 0] / points[:, 2]).min() == pytest.approx(-0.3, abs=0.005)
        assert len(points) == pytest.approx(found.shape[1] * (found.shape[0] / 2 + 96), rel=0.01)
    assert len(maps) == 6 and not np.any(maps[2])


@pytest.mark.parametrize(
    ("per_unit", "dtype", "keys"),
    [
        (1, np.float32, {"suffix": ".npy"}),
        (1000, np.float32, {"suffix": ".tif"}),
        (5000, np.uint16, {}),
        (950, np.uint16, {"key": "depth_path", "integer_depth_scale": 1 / 950}),
    ],
)
def test_depth_in_another_unit_comes_out_in_the_worlds(tmp_path, per_unit, dtype, keys):
    export_model(None, write_nerfstudio(tmp_path, true_depths(per_unit, dtype), **keys), tmp_path / "out")
    np.testing.assert_allclose(depths_of(tmp_path / "out"), [view.depth for view in posed.views()], rtol=2e-3)


def test_a_missing_depth_map_is_named_and_a_damaged_one_refused(tmp_path):
    source = write_nerfstudio(tmp_path, true_depths())
    (tmp_path / "sensor/d1.png").unlink()
    for damaged, cause in ((true_depths()[2][:100], "aspect ratio"), (MASK, "16 bits")):
        cv2.imwrite(str(tmp_path / "sensor/d2.png"), damaged)
        with pytest.raises(InputError, match=rf"d2\.png.*{cause}.*--skip-unreadable"):
            export_model(None, source, tmp_path / "out")
    notes = " ".join(export_model(None, source, tmp_path / "out", skip_unreadable=True))
    assert "d1.png" in notes and "d2.png" in notes
    assert [found.any() for found in depths_of(tmp_path / "out")] == [True, False, False, True, True, True]


@pytest.mark.slow
def test_stereo_fills_only_what_the_sensor_left_empty(tmp_path):
    sensor = [(depth + 7) * (MASK == 0) for depth in true_depths()]
    export_model(
        None, write_nerfstudio(tmp_path, sensor), tmp_path / "out", exclude=posed.NAMES[4:], depth=True
    )
    found = np.array(depths_of(tmp_path / "out"))
    np.testing.assert_array_equal(np.rint(1000 * found[:, :60]), np.array(sensor)[:4, :60])
    errors = np.abs(found / [view.depth for view in posed.views()[:4]] - 1)[:, 60:]
    assert (errors < 0.01).mean() > 0.5


def test_a_phones_lidar_is_exported_without_its_unsure_pixels(tmp_path, monkeypatch, real_data):
    capture = real_data / "captures/lidar"
    posed.replace_method(monkeypatch)
    refine_model(None, capture, tmp_path / "model")
    others = [f"frame_000{number}.jpg" for number in range(36, 61, 6)]
    export_model(None, tmp_path / "model", tmp_path / "out", exclude=others)
    (found,), (new,) = depths_of(tmp_path / "out"), posed_cameras(read_model(tmp_path / "out")).values()
    old = posed_cameras(read_model(tmp_path / "model"))["frame_00030.jpg"].camera.resized((256, 192))
    depth, confidence = (np.array(Image.open(capture / f"{kind}_00030.png")) for kind in ("depth", "conf"))
    pixels = np.rint(new.camera.project(old.unproject(np.mgrid[:192, :256][::-1].reshape(2, -1).T)))
    shown = new.camera.shows(pixels)
    x, y = pixels[shown].astype(int).T
    assert shown.mean() > 0.95 and 0.1 < (confidence == 0).mean() < 0.3
    np.testing.assert_allclose(found[y, x], (depth * (confidence > 0)).ravel()[shown] / 1000, rtol=0.02)


def test_a_model_that_was_parted_from_its_photos_says_where_they_were(tmp_path, monkeypatch):
    posed.replace_method(monkeypatch)
    refine_model(None, posed.write_project(tmp_path / "project"), tmp_path / "a/b/model")
    assert read_posed_photos(None, tmp_path / "a/b/model").folder == tmp_path / "project/images"
    shutil.move(tmp_path / "project", tmp_path / "other")
    with pytest.raises(InputError, match=r"not in .*project.images. Say where they are with --images"):
        read_posed_photos(None, tmp_path / "a/b/model")
    assert len(read_posed_photos(tmp_path / "other/images", tmp_path / "a/b/model").photos.sources) == 6


def cameras_at(folder, size, lens, params):
    records = posed.records()
    records.cameras[1] = Camera(lens, size, params)
    write_model(build_model(records), folder)
    return dict.fromkeys(posed.NAMES, np.zeros(size[::-1], np.uint8)), folder


@pytest.mark.parametrize(
    ("size", "lens", "params"),
    [
        ((1920, 1080), "PINHOLE", (1500 * 518 / 1920, 1500 * 294 / 1080, 259, 147)),  # stretched
        ((1080, 1920), "PINHOLE", (1500 * 518 / 1920, 1500 * 518 / 1920, 140, 259)),  # cropped
        ((1920, 1080), "SIMPLE_PINHOLE", (1500 * 518 / 1920, 259, 259)),  # padded
        ((320, 240), "PINHOLE", (2400, 2400, 256, 192)),
    ],
)
def test_intrinsics_at_a_networks_size_are_rescaled(tmp_path, size, lens, params):
    given = read_posed_photos(*cameras_at(tmp_path, size, lens, params))
    expected = [[1500, 0, size[0] / 2], [0, 1500, size[1] / 2], [0, 0, 1]]
    np.testing.assert_allclose(given.model.cameras[1].calibration_matrix(), expected)
    assert "as a network sees it" in " ".join(given.notes)


@pytest.mark.parametrize(("size", "centre"), [((1920, 1080), (257.3, 146.2)), ((1080, 1920), (259, 259))])
def test_such_intrinsics_are_refused_if_the_factor_is_in_doubt(tmp_path, size, centre):
    with pytest.raises(InputError, match=r"camera 1: .* picture of 51\d x \d+, as a network sees it"):
        read_posed_photos(*cameras_at(tmp_path, size, "PINHOLE", (400, 400, *centre)))


@pytest.mark.parametrize(("size", "centre"), [((540, 405), (259, 196)), ((1920, 1080), (259, 540))])
def test_an_off_centre_principal_point_alone_is_left_as_it_is(tmp_path, size, centre):
    given = read_posed_photos(*cameras_at(tmp_path, size, "PINHOLE", (400, 400, *centre)))
    assert given.model.cameras[1].params.tolist() == [400, 400, *centre]
