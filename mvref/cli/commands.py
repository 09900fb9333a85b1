"""The `mvref` command. Each subcommand imports what it needs, so that `--help` is instant."""

import gc
import io
import logging
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout, suppress
from typing import Any

import mvref
from mvref.cli.subcommands import parser as _parser
from mvref.errors import BadModelError, InputError
from mvref.io import memory


def main(argv: Sequence[str] | None = None) -> int:
    """Exits 0 on success, 1 if the machine failed, 2 for bad input, 3 by the verdict, 130 if interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with _terminal():
            arguments = vars(_parser().parse_args(words))
            if arguments.pop("version", False):
                print(f"mvref {mvref.__version__}")
            elif "run" in arguments:
                with _verbosity(arguments):
                    return arguments.pop("run")(**arguments) or 0
            else:
                _parser().error("choose a command")
            return 0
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
        resumes = words[:1] in (["refine"], ["reconstruct"])
        return _fail(130, "interrupted" + "; the same command carries on from the finished work" * resumes)


def run() -> None:
    """`main` as a process. numba makes so many lasting objects that collecting them costs half a second."""
    if (code := memory.run_watched(sys.argv[1:])) is not None:
        sys.exit(code)
    gc.set_threshold(200_000)
    code = main()
    gc.freeze()
    sys.exit(code)


@contextmanager
def _terminal() -> Iterator[None]:
    """Show our messages, print any file name, and let a polite kill clean up as Ctrl-C does."""
    with suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    log, handler = logging.getLogger("mvref"), logging.StreamHandler()
    level, in_charge = log.level, threading.current_thread() is threading.main_thread()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_charge else None
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def _verbosity(arguments: dict[str, Any]) -> AbstractContextManager[object]:
    """Take --quiet or --verbose out of `arguments`, and obey it. Summaries are on standard output."""
    level = arguments.pop("log_level", logging.INFO)
    logging.getLogger("mvref").setLevel(level)
    return redirect_stdout(io.StringIO()) if level > logging.INFO else nullcontext()


def _fail(code: int, message: str) -> int:
    print(f"mvref: {message}", file=sys.stderr)
    return code
