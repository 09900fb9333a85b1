"""How many processes train, on which devices, and who starts them: Lightning, `srun` or `torchrun`."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pytorch_lightning as pl
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from pytorch_lightning.strategies import DDPStrategy

from mvref.errors import InputError
from mvref.models.devices import explain_device
from mvref.training import slurm

log = logging.getLogger(__name__)


class SrunTasks(SLURMEnvironment):
    """Takes its shape from the running step, so `--ntasks` serves as well as `--ntasks-per-node`."""

    def __init__(self, step: slurm.Step) -> None:
        super().__init__(auto_requeue=False)  # mvref or submitit asks, and Lightning's way would race them
        self.step = step

    def world_size(self) -> int:
        return self.step.tasks

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`launch_arguments` has done it."""

    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning's insists on --ntasks-per-node."""


class EndOnSigterm(pl.Callback):
    """Replaces Lightning's handler, which talks to the other processes and then exits with 0."""

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        slurm.end_at_once_on_sigterm()


def launch_arguments(settings: Mapping[str, Any], plugins: Sequence[object]) -> dict[str, Any]:
    """The trainer's arguments that follow from how this process was started, given its own `settings`."""
    if any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        return {"plugins": list(plugins)}
    if TorchElasticEnvironment.detect():  # before SLURM, since srun may have started torchrun
        shape = _shape(
            settings, "torchrun", int(os.environ["WORLD_SIZE"]), int(os.environ["LOCAL_WORLD_SIZE"])
        )
        return shape | {"plugins": [*plugins, TorchElasticEnvironment()]}
    step = slurm.current_step()
    if step and step.tasks > 1:
        if not step.even:
            raise InputError("the job's nodes have different numbers of tasks; ask with --ntasks-per-node")
        shape = _shape(settings, "srun", step.tasks, step.tasks // step.nodes)
        return shape | {"plugins": [*plugins, SrunTasks(step)]}
    if slurm.job_id() is None:
        return {"plugins": list(plugins)}
    if settings.get("num_nodes", 1) > 1 and "NODE_RANK" not in os.environ:
        raise InputError(
            f"trainer.num_nodes={settings['num_nodes']} needs a task for each device on every node: "
            "ask for them with --nodes and --ntasks-per-node, and start the command with srun"
        )
    return {"plugins": [*plugins, LightningEnvironment()]}  # this one process starts the others


def _shape(settings: Mapping[str, Any], launcher: str, processes: int, per_node: int) -> dict[str, Any]:
    devices, nodes = settings.get("devices", "auto"), processes // per_node
    if str(devices) in ("auto", "-1"):
        devices = per_node
    asked = len(devices) if isinstance(devices, list) else devices
    if (isinstance(asked, int) and asked != per_node) or settings.get("num_nodes", 1) not in (1, nodes):
        raise InputError(
            f"{launcher} started {per_node} processes on each of {nodes} nodes, but trainer.devices is "
            f"{devices} and trainer.num_nodes is {settings.get('num_nodes', 1)}. Start one process for each "
            "device, and give trainer=ddp with neither setting"
        )
    return {"devices": devices, "num_nodes": nodes}


def choose_accelerator(settings: Mapping[str, Any]) -> tuple[str, str]:
    """Lightning's `accelerator`, and the reason for it."""
    asked = settings.get("accelerator", "auto")
    if asked != "auto":
        if asked in ("gpu", "cuda"):
            explain_device("auto")  # Lightning would only say that there is no such accelerator
        return asked, "trainer.accelerator says so"
    choice = explain_device("auto")
    if choice.name == "mps" and "ddp" in str(settings.get("strategy")):
        return "cpu", "DDP cannot use a Mac's GPU"
    return "cpu" if choice.gpu_unusable else "auto", choice.reason


def check_processes(trainer: pl.Trainer) -> None:
    """Refuse what would hang or repeat itself, and warn of an allocation that is left idle."""
    strategy = trainer.strategy
    if isinstance(strategy, DDPStrategy) and strategy.cluster_environment and strategy.launcher:
        repeats_command = (
            trainer.num_devices > 1
            and not strategy.cluster_environment.creates_processes_externally
            and strategy._start_method == "popen"
        )
        if repeats_command and HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN:
            raise InputError(
                "a sweep cannot use trainer=ddp: Lightning starts the other processes by repeating the "
                "command, so each would run the whole sweep. Add trainer.strategy=ddp_spawn, give each job "
                "one device, or use hydra/launcher=slurm_nodes with trainer=slurm"
            )
    if trainer.is_global_zero and (tasks := int(os.environ.get("SLURM_NTASKS", 1))) > trainer.world_size:
        log.warning(
            "The job has %d tasks, but this run uses %d. To use them all, start it with srun and trainer=ddp",
            *(tasks, trainer.world_size),
        )
