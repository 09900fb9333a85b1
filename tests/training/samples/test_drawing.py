"""Which samples a run gets: fresh ones to train on, fixed ones to validate on, and never stale ones."""

import errno
import io
import pickle
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest
from mvref.geometry.rendering.scenes import procedural_textures
from mvref.io.megadepth.scenes import CAMERA_KEYS, PAIR_KEYS, read_scene
from mvref.io.scene_index import read_index
from mvref.models.patches import cut_patches
from mvref.training.augmentation import Augmentation
from mvref.training.commands import compose_data
from mvref.training.megadepth import MegaDepthDataModule
from mvref.training.photos import PhotoDataModule
from mvref.training.rendered import RenderedDataModule
from mvref.training.samples.data import DataModule
from mvref.training.samples.sample import Crops, make_sample, rotation
from mvref.training.samples.store import SceneReader

pytestmark = pytest.mark.slow

OTHER = {"seed": 3, "augmentation": Augmentation(offset=2, noise=0.1, shape_error=0.1)}
SHARES = {"synthetic_share": 1.0, "edge_share": 0.9}


class Noise(DataModule):
    def __init__(self, levels=256, **shared):
        super().__init__(**shared)
        self.levels = levels

    def sample(self, rng, validation):
        image = rng.integers(0, self.levels, (80, 80, 3), np.uint8)
        return self.pair(rng, validation, image, rng.uniform(30, 50, 2))


def ready(data):
    data.prepare_data()
    data.setup()
    return data


def scenes(root, **settings):
    small = {"stored_pairs": 12, "pairs_per_scene": 12, "validation_pairs_per_scene": 8, "scenes": ["0001"]}
    settings = small | {"validation_scenes": ["0002"], "cache_dir": root.with_name("cache")} | settings
    return ready(MegaDepthDataModule(root=root, **settings))


def write_photos(folder, seed=0, count=4):
    folder.mkdir(exist_ok=True)
    for number, texture in enumerate(procedural_textures(np.random.default_rng(seed), count, 96)):
        Image.fromarray(texture).save(folder / f"{number}.png")
    return folder


def first(dataset, count=8):
    return [dataset[0, index] for index in range(count)]


def assert_same_validation(one, other):
    np.testing.assert_equal(first(one.validation_set), first(other.validation_set))
    assert (one.training_set[0, 0]["target"] != other.training_set[0, 0]["target"]).any()
    return [bool(sample["synthetic"]) for sample in first(one.validation_set)]


def test_no_setting_changes_the_scenes_validation(dataset):
    one, other = scenes(dataset), scenes(dataset, **OTHER, **SHARES, min_overlap=0.5, max_scale_ratio=1.1)
    assert assert_same_validation(one, other) == [False, True] * 4
    names = [[name for name, *_ in data.validation_views(3)] for data in (one, other)]
    assert names[0] == names[1] and len(set(names[0])) == 3 and names[0][0].startswith("0002/")


def test_no_setting_changes_the_photos_validation(tmp_path):
    root, cache = write_photos(tmp_path / "photos"), tmp_path / "cache"
    one, other = (
        ready(PhotoDataModule(root=root, cache_dir=cache, **settings))
        for settings in ({"rendered_scenes": 0}, OTHER | SHARES)
    )
    assert assert_same_validation(one, other) == [False, True] * 4


def test_a_plug_in_gets_its_settings_loaders_and_a_fixed_validation():
    named = "data=tests.training.samples.test_drawing:Noise"
    one = ready(compose_data([named, "data.levels=9", "total_batch_size=4", "+data.pairs_per_epoch=12"]))
    assert all(assert_same_validation(one, ready(Noise(9, **OTHER))))
    assert [batch["source"].shape for batch in one.train_dataloader()] == [(4, 3, 33, 33)] * 3
    one.trainer = lambda: "nothing that pickles"
    np.testing.assert_equal(pickle.loads(pickle.dumps(one.training_set))[2, 5], one.training_set[2, 5])
    with pytest.raises(InputError, match="DataModule does not implement sample"):
        ready(DataModule()).training_set[0, 0]


def test_each_epoch_and_seed_has_new_pairs_also_beyond_the_first_block(dataset):
    drawn, rng = set(), np.random.default_rng(0)
    for seed in (0, 1):
        samples = scenes(dataset, seed=seed, synthetic_share=0).training_set
        drawn.update(
            samples.draw.crops(rng, 12 * e + i).point1.tobytes() for e in range(3) for i in range(12)
        )
    assert len(drawn) >= 68  # of 72; a few of the scene's 1,500 or so come twice by chance


def test_each_sample_has_its_own_pair_of_images_and_each_image_is_decoded_once(dataset):
    reader = SceneReader(read_scene(dataset, "0001", [dataset / "scene_info/0001.npz"], 0.1))
    pairs = reader.draw(12, DepthTest(), 33, np.random.default_rng(0))
    shears = {round(crops.jacobian[0, 1], 1) for crops, _ in pairs}  # about one for each pair of images
    assert len(pairs) == 12 and len(shears) >= 3 and reader.view.cache_info().misses == 3


