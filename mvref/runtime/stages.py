"""The stages of a reconstruction: which are finished, from what, and under which names they write.

Unlike a `Cache`'s entries, their results are the user's, at fixed names. So only the keys are kept here, in
`stages.json`, and the folder's `Record` tells which files are still as mvref wrote them.
"""

import json
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mvref.errors import InputError
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import digest
from mvref.io.outputs.record import UNKNOWN, Record, file_digest, files_of
from mvref.io.scene import name_some

VERSION = 4
_MODEL_FILE = re.compile(r"(cameras|images|points3D|rigs|frames)\.(bin|txt)")
_MADE_FROM_A_MODEL = ("points3D.ply",)  # trainers leave it beside a model, and prefer it to a newer model

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inputs:
    """What the user gave. A new release changes neither part."""

    photos: dict[str, str] = field(default_factory=dict)  # a hash of each photo or video, by name
    settings: dict[str, str] = field(default_factory=dict)  # those that differ from the defaults


@dataclass(frozen=True)
class Findings:
    """What a finished run had to say, so that a rerun says it again."""

    unplaced: dict[str, str] = field(default_factory=dict)  # the cause for each photo
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    verdict: str = "unknown"  # the judge's; earlier versions have none
    to_drop: list[str] = field(default_factory=list)


# The keys that version 1 would have recorded for today's settings, and the photos that it used.
Version1 = Callable[[], tuple[dict[str, str], set[str]]]


