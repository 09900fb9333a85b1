from dataclasses import replace

import cv2
import numpy as np
import pytest

from mvref.colmap_api import COLMAP_4, pycolmap
from mvref.errors import InputError
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import model_of, posed_cameras
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.reconstruct import attempts, strategies
from mvref.photogrammetry.reconstruct.attempts import Context
from mvref.photogrammetry.sfm import guesses
from mvref.photogrammetry.sfm.database import quiet_colmap, read_cameras
from mvref.photogrammetry.sfm.frontend import match_photos
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from tests.colmap_models import add_camera, add_image
from tests.photogrammetry.sfm.scenes import arc, camera, photo

pytestmark = pytest.mark.slow

TRUTH = {f"{index}.png": camera(9 * (index - 2)) for index in range(5)}


def matched(folder, photos):
    match_photos(folder / "raw.db", ImageSet(photos), ReconstructOptions(threads=1), folder)
    return folder / "raw.db"


def map_photos(database, guessed=(), **options):
    context = Context(ReconstructOptions(threads=1, **options), read_cameras(database), guessed)
    return strategies.mapped(context, database).models


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    return matched(tmp_path_factory.mktemp("matched"), arc(5))


@pytest.mark.parametrize("mapper", ["incremental", "global"][: 1 + COLMAP_4])
def test_each_mapper_finds_the_cameras_and_keeps_one_lens(database, mapper):
    before = database.read_bytes()
    with quiet_colmap():
        (model,) = map_photos(database, mapper=mapper, guessed=TRUTH)
    assert model.num_reg_images() == 5 and model.num_cameras() == 1 and database.read_bytes() == before
    assert pose_errors(posed_cameras(model), TRUTH).rotation_deg < 0.3


def test_a_zoomed_photo_gets_a_camera_of_its_own(tmp_path):
    photos = arc(5) | {"zoomed.png": photo(5, zoom=1.3)}
    with quiet_colmap():
        cameras = guesses.cameras_of(map_photos(matched(tmp_path, photos), guessed=photos)[0])
    # The zoomed photo bends the first model, which may set one more photo apart.
    others = [lens.camera_id for name, lens in cameras.items() if name != "zoomed.png"]
    assert cameras["zoomed.png"].camera_id not in others and len(set(others)) <= 2
    assert cameras["zoomed.png"].focal_length / cameras["0.png"].focal_length == pytest.approx(1.3, rel=0.03)


@pytest.mark.parametrize("size", [(240, 240), (320, 200)])
def test_squeezed_photos_get_two_focal_lengths(size, tmp_path, caplog):
    caplog.set_level("INFO", "mvref")
    photos = {name: cv2.resize(pixels, size, interpolation=cv2.INTER_AREA) for name, pixels in arc(5).items()}
    with quiet_colmap():
        database = matched(tmp_path, photos)
        model = map_photos(database, guessed=photos)[0]
        (lens,) = model.cameras.values()
        assert lens.focal_length_x / lens.focal_length_y == pytest.approx(size[0] / size[1] * 3 / 4, rel=0.02)
        assert model.num_reg_images() == 5 and pose_errors(posed_cameras(model), TRUTH).rotation_deg < 0.3
        assert "they get two focal lengths" in caplog.text
        with pytest.raises(InputError, match=r"squeezed.*--camera-model OPENCV"):
            map_photos(database, camera_model="SIMPLE_RADIAL")


@pytest.mark.parametrize(("relief", "apart"), [(0.05, set()), (1.0, {"2.png"})])
def test_a_lens_is_set_apart_only_for_an_error_that_matters(relief, apart):
    """The middle photo is zoomed by 3%. The model has it that much nearer, which only relief gives away."""
    points = np.random.default_rng(0).uniform(-1, 1, (200, 3)) * [1.5, 1.2, relief]
    nearer = replace(camera(0), cam_from_world=np.column_stack([np.eye(3), (0, 0, 5 / 1.03)]))
    model = pycolmap.Reconstruction()
    add_camera(model, nearer.camera.to_colmap(1))
    for number, (name, posed) in enumerate((TRUTH | {"2.png": nearer}).items(), start=1):
        pixels = (camera(0, zoom=1.03) if name == "2.png" else posed).project(points) + 0.5
        image = pycolmap.Image(name=name, keypoints=pixels, camera_id=1, image_id=number)
        add_image(model, image, pycolmap.Rigid3d(posed.cam_from_world))
    for index, point in enumerate(points):
        model.add_point3D(point, pycolmap.Track([pycolmap.TrackElement(n, index) for n in range(1, 6)]))
    assert guesses.other_zooms(model, TRUTH, (), threads=1).keys() == apart


def test_strategies_run_in_order_within_the_budget_and_no_plan_runs_twice(database, monkeypatch):
    mappers = []
    monkeypatch.setattr(attempts, "map_plan", lambda plan, *_: mappers.append(plan.mapper) or [])
    assert map_photos(database, mapper="incremental") == [] and mappers == ["quick", "patient"]
    monkeypatch.setattr(strategies, "BUDGET", 2)
    assert map_photos(database, guessed=TRUTH) == [] and mappers[2:] == ["quick", "patient"]


def test_an_attempt_that_is_taken_up_again_follows_its_database(database, tmp_path, monkeypatch):
    monkeypatch.setattr(attempts, "map_plan", lambda *_: [])
    best = strategies.mapped(Context(ReconstructOptions(threads=1), read_cameras(database)), database)
    patient = best.context.attempts[1]
    patient.plan = replace(patient.plan, database=tmp_path / "moved.db")
    back = strategies.Strategy("", lambda _: True, strategies._quick, attempts.Attempt.is_judged_better)
    monkeypatch.setattr(strategies, "STRATEGIES", [back])
    strategies.improved(patient, by_judge=True)
    assert best.plan.database == tmp_path / "moved.db"


def test_thinning_leaves_each_pair_enough_matches(database):
    graph = ViewGraph.read(database)
    thin = graph.thinned(40)
    assert min(thin.counts.values()) >= 40 and sum(thin.counts.values()) < sum(graph.counts.values()) / 3


def test_a_photo_that_contradicts_its_matches_is_misplaced(database):
    graph = ViewGraph.read(database)
    assert min(graph.support(model_of(TRUTH)).values()) > 0
    upside_down = replace(TRUTH["4.png"], cam_from_world=np.diag([-1, -1, 1]) @ TRUTH["4.png"].cam_from_world)
    assert list(-graph.support(model_of(TRUTH | {"4.png": upside_down}))) == ["4.png"]
