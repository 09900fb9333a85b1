"""Where a run starts: afresh, from weights, or from a checkpoint whose settings it must share."""

import logging
import secrets
import shutil
from hashlib import sha256
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mvref.aligners.base import UNRECORDED
from mvref.errors import InputError
from mvref.io.outputs.atomic import remove_leftovers
from mvref.io.outputs.cache import file_digest
from mvref.io.outputs.record import Record
from mvref.io.provenance import provenance
from mvref.models.base import Model
from mvref.models.checkpoint import read_checkpoint
from mvref.models.headers import HEADER_KEY, check_header, scenes_in
from mvref.models.storage import load_into, read_weights
from mvref.models.weights import is_safetensors
from mvref.training import slurm
from mvref.training.fit.checkpoints import FILES, LAST, run_output
from mvref.training.fit.module import STATE_KEY, finished_epochs
from mvref.training.fit.settings import differences, hydra_settings, recorded_settings

log = logging.getLogger(__name__)


class Start:
    """Checks a run against its folder. Nothing is written before `write`."""

    def __init__(self, config: DictConfig, folder: Path, data: Any) -> None:
        self.config, self.folder, self.settings = config, folder, recorded_settings(config)
        if not data.split_batch:  # each process has a whole batch, so their number is part of the recipe
            self.settings["nodes_and_devices"] = f"{config.trainer.num_nodes} x {config.trainer.devices}"
        # Digests of what some settings name, which are compared in place of the paths.
        self.contents = (
            dict.fromkeys(["data_root", "data.root"], digest) if (digest := data.fingerprint()) else {}
        )
        self.path: Path | None = None  # of the checkpoint to resume from
        self.checkpoint: dict[str, Any] = {}
        self.id = secrets.token_hex(8)  # of the curves
        self._is_unrecorded = False  # whether mvref 0.1 began the run in this folder
        if config.train:
            self._find_checkpoint()

    def _find_checkpoint(self) -> None:
        if (weights := given_path(self.config.weights)) and weights.is_file() and not slurm.was_requeued():
            self.contents["weights"] = file_digest(weights)
        last, given, record = self.folder / LAST, given_path(self.config.ckpt_path), Record(self.folder)
        if given and given.is_file() and is_safetensors(given):
            raise InputError(f"{given}: exported weights cannot be resumed; start from them with weights=")
        own = read_checkpoint(last) if last.exists() else {}
        self._is_unrecorded = HEADER_KEY in own and STATE_KEY not in own
        if not self._is_unrecorded:
            record.check(FILES)
        if saved := [self.folder / name for name in FILES if (self.folder / name).exists()]:
            self._compare(saved[0], own)
        # A requeued job repeats its command, and by then its own checkpoint is the newer one.
        if given and not (own and slurm.was_requeued()):
            self.path, self.checkpoint = given, read_checkpoint(given)
            if not {"loops", "optimizer_states"} <= self.checkpoint.keys():
                raise InputError(f"{given}: it holds no run to resume; start from it with weights=")
            self._compare(given, self.checkpoint)
        elif self._is_unrecorded or (own and finished_epochs(own)):
            self.path, self.checkpoint = last, own
        elif slurm.was_requeued():
            log.warning("This job was requeued before its first epoch ended, so it starts again")
        self._goes_on = bool(self.path and self.path.resolve() == last.resolve())
        if self._goes_on:
            earlier_id = sha256(bytes(self.folder.resolve())).hexdigest()[:16]  # as mvref 0.1 made it
            self.id = own.get(STATE_KEY, {}).get("id", earlier_id)

    def _compare(self, path: Path, checkpoint: dict[str, Any]) -> None:
        check_header(header := read_weights(path)[0], None, path)
        if run := _run_in(header):
            before, digests = run["settings"], checkpoint.get(STATE_KEY, {}).get("contents", {})
            is_same_code, is_repeated = run["code"][-1:] == [provenance()], False
        else:
            before, is_repeated = hydra_settings(path.parent)
            before = {f"model.{key}": value for key, value in header.get("settings", {}).items()} | before
            is_same_code, digests = False, {}
        # A setting that only one of two releases has cannot be compared.
        keys = before.keys() | self.settings.keys() if is_same_code else before.keys() & self.settings.keys()
        named = digests.keys() & self.contents.keys()
        found = differences(before, self.settings, keys - named)
        found += [f"{key} has other content" for key in sorted(named) if digests[key] != self.contents[key]]
        if found and not is_repeated:
            raise InputError(
                f"{path} is of a run with other settings: {'; '.join(found)}. Repeat its settings to "
                "resume it, or start a new run in another folder"
            )
        if found:
            log.warning("Defaults have changed since this run began: %s", "; ".join(found))

    def initialize(self, model: Model) -> dict[str, Any]:
        """Give the model its starting weights. Returns the record of the run, for the weights' header."""
        files: list[Path] = []
        earlier: dict[str, Any] = {}
        if source := self.path or given_path(self.config.weights):
            header, tensors = read_weights(source)
            check_header(header, model.name, source)
            load_into(model, tensors, source)
            # Weights that do not say what they have seen leave a mark in all that start from them.
            model.seen_scenes = {UNRECORDED: []} if (scenes := scenes_in(header)) is None else scenes
            earlier = _run_in(header)
            files = [] if self.path and earlier else [source]
        else:
            files, model.seen_scenes = model.initialize() or [], {}
        code = earlier.get("code", []) if self.path else []
        hashes = [{"name": Path(file).name, "sha256": file_digest(file)} for file in files]
        return {
            "code": code if code[-1:] == [provenance()] else [*code, provenance()],
            "settings": self.settings,
            "started_from": [*earlier.get("started_from", []), *hashes],
        }

    def write(self) -> None:
        """Take the folder for this run."""
        record = Record(self.folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        if self._is_unrecorded:  # nothing tells which files are the user's, so all are kept aside
            record.adopt([LAST, "pictures"] if self._goes_on else [])
            for name in FILES:
                if (self.folder / name).is_file() and not record.is_ours(self.folder / name):
                    with run_output(self.folder, name) as draft:
                        shutil.copyfile(self.folder / name, draft)
        remove_leftovers(self.folder)
        write_hydra_files(self.config, self.folder)


def write_hydra_files(config: DictConfig, folder: Path) -> None:
    """Left to itself, Hydra would write these before anything could be refused."""
    if HydraConfig.initialized():
        hydra = HydraConfig.get()
        files = {"config": config, "hydra": {"hydra": hydra}, "overrides": hydra.overrides.task}
        with run_output(folder, ".hydra") as draft:
            draft.mkdir()
            for name, content in files.items():
                OmegaConf.save(content, draft / f"{name}.yaml")


def given_path(setting: object) -> Path | None:
    return Path(str(setting)).expanduser() if setting else None


def _run_in(header: dict[str, Any]) -> dict[str, Any]:
    """The record of a run. Empty if there is none, as in the files of mvref 0.1."""
    run: Any = header.get("run")
    kinds = {"code": list, "settings": dict, "started_from": list}
    is_valid = isinstance(run, dict) and all(isinstance(run.get(key), kind) for key, kind in kinds.items())
    return run if is_valid else {}
