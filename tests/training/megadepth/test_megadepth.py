import logging
import os
import pickle
import shutil
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import yaml
from PIL import Image
from torch.utils.data import DataLoader

from mvref.errors import InputError
from mvref.io.megadepth.scenes import CAMERA_KEYS, PAIR_KEYS, read_scene
from mvref.io.scene_index import read_index
from mvref.training.megadepth import MegaDepthDataModule
from mvref.training.samples.data import EpochSampler
from tests.training.helpers import Trap, data_module, digest, dump

pytestmark = pytest.mark.slow

DEPTHS = "phoenix/S6/zl548/MegaDepth_v1/{}/dense0/depths"
SCENES = ("0000", "0001", "0002")


def load(root, *overrides):
    cache = f"cache_dir='{root.parent / 'cache'}'"
    small = ["data.stored_pairs=24", "data.validation_pairs_per_scene=8", "data.num_workers=0"]
    return data_module(f"data_root='{root}'", cache, *small, *overrides)


def patches_of(data):
    return data.training_set.draw.scenes[0].block(0).path / "pairs"


def index_of(root, scene):
    return read_index(root / "scene_info" / f"{scene}.npz", CAMERA_KEYS + PAIR_KEYS)


def as_glue_factory(root):
    (root / "depth_undistorted").mkdir()
    for scene in SCENES:
        (root / DEPTHS.format(scene)).rename(root / "depth_undistorted" / scene)


def as_loftr(root):
    """Two files a scene, one a plain pickle and one an archive, with entries that are None."""
    for scene in SCENES:
        index = {key: np.array([None, *index_of(root, scene)[key]], object) for key in CAMERA_KEYS}
        folder = root / "index" / "scene_info_0.1_0.7"
        dump(
            folder / f"{scene}_0.1_0.3.npz", index | {"pair_infos": [(np.array([1, 2]), 0.2, np.zeros(4))]}, 2
        )
        infos = np.array([((2, 3), 0.4, np.zeros(4))], object)
        np.savez(folder / f"{scene}_0.3_0.5.npz", **index, pair_infos=infos)
    shutil.rmtree(root / "scene_info")


def without_objects(root):
    for scene in SCENES:
        index = index_of(root, scene)
        index |= {key: np.array(index[key].tolist()) for key in CAMERA_KEYS}
        np.savez_compressed(root / "scene_info" / f"{scene}.npz", **index)


def as_d2net_names_them(root):
    for scene in SCENES:
        (root / f"scene_info/{scene}.npz").rename(root / f"scene_info/{scene}.0.npz")


def as_megadepth_v1(root):
    for scene in SCENES:
        (root / f"Undistorted_SfM/{scene}/images").rename((root / DEPTHS.format(scene)).with_name("imgs"))
    shutil.rmtree(root / "Undistorted_SfM")


@pytest.mark.parametrize(
    "layout",
    [lambda root: None, as_glue_factory, as_loftr, without_objects, as_d2net_names_them, as_megadepth_v1],
)
def test_every_layout_gives_100_pairs_of_each_scene_that_is_not_left_out(dataset, layout):
    layout(dataset)
    data = load(dataset, "data.stored_pairs=100")
    assert data.scene_names["training"] == ["0001"] and len(data.training_set.draw.scenes[0]) == 100
    assert sum(len(batch["offset"]) for batch in data.train_dataloader()) == 96
    assert len(data.training_set) == 100


def test_a_scenes_files_are_merged(dataset):
    as_loftr(dataset)
    scene = read_scene(dataset, "0001", sorted(dataset.glob("index/*/0001*")), min_overlap=0.1)
    assert scene.pairs.tolist() == [[0, 1], [1, 0], [1, 2], [2, 1]]


def test_real_pairs_start_at_triangulated_keypoints(dataset):
    listed = np.vstack([list(seen.values()) for seen in index_of(dataset, "0001")["points3D_id_to_2D"]]) - 0.5
    pairs = load(dataset).training_set.draw.scenes[0]
    for serial in range(len(pairs)):
        assert np.abs((listed - pairs.read(serial).point0 + 0.5) % 1 - 0.5).max(1).min() < 1e-9


@pytest.mark.parametrize("index", ["0004", "0004.0", "0004_0.1_0.3", "0004.0_0.1_0.3"])
def test_0004_is_for_validation(dataset, index):
    shutil.copy(dataset / "scene_info/0002.npz", dataset / f"scene_info/{index}.npz")
    assert load(dataset).scene_names == {"training": ["0001"], "validation": ["0004"]}
    (dataset / "scene_info/0001.npz").unlink()
    with pytest.raises(InputError, match="those present are for validation"):
        load(dataset)


