"""Where a run starts: afresh, from weights, or from a checkpoint whose settings it must share."""

import logging
import secrets
import shutil
from hashlib import sha256
from pathlib import Path, PureWindowsPath
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.utilities import rank_zero_only

from mvref.errors import InputError
from mvref.evaluation.outcome import flattened, is_among
from mvref.io.outputs.atomic import remove_leftovers
from mvref.io.outputs.cache import file_digest
from mvref.io.outputs.record import Record
from mvref.io.provenance import provenance, without_paths
from mvref.models.base import Model
from mvref.models.checkpoint import read_checkpoint, weights_in
from mvref.models.headers import HEADER_KEY, Weights, is_safetensors
from mvref.models.storage import load_into
from mvref.training.fit import slurm
from mvref.training.fit.checkpoints import FILES, LAST, run_output
from mvref.training.fit.module import STATE_KEY, finished_epochs

log = logging.getLogger(__name__)

Settings = dict[str, Any]  # by dotted key

# These say where a run happens and what is done with it, and leave its weights as they are.
_UNRECORDED = ("output_dir", "cache_dir", "data.cache_dir", "ckpt_path", "logger", "train", "evaluate")
_MAY_CHANGE = ("name", "threads", "compile", "callbacks", "schedule.epochs", "data.num_workers", "trainer")
_ARITHMETIC = ("precision", "sync_batchnorm", "gradient_clip_val", "gradient_clip_algorithm")
_BATCHES = ("accumulate_grad_batches", "overfit_batches", "limit_train_batches", "limit_val_batches")


class Start:
    """Checks a run against its folder. Nothing is written there before `write`."""

    def __init__(self, config: DictConfig, folder: Path, data: Any) -> None:
        self.config, self.folder, self.data = config, folder, data
        settings = flattened(cast(Settings, OmegaConf.to_container(config, resolve=True)))
        self.settings = without_paths({k: v for k, v in settings.items() if not is_among(k, _UNRECORDED)})
        if not data.split_batch:  # each process has a whole batch, so their number is part of the recipe
            self.settings["nodes_and_devices"] = f"{config.trainer.num_nodes} x {config.trainer.devices}"
        # Digests of what some settings name, which are compared in place of the paths.
        self.contents = dict.fromkeys(["data_root", "data.root"], key) if (key := data.fingerprint()) else {}
        self.path: Path | None = None  # of the checkpoint to resume from
        self.checkpoint: dict[str, Any] = {}
        self.id = secrets.token_hex(8)  # of the curves
        self._is_unrecorded = False  # whether the folder's last.ckpt is from before runs had a record
        if config.train:
            self._find_checkpoint()

    def _find_checkpoint(self) -> None:
        if (weights := given_path(self.config.weights)) and weights.is_file() and not slurm.was_requeued():
            self.contents["weights"] = file_digest(weights)
        last, given = self.folder / LAST, given_path(self.config.ckpt_path)
        if given and is_safetensors(given):
            raise InputError(f"{given}: exported weights cannot be resumed; start from them with weights=")
        latest = read_checkpoint(last) if last.exists() else {}
        self._is_unrecorded = HEADER_KEY in latest and STATE_KEY not in latest
        if not self._is_unrecorded:
            Record(self.folder).check(FILES)
        if saved := [self.folder / name for name in FILES if (self.folder / name).exists()]:
            self._compare(saved[0], latest)
        # A requeued job repeats its command, and by then its folder's checkpoint is the newer one.
        if given and not (latest and slurm.was_requeued()):
            self.path, self.checkpoint = given, read_checkpoint(given)
            if not {"loops", "optimizer_states"} <= self.checkpoint.keys():
                raise InputError(f"{given}: it holds no run to resume; start from it with weights=")
            self._compare(given, self.checkpoint)
        elif self._is_unrecorded or (latest and finished_epochs(latest)):
            self.path, self.checkpoint = last, latest
        elif slurm.was_requeued():
            log.warning("This job was requeued before its first epoch ended, so it starts again")
        self._continues = bool(self.path and self.path.resolve() == last.resolve())
        if self._continues:
            unrecorded_id = sha256(bytes(self.folder.resolve())).hexdigest()[:16]
            self.id = latest.get(STATE_KEY, {}).get("id", unrecorded_id)

    def _compare(self, path: Path, checkpoint: dict[str, Any]) -> None:
        """Refuse to continue the run of a file with other settings or data."""
        header, now = _weights(path, checkpoint).header, self.settings
        run, digests = _run_in(header), checkpoint.get(STATE_KEY, {}).get("contents", {})
        before, is_repeated = (run["settings"], False) if run else _unrecorded_settings(path.parent, header)
        # A setting that only one of two releases has cannot be compared.
        keys = {*before, *now} if run.get("code", [])[-1:] == [provenance()] else {*before} & {*now}
        if "data" in digests and rank_zero_only.rank == 0:  # type: ignore[attr-defined]
            self.contents["data"] = self.data.content_digest()
        named = digests.keys() & self.contents.keys()
        found = [
            f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
            for key in sorted(filter(_is_fixed, keys - named))
            if _last_name(before.get(key)) != _last_name(now.get(key))
        ]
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
        if source := self.path or given_path(self.config.weights):
            load_into(model, weights := _weights(source, self.checkpoint))
            earlier = _run_in(weights.header)
            files = [] if self.path and earlier else [source]
        else:
            earlier, files, model.seen_scenes = {}, model.initialize() or [], {}
        code = earlier.get("code", []) if self.path else []
        hashes = [{"name": Path(file).name, "sha256": file_digest(file)} for file in files]
        return {
            "code": code if code[-1:] == [provenance()] else [*code, provenance()],
            "settings": self.settings,
            "started_from": [*earlier.get("started_from", []), *hashes],
        }

    def write(self) -> None:
        """Take the folder for this run."""
        if self._is_unrecorded:  # nothing tells which files are the user's, so all are kept aside
            (record := Record(self.folder)).adopt([LAST, "pictures"] if self._continues else [])
            for name in FILES:
                if (self.folder / name).is_file() and not record.is_ours(self.folder / name):
                    with run_output(self.folder, name) as draft:
                        shutil.copyfile(self.folder / name, draft)
        self.folder.mkdir(parents=True, exist_ok=True)
        remove_leftovers(self.folder)
        if HydraConfig.initialized():  # left to itself, Hydra would write these before any refusal
            hydra = HydraConfig.get()
            files = {"config": self.config, "hydra": {"hydra": hydra}, "overrides": hydra.overrides.task}
            with run_output(self.folder, ".hydra") as draft:
                draft.mkdir()
                for name, content in files.items():
                    OmegaConf.save(content, draft / f"{name}.yaml")


