import os
import pickle

import numpy as np
import pytest
from PIL import Image

from mvref.errors import InputError
from mvref.geometry.rendering.scenes import procedural_textures
from tests.training.helpers import data_module

pytestmark = pytest.mark.slow


def load(folder, *overrides):
    return data_module(
        "experiment=photos", f"data_root='{folder}'", f"cache_dir='{folder}-cache'", *overrides
    )


def test_any_folder_trains_and_what_is_unusable_is_named(tmp_path, caplog):
    folder = tmp_path / "my photos"
    (folder / "été").mkdir(parents=True)
    for number, texture in enumerate(procedural_textures(np.random.default_rng(0), 5, 128)):
        Image.fromarray(texture).convert("L" if number else "RGB").save(folder / "été" / f"{number}.PNG")
    (folder / "empty.jpg").touch()
    Image.new("RGB", (100, 100)).save(folder / "black.jpg")

    data = load(folder, "data.rendered_scenes=1", "data.patch_size=65")
    assert "Left out 2 of 7" in caplog.text and "empty.jpg" in caplog.text and "black.jpg" in caplog.text
    training, validation = data.training_set.draw.photos.keys, data.validation_set.draw.photos.keys
    assert (len(training), len(validation)) == (4, 1) and not set(training) & set(validation)

    batch = next(iter(data.train_dataloader()))
    assert batch["source"].shape == (16, 3, 65, 65) and batch["jacobian"].shape == (16, 2, 2)
    assert 0 < batch["synthetic"].sum() < 16
    in_a_spawned_worker = pickle.loads(pickle.dumps(data.training_set))
    np.testing.assert_array_equal(in_a_spawned_worker[3, 4]["target"], data.training_set[3, 4]["target"])


def test_one_photo_is_enough_and_is_known_by_its_content(tmp_path):
    (tmp_path / "one").mkdir()
    Image.fromarray(procedural_textures(np.random.default_rng(0), 1, 96)[0]).save(tmp_path / "one/a.jpg")
    data = load(tmp_path / "one")
    assert len(next(iter(data.train_dataloader()))["offset"]) == 16 and data.val_dataloader() == []
    cached = set(tmp_path.glob("one-cache/*/*/[!.]*"))
    os.utime(tmp_path / "one/a.jpg", (1, 1))
    load(tmp_path / "one")
    assert set(tmp_path.glob("one-cache/*/*/[!.]*")) == cached != set()


def test_a_folder_without_photos_is_refused(tmp_path):
    with pytest.raises(InputError, match="nothing: no photos"):
        load(tmp_path / "nothing")
