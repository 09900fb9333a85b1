"""Gather runs into one table beside the published figures: `python -m mvref.evaluation.gather DIR`."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from mvref.errors import InputError
from mvref.evaluation.outcome import Outcome
from mvref.evaluation.report.pages import Pictures, as_files, as_text
from mvref.io.outputs.atomic import unwritable
from mvref.io.outputs.file import output_file
from mvref.io.outputs.record import Record
from mvref.matching.pairs import natural_order

RESULTS = ("metrics.json", "report.html", "results.csv", "results.tex")  # and the plots of the last


def read_runs(folders: Sequence[Path]) -> list[Outcome]:
    files = []
    for folder in folders:
        if not (found := sorted(map(str, folder.rglob("metrics.json")), key=natural_order)):
            raise InputError(f"{folder}: there is no metrics.json in this folder or below it")
        files += found
    return [Outcome.read(file) for file in dict.fromkeys(Path(file).resolve() for file in files)]


def write_summary(path: Path, runs: Sequence[Outcome]) -> None:
    """Write the format that `path` ends in. If any of its files is the user's, none is written."""
    with ExitStack() as stack:
        for name, content in as_files(path.name, [run.shareable() for run in runs]).items():
            stack.enter_context(output_file(path.with_name(name), overwrite=True)).write_bytes(content)


def write_results(
    folder: Path, runs: Sequence[Outcome], pictures: Pictures = (), with_metrics: bool = False
) -> None:
    """Write the report and the paper's formats. They replace an earlier run's, and never the user's files."""
    runs = [run.shareable() for run in runs]
    files = {"metrics.json": runs[0].as_json().encode()} if with_metrics else {}
    for name in RESULTS[1:]:
        files |= as_files(name, runs, pictures)
    (record := Record(folder)).check(files)
    for name, content in files.items():
        try:
            with record.output(name) as draft:
                draft.write_bytes(content)
        except OSError as error:
            raise unwritable(folder / name, error) from error
    for plot in folder.glob("results_*.pdf"):
        if plot.name not in files and record.is_ours(plot):
            plot.unlink()


def show_results(folder: Path, runs: Sequence[Outcome]) -> None:
    print(f"\n{as_text(runs)}")
    write_results(folder, runs)
    print(f"The report of all these: {folder / 'report.html'}")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m mvref.evaluation.gather", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="of a sweep or a run")
    parser.add_argument("--output", type=Path, metavar="FILE", help="also write .md, .html, .csv or .tex")
    args = parser.parse_args(arguments)
    try:
        print(as_text(runs := read_runs(args.folders)))
        if args.output:
            write_summary(args.output, runs)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
