import numpy as np
import pytest
import torch

from mvref.models.matching import MatchNetwork
from mvref.training.augmentation import Augmentation
from mvref.training.fit.trainer import fit
from mvref.training.matches.augment import augment
from tests.io.samples import disagreement, sample, write_images
from tests.training.helpers import QUIET, configure, data_module

pytestmark = pytest.mark.slow


def cluster(dataset):
    sizes = "total_batch_size=32", "data.pairs_per_epoch=128", "data.num_workers=0", "data.stored_pairs=16"
    scenes = "data.excluded_scenes=[]", "data.validation_scenes=['0002']", "data.validation_pairs=8"
    return (
        "experiment=learned_megadepth",
        f"data_root='{dataset}'",
        f"cache_dir='{dataset}/c'",
        *sizes,
        *scenes,
    )


@pytest.mark.parametrize("occluded", [0, 0.5])
def test_the_labels_fit_the_pixels(dataset, occluded):
    torch.manual_seed(0)
    crops = next(iter(data_module(*cluster(dataset), "total_batch_size=128").train_dataloader()))
    batch = augment(crops, 45, Augmentation(offset=7, tilt=2, enlarged=0.3), occluded)
    source, target, _ = MatchNetwork(shape_error=0)._cut(batch)
    steps = torch.cartesian_prod(*[torch.arange(-4.0, 5)] * 2).flip(1)

    def correlation(error):
        grid = (batch["offset"][:, None] + steps + torch.tensor(error))[:, None] / 22
        found = torch.nn.functional.grid_sample(target, grid, align_corners=True).flatten(1)
        return torch.cosine_similarity(source[..., 11:20, 11:20].flatten(1), found)

    for part in (batch["synthetic"], ~batch["synthetic"]):
        right = correlation([0.0, 0.0])[part]
        assert right.median() > (0.75 if occluded else 0.9)
        for error in 0.3 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]], np.float32):
            assert right.mean() > correlation(error)[part].mean()


def test_the_pool_is_renewed_and_a_batch_depends_only_on_its_place_in_the_run(dataset):
    overrides = *cluster(dataset), "data.pool=2", "data.reuse=1", "data.synthetic_share=0"
    batches, resumed = (data_module(*overrides).training_set for _ in range(2))
    pools = []
    for epoch in range(0, 16, 2):
        last = batches[epoch, 3]
        pools.append(set(batches._groups))
    assert max(map(len, pools)) == 2 and not pools[0] & pools[-1]
    np.testing.assert_array_equal(resumed[14, 3]["images"], last["images"])


def test_training_lowers_each_loss(dataset):
    torch.manual_seed(0)
    data, model, losses = data_module(*cluster(dataset)), MatchNetwork(4, 4, 8), []
    batch = data.on_after_batch_transfer(next(iter(data.train_dataloader())), 0)
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    for _ in range(12):
        optimizer.zero_grad()
        torch.manual_seed(0)
        (outputs := model.loss(batch))["loss"].backward()
        optimizer.step()
        losses.append([outputs[name].item() for name in ("start", "position", "shape")])
    assert np.less(losses[-1], losses[0]).all()


def test_a_folder_of_photos_trains_weights_that_refine(tmp_path):
    photos = write_images(tmp_path / "photos", sample().images)
    paths = f"data_root='{photos}'", f"cache_dir='{tmp_path}/cache'", f"output_dir='{tmp_path}/run'"
    short = "data.pairs_per_epoch=64", "schedule.epochs=1", "validation.pairs=1", "validation.matches=16"
    fit(configure("experiment=learned", *paths, *short, *QUIET, "trainer.accelerator=cpu"))
    assert disagreement(sample().refine(aligner="learned", weights=tmp_path / "run/last.ckpt")) < 0.2