class Stages:
    """`keys` holds a hash of all that each stage depends on, code included, in the order that they run.

    A stage whose key has changed runs again. That takes `overwrite` only if it would replace a model by one
    of other `inputs`, and added photos do not count. Nothing replaces `outputs` that are not ours.
    """

    finished: dict[str, str]  # the key of each
    files: list[str]  # the outputs: files, and whole folders
    used: Inputs  # by the stored run

    def __init__(
        self,
        path: Path,
        keys: dict[str, str],
        outputs: list[Path],
        overwrite: bool,
        inputs: Inputs | None = None,
        version_1: Version1 | None = None,
    ) -> None:
        self.path, self.keys, self.inputs = path, keys, inputs or Inputs()
        self._record = Record(path.parent)
        try:
            stored = json.loads(path.read_bytes())
            if int(stored["version"]) < VERSION:
                self._upgrade(stored, version_1, overwrite, with_digests=bool(outputs))
            self._load(stored)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, OverflowError):  # no record, or not one of ours
            self._load({"version": VERSION, "finished": {}, "files": [], "findings": {}, "inputs": {}})
            self._record.digests, outputs = {}, [path, *outputs]
        for output in outputs:
            if not self.wrote(output) and files_of(output):
                raise InputError(
                    f"{output}: the output exists already, and mvref did not write it. Not even --overwrite "
                    "replaces that; choose another folder."
                )
        if not overwrite and "mapping" in self.finished and (change := self._change()):
            raise InputError(f"{path.parent}: its model was {change}; pass --overwrite to replace it")

    def is_finished(self, stage: str, *outputs: Path) -> bool:
        return self.finished.get(stage) == self.keys[stage] and all(map(Path.exists, outputs))

    def needs(self, stage: str, *outputs: Path, again: bool = False) -> bool:
        """Whether `stage` has to run. If so, it and every later stage are marked unfinished."""
        if not again and self.is_finished(stage, *outputs):
            log.info("Skipping the %s, which is finished", stage)
            return False
        order = list(self.keys)
        self.finished = {earlier: self.keys[earlier] for earlier in order[: order.index(stage)]}
        self._save()
        return True

    def finish(self, stage: str) -> None:
        self.finished[stage] = self.keys[stage]
        self._save()

    def record(self, *outputs: Path) -> None:
        """Note that the names of `outputs` are ours. Call it before writing them."""
        self.files = sorted({*self.files, *map(self._record.name, outputs)})
        self._save()

    def wrote(self, file: Path) -> bool:
        return self._record.name(file) in self.files or self._record.lists(file)

    @contextmanager
    def output(self, target: Path) -> Iterator[Path]:
        """Yield a draft that takes the place of our files at `target`, if the block makes one."""
        with self._record.output(self._record.name(target), lambda f: f.name in _MADE_FROM_A_MODEL) as draft:
            yield draft
            if draft.exists():
                self.record(target)

    def check_models(self, folder: Path) -> None:
        """Refuse to go on beside the user's own models: they could not be told from ours afterwards."""
        if changed := [
            file.relative_to(folder).as_posix()
            for file in files_of(folder)
            if _MODEL_FILE.fullmatch(file.name)
            and self._record.digests.get(self._record.name(file)) != UNKNOWN
            and not self._record.is_ours(file)
        ]:
            raise InputError(
                f"{folder}: its models have changed since mvref wrote them ({name_some(changed, 3)}). Not "
                "even --overwrite replaces those; move them away, or choose another folder."
            )

    def _change(self) -> str | None:
        """How the finished model's inputs differ from today's."""
        if gone := [name for name, key in self.used.photos.items() if self.inputs.photos.get(name) != key]:
            return f"built by matching photos or masks that have changed or gone ({name_some(gone, 3)})"
        if other := sorted({name for name, _ in self.used.settings.items() ^ self.inputs.settings.items()}):
            return f"built with other settings of its matching, refinement or mapping ({', '.join(other)})"
        return None

    def _load(self, stored: dict[str, Any]) -> None:
        if (version := stored["version"]) > VERSION:
            raise InputError(f"{self.path} has version {version}, from a newer mvref; upgrade mvref")
        self.finished, self.files = dict(stored["finished"]), list(map(str, stored["files"]))
        self.findings = Findings(**stored["findings"])
        self.used = Inputs(**{part: dict(hashes) for part, hashes in dict(stored["inputs"]).items()})

    def _save(self) -> None:
        record = {"version": VERSION, "finished": self.finished, "files": self.files}
        record |= {"findings": asdict(self.findings), "inputs": asdict(self.inputs)}
        self._record.adopt([])  # which saves the digests of an upgrade
        with atomic_output(self.path) as draft:
            draft.write_text(json.dumps(record, indent=2), encoding="utf-8")

    def _upgrade(self, stored: Any, version_1: Version1 | None, overwrite: bool, with_digests: bool) -> None:
        """Bring an earlier `stages.json` to today's form, in place, and give the record its digests."""
        version, finished, folder = stored["version"], dict(stored["finished"]), self.path.parent
        if version == 1:  # it listed neither its inputs nor what its stages wrote
            wrote = {"matching": ["raw.db"], "refinement": ["database.db"]}
            wrote["mapping"] = ["sparse", "points.ply", "report.html"]
            stored["files"] += ["mvref-work", *(name for stage in finished for name in wrote[stage])]
            stored |= {"finished": {}, "findings": {}, "inputs": asdict(self.inputs)}
            keys, names = version_1() if version_1 and finished and not overwrite else (self.keys, set())
            photos, has_model = self.inputs.photos.keys(), "mapping" in finished
            if overwrite or not finished.items() <= keys.items():
                if has_model and not overwrite:
                    raise InputError(f"{folder}: its model has other inputs; pass --overwrite to replace it")
            elif photos == names or (photos < names and has_model):  # it took masks and the like for photos
                done = [*finished, "camera refinement"] if has_model else finished
                stored["finished"] = {stage: self.keys[stage] for stage in done if stage in self.keys}
                note = "An earlier release built this model; --overwrite builds it with refined cameras."
                stored["findings"] = {"notes": [note] if has_model else []}
        if version == 3:  # it kept the digests itself
            self._record.digests = dict(stored["digests"])
        elif with_digests:  # it had none, but was saved last, so a file that is no newer is unchanged
            saved, models = self.path.stat().st_mtime_ns, dict[str, str]()
            for output in set(stored["files"]) - {"mvref-work", "dataset"}:  # these have records inside
                for file in filter(Path.is_file, files_of(folder / output)):
                    name = self._record.name(file)
                    is_model = re.fullmatch(r"sparse/\d+/(cameras|images|points3D|rigs|frames)\.bin", name)
                    is_photo = name.removeprefix("images/") in stored["inputs"]["photos"]
                    if is_model or is_photo or name == output or re.fullmatch(r"images/.+/\d{6,}\.jpg", name):
                        found, is_older = file_digest(file), file.stat().st_mtime_ns <= saved
                        self._record.digests[name] = found if is_older else UNKNOWN
                        models |= {name: found} if is_model else {}
            is_intact = all(self._record.digests[name] for name in models)
            if seal := stored.get("seals", {}).get("sparse"):  # version 2 had one hash for all models
                is_intact = seal == digest({name.removeprefix("sparse/"): models[name] for name in models})
            self._record.digests |= models if is_intact else dict.fromkeys(models, UNKNOWN)


def recorded_outputs(record: Path) -> list[Path]:
    """What a reconstruction wrote or put aside, if `record` is that of one."""
    try:
        outputs = [record.parent / name for name in Stages(record, {}, [], overwrite=True).files]
    except InputError:
        return []
    return [*outputs, *record.parent.glob("*.kept*")] if outputs else []
