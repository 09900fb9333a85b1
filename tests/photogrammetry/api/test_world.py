import json
from functools import cache

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from PIL.ExifTags import IFD
from scipy.spatial.transform import Rotation

from mvref.cli import main
from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model import model_of, posed_cameras, read_model
from mvref.io.colmap.model_records import PointRecords
from mvref.io.images.image_set import ImageSet
from mvref.io.ply import point_arrays
from mvref.photogrammetry.api.export import export_model
from mvref.photogrammetry.api.world import choose_world, given_control
from mvref.photogrammetry.formats.control import read_control
from mvref.photogrammetry.formats.positions import world_text
from mvref.photogrammetry.geometry.level import find_up
from mvref.photogrammetry.geometry.world import World
from mvref.photogrammetry.report.survey import residual_sections
from tests.io import posed

LATITUDE, LONGITUDE, METRES_PER_DEGREE = -45, -70, (78_847, 111_132)  # east and north, there
PLACE = np.array([LONGITUDE, LATITUDE])


@pytest.fixture(autouse=True)
def without_the_judge(monkeypatch):
    posed.replace_judge_of_export(monkeypatch)


def scene(course, rng, count=12):
    """Cameras with a little sway over a floor and before a wall, in metres with z up."""
    steps, cameras = np.linspace(0, 1, count), {}
    for index, step in enumerate(steps):
        heading, pitch, centre = {
            "orbit": (360 * step, 20, (20 * np.sin(2 * np.pi * step), -20 * np.cos(2 * np.pi * step), 8)),
            "street": (0, 15, (0, 60 * step - 40, 2)),
            "lanes": (180 * (index % 2), 87, (20 * (index % 2), 40 * step, 50)),
        }[course]
        angles = np.array([heading, -90 - pitch, 0]) + rng.normal(0, 1, 3)
        rotation = Rotation.from_euler("ZXZ", angles, degrees=True).as_matrix().T
        cameras[f"{index}.jpg"] = PosedCamera(posed.CAMERA, np.column_stack([rotation, -rotation @ centre]))
    points = rng.uniform(-30, 30, (600, 3))
    points[:400, 2], points[400:550, 1] = 0, 30
    return cameras, points + rng.normal(0, 0.03, points.shape)


def scrambled(cameras, points, rng):
    model = model_of(cameras, PointRecords.without_tracks(points, np.ones(points.shape, np.uint8)))
    World(Rotation.random(random_state=rng).as_matrix(), rng.normal(0, 9, 3), 0.1).move_model(model)
    return model


def tagged(folder, positions, heights=True):
    """Photos with these positions, in metres from one place."""
    for name, (east, north, up) in positions.items():
        exif, degrees = Image.Exif(), PLACE + np.divide((east, north), METRES_PER_DEGREE)
        west, south = ((int(-d), int(-d * 60 % 60), round(-d * 3600 % 60, 5)) for d in degrees.tolist())
        exif[IFD.GPSInfo] = {1: "S", 2: south, 3: "W", 4: west} | ({6: float(100 + up)} if heights else {})
        Image.new("RGB", (16, 12)).save(folder / name, exif=exif)
    return ImageSet.in_folder(folder, positions)


def blank(cameras):
    return ImageSet(dict.fromkeys(cameras, np.zeros(posed.SIZE[::-1], np.uint8)))


def degrees_off(world, model, cameras):
    """Of the tilt, and of the whole rotation."""
    turn = cameras["0.jpg"].rotation.T @ posed_cameras(model)["0.jpg"].rotation @ world.rotation.T
    return np.degrees([np.arccos(min(turn[2, 2], 1)), Rotation.from_matrix(turn).magnitude()])


