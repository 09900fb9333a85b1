import json
import re
import shutil
from dataclasses import replace
from functools import partial

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvref.cli import main
from mvref.errors import InputError
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model import build_model, model_of, posed_cameras, read_model
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.api.export import export_model
from mvref.photogrammetry.api.refine import refine_model
from mvref.photogrammetry.formats.brown import perspective_camera
from mvref.photogrammetry.formats.posed_photos import find_cameras, read_posed_photos
from mvref.photogrammetry.formats.positions import is_in_metres
from tests.io import posed
from tests.io.posed import assert_same_cameras
from tests.io.samples import write_images
from tests.photogrammetry.formats.programs import (
    Lens,
    llff,
    meshroom,
    metashape,
    realityscan,
    scanner_app,
    text,
    world_from_cameras,
)

PROGRAMS = [metashape, realityscan, meshroom, llff, scanner_app]
MESHROOMS = [partial(meshroom, version=v) for v in ((1, 0, 0), (1, 2, 0), (1, 2, 4), (1, 2, 6), (1, 2, 14))]
RAYS = np.array([[0, 0, 1], [0.45, 0.3, 1], [-0.4, 0.35, 1], [0.1, -0.3, 1]])


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    return write_images(tmp_path_factory.mktemp("photos") / "images", posed.photos())


@pytest.fixture(scope="module")
def poses():
    return world_from_cameras(posed.truth())


@pytest.fixture
def project(tmp_path, photos):
    shutil.copytree(photos, tmp_path / "images")
    return tmp_path


def read(path, images=None):
    kind, found = find_cameras(path)
    return kind(found, images)


def edit(path, old, new):
    content = path.read_text(encoding="utf-8")
    assert old in content
    path.write_text(content.replace(old, new), encoding="utf-8")


@pytest.mark.parametrize("program", PROGRAMS)
def test_cameras_are_found_by_content_and_exported(project, poses, program):
    path = program(project, poses, Lens())
    for model in (project, path):
        found = read_posed_photos(None, model)
        assert_same_cameras(found.model, posed.truth(), 1e-10)
        assert found.folder == project / "images" and path in found.files() and not found.without_camera
    assert found.is_metric == (program is scanner_app) and not found.is_refined
    assert ("unaligned" in " ".join(found.notes)) == (program in (metashape, meshroom))
    assert found.times == ({f"{n}.png": 4000 + n / 10 for n in range(6)} if program is scanner_app else {})
    if program in (metashape, meshroom, llff):
        assert_same_cameras(read(path.rename(project / "renamed")).model, posed.truth(), 1e-10)
    if program is metashape:
        export_model(None, project / "renamed", project / "out", exclude=posed.NAMES[1:])
        assert list(posed_cameras(read_model(project / "out"))) == ["0.png"]


@pytest.mark.parametrize(("program", "name"), [(metashape, "a.xml"), (meshroom, "a.sfm"), (realityscan, "a")])
def test_refine_writes_a_copy_of_the_users_files(project, monkeypatch, program, name):
    path = program(project, world_from_cameras(posed.rough()), Lens())
    before = path.read_bytes()
    posed.replace_method(monkeypatch, lambda _: posed.truth())
    assert main(["refine", "--model", str(path), "--output", str(project / name)]) == 0
    written = project / name / "0.xmp" if program is realityscan else project / name
    assert_same_cameras(read(written, project / "images").model, posed.truth(), 1e-10)
    assert path.read_bytes() == before and b"kept" in written.read_bytes()


def random_lens(rng, program):
    """With every term that the program has."""
    lens = Lens(rng.uniform(280, 400))
    if program is not llff:
        lens = replace(lens, dx=rng.normal(0, 5), dy=rng.normal(0, 5))
    if program not in (llff, scanner_app):
        k = rng.normal(0, 0.05, 4) * (1, 1, 1, program in (metashape, realityscan))
        fx = None if program is MESHROOMS[0] else lens.f * rng.normal(1, 0.01)
        lens = replace(lens, k=tuple(k), along_x=rng.normal(0, 0.01), along_y=rng.normal(0, 0.01), fx=fx)
    return lens


