"""The `mvref` command. Each subcommand imports what it needs, so that `--help` is instant."""

import ctypes
import gc
import io
import logging
import os
import shutil
import signal
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import mvref
from mvref import benchmark
from mvref.cli.flags import parser as _parser
from mvref.errors import BadModelError, InputError
from mvref.io import memory

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

log = logging.getLogger("mvref")


def main(argv: Sequence[str] | None = None) -> int:
    """Exits 0 on success, 1 if the machine failed, 2 for bad input, 3 by the verdict, 130 if interrupted."""
    arguments = vars((parser := _parser()).parse_args(argv))
    if arguments.pop("version", False):
        print(f"mvref {mvref.__version__}")
        return 0
    if not (name := arguments.pop("subcommand", None)):
        parser.error("choose a command")
    if arguments.get("threads", 0) > 0 and "cv2" not in sys.modules:  # it would use every core
        os.environ.setdefault("OPENCV_FOR_THREADS_NUM", str(arguments["threads"]))
    commands: dict[str, Any] = {"refine": _refine, "check": _check, "export": _export}
    commands |= {"reconstruct": _reconstruct, "demo": _demo, "benchmark": benchmark.run}
    try:
        with _terminal(level := arguments.pop("level", logging.INFO)):
            shown = {} if name in ("demo", "benchmark") else {"progress": level <= logging.INFO}
            return commands[name](**arguments, **shown) or 0
    except BadModelError as error:
        return _fail(3, str(error))
    except InputError as error:
        return _fail(2, f"error: {error}")
    except Exception as error:
        if memory.is_out_of_memory(error):
            return _fail(1, f"failed: {memory.out_of_memory_message()}")
        if not isinstance(error, OSError):
            raise
        return _fail(1, f"failed: {error}")
    except KeyboardInterrupt:
        resumes = name in ("refine", "reconstruct")
        return _fail(130, "interrupted" + "; the same command carries on from the finished work" * resumes)


def run() -> None:
    """`main` as a process. numba makes so many lasting objects that collecting them costs half a second."""
    if (code := memory.run_watched(sys.argv[1:])) is not None:
        sys.exit(code)
    gc.set_threshold(200_000)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # glibc would hand each photo's buffers back to the kernel, and fault them in again for the next.
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)
    code = main()
    gc.freeze()
    sys.exit(code)


@contextmanager
def _terminal(level: int) -> Iterator[None]:
    """Show our messages from that level, print any file name, and let a polite kill act as Ctrl-C does."""
    with suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    handler = logging.StreamHandler()
    with ExitStack() as undo:
        undo.callback(log.removeHandler, handler)
        undo.callback(log.setLevel, log.level)
        log.addHandler(handler)
        log.setLevel(level)
        with suppress(ValueError):  # in another thread than the main one
            undo.callback(
                signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler)
            )
        if level > logging.INFO:  # summaries are on standard output
            undo.enter_context(redirect_stdout(io.StringIO()))
        yield


def _fail(code: int, message: str) -> int:
    print(f"mvref: {message}", file=sys.stderr)
    return code


def _demo(output: str) -> None:
    from mvref.cli.demo import run_demo

    run_demo(output)


def _refine(output: str, groups: Any, images: str | None = None, **given: Any) -> int:
    """`groups` are those of the flags that go only with cameras, and only with keypoints."""
    other, written = groups["model" in given], (output, given.get("report"))
    if wrong := [flag.option_strings[0] for flag in other._group_actions if flag.dest in given]:
        raise InputError(f"{' or '.join(wrong)} goes {other.title}")
    if "model" in given:
        strict = given.pop("strict", False)
        with _resumable(output, given) as options:
            result = mvref.refine_model(images, output=output, **options)
        _show(result.summary(), written, result.kept_lines())
        return _exit_code(result.check.verdict, result.check.verdict_lines(), strict)
    if images is None:
        raise InputError("--database and --features need --images")
    if "database" in given and (extra := given.keys() & {"matches", "pairs"}):
        raise InputError(f"--{min(extra)} goes with --features, not with --database")
    if "features" in given and "matches" not in given:
        raise InputError("--features needs --matches")
    if "features" in given and "verify" in given:
        raise InputError("--no-verify or --verify-afresh goes with --database; hloc verifies matches later")
    start = time.perf_counter()
    refine: Any = mvref.refine_colmap if "database" in given else mvref.refine_hloc
    with _resumable(output, given) as options:
        refined = refine(images, output=output, **options)
    _show(replace(refined, seconds=time.perf_counter() - start).summary(), written)
    return 0


def _check(images: str | None = None, strict: bool = False, **given: Any) -> int:
    result = mvref.check_model(images, **given)
    _show(result.summary(), (given.get("json"), given.get("report")))
    return _exit_code(result.verdict, result.verdict_lines(), strict)


def _export(output: str, images: str | None = None, strict: bool = False, **given: Any) -> int:
    with _resumable(output, given) as options:
        lines = mvref.export_model(images, output=output, **options)
    _show("\n".join(lines), [output], (s for s in lines if s.startswith("Left out") and "as asked" not in s))
    return _exit_code(lines.verdict, lines.verdict_lines, strict)


def _reconstruct(strict: bool = False, **given: Any) -> int:
    from mvref.io.scene import name_some

    result, out = mvref.reconstruct(**given), Path(given["output"])
    report = given.get("report", out / "report.html")
    unplaced = [f"Not in the largest model: {name_some(result.unplaced)}."] if result.unplaced else []
    _show(result.summary(), (out / "sparse" / "0", out / "points.ply", result.dataset, report), unplaced)
    code = _exit_code(result.verdict, result.doubts, strict)
    if result.dataset is None:
        raise BadModelError(
            f"no dataset was written, as the verdict is bad. {report} shows where the model fails. Add "
            "photos in between and run this again, or try --feature aliked. --keep-bad writes it anyway."
        )
    return code


def _show(summary: str, written: Iterable[object], warnings: Iterable[str] = ()) -> None:
    """Print a summary and the outputs. `warnings` are its sentences that --quiet must not hide."""
    print(summary)
    if names := [str(path) for path in written if path]:
        print("Wrote", " and ".join(filter(None, (", ".join(names[:-1]), names[-1]))))
    _warn_if_quiet(warnings)


def _warn_if_quiet(lines: Iterable[str]) -> None:
    for line in () if log.isEnabledFor(logging.INFO) else lines:
        log.warning("%s", line)


def _exit_code(verdict: str, doubts: Iterable[str], strict: bool) -> int:
    _warn_if_quiet(() if verdict == "good" else doubts)
    return 3 if strict and verdict != "good" else 0


@contextmanager
def _resumable(output: str, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The options, with a folder beside the output that keeps finished work until the run succeeds."""
    from mvref.io.outputs.destinations import as_path, reserved

    if "work_dir" in options:
        yield options
        return
    folder = Path(f"{os.path.abspath(as_path(output, 'output'))}.mvref-work")  # noqa: PTH100 (links stay)
    with reserved(folder):
        resumed = os.path.lexists(folder)
        try:
            yield options | {"work_dir": folder}
        except InputError:
            if not resumed:  # a typing mistake must not cost the hours that an earlier run stored
                shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)
