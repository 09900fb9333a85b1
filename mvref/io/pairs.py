"""Lists of image pairs: two names a line, with no quoting, so that names must be known to be told apart."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from mvref.errors import InputError
from mvref.graph import Pair
from mvref.io.outputs.destinations import input_file
from mvref.io.text import read_text

_LONGEST_LINE = 8192  # characters: two paths


def plain_name(name: str) -> str:
    """A name with the differences between Windows, macOS and Linux taken out."""
    return unicodedata.normalize("NFC", name.replace("\\", "/")).removeprefix("./")


def read_pairs(path: Path, names: Iterable[str]) -> list[Pair]:
    """The distinct pairs of different images, each in the order first listed and spelt as in `names`."""
    known = list(names)
    spellings = {plain_name(name): name for name in known} | {name: name for name in known}
    pairs: dict[frozenset[str], Pair] = {}
    for number, raw in enumerate(re.split("\r\n|\r|\n", read_text(input_file(path, "pair list"))), 1):
        line = raw.strip()
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{path}, line {number}: too long to be two image names")
        readings = _readings(line, spellings)
        if len(readings) > 1:
            raise InputError(f"{path}, line {number}: {line!r} can be split into two images in several ways")
        if readings:
            pairs.setdefault(frozenset(readings[0]), readings[0])
        elif line and not line.startswith("#"):
            raise InputError(f"{path}, line {number}: {_fault(line, spellings)}")
    return [pair for pair in pairs.values() if pair[0] != pair[1]]


def _readings(line: str, spellings: dict[str, str]) -> list[Pair]:
    gaps = list(re.finditer(r"\t\s*", line)) or list(re.finditer(r"\s+", line))
    splits = ((_find(line[: gap.start()], spellings), _find(line[gap.end() :], spellings)) for gap in gaps)
    return [(first, second) for first, second in splits if first and second]


def _find(text: str, spellings: dict[str, str]) -> str | None:
    return spellings.get(text) or spellings.get(plain_name(text.strip().strip('"')))


def _fault(line: str, spellings: dict[str, str]) -> str:
    words = line.split()
    if len(words) != 2:
        return f"expected the names of two known images, with a space or a tab between, not {line[:200]!r}"
    return "unknown image " + " and ".join(repr(word[:200]) for word in words if not _find(word, spellings))
