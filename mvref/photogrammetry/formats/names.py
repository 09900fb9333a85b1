"""Names of photos and paths as people and files spell them, such as in the list of `--exclude`."""

import os
import posixpath
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from mvref.errors import InputError
from mvref.io.outputs.destinations import input_file
from mvref.io.scene import name_some
from mvref.io.text import read_text


def named_photos(listing: object, photos: Collection[str], what: str = "exclude") -> list[str]:
    """Those of `photos` that a text file names, one a line, or that a list of names does."""
    if isinstance(listing, str | os.PathLike):
        where = str(path := input_file(listing, "list of photos"))
        entries = [line.strip() for line in read_text(path).splitlines()]
    elif isinstance(listing, Iterable) and not isinstance(listing, bytes):
        where, entries = what, [str(entry) for entry in listing]
    else:
        raise InputError(f"{what}: expected a text file or a list of names, not {type(listing).__name__}")
    entries = [
        entry if entry in photos else entry.strip("\"',; \t")
        for entry in entries
        if entry in photos or not entry.startswith("#")
    ]
    found = matched_photos(entries, photos, where)
    if unknown := [entry[:100] for entry in entries if entry and entry not in found]:
        raise InputError(
            f"{where}: none of the photos is called {name_some(unknown)}. Correct or remove that. "
            f"Write one name a line, such as {min(photos, default='a.jpg')}."
        )
    return sorted(set(found.values()))


def matched_photos(entries: Iterable[str], photos: Collection[str], where: str) -> dict[str, str]:
    """For each entry that means one of `photos`, that photo.

    An entry may have more folders before the name, or fewer, or no extension, as long as it means only one.
    """
    whole, partial = defaultdict(set), defaultdict(set)
    for name in photos:
        whole[_plain(name)].add(name)
        for tail in path_tails(name):
            partial[tail].add(name)
            partial[os.path.splitext(tail)[0]].add(name)  # noqa: PTH122
    found = {}
    for entry in entries:
        tails = path_tails(entry)
        by_tail = next((whole[tail] for tail in tails if tail in whole), partial.get(tails[0], set()))
        if len(meant := {entry} if entry in photos else by_tail) > 1:
            raise InputError(f"{where}: {entry} could mean {name_some(sorted(meant))}")
        if meant:
            found[entry] = min(meant)
    return found


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").casefold()


def path_tails(name: str) -> list[str]:
    """The path, and what remains of it without its first folder, its first two and so on."""
    parts = _plain(name).split("/")
    return ["/".join(parts[start:]) for start in range(len(parts))]


def relative_path(target: Path, file: Path, spelling: str = "") -> str:
    """How `file` can name `target`: as `spelling` if that still holds on every system."""
    try:
        relative = os.path.relpath(target, file.parent)
        if os.path.realpath(file.parent / relative) != os.path.realpath(target):  # ".." left a linked folder
            relative = os.path.relpath(target.parent.resolve() / target.name, file.parent.resolve())
    except ValueError:  # on another drive
        return target.absolute().as_posix()
    relative = Path(relative).as_posix()
    return spelling if posixpath.normpath(spelling) == relative else relative
