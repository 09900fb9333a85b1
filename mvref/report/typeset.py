"""Tables for the terminal, for spreadsheets and for LaTeX. In each, a name stays text whatever it holds."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from tabulate import LATEX_ESCAPE_RULES, tabulate

Lines = Sequence[Sequence[str]]  # a header, then the rows


def printable(text: str) -> str:
    """The text without control characters, but for the line break, and without undecoded bytes."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def one_line(text: str) -> str:
    return " ".join(printable(text).split())


def aligned(lines: Lines, names: int, style: str = "plain") -> str:
    """A table in a style of tabulate's, with the first `names` columns to the left and the others right."""
    cells = [list(map(one_line, line)) for line in lines]
    sides = ["left"] * names + ["right"] * (len(cells[0]) - names)
    headers = () if style == "plain" else "firstrow"
    return tabulate(cells, headers, style, disable_numparse=True, colalign=sides)


def as_csv(lines: Iterable[Iterable[str | float | None]]) -> str:
    """CSV, in which text that a spreadsheet would run as a formula has a leading apostrophe."""

    def inert(text: str) -> str:
        return re.sub(r"^(?=\s*[-=+@])", "'", printable(text).replace("\n", " "))

    written = io.StringIO()
    writer = csv.writer(written, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([inert(cell) if isinstance(cell, str) else cell for cell in line] for line in lines)
    return written.getvalue()


def as_latex(lines: Lines, names: int, caption: str) -> str:
    """A `table` environment, which needs the package booktabs."""
    title = "".join(LATEX_ESCAPE_RULES.get(character, character) for character in one_line(caption))
    body = map(one_line, aligned(lines, names, "latex_booktabs").splitlines())
    text = "\n".join([r"\begin{table}", r"\centering", rf"\caption{{{title}}}", *body, "\\end{table}\n"])
    # At the start of a row, the line break before would take [ and * for its arguments.
    return re.sub(r"[\[*]", r"{\g<0>}", text).replace("|", r"\textbar{}")
