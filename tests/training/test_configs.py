from dataclasses import asdict
from importlib.util import find_spec

import pytest
import pytorch_lightning as pl
import torch
from hydra import compose, initialize_config_module
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning_utilities import apply_to_collection

from mvref.models.base import Model
from mvref.training.augmentation import Augmentation
from mvref.training.fit.module import TrainingModule
from mvref.training.fit.trainer import make_trainer
from mvref.training.samples.data import DataModule
from tests.training.helpers import ROOT, configure

GROUPS = ("experiment", "data", "model", "schedule", "trainer", "logger", "callbacks")
CHOICES = [
    f"{group}={path.stem}" for group in GROUPS for path in sorted((ROOT / "conf" / group).glob("*.yaml"))
]
CHOICES.remove("data=shared")
needs_launcher = pytest.mark.skipif(not find_spec("submitit"), reason="needs the slurm extra")


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.slow
def test_every_config_composes_and_instantiates(choice, tmp_path, monkeypatch):
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)
    launcher = ["hydra/launcher=slurm_nodes"] * (choice == "trainer=slurm")
    if launcher and not find_spec("submitit"):
        pytest.skip("needs the slurm extra")
    overrides = [choice, *launcher, f"output_dir='{tmp_path}'", "trainer.accelerator=cpu"]
    HydraConfig.instance().set_config(configure(*overrides, return_hydra_config=True))
    config = configure(*overrides)

    data = instantiate(config.data, _convert_="all")
    spawned = apply_to_collection(data, torch.nn.Module, id)  # as ddp_spawn hands it over
    assert isinstance(spawned, DataModule) and vars(spawned) == vars(data)
    model, schedule = (instantiate(config[group], _convert_="all") for group in ("model", "schedule"))
    trainer = make_trainer(config, tmp_path)
    assert isinstance(model, Model) and isinstance(trainer, pl.Trainer)
    assert trainer.max_epochs == schedule.pop("epochs")
    assert isinstance(TrainingModule(model, **schedule).configure_optimizers(), torch.optim.Optimizer)
    assert trainer.world_size == (8 if launcher else 1)


def test_the_default_is_the_papers_recipe():
    config = configure()
    assert (config.data.batch_size, config.data.pairs_per_scene, config.schedule.optimizer.lr) == (
        32,
        100,
        1e-3,
    )
    assert len(set(config.data.excluded_scenes)) == 16 and config.data.validation_scenes == ["0004", "0016"]
    assert config.model.pretrained and not config.model.robust and config.data_root == "data/megadepth"
    assert configure("experiment=synthetic").data.synthetic_share == 1


def test_every_augmentation_is_a_key_with_the_same_default():
    shared = configure("data=shared").data.augmentation
    listed = {key: value for key, value in shared.items() if key != "_target_"}
    assert listed == asdict(Augmentation())


@pytest.mark.parametrize(
    "setting", ["data.synthetic_share=2", "data.batch_size=1", "data.augmentation.night=x"]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InstantiationException, match=f"{setting.split('=')[0]} must be"):
        instantiate(configure(setting).data)


@needs_launcher
@pytest.mark.parametrize("script", ["train", "evaluate"])
@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "conf/hydra/launcher").glob("*.yaml")))
def test_every_launcher_requeues_for_both_scripts(script, name):
    import mvref.evaluation.main  # noqa: F401  (registers a part of its config)

    with initialize_config_module("mvref.conf", version_base="1.3"):
        config = compose(script, [f"hydra/launcher={name}"], return_hydra_config=True)
    params = instantiate(config.hydra.launcher).params
    assert params["max_num_timeout"] > 0 and params["additional_parameters"]["requeue"]
    assert params["gpus_per_node"] in (None, params["tasks_per_node"])
