import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.camera_models import parameter_names
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model import build_model, posed_cameras
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.formats.transforms import Transforms, transforms_text
from mvref.photogrammetry.formats.transforms_intrinsics import intrinsics_keys, read_intrinsics
from tests.io import posed
from tests.io.posed import assert_same_cameras
from tests.io.samples import write_images

LENS = {"fl_x": 320, "fl_y": 320, "cx": 160, "cy": 120, "w": 320.0, "h": 240.0}
MATRIX = [[320, 0, 160], [0, 320, 120], [0, 0, 1]]
ANGLE = 2 * math.atan(0.5)


def document(path="images/{}.png", top=LENS, each=None):
    """The true cameras, in reverse order."""
    frames = [
        {
            "file_path": path.format(index),
            "transform_matrix": (np.linalg.inv(view.cam_from_world) @ np.diag([1, -1, -1, 1])).tolist(),
        }
        | (each or {})
        for index, view in enumerate(posed.views())
    ]
    return top | {"frames": frames[::-1]}


def stored(folder, content):
    (folder / "transforms.json").write_text(json.dumps(content))
    return folder / "transforms.json"


@pytest.fixture
def project(tmp_path):
    write_images(tmp_path / "images", posed.photos())
    return tmp_path


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"path": "./images/{}", "top": {"camera_angle_x": ANGLE}},
        {
            "path": ".\\data\\room\\images/{}.png",
            "top": LENS | {"camera_angle_x": 1, "is_fisheye": False, "k4": 0},
        },
        {"path": "C:\\Users\\me\\images\\{}.png"},
        {"path": "/home/someone/images/{}.png"},
        {"top": {"camera_model": "OPENCV"}, "each": LENS},
        {"top": {"x_fov": math.degrees(ANGLE)}},
        {"top": {}, "each": {"K": MATRIX}},
        {"top": {"intrinsic_matrix": np.transpose(MATRIX).ravel().tolist(), "K": 3}},
        {"top": LENS | {"fl_x": 99, "fl_y": 99}, "each": {"camera_angle_x": ANGLE}},
        {"top": LENS | {"applied_transform": [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, -1, 0]]}},
    ],
)
def test_every_dialect_gives_the_cameras_of_the_colmap_model(project, layout):
    path = stored(project, document(**layout))
    for images in (None, project / "images"):
        read = Transforms(path, images)
        assert_same_cameras(read.model, posed.truth())
        assert read.folder == project / "images" and read.model.num_cameras() == 1


@pytest.mark.parametrize(
    ("keys", "model", "coefficients"),
    [
        ({"k1": 0.1, "p2": 0.01}, "OPENCV", (0.1, 0, 0, 0.01)),
        (
            {"distortion_params": [0.1, 0.2, 0.3, 0, 0.4, 0.5]},
            "FULL_OPENCV",
            (0.1, 0.2, 0.4, 0.5, 0.3, 0, 0, 0),
        ),
        ({"is_fisheye": True, "k1": 0.1, "k4": 0.2, "p1": 0}, "OPENCV_FISHEYE", (0.1, 0, 0, 0.2)),
        ({"camera_model": "OPENCV_FISHEYE"}, "OPENCV_FISHEYE", (0, 0, 0, 0)),
    ],
)
def test_distortion_is_read(keys, model, coefficients):
    assert read_intrinsics(LENS | keys, {}, tuple) == Camera(
        model, (320, 240), (320, 320, 160, 120, *coefficients)
    )


@given(st.integers(0, 2**32))
def test_a_written_lens_projects_as_the_original(seed):
    rng = np.random.default_rng(seed)
    rays = np.column_stack([rng.uniform(-0.5, 0.5, (9, 2)), np.ones(9)])
    radial = ("SIMPLE_RADIAL", "RADIAL", "SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE")
    for model in ("SIMPLE_PINHOLE", "PINHOLE", "OPENCV", "FULL_OPENCV", "OPENCV_FISHEYE", *radial):
        params = [
            rng.uniform(100, 400) if n[0] in "fc" else rng.normal(0, 0.05) for n in parameter_names(model)
        ]
        if model == "FULL_OPENCV":
            params[-3:] = [0, 0, 0]
        camera = Camera(model, (320, 240), tuple(params))
        back = read_intrinsics(intrinsics_keys(camera), {}, tuple)
        np.testing.assert_allclose(back.project(rays), camera.project(rays), atol=1e-9)


