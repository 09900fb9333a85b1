"""How many processes train, on which devices, and who starts them: Lightning, `srun` or `torchrun`."""

import logging
import os
from collections.abc import Mapping
from typing import Any

import pytorch_lightning as pl
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from pytorch_lightning.plugins import environments

from mvref.errors import InputError
from mvref.models.devices import explain_device
from mvref.training.fit import slurm

log = logging.getLogger(__name__)


class SrunTasks(environments.SLURMEnvironment):
    """Takes its shape from the running step, so `--ntasks` serves as well as `--ntasks-per-node`."""

    def world_size(self) -> int:
        return slurm.srun_tasks()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`launch_arguments` has done it."""

    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning's insists on --ntasks-per-node."""


def launch_arguments(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The trainer's arguments that follow from how this process was started, given its `settings`."""
    plugins, nodes = list(settings.get("plugins") or ()), settings.get("num_nodes", 1)
    if any(isinstance(plugin, environments.ClusterEnvironment) for plugin in plugins):
        return {"plugins": plugins}
    if environments.TorchElasticEnvironment.detect():  # before SLURM, since srun may have started torchrun
        launcher, (total, per_node) = "torchrun", (int(os.environ[f"{x}WORLD_SIZE"]) for x in ("", "LOCAL_"))
        plugins.append(environments.TorchElasticEnvironment())
    elif (total := slurm.srun_tasks()) > 1:
        hosts = int(os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_NNODES", "1"))
        if total % hosts or "," in os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""):
            raise InputError("the job's nodes have different numbers of tasks; ask with --ntasks-per-node")
        launcher, per_node = "srun", total // hosts
        plugins.append(SrunTasks(auto_requeue=False))  # mvref or submitit asks, and Lightning would race them
    elif slurm.job_id() and nodes > 1 and "NODE_RANK" not in os.environ:
        raise InputError(
            f"trainer.num_nodes={nodes} needs a task for each device on every node: "
            "ask for them with --nodes and --ntasks-per-node, and start the command with srun"
        )
    else:  # this one process starts the others, also within a SLURM job
        return {"plugins": [*plugins, environments.LightningEnvironment()] if slurm.job_id() else plugins}
    devices = per_node if str(settings.get("devices", "auto")) in ("auto", "-1") else settings["devices"]
    asked = len(devices) if isinstance(devices, list) else devices
    if (isinstance(asked, int) and asked != per_node) or nodes not in (1, total // per_node):
        raise InputError(
            f"{launcher} started {per_node} processes on each of {total // per_node} nodes, but "
            f"trainer.devices is {devices} and trainer.num_nodes is {nodes}. Start one process for each "
            "device, and give trainer=ddp with neither setting"
        )
    return {"plugins": plugins, "devices": devices, "num_nodes": total // per_node}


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
    strategy: Any = trainer.strategy
    if getattr(strategy, "_start_method", "") == "popen" and trainer.num_devices > 1:
        is_sweep = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN
        if is_sweep and not strategy.cluster_environment.creates_processes_externally:
            raise InputError(
                "a sweep cannot use trainer=ddp: Lightning starts the other processes by repeating the "
                "command, so each would run the whole sweep. Add trainer.strategy=ddp_spawn, give each job "
                "one device, or use hydra/launcher=slurm_nodes with trainer=slurm"
            )
    if trainer.is_global_zero and (tasks := int(os.environ.get("SLURM_NTASKS", 1))) > trainer.world_size:
        advice = "To use them all, start it with srun and trainer=ddp"
        log.warning("The job has %d tasks, but this run uses %d. %s", tasks, trainer.world_size, advice)
