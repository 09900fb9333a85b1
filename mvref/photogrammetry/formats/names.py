"""Finding photos by their names as people and files spell them: without extension, or on another machine."""

import os
import posixpath
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from pathlib import Path

from mvref.errors import InputError
from mvref.io.images.image_set import EXTENSIONS, ImageSet, find_image, list_images
from mvref.io.outputs.destinations import input_file
from mvref.io.scene import name_some
from mvref.io.text import read_text
from mvref.resolution import Size

Images = Path | ImageSet | None  # the photos' folder, the photos, or None to look near the cameras

_NO_PHOTO = re.compile(r"(?<![a-z])(mask|depth|conf|confidence|normal|alpha)s?(?![a-z])|(^|/)\.", re.I)


class PhotoIndex:
    """Photos by the tails of their paths, with and without the extension, in any case."""

    def __init__(self, photos: Iterable[str]) -> None:
        self._by_tail = defaultdict(set)
        for name in photos:
            for tail in path_tails(name):
                self._by_tail[tail].add(name)
                self._by_tail[posixpath.splitext(tail)[0]].add(name)

    def find(self, stated: str, any_extension: bool = False) -> tuple[str, list[str]]:
        """The longest tail of `stated` that photos end in, and those photos. Both are empty if none does."""
        tails = path_tails(stated)
        if any_extension and tails[0].endswith(EXTENSIONS):
            tails += [posixpath.splitext(tail)[0] for tail in tails]
        tail = next((tail for tail in tails if tail in self._by_tail), None)
        return ("", []) if tail is None else (tail, sorted(self._by_tail[tail]))


def matched_photos(entries: Iterable[str], photos: Collection[str], where: str) -> dict[str, str]:
    """For each entry that means one of `photos`, that photo.

    An entry may have more folders before the name, or fewer, or no extension, as long as it means only one.
    """
    index, found = PhotoIndex(photos), {}
    for entry in entries:
        tail, meant = index.find(entry)
        meant = [name for name in meant if folded(name) == tail] or (meant if tail == folded(entry) else [])
        if len(meant := [entry] if entry in photos else meant) > 1:
            raise InputError(f"{where}: {entry} could mean {name_some(meant)}")
        if meant:
            found[entry] = meant[0]
    return found


def named_photos(listing: object, photos: Collection[str]) -> list[str]:
    """Those of `photos` that a text file names, one a line, or that a list of names does."""
    if isinstance(listing, str | os.PathLike):
        where = str(path := input_file(listing, "list of photos"))
        entries = [line.strip() for line in read_text(path).splitlines()]
    elif isinstance(listing, Iterable) and not isinstance(listing, bytes):
        where, entries = "exclude", [str(entry) for entry in listing]
    else:
        raise InputError(f"exclude: expected a text file or a list of names, not {type(listing).__name__}")
    entries = [e if e in photos else e.strip("\"',; \t") for e in entries if e in photos or e[:1] != "#"]
    found = matched_photos(entries, photos, where)
    if unknown := [entry[:100] for entry in entries if entry and entry not in found]:
        raise InputError(
            f"{where}: none of the photos is called {name_some(unknown)}. Correct or remove that. "
            f"Write one name a line, such as {min(photos, default='a.jpg')}."
        )
    return sorted(set(found.values()))


class ListedPhotos:
    """The photos that a file of cameras lists, by their names in `folder`. Some may be missing."""

    def __init__(self, file: Path, folder: Path, names: list[str], images: Images) -> None:
        for name, count in Counter(names).most_common(1):
            if count > 1:
                raise InputError(f"{file}: it lists {name} more than once")
        self.folder, self.names = folder, names
        paths = {name: find_image(folder, name) for name in names}
        self._photos = images if isinstance(images, ImageSet) else ImageSet(paths)

    @classmethod
    def search(
        cls, file: Path, stated: Sequence[str], images: Images, near: Sequence[Path] = ()
    ) -> "ListedPhotos":
        """Look in `images`, or else in the first of `near` that has any, in `images/`, or beside `file`."""
        if odd := [name for name in stated if not is_name(name)]:
            raise InputError(f"{file}: {odd[0]!r:.60} cannot name a photo")
        here = file if file.is_dir() else file.parent
        folder = images if isinstance(images, Path) else here / "images"
        if isinstance(images, ImageSet):
            found = _best_matches(file, stated, images.sources)
        else:
            for place in [images] if images else [*near, here / "images", here, here.parent / "images"]:
                present = photos_in(place, deep=place != here or place in (images, *near))
                if found := _best_matches(file, stated, present):
                    folder = place
                    break
        lasts = [re.split(r"[/\\]", name)[-1] for name in stated]
        missing = lasts if len(set(lasts)) == len(lasts) else stated
        return cls(file, folder, list(map(found.get, stated, missing)), images)

    def size(self, name: str) -> Size:
        """The photo's size, or that of another if it cannot be read. Raises ValueError if none can."""
        return self._usual_size if self._photos.unreadable([name]) else self._photos.size(name)

    def has(self, name: str) -> bool:
        source = self._photos.sources.get(name)
        return os.path.lexists(source) if isinstance(source, str | os.PathLike) else source is not None

    @cached_property
    def _usual_size(self) -> Size:
        for name in self.names:
            if not self._photos.unreadable([name]):
                return self._photos.size(name)
        raise ValueError(f"it gives no size, and no photo can be read in {self.folder}; give --images")


def _best_matches(file: Path, stated: Sequence[str], present: Iterable[str]) -> dict[str, str]:
    """For each stated name, the present one that ends in most of it, and is no mask or deeper copy."""
    index, found, longest = PhotoIndex(present), {}, Counter[str]()
    for name in stated:
        tail, meant = index.find(name, any_extension=True)
        ranks = {other: (not is_photo(other), other.count("/")) for other in meant}
        meant = [other for other in meant if ranks[other] == min(ranks.values())]
        if len({other.rpartition("/")[0] for other in meant}) > 1:
            raise InputError(f"{file}: {name} could mean {name_some(meant)}")
        if meant:
            photo = name if name in meant else meant[0]
            found[name], longest[photo] = (photo, len(tail)), max(longest[photo], len(tail))
    # A missing photo must not take its namesake in another folder, which a longer match has claimed.
    return {name: photo for name, (photo, length) in found.items() if length == longest[photo]}


def is_name(text: object) -> bool:
    """Whether it can be the name of a COLMAP image."""
    return isinstance(text, str) and bool(text.strip("./\\")) and not re.search("[\0\n\r\ud800-\udfff]", text)


def is_photo(name: str) -> bool:
    """Whether the name is that of a picture, and not of a mask or a depth map."""
    return name.lower().endswith(EXTENSIONS) and not _NO_PHOTO.search(name)


def photos_in(folder: Path, deep: bool) -> list[str]:
    """Sorted names of the images in a folder that can be listed, and if `deep` in those below it."""
    try:
        if deep:
            return list_images(folder)
        return sorted(file.name for file in folder.iterdir() if file.suffix.lower() in EXTENSIONS)
    except (OSError, InputError):
        return []


def folded(name: object) -> str:
    """A path in the one spelling by which paths from any system are compared."""
    return unicodedata.normalize("NFC", str(name)).replace("\\", "/").casefold()


def path_tails(name: str) -> list[str]:
    """The folded path, and what remains of it without its first folder, its first two and so on."""
    parts = folded(name).split("/")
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
