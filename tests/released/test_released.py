"""What users stored with a release keeps opening. Add files to this folder; never change or remove one."""

import shutil
from pathlib import Path

import numpy as np
import torch

from mvref.evaluation.outcome import Outcome
from mvref.keypoints.shards.store import ShardStore
from mvref.models.learned import LearnedFeatures
from mvref.models.storage import load_model
from mvref.runtime.stages import Stages
from mvref.training.fit.trainer import fit
from tests.training.helpers import QUIET, configure

HERE = Path(__file__).parent


def test_version_1_flows_open(tmp_path):
    flows = ShardStore(shutil.copytree(HERE / "v1", tmp_path / "v1"), "key").read(0, np.array([3, 4]))
    np.testing.assert_array_equal(flows.offsets, np.arange(72).reshape(2, 2, 3, 3, 2) / 8)
    assert flows.confidence.tolist() == [[1, 0.5], [0, 0.25]]


def test_version_1_results_open():
    outcome = Outcome.read(HERE / "v1/metrics.json")
    assert outcome.rows[0].metrics == {"images": 8, "position_mm": None} and outcome.curves[0].y == [0.5]
    assert (outcome.notes, outcome.failures) == (["A note."], {"other": "A cause."})
    stages = Stages(HERE / "v1/stages.json", {"matching": "a"}, [], overwrite=False)
    assert stages.finished == {"matching": "a"} and stages.wrote(HERE / "v1/report.html")


def test_version_1_weights_and_checkpoints_open_and_resume(tmp_path):
    exported, whole = (
        load_model(LearnedFeatures, HERE / "v1" / name) for name in ("weights.safetensors", "last.ckpt")
    )
    torch.testing.assert_close(exported.state_dict(), whole.state_dict(), atol=1e-3, rtol=1e-3)
    run = "experiment=smoke", "model=learned", "model.width=1", "model.depth=1", "schedule.frozen_epochs=0"
    paths = f"ckpt_path='{HERE}/v1/last.ckpt'", f"output_dir='{tmp_path}'", f"cache_dir='{tmp_path}'"
    fit(configure(*run, *paths, *QUIET, "trainer.accelerator=cpu"))
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 8