def test_a_benchmarks_scene_is_used_only_when_asked_for(dataset):
    benchmarks = ["0008", "0015", "0019", "0021", "0022", "0024", "0025", "0032", "0063", "0078", "1589"]
    for name in benchmarks:
        shutil.copy(dataset / "scene_info/0001.npz", dataset / f"scene_info/{name}.npz")

    def used(*overrides):
        return load(dataset, "data.stored_pairs=2", *overrides).scene_names

    assert used() == used("data=megadepth_clean") == {"training": ["0001"], "validation": []}
    assert used("data.excluded_scenes=[]")["training"] == list(SCENES)
    assert used("data.benchmark_scenes=[]")["training"] == ["0001", *benchmarks]
    named = used("data.scenes=['0008']", "data.validation_scenes=['0015']")
    assert named == {"training": ["0008"], "validation": ["0015"]}


@pytest.mark.parametrize("key", ["scenes", "excluded_scenes", "benchmark_scenes", "validation_scenes"])
@pytest.mark.parametrize("text", ["[0015, 0022]", "1589", "['0001', 2.0]"])
def test_a_number_is_refused_as_a_scenes_name(key, text):
    with pytest.raises(InputError, match=f"data.{key} has .* Quote"):
        MegaDepthDataModule(root="anywhere", **yaml.safe_load(f"{key}: {text}"))


def test_scenes_may_be_listed_as_their_indices_are_named(dataset):
    as_d2net_names_them(dataset)
    data = load(dataset, "data.excluded_scenes=['0001.0']", "data.validation_scenes=['0002.0']")
    assert data.scene_names == {"training": ["0000"], "validation": ["0002"]}


def test_no_validation_scene_and_scenes_without_an_index_are_told_of(dataset, caplog):
    (dataset / "scene_info/0002.npz").unlink()
    load(dataset, "data.excluded_scenes=[]")
    assert "1 scenes have no index, and are not used: 0002" in caplog.text
    assert "There is no validation scene" in caplog.text and "(0004 0016)" in caplog.text


def test_a_v1_image_of_another_size_than_its_camera_is_named_and_left_out(dataset, caplog):
    as_megadepth_v1(dataset)
    depth = dataset / DEPTHS.format("0001") / "000.h5"
    image = depth.parent.with_name("imgs") / "000.png"
    Image.fromarray(np.array(Image.open(image))[1:]).save(image)
    with h5py.File(depth, "r+") as file:
        file["depth"] = file.pop("depth")[1:]
    assert len(load(dataset).training_set.draw.scenes[0]) == 24
    assert f"{image}: it is 320 x 239, but its camera in the index is for 320 x 240" in caplog.text


def test_what_was_not_downloaded_is_named_and_the_rest_is_used(dataset, caplog):
    shutil.rmtree(dataset / "Undistorted_SfM/0000")
    (dataset / DEPTHS.format("0001") / "002.h5").unlink()
    with caplog.at_level(logging.WARNING):
        data = load(dataset, "data.excluded_scenes=[]", "data.scenes=['0000','0001','1589']")
    assert "4 listed scenes were not downloaded: 0000 0004 0016 1589" in caplog.text
    assert "1 of its 3 views" in caplog.text and "0001/dense0/depths/002.h5" in caplog.text
    assert len(data.training_set) == 100


@pytest.mark.parametrize(
    "depth", [np.eye(240, 320) * 2 - 1, np.full((10, 10), 5.0), None, (100_000, 100_000)]
)
def test_a_mask_or_a_damaged_depth_map_is_passed_over(dataset, caplog, depth):
    path = dataset / DEPTHS.format("0001") / "000.h5"
    path.write_bytes(b"half a download")
    if depth is not None:
        with h5py.File(path, "w") as file:
            declared = {"shape": depth, "dtype": "f4"} if isinstance(depth, tuple) else {"data": depth}
            file.create_dataset("depth", **declared, chunks=True)
    assert len(load(dataset).training_set.draw.scenes[0]) == 24
    assert caplog.text.count(str(path)) == 1
    load(dataset)
    assert caplog.text.count(str(path)) == 2, "a run that finds the patches cut is told as well"


def test_crops_are_cut_again_only_when_their_inputs_change(dataset):
    def stored(*overrides):
        path = patches_of(load(dataset, *overrides))
        return path, path.stat().st_mtime_ns

    first = stored()
    assert stored("data.synthetic_share=0.2", "data.augmentation.blur=1") == first
    assert stored("data.patch_size=17")[0] != first[0]
    (dataset / DEPTHS.format("0001") / "002.h5").unlink()
    assert stored()[0] != first[0]