@pytest.mark.parametrize("program", [metashape, realityscan, llff, scanner_app, *MESHROOMS])
def test_lenses_project_as_in_their_program_also_once_written_back(project, poses, program):
    @settings(max_examples=5)
    @given(st.integers(0, 2**32))
    def check(seed):
        lens = random_lens(np.random.default_rng(seed), program)
        camera = read(program(project, poses, lens)).model.cameras[1]
        np.testing.assert_allclose(Camera.from_colmap(camera).project(RAYS), lens.pixels(RAYS), atol=0.011)
        if program in (llff, scanner_app):
            return
        source = read(path := program(project, poses, Lens(k=(0, 0, 0, 1e-9) if lens.k[3] else Lens.k)))
        records = posed.rough_records()
        records.cameras[1] = Camera.from_colmap(camera)
        new = build_model(records)
        for name, content in (source.sidecars(new) or {path.name: source.rewritten(new)}).items():
            assert b"kept" in content
            path.with_name(name).write_bytes(content)
        for back, expected in zip(*(posed_cameras(m).values() for m in (read(path).model, new)), strict=True):
            np.testing.assert_allclose(back.cam_from_world, expected.cam_from_world, atol=1e-10)
            np.testing.assert_allclose(back.camera.project(RAYS), lens.pixels(RAYS), atol=0.03)

    check()


def test_what_did_not_change_is_written_as_it_was(project, poses):
    source = read(path := metashape(project, poses, Lens(k=(0.1, 0, 0, 0.2))))
    assert source.rewritten(source.model) == path.read_bytes().replace(b"\r", b"")
    source = read(path := meshroom(project, poses, Lens(dx=3)))
    assert json.loads(source.rewritten(source.model)) == json.loads(path.read_text())


def test_realityscans_distortion_model_grows_with_the_lens(project, poses):
    source, records = read(realityscan(project, poses, Lens())), posed.records()
    records.cameras[1] = Camera("OPENCV", posed.SIZE, (320, 320, 160, 120, 0.1, 0, 0.01, 0))
    written = source.sidecars(build_model(records))["3.xmp"]
    assert b'"brown3t2"' in written and b">0.1 0.0 0.0 0.0 0.0 0.01<" in written


def test_metashapes_fisheye_distorts_the_angle(project, poses):
    path = metashape(project, poses, lens := Lens(150, 2, -3, (0.1, -0.02, 0.01, 0.003), 0.004, -0.002))
    edit(path, 'type="frame"', 'type="fisheye"')
    radii = np.hypot(*RAYS[1:, :2].T)[:, None]
    angles = np.column_stack([RAYS[1:, :2] * np.arctan(radii) / radii, np.ones(3)])
    np.testing.assert_allclose(
        posed_cameras(read(path).model)["0.png"].camera.project(RAYS[1:]), lens.pixels(angles)
    )


def test_metashapes_components_are_not_mixed(project, poses):
    edit(
        path := metashape(project, poses, Lens()), 'component_id="0" label="4"', 'component_id="1" label="4"'
    )
    source = read(path)
    assert "4.png" not in posed_cameras(source.model) and "other components than most: 4." in source.notes[1]


@pytest.mark.parametrize("radial", [(0, 0, 0, 0), (0.053, 0.044, -0.012, 0)])
def test_metashapes_equisolid_fisheye_is_read_and_written_back(project, poses, radial):
    path = metashape(project, poses, lens := Lens(100, 2, -3, radial, -3.6e-4, -1.3e-4))
    edit(path, 'type="frame"', 'type="equisolid_fisheye"')
    rays = RAYS[1:] * (3, 3, 1)
    radii = np.hypot(*rays[:, :2].T)[:, None]
    chords = np.column_stack([rays[:, :2] / radii * 2 * np.sin(np.arctan(radii) / 2), np.ones(3)])
    camera = posed_cameras((source := read(path)).model)["0.png"].camera
    np.testing.assert_allclose(camera.project(rays), lens.pixels(chords), atol=0.02)
    zoomed = {
        name: replace(view, camera=camera.zoomed(1.1)) for name, view in posed_cameras(source.model).items()
    }
    path.write_bytes(source.rewritten(model_of(zoomed)))
    assert_same_cameras(read(path).model, model_of(zoomed), 1e-9)


def test_a_calibration_that_colmap_fits_to_a_tenth_of_a_pixel_is_used(caplog):
    """The distortion of a Mavic 3M, on a sensor with 1.6 times its resolution."""
    radial = (-0.157623, -0.164323, 0.430423, -0.499188)
    values = dict(zip(("k1", "k2", "k3", "k4"), radial, strict=True), fx=7614, fy=7614, cx=4247.7, cy=3160.3)
    camera = perspective_camera((8448, 6330), values)
    square = 0.5**2 + 0.4**2
    expected = np.array([0.5, 0.4]) * 7614 * np.polyval([*radial[::-1], 1], square) + (4247.2, 3159.8)
    np.testing.assert_allclose(camera.project(np.array([[0.5, 0.4, 1]]))[0], expected, atol=0.12)
    assert "only to 0.12 px" in caplog.text


