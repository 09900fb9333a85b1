"""Something that travels along with the camera must not bend the model."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mvref
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import model_of, posed_cameras, read_model
from mvref.io.images.image_set import ImageSet, list_images
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.refine import start
from mvref.photogrammetry.refine.intrinsics import Calibration, Calibrator
from mvref.photogrammetry.refine.options import IntrinsicsSettings, StartSettings
from mvref.photogrammetry.sfm import diagnosis
from mvref.photogrammetry.sfm.frontend import match_photos
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from mvref.threads import ONE_THREAD

LENS, NOISE = Camera("PINHOLE", (640, 480), (500.0, 500.0, 320.0, 240.0)), 0.1


def drive(heading, weaving, seed):
    """Twelve cameras, and tracks on the street and on a lorry that keeps up, weaving by this much."""
    rng = np.random.default_rng(seed)
    centres = 0.3 * np.arange(12)[:, None] * heading + rng.normal(0, 0.03, (12, 3))
    turns = Rotation.from_rotvec(rng.normal(0, 0.02, (12, 3))).as_matrix()
    truth = {
        f"{n:02}": PosedCamera(LENS, np.column_stack([turn, -turn @ centre]))
        for n, (turn, centre) in enumerate(zip(turns, centres, strict=True))
    }
    street, lorry = (
        rng.uniform((-5, -3, 5), (7, 3, 12), (900, 3)),
        rng.uniform((-1, 0, 6), (1, 2, 6), (350, 3)),
    )
    places = 0.95 * centres + rng.normal(0, weaving, (12, 3))
    pixels = np.array(
        [
            view.project(np.vstack([street, lorry + at]))
            for view, at in zip(truth.values(), places, strict=True)
        ]
    ).swapaxes(0, 1)
    point_of, image_of = np.nonzero(LENS.shows(pixels.reshape(-1, 2)).reshape(-1, 12))
    seen, sigma = rng.normal(pixels[point_of, image_of], NOISE), np.full(len(point_of), 0.5)
    tracks = Tracks.of(np.zeros((len(pixels), 3)), point_of, image_of, seen, sigma)
    return truth, tracks.select(np.ones(len(seen), bool), least=3)


def starts(truth, tracks, seed):
    """Before and after looking for a moving object."""
    given = CameraSet.of(list(disturbed(truth, 0.3, seed=seed).values()))
    lenses = Calibration(given)
    how = Calibrator(lenses, IntrinsicsSettings(), False, ONE_THREAD), StartSettings()
    empty = start.Start(given, given, lenses, Tracks.empty(), Tracks.empty(), np.zeros(12, bool))
    with np.errstate(all="ignore"):
        first = start._adjusted(empty, tracks, np.radians(0.3), *how)
        return first, start._without_moving_object(first, *how)


def rotation_error(found, truth):
    return pose_errors({name: found.cameras[n] for n, name in enumerate(truth)}, truth).rotation_deg


@pytest.mark.parametrize("seed", [3, 4])
@pytest.mark.parametrize("heading", [(0, 0, 1), (0.7, 0, 0.7), (1, 0, 0)])
@pytest.mark.parametrize("weaving", [0.02, 0.05])  # about two pixels, and four
def test_a_lorry_that_keeps_up_is_left_out(weaving, heading, seed):
    truth, tracks = drive(np.array(heading), weaving, seed)
    first, last = starts(truth, tracks, seed)
    assert rotation_error(last, truth) < 0.01 < rotation_error(first, truth) / 10


@pytest.mark.parametrize("seed", range(3))
def test_what_moves_exactly_as_distant_scenery_would_is_kept(seed):
    first, last = starts(*drive(np.array([0.7, 0, 0.7]), 0.0, seed), seed)
    assert last is first


def test_rough_cameras_behind_a_moving_box_become_true(real_data):
    scene = real_data / "traps" / "following"
    truth = posed_cameras(read_model(scene / "truth"))
    result = mvref.refine_model(scene / "images", model_of(disturbed(truth, 0.5, seed=5)))
    errors = pose_errors(posed_cameras(result.model), truth)
    assert errors.rotation_deg < 0.005 and errors.position_ppm < 300
    assert result.check.verdict == "good"


def test_photos_that_overlap_well_and_give_no_model_are_not_said_to_overlap_too_little(real_data, tmp_path):
    photos = ImageSet.in_folder(
        folder := real_data / "traps" / "following" / "images", list_images(folder)[:6]
    )
    match_photos(tmp_path / "raw.db", photos, ReconstructOptions(progress=False), tmp_path)
    causes = diagnosis.why_unplaced(ViewGraph.read(tmp_path / "raw.db"), photos, [])
    assert set(causes.values()) == {diagnosis.CONFLICT}
