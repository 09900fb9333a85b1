"""The files that came with the judge."""

import json

from mvref.photogrammetry.check.result import Against, CheckResult, PhotoCheck
from mvref.runtime.stages import Stages
from tests.released.test_earlier_outputs import ABC
from tests.released.test_released import HERE


def test_the_json_of_a_check_keeps_its_fields():
    against, photos = Against("better", 22.5, 1.25, 3.5, 0.25), {"a.jpg": PhotoCheck("unknown", float("nan"))}
    found = CheckResult("good", 26.0, 0.5, 0.125, photos, ("b.jpg",), ("A finding.",), against).as_json()
    released = json.loads((HERE / "check-v1.json").read_text())
    assert released.pop("photos")["a.jpg"].items() <= found["photos"]["a.jpg"].items()
    assert released.items() <= found.items()


def test_version_3_of_the_stages_opens():
    stages = Stages(HERE / "stages-v3.json", {}, [], overwrite=True)
    assert stages.findings.verdict == "good" and "camera refinement" in stages.finished
    assert stages.wrote(HERE / "sparse/0/cameras.bin")


def test_version_4_of_the_stages_opens_with_its_record(tmp_path):
    (tmp_path / "stages.json").write_bytes((HERE / "stages-v4.json").read_bytes())
    (tmp_path / ".mvref").write_text(json.dumps({"version": 1, "files": {"sparse/0/cameras.bin": ABC}}))
    (tmp_path / "sparse/0").mkdir(parents=True)
    (tmp_path / "sparse/0/cameras.bin").write_text("abc")
    stages = Stages(tmp_path / "stages.json", {}, [tmp_path / "sparse"], overwrite=True)
    stages.check_models(tmp_path / "sparse")
    assert stages.findings.verdict == "good" and "camera refinement" in stages.finished
