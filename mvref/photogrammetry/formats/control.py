"""Control points in OpenDroneMap's `gcp_list.txt`, also as spreadsheets save it.

One line names the coordinate system. Each mark is a line `x y z pixel_x pixel_y photo [name]`, unless a
header gives another order. The centre of a photo's first pixel is (0, 0).
"""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.io.limits import check_limit
from mvref.io.scene import name_some
from mvref.io.text import read_text
from mvref.photogrammetry.formats.names import PhotoIndex
from mvref.photogrammetry.formats.parsing import refusing
from mvref.photogrammetry.geometry.crs import CoordinateSystem

Rows = dict[int, list[str]]  # cells, by the number of their line

_MAX_BYTES = 5_000_000
_COLUMNS = {  # what a header may call each
    "x": "(geo|world)?x|e|east(ing)?|lon(g|gitude)?|lng",
    "y": "(geo|world)?y|n|north(ing)?|lat(itude)?",
    "z": "(geo|world)?z|h|height|elev(ation)?|alt(itude)?",
    "pixel x": "(im|img|image|pixel|p)x|xpixel|u|col(umn)?",
    "pixel y": "(im|img|image|pixel|p)y|ypixel|v|row",
    "photo": "(im|img|image|photo|file)(name)?",
    "name": "(gcp|point|marker)(name|id|label)?|name|label",
}
# Comments, but not a spreadsheet's errors; and systems whose definition is full of numbers.
_NO_MARK = r"\W*(#(?!N/A|[A-Z/0]+[!?])|\+proj|[A-Z]+\[)"
_NO_HEIGHT = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")


@dataclass(frozen=True)
class ControlPoint:
    name: str
    position: np.ndarray  # (3,), as in the file; the height may be NaN
    pixels: dict[str, np.ndarray] = field(default_factory=dict)  # (2,), by photo


@dataclass(frozen=True)
class Control:
    path: Path
    system: CoordinateSystem
    points: list[ControlPoint]
    unknown_photos: list[str]
    check_points: Collection[str] = ()  # the names of those that are kept out of the fit
    doubts: tuple[str, ...] = ()  # sentences


def check_point_names(names: str | Iterable[str] | None) -> list[str]:
    """The names in a list, in a text with commas between them, or in a file of such."""
    if isinstance(names, str | os.PathLike):
        names = re.split(r"[,;\t\r\n]", read_text(Path(names)) if os.path.isfile(names) else str(names))  # noqa: PTH113
    return sorted({str(name).strip(' "') for name in names or ()} - {""})


def read_control(path: Path, photos: Collection[str], check_points: Collection[str] = ()) -> Control:
    """The points of a control file. Lines with the same coordinates mark one point."""
    check_limit(path.stat().st_size, _MAX_BYTES, "bytes", path)
    lines = dict(enumerate(read_text(path).replace("\u2212", "-").splitlines(), start=1))
    # The separator is the one that finds the most rows of numbers.
    tables = [{n: _cells(line, separator) for n, line in lines.items()} for separator in "\t;|, "]
    table = max(tables, key=lambda rows: sum(_count_numbers(row) > 3 for row in rows.values()))
    marks = {
        n: row
        for n, row in table.items()
        if not re.match(_NO_MARK, lines[n]) and max(_count_numbers(rows[n]) for rows in tables) > 3
    }
    others = {n: row for n, row in table.items() if n not in marks and any(row)}
    for n, row in others.items():
        if n > min(marks, default=n) and _readings(row[0]):
            marks[n] = row  # a mark that is cut short, and no title
    system = _system(path, {n: (lines[n], row) for n, row in others.items() if n not in marks})
    points, unknown = _points(path, _in_usual_order(marks, others.values()), photos)
    if sum(len(point.pixels) > 1 for point in points) < 2:
        lacking = f" It names photos that are not there, such as {unknown[0]}." if unknown else ""
        single = name_some(point.name for point in points if len(point.pixels) == 1)
        lacking += f" Marked in only one photo: {single}." if single else ""
        raise InputError(f"{path}: it needs at least two points, each marked in two photos.{lacking}")
    if absent := sorted(set(check_points) - {point.name for point in points}):
        raise InputError(
            f"{path}: it has no point {name_some(absent)} to check with. "
            f"Its points are {name_some((point.name for point in points), 20)}."
        )
    return Control(path, system, points, unknown, check_points)


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _readings(cell: str) -> dict[str, float]:
    """The number that a cell is, by each decimal mark with which it is one."""
    found = {}
    for mark, other in (".,", ",."):
        whole = rf"\d*|[1-9]\d?\d?([{other}\s'\u2019]\d\d\d)+"
        if re.fullmatch(rf"'?[-+]?(?=[{mark}]?\d)({whole})([{mark}]\d*)?([eE][-+]?\d+)?", cell):
            found[mark] = float(re.sub(rf"[{other}\s'\u2019]", "", cell).replace(",", "."))
    return found


