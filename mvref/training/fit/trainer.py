"""One training run, from its configuration to its exported weights and their evaluation."""

import logging
import math
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cv2
import pytorch_lightning as pl
import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.utilities import rank_zero_info
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from mvref.errors import InputError
from mvref.models.base import Model
from mvref.models.checkpoint import weights_in
from mvref.models.headers import read_unchecked
from mvref.models.storage import load_model, write_weights
from mvref.options import Options
from mvref.training.fit import checkpoints, slurm
from mvref.training.fit.callbacks import logging_run
from mvref.training.fit.checkpoints import BEST, EXPORTED, LAST
from mvref.training.fit.module import TrainingModule, finished_epochs
from mvref.training.fit.processes import check_processes, choose_accelerator, launch_arguments
from mvref.training.fit.start import Start, given_path
from mvref.training.fit.validation import HardPairs, aligner_of

_IRRELEVANT_WARNINGS = (
    "Checkpoint directory .* exists and is not empty",
    "Be aware that when using `ckpt_path`, callbacks",
    "You have overridden `transfer_batch_to_device`",
    "The `srun` command is available",
    ".*isinstance.treespec, LeafSpec",
    "Precision .* is not supported by the model summary",
    "Total length of `list` across ranks is zero",
)
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed", "64-true")


@dataclass
class Result:
    """The best validation, if there was one, and the outcomes of the evaluation tasks."""

    metric: str = "no score"
    score: float | None = None
    epoch: int | None = None
    outcomes: list[Any] = field(default_factory=list)

    def __float__(self) -> float:
        """For sweepers that search."""
        return math.nan if self.score is None else self.score


def fit(config: DictConfig) -> float | None:
    """Run, and return the best value of the metric that picks `best.ckpt`."""
    return run(config).score


def run(config: DictConfig) -> Result:
    for message in _IRRELEVANT_WARNINGS:
        warnings.filterwarnings("ignore", message)
    logging.getLogger("pytorch_lightning.utilities.rank_zero").addFilter(_is_no_advert)
    folder = Path(str(config.output_dir))
    data = instantiate(config.data, _convert_="all")
    data.check()
    data.split_batch = _splits_batch(config)
    start = Start(config, folder, data)
    trainer = make_trainer(config, folder, start.id)
    check_processes(trainer)
    if data.split_batch and data.batch_size < 2 * trainer.world_size:
        raise InputError(
            f"total_batch_size={data.batch_size} leaves fewer than 2 pairs for each of "
            f"{trainer.world_size} processes; raise it, or use fewer"
        )
    if config.threads:
        torch.set_num_threads(config.threads)
    cv2.setNumThreads(0)  # patches are too small for its threads, which also hang in forked workers

    module = _make_module(config)
    evaluations = _evaluations(config, module) if config.evaluate.tasks and trainer.is_global_zero else None
    slurm.end_at_once_on_sigterm()
    if not trainer.is_global_zero:  # every process would say the same about the run and its data
        logging.getLogger("mvref.training").setLevel(logging.ERROR)
    if config.train:
        _train(trainer, module, data, start)
        weights = folder / (BEST if (folder / BEST).exists() else EXPORTED)
        result = Result(**checkpoints.best_score(folder / BEST))
    else:
        weights = given_path(config.ckpt_path or config.weights) or folder / BEST
        result = _validate(trainer, module, data, start, weights)
    if evaluations and module.hard_pairs:
        result.outcomes = evaluations.run(module.hard_pairs.options.aligner, weights, folder / "evaluation")
    return result


def _make_module(config: DictConfig) -> TrainingModule:
    pl.seed_everything(config.seed, verbose=False)
    model = instantiate(config.model, _convert_="all")
    if not isinstance(model, Model):
        raise InputError(f"{config.model._target_} does not derive from mvref.Model")
    hard_pairs = None
    if aligner := aligner_of(model, config.get("aligner") and OmegaConf.to_object(config.aligner)):
        options = Options(aligner=aligner[0], aligner_settings=aligner[1] or None, threads=config.threads)
        hard_pairs = HardPairs(options, Path(str(config.cache_dir)).expanduser(), **config.validation)
    schedule = instantiate(config.schedule, _convert_="all")
    del schedule["epochs"]  # the trainer's config takes it
    return TrainingModule(model, **schedule, seed=config.seed, compiled=config.compile, hard_pairs=hard_pairs)


def _evaluations(config: DictConfig, module: TrainingModule) -> Any:
    from mvref.evaluation.trained import Evaluations  # here, since most runs need none of it

    if not module.hard_pairs:
        raise InputError(f"evaluate.tasks needs the aligner that runs the model {module.model.name}")
    given = {key: [one] if isinstance(one, str) else list(one) for key, one in config.evaluate.items()}
    shared = [f"cache_dir='{config.cache_dir}'", f"threads={config.threads or 'null'}"]
    evaluations = Evaluations(given["tasks"], [*shared, *given["overrides"]], given["beside"])
    for settings in evaluations.configs:
        settings["refine"]["aligner_settings"] = module.hard_pairs.options.aligner_settings
    return evaluations