def test_writing_keeps_other_keys_and_moves_paths(project):
    extras = {"aabb_scale": 4, "camera_angle_x": ANGLE, "val_filenames": ["./images/2.png"], "k3": 0}
    given = document(top=LENS | extras, each={"sharpness": 3.5, "depth_file_path": "depth\\a.png"})
    like = Transforms(stored(project, given))
    records = posed.records()
    records.cameras[1] = Camera("SIMPLE_RADIAL", posed.SIZE, (160, 161, 119, 0.1))
    records.images[0].pose[4] += 1
    (project / "out").mkdir()
    path = project / "out/transforms.json"
    path.write_text(transforms_text(model := build_model(records), path, like.folder, like=like))

    assert_same_cameras(Transforms(path).model, model)
    found = json.loads(path.read_text())
    assert (found["aabb_scale"], found["camera_model"], found["k3"]) == (4, "OPENCV", 0)
    assert found["camera_angle_x"] == pytest.approx(math.pi / 2)
    assert found["val_filenames"] == ["../images/2.png"]
    moved = {"file_path": "../images/5.png", "depth_file_path": "../depth/a.png"}
    assert found["frames"][0] == given["frames"][0] | moved


def rewritten(project, content, records):
    like = Transforms(path := stored(project, content))
    return json.loads(transforms_text(build_model(records), path, like.folder, like=like))


def test_a_rational_lens_is_written_as_trainers_read_it_or_refused(project):
    records, rays = posed.records(), np.array([[0.5, 0.37, 1], [0.2, -0.1, 1]])
    records.cameras[1] = Camera(
        "FULL_OPENCV", posed.SIZE, (320, 320, 160, 120, 0.3, 0, 0.01, 0, 0, 0.4, 0, 0)
    )
    found = rewritten(project, document(), records)
    assert found["camera_model"] == "OPENCV" and "k4" not in found
    back = read_intrinsics(found, {}, tuple)
    np.testing.assert_allclose(back.project(rays), records.cameras[1].project(rays), atol=0.02)

    records.cameras[1] = records.cameras[1].with_params([100, 100, 160, 120, 2, 0.3, 0, 0, 0, 3, 0, 0])
    with pytest.raises(InputError, match=r"FULL_OPENCV camera of 5\.png .* Give a folder"):
        rewritten(project, document(), records)


def test_realityscans_k4_is_the_next_term_of_the_polynomial(project):
    terms = {"camera_model": "SIMPLE_RADIAL", "k1": -0.1, "k2": 0.3, "k3": -0.8, "k4": 1.5}
    records = posed.records()
    records.cameras[1] = camera = read_intrinsics(LENS | terms, {}, tuple)
    x = np.linspace(0, 0.6, 7)
    expected = 159.5 + 320 * x * (1 - 0.1 * x**2 + 0.3 * x**4 - 0.8 * x**6 + 1.5 * x**8)
    np.testing.assert_allclose(
        camera.project(np.column_stack([x, 0 * x, 1 + 0 * x]))[:, 0], expected, atol=0.02
    )
    found = rewritten(project, document(top=LENS | terms), records)
    assert [found[f"k{n}"] for n in (1, 2, 3, 4)] == pytest.approx([-0.1, 0.3, -0.8, 1.5], abs=0.02)


def test_instant_ngps_panoramas_are_no_pinholes():
    if "EQUIRECTANGULAR" not in pycolmap.CameraModelId.__members__:
        pytest.skip("this pycolmap has no spherical camera")
    camera = read_intrinsics(LENS | {"latlong": True}, {}, tuple)
    assert camera.is_spherical and intrinsics_keys(camera)["latlong"] is True


def test_no_other_key_hides_a_new_pose_or_lens(project):
    records = posed.rough_records()
    records.cameras[1] = posed.CAMERA.with_params([160, 170, 161, 119])
    given = document(top={}, each={"K": MATRIX, "x_fov": 53})
    for frame in given["frames"]:
        frame["transform_matrix_start"] = frame["transform_matrix"]
    for frame in rewritten(project, given, records)["frames"]:
        assert frame["transform_matrix_start"] == frame["transform_matrix"]
        assert (frame["K"], frame["x_fov"]) == ([[160, 0, 161], [0, 170, 119], [0, 0, 1]], pytest.approx(90))

    step = 0.01 * np.eye(4, k=3)
    for frame in given["frames"]:
        middle = np.array(frame.pop("transform_matrix"))
        for key, sign in (("start", -1), ("end", 1)):
            frame[f"transform_matrix_{key}"] = (middle @ (np.eye(4) + sign * step)).tolist()
    given["rolling_shutter"] = [0, 0, 1]
    assert_same_cameras(Transforms(stored(project, given)).model, posed.truth())
    for frame in rewritten(project, given, records)["frames"]:
        expected = frame["transform_matrix"] @ (np.eye(4) + step)
        np.testing.assert_allclose(frame["transform_matrix_end"], expected, atol=1e-12)