def _count_numbers(row: list[str]) -> int:
    return sum(bool(_readings(cell)) for cell in row)


def _system(path: Path, lines: dict[int, tuple[str, list[str]]]) -> CoordinateSystem:
    """The system that a line names, among titles and headers. A comment counts only if no other does."""
    systems: list[CoordinateSystem] = []
    for is_comment in (False, True):
        # PROJ takes a tenth of a second to find that a text names no system.
        for line, row in [entry for entry in lines.values() if (entry[1][0][:1] == "#") == is_comment][:9]:
            spellings = dict.fromkeys([line.strip('#\t;|, "'), " ".join(filter(None, row)).lstrip("# ")])
            systems += islice(filter(None, map(CoordinateSystem.named, spellings)), 1)
        if systems:
            break
    if any(system.crs != systems[0].crs for system in systems):
        raise InputError(f"{path}: it names several coordinate systems: {name_some(s.name for s in systems)}")
    if not systems:
        texts = name_some((repr(line.strip("\t;, ")[:80]) for line, _ in lines.values()), 3)
        cause = f": PROJ knows no coordinate system {texts};" if texts else ", line 1:"
        raise InputError(
            f"{path}{cause} the first line must name the system, such as EPSG:4326, WGS84 UTM 16N or local"
        )
    return systems[0]


def _in_usual_order(marks: Rows, others: Iterable[list[str]]) -> Rows:
    """The marks with their columns as in `_COLUMNS`, if one of the other rows is a header."""
    for row in others:
        words = [re.sub(r"[(\[].*|[\W_]", "", cell).casefold() for cell in row if cell != "#"]
        found = [
            next((i for i, word in enumerate(words) if re.fullmatch(names, word)), -1)
            for names in _COLUMNS.values()
        ]
        if min(found[:6]) >= 0 and found not in ([*range(6), 6], [*range(6), -1]):
            rest = [i for i in (*range(len(words)), -1) if i not in found[:6]]
            order = [*found[:6], found[6] if found[6] >= 0 else rest[0]]
            return {n: [cells[i] if 0 <= i < len(cells) else "" for i in order] for n, cells in marks.items()}
        if found[:2] == [1, 0]:
            return {n: [*cells[1::-1], *cells[2:]] for n, cells in marks.items()}
    return marks


def _numbers(row: list[str], decimal_marks: set[str]) -> list[float]:
    """A mark's five numbers. `decimal_marks` are those of the file's cells that can be read in one way."""
    if len(row) < 6:
        raise ValueError("it is not x, y, z, the pixel's x and y, and the photo's name")
    values = []
    for column, cell in zip(_COLUMNS, row[:5], strict=False):
        readings = {".": np.nan} if column == "z" and cell.casefold() in _NO_HEIGHT else _readings(cell)
        if len(set(readings.values())) > 1:
            readings = {mark: readings[mark] for mark in decimal_marks or {"."} & set(cell) or readings}
        if len(found := set(readings.values())) > 1:
            raise ValueError(f"its {column} of {cell} may be {readings['.']:g} or {readings[',']:g}")
        if not found or abs(min(found)) > 1e12:
            raise ValueError(f"its {column} is {cell!r:.60}, not a coordinate")
        values.append(min(found))
    return values


def _points(path: Path, marks: Rows, photos: Collection[str]) -> tuple[list[ControlPoint], list[str]]:
    """The points, and the names that mean none of the photos."""
    index = PhotoIndex(photos)
    readings = (_readings(cell) for row in marks.values() for cell in row[:5])
    decimal_marks = {mark for found in readings if len(found) == 1 for mark in found}
    points: dict[tuple[float, float], list[ControlPoint]] = defaultdict(list)
    named: dict[str, ControlPoint] = {}
    unknown = set()
    for n, row in marks.items():
        with refusing(f"{path}, line {n}"):
            x, y, z, *pixel = _numbers(row, decimal_marks)
            # A photo's name may hold spaces, and the point's may follow it.
            found = ((end, index.find(" ".join(row[5:end]))[1]) for end in range(6, len(row) + 1))
            end, meant = next((pair for pair in found if pair[1]), (6, []))
            name = "".join(row[end : end + 1]) or f"point-{len(named) + 1}"
            point = next((p for p in points[x, y] if not abs(p.position[2] - z) > 0), None)
            if point is None:
                point = ControlPoint(f"{name} (line {n})" if name in named else name, np.array([x, y, z]))
                points[x, y].append(named.setdefault(point.name, point))
            point.position[2] = np.fmax(point.position[2], z)
            if not meant:
                unknown.add(row[5])
            elif len(meant) > 1:
                raise ValueError(f"{' '.join(row[5:end])} could mean {name_some(meant)}")
            elif (point.pixels.setdefault(meant[0], np.array(pixel)) != pixel).any():
                raise ValueError(f"it marks {point.name} a second time in {meant[0]}")
    return list(named.values()), sorted(unknown)