@pytest.mark.parametrize("course", ["orbit", "street", "lanes"])
@settings(max_examples=1)
@given(seed=st.integers(0, 2**32))
def test_level_has_z_up_and_the_scene_in_the_middle(course, seed):
    cameras, points = scene(course, rng := np.random.default_rng(seed))
    world = choose_world("level", model := scrambled(cameras, points, rng), blank(cameras))
    assert degrees_off(world, model, cameras)[0] < 1 and "within about 2 degrees" in world.notes[0]
    assert world.scale == 1 and np.abs(world.move(point_arrays(model)[0]).mean(axis=0)).max() < 1


def test_photos_on_their_side_are_levelled_and_scant_evidence_is_doubted():
    cameras, points = scene("orbit", rng := np.random.default_rng(0))
    sideways = np.array([[[0, 1, 0], [-1, 0, 0], [0, 0, 1]] @ camera.rotation for camera in cameras.values()])
    assert find_up(sideways, points).direction[2] > np.cos(np.radians(1))
    cameras, points = scene("street", rng)
    assert "may be" in choose_world("level", scrambled(cameras, points[:0], rng), blank(cameras)).notes[0]


@pytest.mark.parametrize(("course", "heights"), [("lanes", True), ("street", True), ("orbit", False)])
def test_gps_gives_east_north_and_up_in_metres_and_names_outliers(tmp_path, course, heights):
    cameras, points = scene(course, rng := np.random.default_rng(1))
    positions = {name: camera.centre + rng.normal(0, 0.3, 3) for name, camera in cameras.items()}
    positions["3.jpg"] += (40, 0, 0)
    world = choose_world(
        "gps", model := scrambled(cameras, points, rng), tagged(tmp_path, positions, heights)
    )
    assert world.scale == pytest.approx(10, 0.015) and degrees_off(world, model, cameras)[1] < 1.5
    assert (
        world.notes[1].startswith("Ignored the GPS positions that are far off: 3.jpg (")
        and "," not in world.notes[1]
    )
    origin = np.multiply(
        (world.place["longitude"] - LONGITUDE, world.place["latitude"] - LATITUDE), METRES_PER_DEGREE
    )
    found = world.move(posed_cameras(model)["5.jpg"].centre)
    np.testing.assert_allclose(found[:2] + origin, cameras["5.jpg"].centre[:2], atol=0.5)


def test_gps_that_spreads_too_little_is_not_used(tmp_path):
    cameras, points = scene("orbit", rng := np.random.default_rng(2))
    model, photos = (
        scrambled(cameras, points, rng),
        tagged(tmp_path, {n: rng.normal(0, 4, 3) for n in cameras}),
    )
    with pytest.raises(InputError, match="positions spread over only"):
        choose_world("gps", model, photos)
    with pytest.raises(InputError, match="no photo has a position"):
        choose_world("gps", model, blank(cameras))
    world = choose_world("auto", model, photos)
    assert "GPS was not used" in world.notes[0] and degrees_off(world, model, cameras)[0] < 1


def control_file(path, rows, measure, system="WGS84 UTM 16N"):
    lines, points = [system], posed.records().points.positions
    for row in rows:
        for name, camera in list(posed_cameras(posed.truth()).items())[:3]:
            values = [*measure(points[row], row), *camera.project(points[[row]])[0]]
            lines.append(" ".join([*map(str, map(float, values)), name, f"P{row}"]))
    path.write_text("\n".join(lines))
    return path


