"""The Lightning module: any model, an optimiser, and a schedule."""

import os
from collections import Counter
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from typing import Any, Self

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import rank_zero_info
from torch import Tensor, nn

from mvref.errors import InputError
from mvref.io.config import find_config, import_class, shipped_names
from mvref.models.base import Batch, Model
from mvref.models.headers import HEADER_KEY, Weights
from mvref.models.storage import header_of, load_model
from mvref.training.fit.validation import METRIC, HardPairs, subclasses
from mvref.training.schedules import Schedule

STATE_KEY = "mvref_state"  # of a checkpoint: what resuming needs to know, and exported weights do not
_RUN_FOLDER = "${output_dir}"  # stands for it in the state of callbacks


class TrainingModule(pl.LightningModule):
    """Trains a model, whose backbone is fixed for the first `frozen_epochs`.

    From the epoch `fixed_norms_from`, batch norms use their running statistics: those of a small batch
    are noisy enough to hide sub-pixel errors.
    """

    def __init__(
        self,
        model: Model,
        optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
        rate: Schedule | None = None,
        frozen_epochs: int = 0,
        fixed_norms_from: int | None = None,
        seed: int = 0,
        compiled: bool = False,
        hard_pairs: HardPairs | None = None,
    ) -> None:
        super().__init__()
        self.model, self.make_optimizer, self.rate = model, optimizer, rate
        self.frozen_epochs, self.fixed_norms_from = frozen_epochs, fixed_norms_from
        self.seed, self.compiled, self.hard_pairs = seed, compiled, hard_pairs
        self.run: dict[str, Any] = {}  # its record, for the header
        self.state: dict[str, Any] = {}
        self.validated: dict[str, Any] = {}  # the metric, score and epoch of the latest validation

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, model: type[Model] | None = None, **_: Any
    ) -> Self:
        """Load a checkpoint or exported weights. A file imports nothing, so import a plug-in first."""
        weights = Weights.read(checkpoint_path)
        for config in shipped_names("model") if model is None else ():
            with suppress(InputError):  # a config that extends another names no class
                import_class(find_config("model", config)["_target_"])
        name = weights.header.get("model")
        if not (model := model or next((kind for kind in subclasses(Model) if kind.name == name), None)):
            raise InputError(f"{checkpoint_path}: import the model {name!r} first")
        return cls(load_model(model, weights)).to(map_location or "cpu")

    def forward(self, *inputs: Any, **keywords: Any) -> Any:
        return self.model(*inputs, **keywords)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = self.make_optimizer(self.model.parameters())
        self._full_rates = [group["lr"] for group in optimizer.param_groups]
        return optimizer

    @property
    def _data(self) -> Any:
        return getattr(self.trainer, "datamodule", None)

    def on_fit_start(self) -> None:
        seen = dict(self.model.seen_scenes or {})
        for use, names in getattr(self._data, "scene_names", {}).items():
            seen[use] = sorted({*seen.get(use, ()), *names})
        self.model.seen_scenes = seen
        self._training_loss = torch.compile(self.model.loss) if self.compiled else self.model.loss

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Also seed torch, so that a resumed run draws as an unbroken one, and validation never varies."""
        training = self.seed, self.trainer.fit_loop.total_batch_idx + 1, self.global_rank
        seed = hash(training) % 2**63 if self.trainer.training else self._counts["loss"]
        torch.default_generator.manual_seed(seed) if device.type == "cpu" else torch.manual_seed(seed)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def on_train_epoch_start(self) -> None:
        self.model.train()
        if self.fixed_norms_from is not None and self.current_epoch >= self.fixed_norms_from:
            for layer in self.model.modules():
                if isinstance(layer, nn.modules.batchnorm._BatchNorm):
                    layer.eval()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        trainer, batches = self.trainer, self.trainer.num_training_batches
        epochs = trainer.max_epochs if trainer.max_epochs and trainer.max_epochs > 0 else 10**9
        factor = self.rate(self.current_epoch + batch_idx / batches, epochs) if self.rate else 1
        for group, full_rate in zip(trainer.optimizers[0].param_groups, self._full_rates, strict=True):
            group["lr"] = full_rate * factor

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        frozen = nn.ParameterList(one for one in self._frozen() if one.requires_grad).requires_grad_(False)
        outputs = self._outputs(self._training_loss, batch)
        frozen.requires_grad_(True)
        for key, value in _scalars(outputs, batch).items():
            shown: dict[str, Any] = {"prog_bar": key == "loss", "on_step": True, "on_epoch": True}
            self.log(f"train/{key}", value, sync_dist=True, batch_size=batch_size(batch), **shown)
        self.log("lr", self.trainer.optimizers[0].param_groups[0]["lr"])
        # DDP waits for a gradient of every parameter, so the frozen ones are given zeros.
        loss = self._weight(batch) * outputs["loss"] + sum(0 * parameter.sum() for parameter in frozen)
        return {key: value.detach() for key, value in outputs.items()} | {"loss": loss}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self._frozen():
            parameter.grad = None  # even a zero would advance Adam's step count and apply weight decay

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        trainer = self.trainer
        self._require_finite("the loss", [outputs["loss"]])
        is_last_epoch = self.current_epoch + 1 == trainer.max_epochs
        if (trainer.is_last_batch and is_last_epoch) or trainer.global_step == trainer.max_steps:
            trainer.should_stop = True
        if trainer.should_stop:  # Lightning then validates, but only in an epoch that is due for it
            trainer.check_val_every_n_epoch = trainer.check_val_every_n_epoch and 1

    def on_validation_start(self) -> None:
        self._require_finite("a weight", self.model.state_dict().values())
        self._sums: Counter[str] = Counter()
        self._counts: Counter[str] = Counter()

    def validation_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        synthetic = batch.get("synthetic")
        kinds = {"": slice(None)} if synthetic is None else {"real/": ~synthetic, "synthetic/": synthetic}
        drawn: dict[str, Tensor] = {}
        for kind, rows in kinds.items():
            if count := batch_size(part := {key: value[rows] for key, value in batch.items()}):
                outputs = self._outputs(self.model.loss, part)
                for name, value in _scalars(outputs, part).items():
                    self._sums.update(dict.fromkeys((name, kind + name), count * value.item()))
                    self._counts.update(dict.fromkeys((name, kind + name), count))
                if "offset" in outputs and "offset" in batch:
                    drawn.setdefault("offset", torch.zeros_like(batch["offset"]))
                    drawn["offset"][rows] = outputs["offset"].to(batch["offset"])
        return drawn

    def on_validation_epoch_end(self) -> None:
        scores = {}
        if self.hard_pairs and self.trainer.is_global_zero:
            scores = self.hard_pairs.measure(self.model, self._data, str(self.device))
        gathered: list[Any] = [(self._sums, self._counts, scores)] * self.trainer.world_size
        if len(gathered) > 1:
            torch.distributed.all_gather_object(gathered, gathered[0])
        sums, counts, (scores, *_) = zip(*gathered, strict=True)
        means = {key: sum(one[key] for one in sums) / n for key, n in sum(counts, Counter[str]()).items()}
        scores = {f"val/{key}": value for key, value in sorted((means | scores).items())}
        if (metric := self.monitored(scores)) not in scores:
            raise InputError(
                f"the model {self.model.name} chooses the metric {self.model.metric!r}, but its loss "
                f"gives only {', '.join(key for key in means if '/' not in key)}"
            )
        for key, value in scores.items():
            self.log(key, value, prog_bar=key == metric, sync_dist=True)
        self.validated = {"metric": metric, "score": scores[metric], "epoch": self.current_epoch}
        shown = (key for key in scores if key == metric or key.startswith(f"val/{METRIC}"))
        rank_zero_info(", ".join(f"{key}: {scores[key]:.4g}" for key in shown))

    def monitored(self, logged: Container[str]) -> str:
        """Which of the logged metrics picks the best checkpoint."""
        usual = next((key for key in (METRIC, "epe") if f"val/{key}" in logged), "loss")
        return f"val/{self.model.metric or usual}"

    def header(self) -> dict[str, Any]:
        self._require_finite("a weight", self.model.state_dict().values(), everywhere=False)
        return header_of(self.model) | ({"run": self.run | {"steps": self.global_step}} if self.run else {})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER_KEY] = self.header()
        checkpoint[STATE_KEY] = self.state | {"validated": self.validated}
        folder = os.path.realpath(self.trainer.default_root_dir)
        checkpoint["callbacks"] = _replaced(checkpoint.get("callbacks", {}), folder, _RUN_FOLDER)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Each job has all of `max_time`, and goes on from the start of an epoch."""
        states = {key: state for key, state in checkpoint.get("callbacks", {}).items() if key != "Timer"}
        folder = os.path.realpath(self.trainer.default_root_dir)
        checkpoint["callbacks"] = _replaced(states, _RUN_FOLDER, folder)
        epochs, loop = finished_epochs(checkpoint), checkpoint["loops"]["fit_loop"]
        counts, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
        counts["total"], counts["current"] = (dict.fromkeys(counts["total"], epochs) for _ in range(2))
        batches["total"] = dict.fromkeys(batches["total"], batches["total"]["ready"])
        batches["current"], batches["is_last_batch"] = dict.fromkeys(batches["current"], 0), False

    def _outputs(self, loss: Callable[[Batch], Any], batch: Batch) -> dict[str, Tensor]:
        outputs = loss(batch)
        if isinstance(outputs, Tensor):
            return {"loss": outputs}
        if not isinstance(outputs, dict) or "loss" not in outputs:
            raise InputError(f"the model {self.model.name} must return a loss, or a dict with the key 'loss'")
        return {key: torch.as_tensor(value, device=self.device) for key, value in outputs.items()}

    def _require_finite(self, what: str, tensors: Iterable[Tensor], everywhere: bool = True) -> None:
        """Stop a run that has diverged; with `everywhere`, in all processes together."""
        is_finite = all(tensor.isfinite().all() for tensor in tensors)
        if not (self.trainer.strategy.reduce_boolean_decision(is_finite) if everywhere else is_finite):
            kept = "last.ckpt keeps the epoch before" if self.current_epoch else "no epoch had ended"
            raise InputError(
                f"the run diverged: {what} is not finite at step {self.global_step}, in epoch "
                f"{self.current_epoch}; {kept}. Try a lower schedule.optimizer.lr in a new run"
            )

    def _weight(self, batch: Batch) -> float:
        """The factor with which pairs count alike in DDP's mean, when a batch divides unevenly."""
        total = getattr(self._data, "pairs_per_step", None)
        return batch_size(batch) * self.trainer.world_size / total if total else 1.0

    def _frozen(self) -> list[nn.Parameter]:
        return self.model.backbone_parameters() if self.current_epoch < self.frozen_epochs else []


def finished_epochs(checkpoint: dict[str, Any]) -> int:
    loop = checkpoint["loops"]["fit_loop"]
    batches = loop["epoch_loop.batch_progress"]
    is_cut_short = batches["current"]["ready"] > 0 and not batches["is_last_batch"]
    return loop["epoch_progress"]["current"]["started"] - is_cut_short


def batch_size(batch: Batch) -> int:
    return len(next(iter(batch.values())))


def _scalars(outputs: dict[str, Tensor], batch: Batch) -> dict[str, Tensor]:
    values = {key: value.detach() for key, value in outputs.items() if value.ndim == 0}
    if "offset" in outputs and "offset" in batch:
        errors = (outputs["offset"].detach().float() - batch["offset"]).norm(dim=1)
        values |= {"epe": errors.mean(), "within_half_px": (errors < 0.5).float().mean()}
    return values


def _replaced(state: Any, old: str, new: str) -> Any:
    """The state of callbacks, with paths that begin with `old` moved to `new`."""
    if type(state) is dict:
        return {_replaced(key, old, new): _replaced(value, old, new) for key, value in state.items()}
    return new + state.removeprefix(old) if isinstance(state, str) and state.startswith(old) else state
