import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mvref.evaluation.metrics import scan as scan_metrics
from mvref.evaluation.metrics.scan import Scan, accuracy, completeness, read_scans
from tests.evaluation.worlds import simulated_scan, views, write_scans

CM = np.array([0.01, 0.02, 0.05])
ON_SURFACE = [1.0, 0.0, 2.0]


def scan(points, world_from_scan=None):
    records = np.rec.fromarrays(np.array(points, float).T, names="x,y,z")
    return Scan(records, np.eye(4) if world_from_scan is None else world_from_scan)


TWO_BEAMS = [scan([[0, 0, 2], ON_SURFACE])]


@pytest.mark.parametrize(
    ("point", "expected"),
    [
        pytest.param([0, 0, 1.5], [0.5, 0.5, 0.5], id="in free space: wrong"),
        pytest.param([0, 0, 1.985], [0.5, 1, 1], id="1.5 cm short: wrong at 1 cm only"),
        pytest.param([0, 0, 2.5], [1, 1, 1], id="behind the surface: not judged"),
        pytest.param([0.5, 0.5, 1], [1, 1, 1], id="outside every beam: not judged"),
        pytest.param([0, 0, -1], [1, 1, 1], id="behind the scanner: not judged"),
        # At 1 m the beam's radius is 1.125 mm + tan(0.011 degrees) m = 1.317 mm.
        pytest.param([0.00131, 0, 1], [0.5, 0.5, 0.5], id="just inside the beam"),
        pytest.param([0.00132, 0, 1], [1, 1, 1], id="just outside the beam"),
    ],
)
def test_a_second_point_beside_an_accurate_one(point, expected):
    assert accuracy(np.array([ON_SURFACE, point]), TWO_BEAMS, CM) == pytest.approx(expected)


def test_a_near_scan_point_whose_beam_misses_does_not_count():
    assert accuracy(np.array([[0.005, 0, 2]]), TWO_BEAMS, CM).tolist() == [0, 0, 0]


def test_behind_the_surface_but_within_the_tolerance_is_accurate():
    points = np.array([[0, 0, 2.015], [0.5, 0, 1]])
    assert accuracy(points, TWO_BEAMS, CM) == pytest.approx([0, 0.5, 0.5])


def test_a_voxel_counts_once_however_many_points_it_holds():
    points = np.array([ON_SURFACE] * 9 + [[0, 0, 1.5]])
    assert accuracy(points, TWO_BEAMS, CM) == pytest.approx([0.5] * 3)


def test_completeness_pools_both_grids():
    # The first grid has one cell with 1 of 2 complete. The shifted one parts them: (0.5 + 1 + 0) / 3.
    # The third scan point adds an incomplete cell to each grid: 1.5 / 5.
    scans = [scan([[0.001, 0.002, 1.002], [0.009, 0.002, 1.002], [1.002, 0.002, 1.002]])]
    assert completeness(np.array([[-0.005, 0.002, 1.002]]), scans, CM) == pytest.approx([0.3, 0.6, 0.6])


def test_an_empty_reconstruction_scores_zero():
    for measure in (accuracy, completeness):
        assert measure(np.empty((0, 3)), TWO_BEAMS, CM).tolist() == [0, 0, 0]


def plain_voxel_mean(points, verdicts):
    cells = {}
    for point, verdict in zip(points, verdicts, strict=True):
        for shift in (0, 0.5) if verdict is not None else ():
            cells.setdefault((shift, *np.floor(point / 0.01 + shift)), []).append(verdict)
    return np.mean([np.mean(own) for own in cells.values()]) if cells else 0


@pytest.mark.slow
@given(st.integers(0, 1000))
def test_agrees_with_the_definition_taken_literally(seed):
    rng, placed = np.random.default_rng(seed), []
    for _ in range(2):
        pose = np.eye(4)
        pose[:3] = np.column_stack([Rotation.random(random_state=rng).as_matrix(), rng.normal(0, 0.1, 3)])
        placed.append((rng.normal(0, 0.02, (150, 3)), pose))
    surface = np.concatenate(
        [(ends - pose[:3, 3]) @ pose[:3, :3] @ pose[:3, :3].T + pose[:3, 3] for ends, pose in placed]
    )
    scans = [scan((ends - pose[:3, 3]) @ pose[:3, :3], pose) for ends, pose in placed]
    points = rng.normal(0, 0.04, (120, 3))

    def verdict(point):
        near = free = False
        for ends, pose in placed:
            p, q = point - pose[:3, 3], ends - pose[:3, 3]
            along = q @ p / np.linalg.norm(q, axis=1)
            radius = 0.001125 + np.linalg.norm(p) * np.tan(np.radians(0.011))
            held = (along >= 0) & (p @ p - along**2 <= radius**2)
            near |= (held & (np.linalg.norm(q - p, axis=1) <= 0.01)).any()
            free |= (held & (along < np.linalg.norm(q, axis=1))).any()
        return True if near else False if free else None

    complete = np.linalg.norm(surface[:, None] - points, axis=2).min(axis=1) <= 0.01
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan_metrics, "CHUNK", 64)
        patch.setattr(scan_metrics, "MAX_HITS", 3)
        assert accuracy(points, scans, CM)[0] == pytest.approx(plain_voxel_mean(points, map(verdict, points)))
        assert completeness(points, scans, CM)[0] == pytest.approx(plain_voxel_mean(surface, complete))


@pytest.mark.slow
def test_a_rendered_scene_against_its_simulated_scan(tmp_path):
    local, pose = simulated_scan(views()[0])
    scans = read_scans(write_scans(tmp_path / "scan", [(local, pose)]))

    def pushed(points, metres):
        return (points * (1 + metres / np.linalg.norm(points, axis=1, keepdims=True))) @ pose[
            :3, :3
        ].T + pose[:3, 3]

    assert completeness(pushed(local, 0), scans, CM) == pytest.approx([1, 1, 1])
    assert completeness(pushed(local[: len(local) // 2], 0), scans, CM)[0] == pytest.approx(0.5, abs=0.07)
    assert accuracy(pushed(local[::97], 0), scans, CM) == pytest.approx([1, 1, 1])
    assert accuracy(pushed(local[::97], -0.03), scans, CM) == pytest.approx([0, 0, 1])
    hidden = np.concatenate([pushed(local[::97], 0), pushed(local[::97], 0.2)])
    assert accuracy(hidden, scans, CM) == pytest.approx([1, 1, 1])
