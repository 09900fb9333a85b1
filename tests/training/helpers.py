"""What the training tests share. The classes are named in configs, so they must be importable."""

import csv
import hashlib
import json
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import pytorch_lightning as pl
import torch
from hydra import compose, initialize_config_module
from hydra.utils import instantiate
from pytorch_lightning.loggers import CSVLogger
from torch import nn

from mvref.models.base import Model

ROOT = Path(__file__).parents[2]
TINY = [f"hydra.searchpath=['file://{ROOT}/tests/training/conf']", "model=tiny"]
QUIET = ["trainer.enable_progress_bar=false", "trainer.enable_model_summary=false"]
ENVIRONMENT = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
WANDB = ["logger=wandb", "logger.offline=true"]
SHORT_EPOCHS = ["data.batch_size=2", "data.pairs_per_scene=2", "trainer.limit_val_batches=1"]


class Tiny(Model):
    name = "tiny"

    def __init__(self):
        super().__init__()
        self.backbone = nn.Conv2d(6, 4, 5, stride=4)
        self.head = nn.Sequential(nn.BatchNorm2d(4), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(16, 2))

    def loss(self, batch):
        offset = self.head(self.backbone(torch.cat([batch["source"], batch["target"]], 1)))
        return {"loss": (offset - batch["offset"]).square().mean(), "offset": offset}

    def backbone_parameters(self):
        return list(self.backbone.parameters())


class Stopped(Exception):
    pass


class Recorder(pl.Callback):
    """Writes a line after each step. In epoch `stop_in` it fails; in `wait_in` it idles until requeued."""

    def __init__(self, stop_in=None, wait_in=None):
        self.stop_in, self.wait_in = stop_in, wait_in

    def on_train_start(self, trainer, module):
        self.start = digest(module.model.backbone_parameters())

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        step = {
            "epoch": trainer.current_epoch,
            "rate": trainer.optimizers[0].param_groups[0]["lr"],
            "backbone_moved": digest(module.model.backbone_parameters()) != self.start,
            "weights": digest(module.model.parameters()),
            "samples": [digest([patch]) for patch in batch["target"]],
            "restarts": int(os.environ.get("SLURM_RESTART_COUNT", 0)),
        }
        with (Path(trainer.default_root_dir) / f"steps{trainer.global_rank}.jsonl").open("a") as file:
            print(json.dumps(step), file=file)
        if step["epoch"] == self.stop_in:
            raise Stopped
        while step["epoch"] == self.wait_in and not step["restarts"] and not trainer.received_sigterm:
            time.sleep(0.1)


class FailingLogger(CSVLogger):
    """Its method `fails` raises. It notes whether the weights were there when it was told to finish."""

    def __init__(self, save_dir, name, fails):
        super().__init__(save_dir, "failing")
        self.fails = fails

    def log_hyperparams(self, params):
        self._call("log_hyperparams")

    def log_metrics(self, metrics, step=None):
        self._call("log_metrics")

    def finalize(self, status):
        self._call("finalize", (Path(self.save_dir) / "weights.safetensors").exists())

    def _call(self, method, note=""):
        if method == self.fails:
            raise ConnectionError(f"the service is down {note}")


class Trap:
    """Unpickling this makes a folder."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def digest(tensors):
    return hashlib.sha256(b"".join(t.detach().contiguous().numpy().tobytes() for t in tensors)).hexdigest()


def recorder(**arguments):
    settings = "".join(f",{key}:{value}" for key, value in arguments.items())
    return f"+trainer.callbacks=[{{_target_:tests.training.helpers.Recorder{settings}}}]"


def steps(folder, rank=0):
    return [json.loads(line) for line in (folder / f"steps{rank}.jsonl").read_text().splitlines()]


def curves(folder, version=0):
    """The rows that the CSV logger wrote, without their empty cells."""
    with (folder / f"csv/version_{version}/metrics.csv").open() as file:
        return [{key: float(cell) for key, cell in row.items() if cell} for row in csv.DictReader(file)]


def configure(*overrides, **arguments):
    with initialize_config_module("mvref.conf", version_base="1.3"):
        return compose("train", ["name=test", *overrides], **arguments)


def data_module(*overrides):
    data = instantiate(configure(*overrides).data, _convert_="all")
    data.prepare_data()
    data.setup()
    return data


def start(script, *arguments, cwd):
    environment = os.environ | ENVIRONMENT
    command = [sys.executable, *([str(ROOT / script)] if script.endswith(".py") else ["-m", script])]
    return subprocess.Popen(
        [*command, *arguments],
        cwd=cwd,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def finish(process, status=0):
    try:
        output, errors = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, output + errors
    return errors


def dump(path, content, protocol=4):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps(content, protocol))
