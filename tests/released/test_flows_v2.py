"""Stored flows of version 2 have covariances. Those of version 1 open with none."""

import shutil
from pathlib import Path

import numpy as np

from mvref.keypoints.shards.store import ShardStore


def read(version, tmp_path):
    shutil.copytree(Path(__file__).parent / version / "flows-key", tmp_path / "flows-key")
    return ShardStore(tmp_path, "key").read(0, np.array([3, 4]))


def test_version_2_flows_open(tmp_path):
    flows = read("v2", tmp_path)
    np.testing.assert_array_equal(flows.offsets, np.arange(72).reshape(2, 2, 3, 3, 2) / 8)
    assert flows.confidence.tolist() == [[1, 0.5], [0, 0.25]]
    np.testing.assert_array_equal(flows.covariance, np.tile([0.5, 0.25, 2], (2, 2, 1)))


def test_version_1_flows_weigh_by_their_confidence(tmp_path):
    flows = read("v1", tmp_path)
    np.testing.assert_array_equal(flows.information, flows.confidence[..., None] * [1, 0, 1])