def test_control_points_set_the_world_and_each_residual_is_reported(tmp_path, capsys):
    survey = World(Rotation.from_rotvec([1, 2, 0.5]).as_matrix(), np.array([577e3, 5188e3, 200]), 7)
    rows = (0, 9, 20, 33, 47, 60)
    path = control_file(
        tmp_path / "gcp_list.txt", rows, lambda x, row: np.add(survey.move(x), (0, 0, 2 * (row == 33)))
    )
    project = posed.write_project(tmp_path / "project", posed.truth())
    assert (
        main(["export", "--model", str(project), "--output", str(tmp_path / "out"), "--control", str(path)])
        == 0
    )
    said = capsys.readouterr().out
    rows_said = {words[0]: words[1:] for words in map(str.split, said.splitlines())}
    assert "Control points: model minus measured, in m:" in said and said.count("outlier") == 1
    assert (
        rows_said["P33"][:4] == ["0.0000", "0.0000", "-2.0000", "2.0000"] and "outlier," in rows_said["P33"]
    )
    assert rows_said["P9"][:4] == rows_said["RMSE"] == ["0.0000"] * 4

    keys = json.loads((tmp_path / "out/transforms.json").read_text())
    found, given_points = point_arrays(read_model(tmp_path / "out"))[0], point_arrays(posed.truth())[0]
    assert keys["georeference"]["system"] == "WGS84 UTM 16N"
    np.testing.assert_allclose(
        found + keys["georeference"]["offset"], survey.move(given_points), rtol=0, atol=1e-5
    )
    matrix = np.array(keys["dataset_from_model"])
    np.testing.assert_allclose(given_points @ matrix[:, :3].T + matrix[:, 3], found, atol=1e-9)


def test_control_points_may_be_longitudes_and_latitudes(tmp_path):
    def measure(point, _):
        return *(PLACE + np.divide(5 * point[:2], METRES_PER_DEGREE)), 5 * point[2]

    path = control_file(tmp_path / "gcp_list.txt", (0, 9, 33, 60), measure, "EPSG:4326")
    world = choose_world("keep", posed.truth(), ImageSet(posed.photos()), read_control(path, posed.NAMES))
    np.testing.assert_allclose(world.matrix[:, :3], 5 * np.eye(3), atol=1e-3)


@cache
def site():
    """A scrambled model of an orbit, its true cameras, and six points: those with z = 0 come first."""
    cameras, points = scene("orbit", rng := np.random.default_rng(4))
    targets = np.array([[-5, -5, 0], [5, -4, 0], [4, 5, 0], [-5, 4, 0], [0, 1, 4], [2, -2, -3.0]])
    return scrambled(cameras, points, rng), cameras, targets


def marks(system, positions):
    """The lines of a control file for the site."""
    _, cameras, targets = site()
    return [system] + [
        " ".join(
            [*map(repr, [*position, *cameras[name].project(targets[[row]])[0].tolist()]), name, f"P{row}"]
        )
        for row, position in enumerate(positions.tolist())
        for name in ("0.jpg", "2.jpg", "5.jpg")
    ]


def site_world(folder, lines, check_points=None, photos=None, encoding="utf-8"):
    model, cameras, _ = site()
    (folder / "gcp.txt").write_text("\n".join(lines), encoding=encoding)
    photos = photos or blank(cameras)
    return choose_world("keep", model, photos, given_control(folder / "gcp.txt", check_points, photos))


def surveyed(system, longitude, latitude):
    """The site's points in a system, with their heights in metres."""
    east, north, up = site()[2].T
    *places, _ = pyproj.Geod(ellps="WGS84").fwd(
        [longitude] * 6, [latitude] * 6, np.degrees(np.arctan2(east, north)), np.hypot(east, north)
    )
    return np.column_stack(
        [*pyproj.Transformer.from_crs(4326, system, always_xy=True).transform(*places), up + 30]
    )


