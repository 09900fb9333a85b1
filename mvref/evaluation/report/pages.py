"""Results for the terminal, as CSV, LaTeX and Markdown, and as a self-contained page."""

import re
from collections.abc import Mapping, Sequence

from omegaconf import OmegaConf

from mvref.evaluation.outcome import Outcome
from mvref.evaluation.report.plots import draw_plots, kinds_of_plot
from mvref.evaluation.report.seeds import merge_seeds
from mvref.evaluation.report.tables import Table, failures, make_tables, records, remarks, run_names
from mvref.report import html, typeset

LONGEST_PRINTED = 40  # rows; a longer table of details is left to the report
STYLE = """
body { max-width: 84rem } td { white-space: nowrap } table { font-size: .9rem }
th { vertical-align: bottom }
.failure { color: #a11; white-space: pre-wrap } .note { color: #566070; margin: .2rem 0 }
pre { overflow-x: auto }
""" + "".join(f".names{n} :is(th, td):nth-child(-n+{n}) {{ text-align: left }}\n" for n in (3, 4, 5))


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
    return "\n".join(["".join(map(typeset.latex_comment, comments)), *parts])


def _spelt_out(header: list[str]) -> list[str]:
    return [name.replace("_", " ") for name in header]


def as_markdown(runs: Sequence[Outcome], pictures: Mapping[str, str]) -> str:
    """`pictures` gives the file name of each kind of plot."""
    tables, parts = make_tables(runs), []
    for table in tables:
        lines = ["| " + " | ".join(map(_literal, line)) + " |" for line in (table.header, *table.rows)]
        lines.insert(1, "|" + "---|" * len(table.names) + "---:|" * len(table.metrics))
        parts.append(f"## {_literal(table.title)}\n\n" + "\n".join(lines))
    parts += [
        f"![{_literal(kinds_of_plot(runs)[kind].caption)}](<{name}>)" for kind, name in pictures.items()
    ]
    parts.append(
        "\n".join(f"- {_literal(line)}" for line in failures(runs) + remarks(runs, tables) + records(runs))
    )
    return "\n\n".join(parts).strip() + "\n"


def _literal(text: str) -> str:
    plain = " ".join(text.encode(errors="replace").decode().split())
    return re.sub(r"[\\`*<>|\[\]&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", plain)


def plots(runs: Sequence[Outcome], extension: str = "png") -> dict[str, bytes]:
    runs = merge_seeds(runs)
    return draw_plots(list(zip(run_names(runs), runs, strict=True)), extension)


def as_html(runs: Sequence[Outcome], pictures: Sequence[tuple[str, bytes]] = ()) -> str:
    tables = make_tables(runs)
    sections = [
        html.tag(
            "section",
            html.tag("h2", table.title),
            html.table(_spelt_out(table.header), table.rows),
            class_=f"names{len(table.names)}",
        )
        for table in tables
    ]
    drawn = [(f"{kinds_of_plot(runs)[kind].caption}.", image) for kind, image in plots(runs).items()]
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