def test_pairs_of_images_are_chosen_by_overlap_and_scale_ratio(dataset):
    path = dataset / "scene_info/0001.npz"
    index = read_index(path, CAMERA_KEYS + PAIR_KEYS)
    index["overlap_matrix"] = np.array([[-1, 0.2, 0.5], [0.3, -1, 0.8], [0.6, 0.9, -1]])
    index["scale_ratio_matrix"] = np.array([[-1, 1, 2], [1, -1, 3], [2, 3, -1]])
    np.savez(path, **index)

    def pairs(*ranges):
        return read_scene(dataset, "0001", [path], *ranges).pairs.tolist()

    assert pairs(0.25, 0.55) == [[0, 2], [1, 0]]
    assert pairs(0.1, 1, (1.5, 2.5)) == [[0, 2], [2, 0]]
    assert pairs(0.85, 1, (2.5, np.inf)) == [[2, 1]]
    with pytest.raises(InputError, match="scale ratios"):
        scenes(dataset, min_scale_ratio=4)


def test_where_the_index_has_no_scale_ratios_each_points_own_is_taken(dataset):
    path = dataset / "scene_info/0001.npz"
    np.savez(path, **read_index(path, (*CAMERA_KEYS, "overlap_matrix", "points3D_id_to_2D")))
    for low, high in ((1, 1.08), (1.08, 2)):
        stored = scenes(dataset, min_scale_ratio=low, max_scale_ratio=high).training_set.draw.scenes[0]
        areas = np.array([np.linalg.det(stored.read(serial).jacobian) for serial in range(12)])
        ratios = np.maximum(areas, 1 / areas) ** 0.5
        assert low <= ratios.min() and ratios.max() <= high


@pytest.mark.parametrize("scale", [0.5, 1.0, 2.0])
def test_with_no_error_a_sample_is_what_cut_patches_cuts(views, scale):
    points, shape = np.array([[200.3, 150.6], [190.8, 140.1]]), scale * rotation(2.0) @ np.diag([1.2, 1])
    crops = Crops(views[0].image, points[0], views[1].image, points[1], shape)
    sample = make_sample(crops, np.random.default_rng(0), 33, Augmentation(offset=0, shape_error=0))
    matches = SimpleNamespace(points0=points[:1], points1=points[1:])
    (patches,) = cut_patches(crops.image0, crops.image1, matches, shapes=shape[None])
    np.testing.assert_allclose(sample["source"], patches.source[0], atol=0.51 / 255)
    np.testing.assert_allclose(sample["target"], patches.target[0], atol=0.51 / 255)
    np.testing.assert_allclose(sample["jacobian"], np.eye(2), atol=1e-6)


def test_a_target_as_taken_keeps_its_scale_and_loses_its_roll(views):
    crops = Crops.of_one_image(views[0].image, np.array([200.0, 150.0]))
    crops = replace(crops, image1=views[1].image, jacobian=1.4 * rotation(2.0))
    sample = make_sample(crops, np.random.default_rng(0), 33, Augmentation(real_warp=0))
    np.testing.assert_allclose(sample["jacobian"], 1.4 * np.eye(2), atol=1e-6)


@pytest.mark.parametrize("damage", [lambda data: data[:-99], lambda data: bytes(999) + data[999:]])
def test_a_damaged_file_of_patches_is_cut_again(dataset, damage):
    file = scenes(dataset).training_set.draw.scenes[0].block(0).path / "pairs"
    file.write_bytes(damage(whole := file.read_bytes()))
    scenes(dataset)
    assert file.read_bytes() == whole


def test_a_full_disk_is_named_and_leaves_nothing_that_is_taken_for_patches(dataset, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    def opened(path, *arguments, real=Path.open, **keywords):
        return Full() if path.name == "pairs" else real(path, *arguments, **keywords)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"patches.*No space left"):
        patch.setattr(Path, "open", opened)
        scenes(dataset)
    assert len(scenes(dataset).training_set.draw.scenes[0]) == 12


def test_rendered_scenes_follow_their_count_and_their_textures_content(tmp_path):
    def rendered(count, textures):
        settings = {"stored_pairs": 2, "cache_dir": tmp_path / "cache"}
        data = ready(RenderedDataModule(root=tmp_path, scene_count=count, textures=textures, **settings))
        return data.scene_names["training"], data.training_set.draw.scenes[0].key

    folder = write_photos(tmp_path / "textures", count=1)
    names, key = rendered(2, folder)
    assert names == ["rendered/0000", "rendered/0001"]
    assert rendered(1, shutil.copytree(folder, tmp_path / "moved")) == (["rendered/0000"], key)
    assert rendered(1, write_photos(folder, seed=1, count=1))[1] != key