def test_the_slaves_of_a_metashape_rig_are_placed_by_their_sensor(project, poses):
    content = (path := metashape(project, poses, Lens())).read_text(encoding="utf-8")
    offset = np.linalg.inv(poses["0.png"]) @ poses["1.png"]  # the chunk's unit is 2.5
    sensor = re.search(r"<sensor id=.*?</sensor>", content, re.DOTALL)[0]
    tags = f"<rotation>{text(offset[:3, :3])}</rotation><location>{text(offset[:3, 3] / 2.5)}</location>"
    edit(
        path,
        sensor,
        sensor + sensor.replace('id="0"', 'id="1" master_id="0"').replace("</sensor", f"{tags}</sensor"),
    )
    camera = re.search(r'<camera id="1".*?</camera>', content, re.DOTALL)[0]
    edit(path, camera, '<camera id="1" sensor_id="1" master_id="0" label="1"/>')
    assert_same_cameras(read_posed_photos(None, path).model, posed.truth(), 1e-10)
    with pytest.raises(InputError, match="rigs are not written back"):
        refine_model(None, path, project / "back.xml")


def test_metashapes_cameras_of_one_label_take_the_photos_of_that_name(project, poses):
    names = ("first/a.png", "second/a.png", "b.png", "c.png", "d.png", "e.png")
    write_images(project / "shoot", posed.photos(names))
    path = metashape(project, dict(zip(names, poses.values(), strict=True)), Lens())
    edit(path, "first/", "")
    edit(path, "second/", "")
    assert_same_cameras(read(path, project / "shoot").model, posed.truth(names), 1e-10)
    with pytest.raises(InputError, match=r"2 cameras and 1 photos of that name\. Give the folder"):
        read(path, project / "shoot" / "first")


def test_an_earth_centred_chunk_becomes_east_north_and_up(project, poses):
    """On the equator at 90 degrees east, east is -x, north is z and up is y."""
    earth = np.array([[-1, 0, 0, 0], [0, 0, 1, 6_378_237], [0, 1, 0, 0], [0, 0, 0, 1]])
    path = metashape(project, poses, Lens())
    rotation = np.array(
        re.search('"true">([^<]*)</rotation>', path.read_text(encoding="utf-8"))[1].split(), float
    )
    edit(path, text(rotation), text(earth[:3, :3] @ rotation.reshape(3, 3)))
    edit(path, "5.0 60.0 -7.0", text(earth[:3, 3]))
    source = read(path)
    assert source.is_metric and "latitude 0.0, longitude 90.0, height 100.0 m" in source.notes[0]
    for name, pose in world_from_cameras(source.model).items():
        np.testing.assert_allclose(pose[:3, :3], poses[name][:3, :3], atol=1e-7)
        np.testing.assert_allclose(pose[:3, 3], poses[name][:3, 3] - (5, 60, -7), atol=1e-6)


@pytest.mark.parametrize(("version", "edge"), [((1, 2, 10), 320), ((1, 2, 11), 480)])
def test_meshrooms_sensor_width_is_that_of_a_portraits_longer_edge(project, poses, version, edge):
    edit(path := meshroom(project, poses, Lens(), version), '"height": "240"', '"height": "480"')
    assert posed_cameras(read(path).model)["0.png"].camera.focal_length == pytest.approx(edge)


@pytest.mark.parametrize(("filling", "cause"), [("<a/>", "tags"), (" " * 33, "bytes")])
def test_huge_xml_is_refused_unparsed(project, poses, filling, cause):
    edit(path := metashape(project, poses, Lens()), "</document>", filling * 2_000_000)
    with pytest.raises(InputError, match=f"{cause}.*over the limit"):
        read(path)


