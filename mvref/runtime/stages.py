"""The stages of a reconstruction: which are finished, from what, and under which names they write."""

import json
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from mvref.errors import InputError
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import digest
from mvref.io.outputs.ownership import file_digest, files_of
from mvref.io.outputs.record import UNKNOWN, Record
from mvref.io.scene import name_some

VERSION = 4
# Version 1 did not list what its stages wrote.
_VERSION_1_OUTPUTS = {
    "matching": ["raw.db"],
    "refinement": ["database.db"],
    "mapping": ["sparse", "points.ply", "report.html"],
}
_MODEL_FILE = re.compile(r"(cameras|images|points3D|rigs|frames)\.(bin|txt)")
_EARLIER_MODEL_FILE = re.compile(r"sparse/\d+/(cameras|images|points3D|rigs|frames)\.bin")
_EARLIER_FRAME = re.compile(r"images/.+/\d{6,}\.jpg")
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
        self.finished: dict[str, str] = {}
        self.files: list[str] = []  # the outputs: files, and whole folders
        self._record = Record(path.parent)
        self.findings, self._used = Findings(), Inputs()
        self._seals: dict[str, str] = {}  # version 2 had one hash for all models, and no digests
        version = self._load()
        for output in outputs if version else (path, *outputs):
            if (
                os.path.lexists(output)
                and not (version and self.wrote(output))
                and not _is_empty_folder(output)
            ):
                raise InputError(
                    f"{output}: the output exists already, and mvref did not write it. Not even --overwrite "
                    "replaces that; choose another folder."
                )
        if outputs and version in (1, 2):
            self._adopt()
        change = (
            self._change() if version != 1 else self._migrate(None if overwrite else version_1, overwrite)
        )
        if change and not overwrite:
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
        with self._record.output(
            self._record.name(target), lambda file: file.name in _MADE_FROM_A_MODEL
        ) as draft:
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

    def _adopt(self) -> None:
        """Earlier records have no digests. They were saved last, so a file that is no newer is unchanged."""
        saved, models = self.path.stat().st_mtime_ns, []
        for output in set(self.files) - {
            "mvref-work",
            "dataset",
        }:  # a cache, and a folder with its own record
            for file in filter(Path.is_file, files_of(self._file(output))):
                name = self._record.name(file)
                is_photo = name.removeprefix("images/") in self._used.photos
                if is_model := _EARLIER_MODEL_FILE.fullmatch(name):
                    models.append(name)
                if is_model or is_photo or name == output or _EARLIER_FRAME.fullmatch(name):
                    self._record.digests[name] = (
                        file_digest(file) if file.stat().st_mtime_ns <= saved else UNKNOWN
                    )
        found = {name: file_digest(self._file(name)) for name in models}
        if "sparse" in self._seals:
            is_intact = self._seals["sparse"] == digest({n.removeprefix("sparse/"): found[n] for n in found})
        else:
            is_intact = all(self._record.digests[name] != UNKNOWN for name in models)
        self._record.digests |= found if is_intact else dict.fromkeys(models, UNKNOWN)

    def _change(self) -> str | None:
        """How the finished model's inputs differ from today's."""
        if "mapping" not in self.finished:
            return None
        photos, settings = self._used.photos, self._used.settings
        if gone := [name for name, key in photos.items() if self.inputs.photos.get(name) != key]:
            return f"built by matching photos or masks that have changed or gone ({name_some(gone, 3)})"
        if other := sorted({name for name, _ in settings.items() ^ self.inputs.settings.items()}):
            return f"built with other settings of its matching, refinement or mapping ({', '.join(other)})"
        return None

    def _migrate(self, version_1: Version1 | None, overwrite: bool) -> str | None:
        """Take over what version 1 finished from the same photos and settings, whatever its code."""
        stored, self.finished = self.finished, {}
        keys, names = version_1() if version_1 and stored else (self.keys, set())
        if overwrite or not stored.items() <= keys.items():
            return "built with other photos or settings" if "mapping" in stored else None
        # It took masks and the like for photos, so a finished model may have had more.
        photos = self.inputs.photos.keys()
        if photos == names or (photos < names and "mapping" in stored):
            self.finished = {stage: self.keys[stage] for stage in stored}
        if "mapping" in self.finished and "camera refinement" in self.keys:
            self.finished["camera refinement"] = self.keys["camera refinement"]
            note = "An earlier release built this model; --overwrite builds it with refined cameras."
            self.findings = Findings(notes=[note])
        return None

    def _file(self, name: str) -> Path:
        return self.path.parent / name

    def _load(self) -> int | None:
        """The record's version; None if there is no record of ours."""
        try:
            stored = json.loads(self.path.read_bytes())
            if (version := int(stored["version"])) <= VERSION:
                finished, files = dict(stored["finished"]), list(map(str, stored["files"]))
                if version == 1:
                    files += [
                        "mvref-work",
                        *(name for stage in finished for name in _VERSION_1_OUTPUTS[stage]),
                    ]
                else:
                    used, findings = stored["inputs"], stored["findings"]
                    self._used = Inputs(dict(used["photos"]), dict(used["settings"]))
                    self.findings = Findings(
                        dict(findings["unplaced"]),
                        [*findings["doubts"]],
                        [*findings["notes"]],
                        str(findings.get("verdict", Findings.verdict)),
                        [*findings.get("to_drop", [])],
                    )
                    if version == 2:
                        self._seals = dict(stored["seals"])
                    elif version == 3:  # it kept the digests itself
                        self._record.digests = dict(stored["digests"])
                self.finished, self.files = finished, files
                return version
        except (OSError, ValueError, KeyError, TypeError, OverflowError):
            return None
        raise InputError(
            f"{self.path} has version {version}, from a newer mvref; upgrade, or use another folder"
        )

    def _save(self) -> None:
        record = {
            "version": VERSION,
            "finished": self.finished,
            "files": self.files,
            "findings": asdict(self.findings),
            "inputs": asdict(self.inputs),
        }
        self._record.save()
        with atomic_output(self.path) as draft:
            draft.write_text(json.dumps(record, indent=2), encoding="utf-8")


def recorded_outputs(record: Path) -> list[Path]:
    """What a reconstruction wrote or put aside, if `record` is that of one."""
    try:
        outputs = [record.parent / name for name in Stages(record, {}, [], overwrite=True).files]
        return [*outputs, *record.parent.glob("*.kept*")] if outputs else []
    except InputError:
        return []


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink() and not any(path.iterdir())
