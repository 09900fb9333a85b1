import pytest

from tests.evaluation.coarse import COARSE
from tests.evaluation.worlds import rows, run


@pytest.mark.slow
def test_refining_coarse_keypoints_improves_cameras_and_queries(scene, tmp_path):
    outcome = run("gain", scene, tmp_path, COARSE, "task.seeds=2")
    found = rows(outcome, "gain")
    raw, refined = found["rendered", "raw"], found["rendered", "refined"]
    for measure in ("reprojection_px", "rotation_mdeg", "position_ppm", "query_ppm"):
        assert refined[measure] < raw[measure]
    assert refined["localised"] >= raw["localised"] > 0
    gain, low, high = outcome.rows[1].gains["rotation_mdeg"]
    assert low < gain == refined["rotation_mdeg"] - raw["rotation_mdeg"] < high
    assert found["rendered, reliable points", "raw"].keys() == {"query_ppm", "localised"}
