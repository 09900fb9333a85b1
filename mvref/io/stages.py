"""The record of which stages of a reconstruction are finished, and from what."""

import json
import logging
import os
from pathlib import Path

from mvref.errors import InputError
from mvref.io.atomic import atomic_output

VERSION = 1

log = logging.getLogger(__name__)


class Stages:
    """`keys` holds a hash of each stage's inputs, in the order that the stages run."""

    def __init__(self, path: Path, keys: dict[str, str], outputs: list[Path], overwrite: bool) -> None:
        self.path, self.keys = path, keys
        self.finished: dict[str, str] = {}
        self.files: list[str] = []
        if self._load():
            changed = [stage for stage, key in keys.items() if self.finished.get(stage, key) != key]
            cause = f"{path.parent}: its {changed[0]} used other photos or settings" if changed else None
        else:
            existing = [output for output in (path, *outputs) if os.path.lexists(output)]
            cause = f"{existing[0]}: the output exists already" if existing else None
        if cause and not overwrite:
            raise InputError(f"{cause}; pass --overwrite to replace it")

    def needs(self, stage: str, *outputs: Path, again: bool = False) -> bool:
        """Whether `stage` has to run. If so, it and every later stage are marked unfinished."""
        if not again and self.finished.get(stage) == self.keys[stage] and all(map(Path.exists, outputs)):
            log.info("Skipping the %s, which is finished", stage)
            return False
        order = list(self.keys)
        self.finished = {earlier: self.keys[earlier] for earlier in order[: order.index(stage)]}
        self._save()
        return True

    def finish(self, stage: str) -> None:
        self.finished[stage] = self.keys[stage]
        self._save()

    def record(self, file: Path) -> None:
        """Note that `file` is ours, so that a rerun may replace it."""
        self.files = sorted({*self.files, self._relative(file)})
        self._save()

    def wrote(self, file: Path) -> bool:
        return self._relative(file) in self.files

    def _relative(self, file: Path) -> str:
        return os.path.relpath(file, self.path.parent)

    def _load(self) -> bool:
        try:
            stored = json.loads(self.path.read_bytes())
            if (version := int(stored["version"])) <= VERSION:
                self.finished, self.files = dict(stored["finished"]), list(map(str, stored["files"]))
                return True
        except (OSError, ValueError, KeyError, TypeError, OverflowError):
            return False
        raise InputError(
            f"{self.path} has version {version}, from a newer mvref; upgrade, or use another folder"
        )

    def _save(self) -> None:
        with atomic_output(self.path) as draft:
            record = {"version": VERSION, "finished": self.finished, "files": self.files}
            draft.write_text(json.dumps(record, indent=2), encoding="utf-8")
