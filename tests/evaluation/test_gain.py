from tests.evaluation.coarse import COARSE
from tests.evaluation.worlds import rows, run


def test_refining_coarse_keypoints_improves_cameras_and_queries(scene, tmp_path):
    found = rows(run("gain", scene, tmp_path, COARSE, "task.seeds=2"), "gain")
    raw, refined = found["rendered", "raw"], found["rendered", "refined"]
    for measure in ("reprojection_px", "rotation_mdeg", "position_ppm", "query_ppm"):
        assert refined[measure] < raw[measure]
    assert raw["rotation_sd"] > 0 and refined["localised"] >= raw["localised"] > 0