def test_a_copy_of_the_dataset_uses_the_same_crops_until_its_content_changes(dataset):
    def stored(root):
        return patches_of(load(root))

    first = stored(dataset)
    copy = shutil.copytree(dataset, dataset.with_name("scratch"), copy_function=shutil.copyfile)
    as_glue_factory(copy)
    assert stored(copy) == first
    depth = copy / "depth_undistorted/0001/002.h5"
    with h5py.File(depth, "r+") as file:
        file["depth"] = file.pop("depth")[:]  # uncompressed
    uncompressed, before = stored(copy), depth.stat()
    with h5py.File(depth, "r+") as file:
        file["depth"][100, 100] *= 1.0001
    os.utime(depth, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert depth.stat().st_size == before.st_size and (repaired := stored(copy)) != uncompressed
    index = index_of(copy, "0001")
    index["poses"][2][0, 3] += 1e-6
    np.savez(copy / "scene_info/0001.npz", **index)
    assert stored(copy) not in (first, repaired)


def test_a_start_asks_the_file_system_once_about_each_file(tmp_path, monkeypatch):
    scenes, views = 4, 100
    for scene in (f"{number:04d}" for number in range(scenes)):
        images, depths = (
            [f"{folder}/{view}.{kind}" for view in range(views)]
            for folder, kind in ((f"Undistorted_SfM/{scene}/images", "jpg"), (DEPTHS.format(scene), "h5"))
        )
        for file in (tmp_path / "train" / name for name in images + depths):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.touch()
        columns = images, depths, [np.eye(3)] * views, [np.eye(4)] * views
        dump(tmp_path / f"index/{scene}.npz", dict(zip(CAMERA_KEYS, columns, strict=True)))
    calls = []
    for name in ("stat", "scandir"):
        monkeypatch.setattr(os, name, lambda *a, ask=getattr(os, name), **k: calls.append(a) or ask(*a, **k))  # noqa: B008
    assert len(MegaDepthDataModule(root=tmp_path, cache_dir=tmp_path / "cache")._sources) == scenes
    assert len(calls) < 2.3 * scenes * views


@pytest.mark.parametrize("views", [None, 3])
def test_the_dataset_is_read_while_preparing_and_only_by_the_first_process(dataset, views):
    settings = {"cache_dir": dataset.with_name("cache"), "views": views, "validation_scenes": ["0002"]}
    settings |= {"stored_pairs": 4, "validation_pairs_per_scene": 4}
    first, other = (MegaDepthDataModule(root=root, **settings) for root in (dataset, "not on this node"))
    first.prepare_data()
    shutil.rmtree(dataset / "scene_info")
    sent = []
    send = SimpleNamespace(broadcast=lambda value: sent.append(pickle.dumps(value)) or value)
    first.trainer = SimpleNamespace(is_global_zero=True, strategy=send)
    first.setup()
    receive = SimpleNamespace(broadcast=lambda _: pickle.loads(sent.pop(0)))
    other.trainer = SimpleNamespace(is_global_zero=False, strategy=receive)
    other.setup()
    np.testing.assert_equal(other.training_set[0, 1], first.training_set[0, 1])
    assert len(other.training_set) == 200 and len(other.validation_views(2)) == 2


def test_a_missing_dataset_shows_the_layout_and_its_source(tmp_path):
    with pytest.raises(InputError, match=r"(?s)nowhere: no such folder.*scene_info.*cornell"):
        load(tmp_path / "nowhere")


@pytest.mark.parametrize("archive", [False, True])
def test_an_index_that_names_code_is_refused_unrun(dataset, tmp_path, archive):
    path, content = dataset / "scene_info/0001.npz", {"image_paths": np.array([Trap(tmp_path / "ran")])}
    np.savez(path, **content) if archive else dump(path, content)
    with pytest.raises(InputError, match=r"0001\.npz.*mkdir"):
        load(dataset)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut short", b"<html>"])
def test_a_damaged_index_is_refused(dataset, content):
    (dataset / "scene_info/0001.npz").write_bytes(content)
    with pytest.raises(InputError, match=r"0001\.npz"):
        load(dataset)


def test_loftrs_plain_pickle_is_read(real_data):
    index = read_index(real_data / "megadepth/0015_0.3_0.5.npz", CAMERA_KEYS)
    assert sum(path is not None for path in index["image_paths"]) == 445


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_the_share_of_synthetic_pairs(smoke, share):
    samples = data_module(*smoke, f"data.synthetic_share={share}").training_set
    assert np.mean([samples[0, index]["synthetic"] for index in range(200)]) == pytest.approx(share, abs=0.08)


def test_no_stored_pair_comes_twice_within_a_block(smoke):
    samples, rng = data_module(*smoke, "data.synthetic_share=0").training_set, np.random.default_rng(0)
    drawn = [samples.draw.crops(rng, serial) for serial in range(8 * len(samples))]
    assert (
        len({b"".join(part.tobytes() for part in vars(crops).values()) for crops in drawn})
        == len(drawn)
        == 256
    )


def test_no_sample_repeats_across_workers_ranks_or_epochs(smoke):
    samples = data_module(*smoke).training_set

    def drawn(workers, ranks):
        seen = []
        for rank in range(ranks):
            sampler = EpochSampler(samples, iter(range(3)).__next__, ranks, rank, shuffle=True)
            loader = DataLoader(
                samples, 4, sampler=sampler, num_workers=workers, persistent_workers=workers > 0
            )
            for _ in range(3):
                seen += [digest([offset]) for batch in loader for offset in batch["offset"]]
        return seen

    spread = drawn(workers=2, ranks=2)
    assert len(spread) == len(set(spread)) == 3 * len(samples)
    assert set(spread) == set(drawn(workers=0, ranks=1))
