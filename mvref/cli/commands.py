"""The `mvref` command. Each subcommand imports what it needs, so that `--help` is instant."""

import gc
import io
import logging
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

import mvref
from mvref.cli.subcommands import parser as _parser
from mvref.errors import BadModelError, InputError
from mvref.io import memory


def main(argv: Sequence[str] | None = None) -> int:
    """Exits 0 on success, 1 if the machine failed, 2 for bad input, 3 by the verdict, 130 if interrupted."""
    parser, words = _parser(), list(sys.argv[1:] if argv is None else argv)
    arguments = vars(parser.parse_args(words))
    if arguments.pop("version", False):
        print(f"mvref {mvref.__version__}")
        return 0
    if "run" not in arguments:
        parser.error("choose a command")
    try:
        with _terminal(arguments.pop("log_level", logging.INFO)):
            return arguments.pop("run")(**arguments) or 0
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
def _terminal(level: int) -> Iterator[None]:
    """Show our messages from that level, print any file name, and let a polite kill act as Ctrl-C does."""
    with suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    log, handler = logging.getLogger("mvref"), logging.StreamHandler()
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
