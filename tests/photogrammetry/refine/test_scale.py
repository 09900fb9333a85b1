"""What large sets rely on: photos on disk, stored work and SLURM jobs. None of them changes a result."""

import logging
import re
from functools import cache

import numpy as np
import pytest

from mvref.cli.commands import main
from mvref.features.opencv_sift import OpenCVSift
from mvref.io.colmap.model import model_of, posed_cameras, read_model, write_model
from mvref.io.images import store
from mvref.io.images.image_set import ImageSet
from mvref.io.memory import available_memory, cache_bytes
from mvref.options import Options
from mvref.photogrammetry.api.export import export_model
from mvref.photogrammetry.stereo.observe import Observer
from mvref.photogrammetry.stereo.photos import Photos
from mvref.progress import counts
from tests.io import posed
from tests.io.samples import write_images
from tests.keypoints.shards.test_slurm import needs_slurm
from tests.photogrammetry.refine.test_method import TRUTH, disturbed, photos, refine

pytestmark = pytest.mark.slow

TINY = 0.002  # GB: room for two of the photos


def poses(model):
    return np.array([own.cam_from_world for own in posed_cameras(model).values()])


@cache
def local():
    return poses(refine(disturbed(TRUTH)).model)


@pytest.mark.parametrize("masked", [False, True])
def test_photos_that_do_not_fit_in_memory_are_still_decoded_once(tmp_path, masked, monkeypatch):
    folder, mask = write_images(tmp_path / "photos", photos()), np.full((240, 320), 255, np.uint8)
    mask[50:90, 100:180] = 0
    masks = write_images(tmp_path / "masks", dict.fromkeys(TRUTH, mask)) if masked else "none"
    expected, before = refine(disturbed(TRUTH), folder, masks=masks), counts["decodings"]
    coloured, colours = [], Photos.colours
    monkeypatch.setattr(Photos, "colours", lambda *given: coloured.append(given[1]) or colours(*given))
    found = refine(disturbed(TRUTH), folder, masks=masks, memory=TINY, threads=2)
    # Each in grey, and once more if it gives points their colours.
    assert counts["decodings"] - before == len(TRUTH) + len(set(coloured))
    np.testing.assert_array_equal(poses(found.model), poses(expected.model))


def test_a_full_disk_costs_only_time(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_SPARE_DISK", 1 << 60)
    before, found = (
        counts["decodings"],
        refine(disturbed(TRUTH), write_images(tmp_path, photos()), memory=TINY),
    )
    assert counts["decodings"] - before > 4 * len(TRUTH)
    np.testing.assert_array_equal(poses(found.model), local())


def test_all_that_reads_photos_in_a_run_shares_one_store(tmp_path):
    folder, before = write_images(tmp_path, photos()), counts["decodings"]
    with store.sharing_photos(Options(memory=TINY / 2)):
        first, second = ([ImageSet.in_folder(folder, TRUTH).read(n, False) for n in TRUTH] for _ in range(2))
    assert counts["decodings"] - before == len(TRUTH)
    np.testing.assert_array_equal(first, second)


def test_memory_follows_the_flag_or_the_machine(monkeypatch):
    assert cache_bytes(4) == 1e9 and cache_bytes(None) == pytest.approx(available_memory() / 8, rel=0.2)
    monkeypatch.setattr("mvref.io.memory.memory_cap", lambda: 8000)
    assert cache_bytes(None) == 1000


def test_a_stopped_command_carries_on_from_its_finished_work(tmp_path, monkeypatch):
    write_model(model_of(disturbed(TRUTH)), tmp_path / "start")
    paths = "--images", write_images(tmp_path / "photos", photos()), "--model", tmp_path / "start"
    command = ["refine", *map(str, paths), "--intrinsics=fixed", "--threads=1", "--output"]
    observe, calls = Observer._observe, []

    def counted(*arguments):
        calls.append(arguments[-2:])
        if len(calls) == 9:
            raise OSError("the machine went down")
        return observe(*arguments)

    assert main([*command, str(tmp_path / "whole")]) == 0
    monkeypatch.setattr(Observer, "_observe", counted)
    assert main([*command, str(tmp_path / "out")]) == 1 and not (tmp_path / "out").exists()
    stopped = len(calls)
    monkeypatch.setattr(OpenCVSift, "extract", None)
    assert main([*command, str(tmp_path / "out")]) == 0
    assert not set(calls[:8]) & set(calls[stopped:]) and calls[8] in calls[stopped:]
    np.testing.assert_array_equal(*(poses(read_model(tmp_path / name)) for name in ("out", "whole")))
    assert not list(tmp_path.glob("*.mvref-work"))


def test_stored_patches_are_not_taken_for_other_photos_or_settings(tmp_path):
    def stored(images=None, **options):
        refine(disturbed(TRUTH), images, work_dir=tmp_path, rounds=1, **options)
        return len(list(tmp_path.glob("*/patches/*.npz"))) // len(TRUTH)

    other = photos() | {"2.png": photos()["2.png"] // 2}
    assert [stored(), stored(), stored(patches=300), stored(other)] == [1, 1, 2, 3]


@needs_slurm
def test_patches_from_slurm_jobs_give_the_local_cameras(tmp_path, monkeypatch, caplog):
    expected = refine(disturbed(TRUTH), rounds=1)
    monkeypatch.setattr("mvref.photogrammetry.stereo.observe.sweep", None)  # jobs have the real one
    with caplog.at_level(logging.INFO, "mvref"):
        found = refine(disturbed(TRUTH), rounds=1, slurm=2, work_dir=tmp_path)
    assert re.findall(r"Submitted (\d) SLURM jobs", caplog.text) == ["2"]
    np.testing.assert_array_equal(poses(found.model), poses(expected.model))


@needs_slurm
def test_depth_maps_from_slurm_jobs_are_the_local_ones(tmp_path, monkeypatch):
    posed.replace_judge_of_export(monkeypatch)
    options = {"exclude": posed.NAMES[3:], "depth": True, "threads": 1}
    export_model(posed.photos(), posed.truth(), tmp_path / "local", **options)
    monkeypatch.setattr("mvref.photogrammetry.stereo.depth.KDTree", None)
    export_model(
        posed.photos(), posed.truth(), tmp_path / "jobs", slurm=1, work_dir=tmp_path / "work", **options
    )
    local, spread = (
        [p.read_bytes() for p in sorted(tmp_path.glob(f"{run}/depths/*"))] for run in ("local", "jobs")
    )
    assert len(local) == 3 and local == spread