@pytest.mark.parametrize(
    ("name", "system", "place", "height_unit"),
    [
        ("EPSG:6318", 6318, (-92, 47), 1),
        ("EPSG:7844", 7844, (151, -34), 1),
        ("EPSG:6668", 6668, (140, 36), 1),
        ("EPSG:4326+5773", 4326, (8, 47), 1),
        ("EPSG: 4326", 4326, (8, 47), 1),
        ("WGS-84", 4326, (179.99999, 47), 1),
        ("EPSG:3857", 3857, (8, 47), 1),
        ("EPSG:2263+5703", 2263, (-74, 40.7), 1),
        ("EPSG:2263", 2263, (-74, 40.7), 1),
        ("EPSG:2263", 2263, (-74, 40.7), 1200 / 3937),
    ],
)
def test_degrees_feet_and_stretched_grids_become_metres(tmp_path, name, system, place, height_unit):
    model, cameras, targets = site()
    world = site_world(tmp_path, marks(name, surveyed(system, *place) / (1, 1, height_unit)))
    assert world.place["system"] == "ENU" and world.place["height"] == pytest.approx(30) and not world.doubts
    found = world.move(posed_cameras(model)["7.jpg"].centre)
    np.testing.assert_allclose(found, cameras["7.jpg"].centre - targets[0], atol=1e-3)


def spreadsheet(lines, separator, number=str):
    rows = [[*map(number, line.split()[:5]), *line.split()[5:]] for line in lines[1:]]
    return [lines[0] + 6 * separator, *map(separator.join, rows)]


