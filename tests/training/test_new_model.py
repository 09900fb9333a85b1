"""Models other than the paper's train in the same framework, and then refine."""

import pytest
import torch

import mvref
from mvref.models.storage import load_model
from mvref.training.fit.trainer import fit
from tests.io.samples import disagreement, sample
from tests.training.helpers import QUIET, SHORT_EPOCHS, TINY, configure

pytestmark = pytest.mark.slow


class LossOnly(mvref.Model):
    def __init__(self, goal=1.0, size=1):
        super().__init__()
        self.goal, self.value = goal, torch.nn.Parameter(torch.zeros(size))

    def loss(self, batch):
        return (self.value - self.goal).square().mean()


class Contrary(LossOnly):
    """Its metric is best at the start."""

    metric, higher_is_better = "distance", True

    def loss(self, batch):
        return {"loss": (loss := super().loss(batch)), "distance": loss.item()}


class Misnamed(LossOnly):
    metric = "accuracy"


def train(kind, smoke, folder, *overrides):
    """The epoch of best.ckpt."""
    model = f"model._target_={__name__}.{kind.__name__}", "+model.size=2"
    fit(configure(*smoke, *QUIET, *TINY, *SHORT_EPOCHS, *model, f"output_dir='{folder}'", *overrides))
    return torch.load(folder / "best.ckpt", weights_only=True)["epoch"]


def test_a_model_may_return_only_a_loss_and_keeps_its_arguments(smoke, tmp_path):
    assert train(LossOnly, smoke, tmp_path, "+model.goal=-3") == 1
    model = load_model(LossOnly, tmp_path / "weights.safetensors")
    assert model.settings() == LossOnly(-3, 2).settings() == {"goal": -3, "size": 2}
    assert (model.value < 0).all()


def test_weights_record_the_scenes_of_every_run_that_made_them(smoke, tmp_path):
    train(LossOnly, smoke, tmp_path / "first", "data.scenes=['0000']")
    start = f"weights='{tmp_path}/first/weights.safetensors'"
    train(LossOnly, smoke, tmp_path, "data.scenes=['0001']", start)
    for name, training in (("first/best.ckpt", ["0000"]), ("weights.safetensors", ["0000", "0001"])):
        assert load_model(LossOnly, tmp_path / name).seen_scenes == {
            "training": [f"rendered/{scene}" for scene in training],
            "validation": ["rendered/0002"],
        }


def test_a_model_chooses_the_metric_of_the_best_checkpoint_also_when_resumed(smoke, tmp_path):
    assert train(Contrary, smoke, tmp_path) == 0
    assert train(Contrary, smoke, tmp_path, "schedule.epochs=3") == 0
    with pytest.raises(mvref.InputError, match="metric 'accuracy', but its loss gives only loss"):
        train(Misnamed, smoke, tmp_path / "other")


def test_the_learned_recipe_trains_on_the_megadepth_layout(dataset, tmp_path):
    paths = f"data_root='{dataset}'", f"cache_dir='{tmp_path}'", f"output_dir='{tmp_path}'"
    short = (
        "data.stored_pairs=32",
        "data.pairs_per_scene=16",
        "data.excluded_scenes=[]",
        "trainer.max_epochs=1",
    )
    fit(configure("experiment=learned", "data=megadepth", *paths, *short, *QUIET, "trainer.accelerator=cpu"))
    refined = sample().refine(aligner="learned", weights=tmp_path / "last.ckpt")
    assert disagreement(refined) < 0.2
