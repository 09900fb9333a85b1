"""What the user verified stands, and its geometry follows the keypoints."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mvref
from mvref.colmap_api import pycolmap
from mvref.geometry.two_view import sampson_errors, transfer_errors
from mvref.io.colmap.database import Database, ransac_outliers
from mvref.io.scene import MatchedKeypoints
from mvref.matching.stored_geometry import update_geometries
from mvref.matching.verification import read_cameras, verify_matches
from mvref.options import Options
from tests.io.samples import MATCHED, Project, Sample, database_keypoints, pair_id, sql, write_database

ROWS = "SELECT pair_id, rows, data, config FROM two_view_geometries"
PAIR, COUNT = ("a", "b"), 200
ROTATION, TRANSLATION = Rotation.from_rotvec([0.1, -0.25, 0.05]), np.array([0.96, 0.28, 0])


@pytest.fixture
def pruned(tmp_path):
    """Verified by COLMAP. The user deleted one pair, emptied another and kept 45 matches of the third."""
    project = Project(tmp_path)
    mvref.refine_colmap(project.images, project.database, project.out_db, max_shift=0.01)
    project.out_db.replace(project.database)
    change = "UPDATE two_view_geometries SET {} WHERE pair_id = ?"
    sql(project.database, "DELETE FROM two_view_geometries WHERE pair_id = ?", pair_id(2, 3))
    sql(project.database, change.format("rows = 0, data = NULL, config = 1"), pair_id(1, 3))
    sql(project.database, change.format("rows = 45, data = substr(data, 1, 360)"), pair_id(1, 2))
    return project


def test_nothing_that_the_user_rejected_comes_back_or_moves_a_keypoint(pruned):
    result = mvref.refine_colmap(pruned.images, pruned.database, pruned.out_db)
    assert result.matches == 45
    assert sql(pruned.out_db, ROWS) == sql(pruned.database, ROWS)
    data, homography = sql(pruned.out_db, "SELECT data, H FROM two_view_geometries")[0]
    rows, points = np.frombuffer(data, np.uint32).reshape(-1, 2), database_keypoints(pruned.out_db)
    errors = transfer_errors(
        np.frombuffer(homography).reshape(3, 3), points["a.png"][rows[:, 0]], points["b.png"][rows[:, 1]]
    )
    assert np.median(errors) < 0.15


def test_verifying_afresh_starts_from_the_tentative_matches(pruned):
    pruned.through_colmap(verify="afresh")
    assert sql(pruned.out_db, "SELECT rows FROM two_view_geometries") == [(MATCHED,)] * 3
    with pytest.raises(mvref.InputError, match="afresh"):
        pruned.through_colmap(verify="again")


def test_a_database_whose_pairs_were_all_rejected_stays_so(pruned, caplog):
    sql(pruned.database, "UPDATE two_view_geometries SET rows = 0, data = NULL, config = 1")
    assert mvref.refine_colmap(pruned.images, pruned.database, pruned.out_db).moved == 0
    assert sql(pruned.out_db, ROWS) == sql(pruned.database, ROWS)
    assert "--verify-afresh" in caplog.text


class Stereo:
    """Two views with depth through a distorting lens, verified from keypoints with 0.7 px of noise."""

    def __init__(self, folder, schema="3.8", calibrated=True, misplaced=0):
        rng = np.random.default_rng(0)
        world = rng.uniform([-1.5, -1, 4], [1.5, 1, 7], (COUNT, 3))
        params = np.array([900, 500, 400, -0.1 if calibrated else 0])
        self.camera = pycolmap.Camera(model="SIMPLE_RADIAL", width=1000, height=800, params=params)
        seen = map(self.camera.img_from_cam, (world, ROTATION.apply(world) + TRANSLATION))
        self.exact = {name: points - 0.5 for name, points in zip(PAIR, seen, strict=True)}
        self.noisy = {name: points + rng.normal(0, 0.7, points.shape) for name, points in self.exact.items()}
        self.noisy["b"][:misplaced, 1] += 15
        matches = {PAIR: np.c_[:COUNT, :COUNT]}
        keypoints = {name: points.astype(np.float32) for name, points in self.noisy.items()}
        scene = Sample(dict.fromkeys(PAIR, np.empty((800, 1000))), keypoints, matches)
        self.path = write_database(folder / "stereo.db", scene, schema, ids=(1, 2))
        guess = params if calibrated else params * [1.3, 1, 1, 1]
        sql(self.path, "UPDATE cameras SET params = ?, prior_focal_length = ?", guess.tobytes(), calibrated)
        sql(self.path, "UPDATE images SET camera_id = 1")
        if calibrated:  # a stored pose asks for a new one
            row = "(pair_id, rows, cols, config, tvec) VALUES (?, 0, 2, 0, ?)"
            sql(self.path, f"INSERT INTO two_view_geometries {row}", pair_id(1, 2), np.ones(3).tobytes())
        self.edit(verify_matches, MatchedKeypoints(self.noisy, matches), Options(threads=1))

    def edit(self, function, *arguments):
        with closing(sqlite3.connect(self.path)) as connection, connection:
            database = Database(connection, self.path)
            return function(database, read_cameras(database, list(PAIR)), *arguments)

    def stored(self, column):
        ((value,),) = sql(self.path, f"SELECT {column} FROM two_view_geometries")
        return value

    def errors(self, column, camera=None):
        points = [self.exact[name] + 0.5 for name in PAIR]
        points = map(camera.cam_from_img, points) if camera else points
        return sampson_errors(np.frombuffer(self.stored(column)).reshape(3, 3), *points) * (
            900 if camera else 1
        )


def refine_exactly(database, cameras, pair):
    """Returns how many matches the refinement was given."""
    count = len(database.read_scene(verified_only=True).matches[PAIR])
    update_geometries(database, cameras, pair.noisy, pair.exact)
    return count


@pytest.mark.parametrize("calibrated", [True, False])
def test_matches_that_ransac_rejected_for_their_keypoints_are_refined_and_return(tmp_path, calibrated):
    pair = Stereo(tmp_path, calibrated=calibrated, misplaced=10)
    assert pair.stored("rows") == COUNT - 10
    pair.exact["b"][:3] = pair.noisy["b"][:3]  # wrong matches, which no refinement mends
    assert pair.edit(refine_exactly, pair) == COUNT
    assert sorted(np.frombuffer(pair.stored("data"), np.uint32)[::2]) == list(range(3, COUNT))


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE two_view_geometries SET rows = rows - 3, data = substr(data, 25)",  # some matches removed
        "UPDATE matches SET rows = rows - 3, data = substr(data, 1, length(data) - 24)",  # guided matching
        "UPDATE two_view_geometries SET F = NULL",  # imported
        "UPDATE two_view_geometries SET config = 7",
    ],
)
def test_no_outlier_is_used_once_the_user_has_had_a_hand_in_the_verification(tmp_path, change):
    pair = Stereo(tmp_path, calibrated=False, misplaced=10)
    sql(pair.path, change)
    before = pair.stored("data")
    assert pair.edit(refine_exactly, pair) == len(before) // 8
    assert pair.stored("data") == before


def test_removed_pairs_are_noticed_and_matches_that_stand_still_stay_out():
    matches, points = np.c_[:40, :40].astype(np.int32), np.random.default_rng(0).uniform(0, 500, (40, 2))
    sideways, seen = np.array([[0, 0, 0], [0, 0, -1], [0, 1, 20.0]]), points + np.array([30, 20])
    seen[:2], seen[2:4] = points[:2], points[2:4] + 50
    assert ransac_outliers(matches, points, seen, (3, sideways, matches[4:])).tolist() == [
        [2, 2],
        [3, 3],
    ]
    assert ransac_outliers(matches, points, seen, (1, None, matches[:0])).size == 0
    assert ransac_outliers(matches, points, seen, (1, sideways, matches[:0])) is None
    assert ransac_outliers(matches, points, seen, None) is None


def test_the_essential_matrix_and_the_pose_follow_the_keypoints(tmp_path):
    pair = Stereo(tmp_path)
    assert pair.stored("config") == 2 and pair.errors("E", pair.camera).mean() > 0.03
    pair.edit(update_geometries, pair.noisy, pair.exact)
    assert (pair.stored("config"), pair.stored("rows")) == (2, COUNT)
    assert pair.errors("E", pair.camera).max() < 1e-3
    np.testing.assert_allclose(np.frombuffer(pair.stored("qvec")), np.roll(ROTATION.as_quat(), 1), atol=1e-5)
    np.testing.assert_allclose(np.frombuffer(pair.stored("tvec")), TRANSLATION, atol=1e-5)


def test_the_geometry_of_unknown_cameras_follows_too(tmp_path):
    pair = Stereo(tmp_path, "4.2", calibrated=False)
    before = {column: pair.stored(column) for column in ("config", "E", "qvec", "tvec", "camera1")}
    assert pair.errors("F").mean() > 0.03
    pair.edit(update_geometries, pair.noisy, pair.exact)
    assert pair.errors("F").max() < 1e-3
    assert all(pair.stored(column) == before[column] for column in ("config", "qvec", "tvec", "camera1"))
    if before["camera1"]:  # COLMAP 4.2 estimated a focal length
        assert pair.stored("E") != before["E"] and pair.errors("E", pair.camera).mean() < 0.1


@pytest.mark.parametrize(("given_error", "kept"), [(0, COUNT - 5), (12, COUNT)])
def test_a_match_goes_only_if_it_leaves_the_tolerance_that_the_user_had(given_error, kept, tmp_path):
    pair = Stereo(tmp_path)
    pair.noisy["b"][10, 1] += given_error
    pair.exact["b"][:5, 1] += 8
    pair.edit(update_geometries, pair.noisy, pair.exact)
    assert pair.stored("rows") == kept
    assert np.frombuffer(pair.stored("data"), np.uint32)[::2].tolist() == list(range(COUNT - kept, COUNT))


@pytest.mark.parametrize("change", ["config = 7", "config = 8", "config = 9", "tvec = :metric"])
def test_watermarks_rigs_and_known_poses_are_not_touched(change, tmp_path):
    pair = Stereo(tmp_path)
    with closing(sqlite3.connect(pair.path)) as connection, connection:
        connection.execute(
            f"UPDATE two_view_geometries SET {change}", {"metric": (0.3 * TRANSLATION).tobytes()}
        )
    before = sql(pair.path, "SELECT * FROM two_view_geometries")
    pair.edit(update_geometries, pair.noisy, pair.exact)
    assert sql(pair.path, "SELECT * FROM two_view_geometries") == before


def test_imported_matches_with_placeholders_are_all_kept(tmp_path):
    pair = Stereo(tmp_path, calibrated=False)
    sql(pair.path, "UPDATE two_view_geometries SET F = ?, E = ?, H = ?", *[np.eye(3).tobytes()] * 3)
    pair.exact["b"][:5, 1] += 8
    pair.edit(update_geometries, pair.noisy, pair.exact)
    assert pair.stored("rows") == COUNT and pair.errors("F")[5:].max() < 1e-2