def given_path(setting: object) -> Path | None:
    return Path(str(setting)).expanduser() if setting else None


def _weights(path: Path, checkpoint: dict[str, Any]) -> Weights:
    return Weights.checked(path, *weights_in(checkpoint)) if checkpoint else Weights.read(path)


def _run_in(header: dict[str, Any]) -> dict[str, Any]:
    """The record of a run; empty if there is none."""
    run: Any = header.get("run")
    kinds = {"code": list, "settings": dict, "started_from": list}
    is_valid = isinstance(run, dict) and all(isinstance(run.get(key), kind) for key, kind in kinds.items())
    return run if is_valid else {}


def _unrecorded_settings(folder: Path, header: dict[str, Any]) -> tuple[Settings, bool]:
    """The settings of a run with no record, from its `.hydra/`, and whether this command repeats it."""
    settings, files = flattened({"model": header.get("settings", {})}), folder / ".hydra"
    if not ((files / "config.yaml").is_file() and (files / "overrides.yaml").is_file()):
        return settings, False
    config, typed = OmegaConf.load(files / "config.yaml"), OmegaConf.load(files / "overrides.yaml")
    keys = filter(_is_fixed, flattened(cast(Settings, OmegaConf.to_container(config))))
    values = OmegaConf.to_container(OmegaConf.create({key: OmegaConf.select(config, key) for key in keys}))
    now = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    changed = (str(one).lstrip("+~").partition("=")[0] for one in {*typed} ^ {*now})
    return settings | without_paths(values), not any(map(_is_fixed, changed))


def _is_fixed(key: str) -> bool:
    is_recipe = key in (f"trainer.{name}" for name in _ARITHMETIC + _BATCHES)
    return is_recipe or not is_among(key, _UNRECORDED + _MAY_CHANGE)


def _last_name(value: Any) -> Any:
    """What is compared of a setting: an absolute path is recorded as its last name alone."""
    return PureWindowsPath(value).name if isinstance(value, str) else value
