"""Results for the terminal, as Markdown, and as a self-contained page."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from omegaconf import OmegaConf

from mvref.evaluation.outcome import Outcome
from mvref.evaluation.report.plots import PLOTS, draw_plots
from mvref.evaluation.report.tables import Table, failures, make_tables, remarks, run_labels
from mvref.report import html

LONGEST_PRINTED = 40  # rows; a longer table of details is left to the report
STYLE = """
body { max-width: 84rem } td { white-space: nowrap } table { font-size: .9rem }
th { vertical-align: bottom } :is(th, td):nth-child(-n+3) { text-align: left }
.failure { color: #a11; white-space: pre-wrap } .note { color: #566070; margin: .2rem 0 }
pre { overflow-x: auto }
"""


def as_text(runs: Sequence[Outcome]) -> str:
    tables = make_tables(runs)
    shown = [table for table in tables if table is tables[0] or len(table.rows) <= LONGEST_PRINTED]
    closing = "\n".join(remarks(runs, tables) + failures(runs))
    text = "\n\n".join([*map(_aligned, shown), closing])
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def _aligned(table: Table) -> str:
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rows = [
        "  ".join(cell.ljust(widths[i]) if i < 3 else cell.rjust(widths[i]) for i, cell in enumerate(line))
        for line in lines
    ]
    return "\n".join([table.title, *rows])


def as_markdown(runs: Sequence[Outcome], pictures: Mapping[str, str]) -> str:
    """`pictures` gives the file name of each kind of plot."""
    tables, parts = make_tables(runs), []
    for table in tables:
        lines = ["| " + " | ".join(map(_literal, line)) + " |" for line in (table.header, *table.rows)]
        lines.insert(1, "|" + "---|" * 3 + "---:|" * (len(table.header) - 3))
        parts.append(f"## {_literal(table.title)}\n\n" + "\n".join(lines))
    parts += [f"![{PLOTS[kind].caption}](<{name}>)" for kind, name in pictures.items()]
    parts.append("\n".join(f"- {_literal(line)}" for line in failures(runs) + remarks(runs, tables)))
    return "\n\n".join(parts) + "\n"


def _literal(text: str) -> str:
    plain = " ".join(text.encode(errors="replace").decode().split())
    return re.sub(r"[\\`*<>|\[\]&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", plain)


def plots(runs: Sequence[Outcome]) -> dict[str, bytes]:
    return draw_plots([(label, run.curves) for label, run in zip(run_labels(runs), runs, strict=True)])


def write_report(path: Path, runs: Sequence[Outcome], pictures: Sequence[tuple[str, bytes]] = ()) -> None:
    tables = make_tables(runs)
    sections = [
        html.tag(
            "section", html.tag("h2", t.title), html.table([h.replace("_", " ") for h in t.header], t.rows)
        )
        for t in tables
    ]
    drawn = [(f"{PLOTS[kind].caption}.", image) for kind, image in plots(runs).items()]
    figures = [
        html.tag("figure", html.picture(image, caption), html.tag("figcaption", caption))
        for caption, image in [*drawn, *pictures]
    ]
    settings = [
        html.tag("details", html.tag("summary", label), html.tag("pre", OmegaConf.to_yaml(run.settings)))
        for label, run in zip(run_labels(runs), runs, strict=True)
    ]
    body = [
        *(html.tag("p", line, class_="failure") for line in failures(runs)),
        *(html.tag("p", line, class_="note") for line in remarks(runs, tables)),
        *sections[:1],
        *figures[: len(drawn)],
        *sections[1:],
        *figures[len(drawn) :],
        html.tag("h2", "Settings"),
        *settings,
    ]
    title = f"mvref: {', '.join(dict.fromkeys(run.task for run in runs))}"
    html.write_page(path, html.page(title, *body, style=STYLE))