SAVED = {
    "commas": lambda lines: spreadsheet(lines, ","),
    "decimal commas": lambda lines: spreadsheet(lines, ";", lambda cell: cell.replace(".", ",")),
    "quotes": lambda lines: spreadsheet(lines, ",", lambda cell: f'"{float(cell):,}"'),
    "a title": lambda lines: ["Café survey, 3 May 2026", "", *lines],
    "a header": lambda lines: [lines[0], "geo_x geo_y geo_z im_x im_y image_name gcp_name", *lines[1:]],
    "another order": lambda lines: [
        lines[0],
        "Label\tImage\tv\tu\tElevation (m)\tNorthing\tEasting",
        *("\t".join(line.split()[::-1]) for line in lines[1:]),
    ],
    "no extensions": lambda lines: [line.replace(".jpg", "") for line in lines],
    "a point with no height": lambda lines: [line.replace(" 34.0 ", " NaN ") for line in lines],
    "a mark with no height": lambda lines: [lines[0], lines[1].replace(" 30.0 ", " NaN "), *lines[2:]],
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.slow
def test_a_control_file_gives_one_world_however_it_is_saved(tmp_path, way):
    lines = marks("WGS84 UTM 32N", surveyed(32632, 9, 47))
    clean, world = site_world(tmp_path, lines), site_world(tmp_path, SAVED[way](lines), encoding="utf-16")
    np.testing.assert_allclose(world.matrix, clean.matrix, rtol=0, atol=0.01 if "point" in way else 1e-9)
    assert world.place == {"system": "WGS84 UTM 32N", "scale_factor": pytest.approx(0.9996, abs=1e-5)}
    assert world.residuals[0].names == [f"P{row}" for row in range(6)]


@pytest.mark.parametrize(
    ("system", "count", "cause"),
    [("local", 4, "upside down"), ("local", 6, "mirror image"), ("EPSG:32632", 4, "outside the area")],
)
def test_swapped_axes_are_named(tmp_path, system, count, cause):
    with pytest.raises(InputError, match=f"swapped.*{cause}|{cause}.*swapped"):
        site_world(tmp_path, marks(system, surveyed(32632, 9, 47)[:count, [1, 0, 2]]))


def test_gps_shows_that_latitude_and_longitude_are_swapped(tmp_path):
    photos = tagged(tmp_path, {name: camera.centre for name, camera in site()[1].items()})
    with pytest.raises(InputError, match=r"km from the photos' GPS positions, unless x and y are swapped"):
        site_world(tmp_path, marks("EPSG:4326", surveyed(4326, *PLACE)[:, [1, 0, 2]]), photos=photos)


def test_check_points_are_kept_out_of_the_fit_and_reported_apart(tmp_path):
    positions = site()[2].copy()
    positions[4] += (0.03, 0, -0.04)
    lines = marks("local m", positions)
    world = site_world(tmp_path, [*lines, "1 2 3 4 5 0.jpg lone"], "P4, P5")
    control, check = (json.loads(world_text(world, []))["residuals"][kind] for kind in ("control", "check"))
    assert list(check["points"]) == ["P4", "P5"] and control["rmse"]["total"] < 1e-9 and check["unit"] == "m"
    assert list(check["points"]["P4"].values()) == pytest.approx([-0.03, 0, 0.04, 0.05, False], abs=1e-9)
    assert check["rmse"]["total"] == pytest.approx(0.05 / np.sqrt(2))
    assert "marked in only one photo: lone." in world.notes[1]
    assert "<td>P4</td><td>-0.0300</td>" in residual_sections(world)[3]
    for names, cause in (("P9", "no point P9"), (["P0", "P1", "P2", "P3"], "leave no three")):
        with pytest.raises(InputError, match=cause):
            site_world(tmp_path, lines, names)


@pytest.mark.parametrize(("error", "codes"), [(0, (0, 0)), (0.15, (0, 3)), (3, (3, 3))])
def test_control_that_does_not_fit_lowers_the_verdict(tmp_path, error, codes):
    noise = np.random.default_rng(0).normal(0, error, (99, 3))
    path = control_file(tmp_path / "gcp.txt", (0, 9, 33, 60), lambda x, row: x + noise[row], "local")
    project = posed.write_project(tmp_path / "project", posed.truth())
    command = ["export", "--model", str(project), "--control", str(path), "--output"]
    assert (main([*command, str(tmp_path / "a")]), main([*command, str(tmp_path / "b"), "--strict"])) == codes
    assert (tmp_path / "a").exists() == (codes[0] == 0)


def test_gps_gets_residuals_and_names_its_place_only_if_asked(tmp_path):
    model, cameras, _ = site()
    photos = tagged(tmp_path, {name: camera.centre for name, camera in cameras.items()})
    asked, automatic = (choose_world(kind, model, photos) for kind in ("gps", "auto"))
    assert asked.place == automatic.place and "latitude" in asked.notes[0]
    assert "latitude" not in " ".join(automatic.notes)
    assert asked.residuals[0].names == sorted(cameras) and asked.residuals[0].rmse[3] < 0.01


def test_two_control_points_give_the_scale_alone(tmp_path):
    path = control_file(tmp_path / "gcp_list.txt", (0, 60), lambda x, _: 3 * x[::-1] + 9, "local")
    export_model(posed.photos(), posed.truth(), tmp_path / "out", control=path)
    found = point_arrays(read_model(tmp_path / "out"))[0]
    np.testing.assert_allclose(found, 3 * point_arrays(posed.truth())[0], atol=1e-6)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1 2 3 4 5 0.png", "line 1: the first line must name"),
        ("EPSG:999999\n1 2 3 4 5 0.png", "knows no coordinate system 'EPSG:999999'"),
        ("Amersfoort survey\n1 2 3 4 5 0.png", "knows no coordinate system 'Amersfoort survey'"),
        ("local\n1,234 2 3 4 5 0.png", "line 2: its x of 1,234 may be 1234 or 1.234"),
        ("local\n#REF! 2 3 4 5 0.png", "line 2: its x is '#REF!'"),
        ("local\n1 2 3x 4 5 0.png", "line 2: its z is"),
        ("local\n1 2 3 4 0.png", "line 2: it is not x, y, z"),
        ("local\n1 2 3 4 5 0.png A\n1 2 3 9 9 0.png A", "marks A a second time"),
        ("local\n1 2 3 4 5 0.png\n1 2 3 4 5 x.png", "two points, each marked in two.* x.png"),
    ],
)
def test_bad_control_files_are_refused(tmp_path, content, cause):
    (tmp_path / "gcp.txt").write_text(content)
    with pytest.raises(InputError, match=f"gcp.txt.*{cause}"):
        read_control(tmp_path / "gcp.txt", posed.NAMES)
