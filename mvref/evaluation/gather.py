"""Gather runs into one table beside the published figures: `python -m mvref.evaluation.gather DIR`."""

import argparse
import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from mvref.errors import InputError
from mvref.evaluation.outcome import Outcome
from mvref.evaluation.report import pages as report
from mvref.io.outputs.file import output_file
from mvref.io.outputs.record import Record

RESULTS = ("metrics.json", "report.html", "results.csv", "results.tex")  # and the plots of the last


def read_runs(folders: Sequence[Path]) -> list[Outcome]:
    def job_order(path: Path) -> str:
        return re.sub(r"\d+", lambda number: number[0].zfill(9), str(path))

    files = []
    for folder in folders:
        if not (found := sorted(folder.rglob("metrics.json"), key=job_order)):
            raise InputError(f"{folder}: there is no metrics.json in this folder or below it")
        files += found
    return [Outcome.read(file) for file in dict.fromkeys(file.resolve() for file in files)]


def write_summary(path: Path, runs: Sequence[Outcome]) -> None:
    """In the format that `path` ends in. If any of its files is the user's, none is written."""
    with ExitStack() as stack:
        files = _summary_files(path.name, [run.shareable() for run in runs])
        for name, content in files.items():
            stack.enter_context(output_file(path.with_name(name), overwrite=True)).write_bytes(content)


def write_results(
    folder: Path,
    runs: Sequence[Outcome],
    pictures: Sequence[tuple[str, bytes]] = (),
    with_metrics: bool = False,
) -> None:
    """The report and the paper's formats. They replace an earlier run's, and never the user's files."""
    runs = [run.shareable() for run in runs]
    files = {"metrics.json": runs[0].as_json().encode()} if with_metrics else {}
    for name in RESULTS[1:]:
        files |= _summary_files(name, runs, pictures)
    (record := Record(folder)).check(files)
    for name, content in files.items():
        try:
            with record.output(name) as draft:
                draft.write_bytes(content)
        except OSError as error:
            raise InputError(f"{folder / name}: cannot write there: {error.strerror}") from error
    for plot in folder.glob("results_*.pdf"):
        if plot.name not in files and record.is_ours(plot):
            plot.unlink()


def show_results(folder: Path, runs: Sequence[Outcome]) -> None:
    print(f"\n{report.as_text(runs)}")
    write_results(folder, runs)
    print(f"The report of all these: {folder / 'report.html'}")


def _summary_files(
    name: str, runs: Sequence[Outcome], pictures: Sequence[tuple[str, bytes]] = ()
) -> dict[str, bytes]:
    """Markdown gets its plots beside it as PNG, and LaTeX as PDF."""
    stem, suffix = Path(name).stem, Path(name).suffix.lower()
    extension = {".md": "png", ".tex": "pdf"}.get(suffix)
    plots = report.plots(runs, extension) if extension else {}
    names = {kind: f"{stem}_{re.sub(r'[^-a-zA-Z0-9_]', '_', kind)}.{extension}" for kind in plots}
    text = {
        ".html": lambda: report.as_html(runs, pictures),
        ".md": lambda: report.as_markdown(runs, names),
        ".tex": lambda: report.as_latex(runs),
        ".csv": lambda: report.as_csv(runs),
    }[suffix]()
    return {name: text.encode(errors="replace")} | {names[kind]: image for kind, image in plots.items()}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m mvref.evaluation.gather", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="of a sweep or a run")
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="also write a .md, .html, .csv or .tex file"
    )
    args = parser.parse_args(arguments)
    try:
        if args.output and args.output.suffix.lower() not in (".md", ".html", ".csv", ".tex"):
            raise InputError(f"{args.output}: the output must end in .md, .html, .csv or .tex")
        runs = read_runs(args.folders)
        print(report.as_text(runs))
        if args.output:
            write_summary(args.output, runs)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
