from dataclasses import replace

import numpy as np
import pytest

from mvref.aligners.affine import AffineAligner
from mvref.errors import InputError
from mvref.keypoints.shards import store as shards
from tests.io.samples import assert_same, sample


@pytest.fixture
def aligned(monkeypatch):
    """Has an entry for each pair that gets aligned."""
    monkeypatch.setattr("mvref.keypoints.api.refuse_other_photos", lambda *arguments: None)
    calls, align = [], AffineAligner.align
    monkeypatch.setattr(AffineAligner, "align", lambda *arguments: calls.append(1) or align(*arguments))
    return calls


def test_an_interrupted_run_carries_on_from_its_finished_shards(tmp_path, monkeypatch, aligned):
    write = shards.ShardStore.write

    def interrupt(store, shard, *rest):
        if shard == 2:
            raise KeyboardInterrupt
        write(store, shard, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(shards.ShardStore, "write", interrupt)
        sample().refine(work_dir=tmp_path)
    aligned.clear()
    resumed = sample().refine(work_dir=tmp_path)
    assert len(aligned) == 1
    assert_same(resumed, tolerance=0)


def test_solver_settings_reuse_the_flows(tmp_path, aligned):
    sample().refine(work_dir=tmp_path)
    sample().refine(work_dir=tmp_path, partition="full", constant_flow=True, threads=3)
    assert len(aligned) == 3


def test_other_inputs_or_settings_do_not(tmp_path, aligned):
    scene, repainted = sample(), sample()
    repainted.images["b.png"][0, 0] ^= 1
    fewer = replace(scene, matches={pair: rows[1:] for pair, rows in scene.matches.items()})
    for changed in (scene, repainted, fewer, scene.with_keypoints(lambda points: points + 0.25)):
        changed.refine(work_dir=tmp_path)
    scene.refine(work_dir=tmp_path, max_edge=200)
    assert len(aligned) == 15


def test_damaged_or_misplaced_shards_are_made_again(tmp_path, aligned):
    sample().refine(work_dir=tmp_path)
    first, second, third = sorted(tmp_path.glob("*/*.npz"))
    first.write_bytes(first.read_bytes()[:900])
    second.write_bytes(third.read_bytes())
    aligned.clear()
    again = sample().refine(work_dir=tmp_path)
    assert len(aligned) == 2
    assert_same(again, tolerance=0)


def test_a_shard_of_a_newer_format_is_refused_and_kept(tmp_path):
    sample().refine(work_dir=tmp_path)
    path = next(tmp_path.glob("*/*.npz"))
    np.savez(path, version=shards.VERSION + 1)
    with pytest.raises(InputError, match=f"{path.name} was written by a newer mvref"):
        sample().refine(work_dir=tmp_path)
    assert np.load(path)["version"] == shards.VERSION + 1


def test_flows_on_disk_give_the_same_keypoints(tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "_MATCHES_IN_MEMORY", 0)
    assert isinstance(shards.empty_flows(5, None).offsets, np.memmap)
    on_disk = sample().refine(work_dir=tmp_path)
    monkeypatch.undo()
    assert_same(on_disk, tolerance=0)
