"""Results for the terminal, as CSV, LaTeX and Markdown, and as a self-contained page."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from omegaconf import OmegaConf

from mvref.errors import InputError
from mvref.evaluation.outcome import Outcome
from mvref.evaluation.report.plots import draw_plots
from mvref.evaluation.report.tables import Table, failures, make_tables, records, remarks, run_names
from mvref.report import html, typeset

LONGEST_PRINTED = 40  # rows; a longer table of details is left to the report
STYLE = """
body { max-width: 84rem } td { white-space: nowrap } table { font-size: .9rem }
th { vertical-align: bottom }
.failure { color: #a11; white-space: pre-wrap } .note { color: #566070; margin: .2rem 0 }
pre { overflow-x: auto }
""" + "".join(f".names{n} :is(th, td):nth-child(-n+{n}) {{ text-align: left }}\n" for n in (3, 4, 5))


Pictures = Sequence[tuple[str, bytes]]  # captions and PNGs


def as_files(name: str, runs: Sequence[Outcome], pictures: Pictures = ()) -> dict[str, bytes]:
    """The file `name`, in the format of its ending. Markdown has PNG plots beside it, and LaTeX has PDFs."""
    stem, suffix = Path(name).stem, Path(name).suffix.lower()
    extension = {".md": "png", ".tex": "pdf"}.get(suffix)
    drawn = draw_plots(runs, extension) if extension else {}
    plots = {f"{stem}_{re.sub(r'[^-a-zA-Z0-9_]', '_', kind)}.{extension}": drawn[kind] for kind in drawn}
    writers = {".md": partial(as_markdown, plots=plots), ".html": partial(as_html, pictures=pictures)}
    if not (write := (writers | {".csv": as_csv, ".tex": as_latex}).get(suffix)):
        raise InputError(f"{name}: the output must end in .md, .html, .csv or .tex")
    return {name: write(runs).encode(errors="replace")} | {file: image for file, (_, image) in plots.items()}


def as_text(runs: Sequence[Outcome]) -> str:
    tables = make_tables(runs)
    shown = [table for table in tables if table is tables[0] or len(table.lines) <= LONGEST_PRINTED]
    parts = [f"{one.title}\n{typeset.aligned([one.header, *one.rows], len(one.names))}" for one in shown]
    return typeset.printable("\n\n".join([*parts, "\n".join(remarks(runs, tables) + failures(runs))]))


def as_csv(runs: Sequence[Outcome]) -> str:
    """All tables as one, with every digit and without the published figures."""
    tables = make_tables(runs)
    keys = [table.key for table in tables for line in table.lines if not line.is_published]
    whole = Table("", [line for table in tables for line in table.lines])
    rows = zip(["table", *keys], whole.figures(), strict=True)
    return typeset.as_csv([key, *row] for key, row in rows)


def as_latex(runs: Sequence[Outcome]) -> str:
    tables = make_tables(runs)
    comments = [r"Needs \usepackage{booktabs}.", *failures(runs), *remarks(runs, tables), *records(runs)]
    parts = [typeset.as_latex([_spelt_out(t.header), *t.rows], len(t.names), t.title) for t in tables]
    return "\n".join(["".join(f"% {typeset.one_line(line)}\n" for line in comments), *parts])


def _spelt_out(header: list[str]) -> list[str]:
    return [name.replace("_", " ") for name in header]


def as_markdown(runs: Sequence[Outcome], plots: dict[str, tuple[str, bytes]]) -> str:
    """The tables, with links to the `plots`, which go by their file names."""
    tables, parts = make_tables(runs), []
    for table in tables:
        lines = ["| " + " | ".join(map(_literal, line)) + " |" for line in (table.header, *table.rows)]
        lines.insert(1, "|" + "---|" * len(table.names) + "---:|" * len(table.metrics))
        parts.append(f"## {_literal(table.title)}\n\n" + "\n".join(lines))
    parts += [f"![{_literal(caption)}](<{name}>)" for name, (caption, _) in plots.items()]
    notes = failures(runs) + remarks(runs, tables) + records(runs)
    parts.append("\n".join(f"- {_literal(line)}" for line in notes))
    return "\n\n".join(parts).strip() + "\n"


def _literal(text: str) -> str:
    return re.sub(r"[\\`*<>|\[\]&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", typeset.one_line(text))


def as_html(runs: Sequence[Outcome], pictures: Pictures = ()) -> str:
    tables, sections = make_tables(runs), []
    for table in tables:
        content = html.tag("h2", table.title), html.table(_spelt_out(table.header), table.rows)
        sections.append(html.tag("section", *content, class_=f"names{len(table.names)}"))
    drawn = [(f"{caption}.", image) for caption, image in draw_plots(runs).values()]
    figures = [
        html.tag("figure", html.picture(image, caption), html.tag("figcaption", caption))
        for caption, image in [*drawn, *pictures]
    ]
    settings = [
        html.tag("details", html.tag("summary", str(names)), html.tag("pre", OmegaConf.to_yaml(run.settings)))
        for names, run in zip(run_names(runs), runs, strict=True)
    ]
    body = [
        *(html.tag("p", line, class_="failure") for line in failures(runs)),
        *(html.tag("p", line, class_="note") for line in remarks(runs, tables)),
        *sections[:1],
        *figures[: len(drawn)],
        *sections[1:],
        *figures[len(drawn) :],
        html.tag("h2", "Settings"),
        *(html.tag("p", line, class_="note") for line in records(runs)),
        *settings,
    ]
    title = f"mvref: {', '.join(dict.fromkeys(run.task for run in runs if run.task))}"
    return html.page(title, *body, style=STYLE)