def test_meshrooms_rigs_are_read_and_not_written(project, poses):
    path = meshroom(project, poses, Lens())
    document, relative = json.loads(path.read_text()), np.linalg.inv(poses["0.png"]) @ poses["1.png"]
    document["views"][1] |= {"poseId": "0", "rigId": "3", "subPoseId": "0", "isPoseIndependant": "false"}
    sub_pose = {"rotation": text(relative[:3, :3]).split(), "center": text(relative[:3, 3]).split()}
    document["rigs"] = [{"rigId": "3", "subPoses": [{"pose": sub_pose}]}]
    document["structure"] = [{"X": ["1", "2", "3"], "color": ["4", "5", "6"]}]
    path.write_text(json.dumps(document))
    found = read_posed_photos(None, path)
    assert_same_cameras(found.model, posed.truth(), 1e-10)
    assert [(p.xyz.tolist(), p.color.tolist()) for p in found.model.points3D.values()] == [
        ([1, 2, 3], [4, 5, 6])
    ]
    with pytest.raises(InputError, match="rigs are not written back"):
        refine_model(None, path, project / "back.sfm")
    with pytest.raises(InputError, match="only cameras that came from Metashape"):
        refine_model(None, path, project / "back.xml")


def test_photos_of_one_name_are_told_apart_by_their_folders(project, poses):
    names = ("left/a.png", "right/a.png", "gone/a.png", "b.png", "c.png", "d.png")
    write_images(project / "shoot", {n: p for n, p in posed.photos(names).items() if "gone" not in n})
    path = meshroom(project, dict(zip(names, poses.values(), strict=True)), Lens())
    with pytest.raises(InputError, match=r"gone/a\.png could mean left/a\.png, right/a\.png"):
        read(path, project / "shoot")
    edit(path, "gone/a", "gone/e")
    assert {"left/a.png", "right/a.png"} < posed_cameras(read(path, project / "shoot").model).keys()


SHUTTER = "<rolling_shutter><translation>0.01 0 0</translation></rolling_shutter>"
BOMB = '<!DOCTYPE document [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;"><!ENTITY c SYSTEM "other.xml">]>'


@pytest.mark.parametrize(
    ("program", "old", "new", "cause"),
    [
        (metashape, "<document", BOMB + "<document", "Entities are never expanded"),
        (realityscan, "<x:xmpmeta", BOMB + "<x:xmpmeta", "Entities are never expanded"),
        (metashape, "<cameras>", "<cameras>" + "<group>" * 5000 + "</group>" * 5000, "nested more than"),
        (metashape, "</document>", "", "cut short"),
        (metashape, "<f>320.0</f>", "<f>320</f><b2>2</b2>", "b2 cannot be expressed"),
        (metashape, "<f>320.0</f>", "<f>320,5</f>", "its f is '320,5'"),
        (metashape, "<f>320.0</f>", "<f>0</f>", "must be positive"),
        (metashape, 'type="frame"', 'type="cylindrical"', "cylindrical sensor"),
        (metashape, "<f>320.0</f>", "<fx>320</fx>", "old fx. Open the project"),
        (metashape, 'label="3">', f'label="3">{SHUTTER}', "rolling shutter compensation.*Disable it"),
        (metashape, "<scale>2.5", "<scale>-1", "scale of -1"),
        (metashape, 'label="3"', 'label="2"', "2.png more than once"),
        (realityscan, "</x:xmpmeta>", "", "cut short"),
        (realityscan, "xcr:InMeshing", 'xcr:Skew="0.01" xcr:InMeshing', "Skew cannot be expressed"),
        (realityscan, ">0.0 0.0 0.0 0.0 0.0 0.0<", ">0.1 0.0<", "not 6 numbers"),
        (meshroom, '"pinhole"', '"3deanamorphic4"', "no camera model for 3deanamorphic4"),
        (meshroom, '"poses"', '"other"', "none of its views has a pose"),
        (meshroom, '"sensorWidth": "8"', '"sensorWidth": "nan"', "not a finite number"),
        (scanner_app, '"intrinsics"', '"other"', "no intrinsics"),
    ],
)
def test_bad_files_are_refused_with_the_cause(project, poses, program, old, new, cause):
    edit(path := program(project, poses, Lens()), old, new)
    with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
        read_posed_photos(None, path)


def test_a_recorded_world_is_in_metres_unless_it_is_local_in_another_unit():
    assert all(is_in_metres({"system": name}) for name in ("ENU", "EPSG:32615", "local m", "Local (metres)"))
    assert not any(is_in_metres(place) for place in (None, {}, {"system": "local"}, {"system": "local mm"}))


def test_a_division_model_is_refused(project, poses):
    edit(path := realityscan(project, poses, Lens(k=(0.1, 0, 0, 0))), "brown3t2", "division")
    with pytest.raises(InputError, match=r"division, is not read.*Brown"):
        read(path)