def test_intrinsics_are_written_in_one_place(project):
    like = Transforms(path := stored(project, document(top=LENS | {"camera_angle_x": ANGLE})))
    records = posed.records()
    records.cameras[2] = posed.CAMERA.with_params([300, 300, 160, 120])
    records.images[0].camera_id = 2
    found = json.loads(transforms_text(build_model(records), path, like.folder, like=like))
    assert found.keys() == {"written_by", "camera_model", "frames"}
    assert [frame["fl_x"] for frame in found["frames"]] == [320] * 5 + [300]


def test_paths_resolve_from_a_linked_folder(project):
    like = Transforms(stored(project, document("./images/{}")))
    (project / "far/away").mkdir(parents=True)
    (project / "link").symlink_to(project / "far/away")
    found = json.loads(transforms_text(like.model, project / "link/t.json", like.folder, like=like))
    assert found["frames"][0]["file_path"] == "../../images/5"
    assert json.loads(transforms_text(like.model, project / "t.json", like.folder, like=like))["frames"][0][
        "file_path"
    ] == ("./images/5")


@pytest.mark.parametrize(
    ("each", "cause"),
    [
        ({"transform_matrix": np.full((4, 4), np.nan).tolist()}, "not a finite"),
        ({"transform_matrix": np.diag([2, 2, 2, 1]).tolist()}, "no rotation: it scales"),
        ({"transform_matrix": np.diag([1, 1, -1, 1]).tolist()}, "no rotation: it mirrors"),
        ({"transform_matrix": (np.eye(4) + np.eye(4, k=-3)).tolist()}, "transposed"),
        ({"transform_matrix": [[1, 0], [1]]}, "4 x 4"),
        ({"fl_x": "wide"}, "fl_x is 'wide'"),
        ({"fl_x": 0}, "must be positive"),
        ({"w": 1e30}, "its w holds .* too large"),
        ({"camera_angle_x": 50}, "radians"),
        ({"camera_model": "FISHEYE624"}, "FISHEYE624"),
        ({"k4": 0.1}, "k4 in different ways. Set camera_model"),
        ({"ftheta_p0": 0, "ftheta_p1": 0.002}, "ftheta lens. Undistort"),
        ({"equirectangular": True}, "equirectangular lens"),
        ({"K": [[320, 5, 160], [0, 320, 120], [0, 0, 1]]}, "skew"),
        ({"transform_matrix": (np.eye(4) + 1e300 * np.eye(4, k=3)).tolist()}, "too large"),
        ({"transform_matrix_end": "later"}, "no transform_matrix_end"),
        ({"file_path": None}, "no file_path"),
        ({"file_path": "a.png"}, "a.png more than once"),
    ],
)
def test_bad_frames_are_refused(tmp_path, each, cause):
    with pytest.raises(InputError, match=f"transforms.json: .*{cause}"):
        Transforms(stored(tmp_path, document(each=each)))


@pytest.mark.parametrize("text", ["", "[]", '{"frames": []}', '{"frames": [{"file_pa', "[" * 100_000])
def test_other_files_are_refused(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=r"a\.json: "):
        Transforms(tmp_path / "a.json")


@pytest.mark.parametrize("name", ["blender-lego", "nerfstudio-colmap", "ngp-windows-paths"])
def test_files_of_real_programs_are_written_back(tmp_path, real_data, name):
    (path,) = (real_data / "camera-files" / name).glob("*.json")
    blender_photos = ImageSet({"r_0.png": np.zeros((800, 800), np.uint8)})
    like = Transforms(path, blender_photos)
    text = transforms_text(like.model, tmp_path / "t.json", like.folder, like=like)
    (tmp_path / "t.json").write_text(text)
    assert_same_cameras(Transforms(tmp_path / "t.json").model, like.model)

    original, back = json.loads(path.read_text()), json.loads(text)
    assert len(posed_cameras(like.model)) == len(original["frames"]) >= 100
    for old, new in [(original, back), *zip(original["frames"], back["frames"], strict=True)]:
        for key in old.keys() - {"frames", "file_path", "ply_file_path"}:
            assert new[key] == (pytest.approx(old[key]) if "angle" in key else old[key])


def test_frames_of_different_camera_models_are_not_written(tmp_path):
    records = posed.records()
    records.cameras[2] = Camera("OPENCV_FISHEYE", posed.SIZE, (110, 110, 160, 120, 0, 0, 0, 0))
    records.images[0].camera_id = 2
    with pytest.raises(InputError, match=r"different camera models.*Give a folder"):
        transforms_text(build_model(records), tmp_path / "transforms.json", tmp_path)