def _train(trainer: pl.Trainer, module: TrainingModule, data: Any, start: Start) -> None:
    module.run = start.initialize(module.model)
    module.state = {"id": start.id, "contents": start.contents}
    if start.path and _is_finished(trainer, start):
        rank_zero_info(f"{start.path} has finished already, so nothing is trained")
        exported, steps = start.folder / EXPORTED, start.checkpoint["global_step"]
        run = read_unchecked(exported)[0].get("run", {}) if exported.exists() else {"steps": -1}
        if trainer.is_global_zero and run.get("steps", steps) < steps:  # it was killed before it could export
            with checkpoints.run_output(start.folder, EXPORTED) as draft:
                write_weights(*weights_in(start.checkpoint), draft)
        return
    if data.split_batch and start.config.trainer.get("sync_batchnorm") is None and _on_several_gpus(trainer):
        torch.nn.SyncBatchNorm.convert_sync_batchnorm(module.model)  # in place; norms see the whole batch too
    if trainer.is_global_zero:
        start.write()
    if source := start.path or start.config.weights:
        rank_zero_info(f"{'Resuming' if start.path else 'Starting'} from {source}")
    with logging_run(trainer, start.settings):
        try:
            trainer.fit(module, datamodule=data, ckpt_path=start.path, weights_only=True)
        except SIGTERMException:  # which would exit with 0
            sys.exit("error: the run was terminated; it can be resumed from last.ckpt")


def _is_finished(trainer: pl.Trainer, start: Start) -> bool:
    epochs, asked = finished_epochs(start.checkpoint), trainer.max_epochs
    if asked is not None and 0 <= asked < epochs:
        raise InputError(f"{start.path} has had {epochs} epochs, more than the {asked} that are asked for")
    return epochs == asked or 0 <= trainer.max_steps <= start.checkpoint["global_step"]


def _validate(trainer: pl.Trainer, module: TrainingModule, data: Any, start: Start, weights: Path) -> Result:
    if not weights.exists():
        raise InputError(f"{weights}: there is no such file. With train=false, name one with weights=FILE")
    module.model = load_model(type(module.model), weights)
    if trainer.is_global_zero and not (start.folder / ".hydra").exists():
        start.write()
    with logging_run(trainer, start.settings):
        if not (scores := trainer.validate(module, datamodule=data)):
            raise InputError("there is nothing to validate on: the data have no validation samples")
    return Result(metric := module.monitored(scores[0]), scores[0][metric])


def make_trainer(config: DictConfig, output: Path, run_id: str = "") -> pl.Trainer:
    build = instantiate(config.trainer, _partial_=True, _convert_="all")
    accelerator, reason = choose_accelerator(settings := build.keywords)
    callbacks = [
        _Housekeeping(reason),
        *filter(None, instantiate(config.get("callbacks") or {}, _convert_="all").values()),
        checkpoints.BestCheckpoint(output / BEST, monitor="val/loss", save_on_train_epoch_end=False),
        checkpoints.LastCheckpoint(output / LAST, save_on_train_epoch_end=True),
        *(settings.get("callbacks") or ()),
    ]
    logger = config.get("logger") and instantiate(config.logger, _partial_=True, _convert_="all")
    if logger and logger.func is WandbLogger:  # a resumed run has the id it began with, and so its curves
        logger.keywords["id"] = logger.keywords.get("id") or run_id
    arguments = launch_arguments(settings)
    arguments["plugins"].append(checkpoints.RecordedCheckpointIO(output))
    arguments |= {
        "accelerator": accelerator,
        "sync_batchnorm": bool(settings.get("sync_batchnorm")),
        "inference_mode": False,  # validation loads the model into an aligner
        "default_root_dir": output,
        "logger": logger() if logger else False,
        "callbacks": callbacks,
    }
    try:
        trainer = build(**arguments)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"the trainer's settings: {error}") from error
    if trainer.precision not in _PRECISIONS:
        raise InputError(
            f"trainer.precision={trainer.precision} would round the labels too. Use {', '.join(_PRECISIONS)}"
        )
    return trainer


class _Housekeeping(pl.Callback):
    def __init__(self, reason: str) -> None:
        self.reason = reason  # for the device

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        # Lightning's log reaches the terminal from spawned processes too.
        rank_zero_info(f"Device: {trainer.strategy.root_device.type}, because {self.reason}")
        batch = f"Pairs in each step: {trainer.datamodule.pairs_per_step}"
        rank_zero_info(f"Processes: {trainer.world_size}. {batch}. Precision: {trainer.precision}")
        if trainer.is_global_zero:  # `prepare_data` has hashed the files by now
            module.state["contents"]["data"] = trainer.datamodule.content_digest()

    def on_train_start(self, *_: Any) -> None:
        slurm.end_at_once_on_sigterm()

    def on_train_epoch_start(self, trainer: pl.Trainer, *_: Any) -> None:
        for logger in trainer.loggers:  # a job may end at any moment, and its curves should reach last.ckpt
            logger.save()


def _splits_batch(config: DictConfig) -> bool:
    """Whether `data.batch_size` was left to `total_batch_size`. A number there is for each process."""
    unresolved: Any = OmegaConf.to_container(config.data, resolve=False)
    return unresolved.get("batch_size") == "${total_batch_size}"


def _on_several_gpus(trainer: pl.Trainer) -> bool:
    return trainer.world_size > 1 and trainer.strategy.root_device.type == "cuda"


def _is_no_advert(record: logging.LogRecord) -> bool:
    return "Tip: " not in record.getMessage()