def test_llff_needs_all_its_photos_and_runs_no_pickle(project, poses):
    path = llff(project, poses, Lens())
    (project / "images/2.png").unlink()
    with pytest.raises(InputError, match="6 poses, but there are 5 photos"):
        read(path)
    path.write_bytes(path.read_bytes().replace(b"(6, 17), }        ", b"(600000000, 17), }"))
    with pytest.raises(InputError, match="cut short"):
        read(path)
    np.save(path, np.full((5, 17), None), allow_pickle=True)
    with pytest.raises(InputError, match="not an array of numbers"):
        read(path)


@pytest.mark.parametrize("program", PROGRAMS)
def test_damaged_files_are_refused_or_give_sound_cameras(project, poses, program):
    path = program(project, poses, random_lens(np.random.default_rng(0), program))
    whole = path.read_bytes()

    @settings(max_examples=40)
    @given(
        st.integers(0, 2**32),
        st.sampled_from([0, 1, 12, len(whole)]),
        st.sampled_from(
            [b"", b"0", b"-", b"e99", b"e-300", b'"', b"[]", b"<", b"\xff", b"\0", b" ", b"null"]
        ),
    )
    def check(seed, length, patch):
        start = np.random.default_rng(seed).integers(len(whole))
        path.write_bytes(whole[:start] + patch + whole[start + length :])
        try:
            source = read(path)
        except InputError as error:
            assert str(project) in str(error)
            return
        for camera in posed_cameras(source.model).values():
            assert np.isfinite(camera.camera.params).all() and np.isfinite(camera.centre).all()
            np.testing.assert_allclose(camera.rotation @ camera.rotation.T, np.eye(3), atol=1e-9)

    check()


def test_llff_gives_the_colmap_model_that_it_was_made_from(real_data):
    expected = posed_cameras(read_model(real_data / "camera-files/llff/colmap"))
    photos = ImageSet(dict.fromkeys(expected, np.zeros((1280, 720), np.uint8)))
    found = posed_cameras(read(real_data / "camera-files/llff/poses_bounds.npy", photos).model)
    for name, camera in expected.items():
        np.testing.assert_allclose(found[name].cam_from_world, camera.cam_from_world, atol=1e-6)
        assert found[name].camera.size == camera.camera.size


def test_files_of_real_programs_are_read_and_written_back(real_data):
    files = real_data / "camera-files"
    source = read(files / "metashape")
    assert source.model.num_images() == 47
    assert source.rewritten(source.model).replace(b"&quot;", b'"') == source.path.read_bytes()
    source = read(files / "meshroom-1.2.6")
    assert source.model.cameras[1].params[:4] == pytest.approx([629.4365, 629.4365, 383.0928, 283.0678])
    photo = ImageSet({"Original_low-1.jpg": np.zeros((3640, 5464), np.uint8)})
    source = read(files / "realityscan", photo)
    assert source.model.cameras[1].params == pytest.approx([4008.498, 2732, 1820])


@pytest.mark.parametrize(("capture", "pair"), [("chair", (0, 1)), ("red_bird", (-4, -2))])
def test_real_cameras_explain_the_matches_of_their_photos(real_data, capture, pair):
    """Both are rough. A transposed rotation misses by 40 px or more."""
    found = read_posed_photos(None, real_data / "captures" / capture)
    names = [sorted(found.photos.sources)[index] for index in pair]
    halves = [cv2.pyrDown(found.photos.read(name, color=False)) for name in names]
    features = [cv2.SIFT_create(1500).detectAndCompute(half, None) for half in halves]
    nearest = cv2.BFMatcher().knnMatch(features[0][1], features[1][1], 2)
    rows = np.array([(a.queryIdx, a.trainIdx) for a, b in nearest if a.distance < 0.6 * b.distance])
    cameras = [posed_cameras(found.model)[name] for name in names]
    rays = [
        camera.camera.unproject(2 * cv2.KeyPoint_convert(points)[column]) @ camera.rotation
        for camera, (points, _), column in zip(cameras, features, rows.T, strict=True)
    ]
    normals = np.cross(rays[0], cameras[1].centre - cameras[0].centre)
    misses = np.abs((normals * rays[1]).sum(axis=1)) / np.linalg.norm(normals, axis=1)
    assert len(rows) > 50 and np.nanmedian(misses) * cameras[0].camera.focal_length < 4
