"""The `bayes-ldv` command: run it, and turn whatever happens into one line and an exit code."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from bayes_ldv._cli import examples
from bayes_ldv._cli.parser import build_parser
from bayes_ldv._errors import DataError, LdvWarning, SpecificationError

DONE, FAULT, MISTAKE, NOT_CONVERGED, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 3, 130, 141


def _say(kind: str, message: object) -> None:
    printable = "".join(c if c.isprintable() else " " for c in str(message))
    print(f"{kind}: {printable}", file=sys.stderr, flush=True)


def _show_warnings_once() -> None:
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _say("warning", message)

    warnings.simplefilter("always", LdvWarning)
    warnings.showwarning = show


def _dispatch(arguments: Namespace) -> int:
    if arguments.command == "examples":
        print(examples.text(arguments.name) if arguments.name else examples.catalogue(), end="")
        return DONE
    if arguments.command == "compile":
        from bayes_ldv._cli.compiling import compile_everything

        compile_everything(arguments)
        return DONE
    if arguments.command == "fit":
        from bayes_ldv._cli.request import request_of

        request = request_of(arguments)
        from bayes_ldv._cli.run import fit

        converged = fit(request, arguments)
    else:
        from bayes_ldv._cli.run import report

        converged = report(arguments)
    return DONE if converged else NOT_CONVERGED


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A label that the console's code page lacks must not cost the user the results.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    parser, arguments = build_parser(), Namespace()
    try:
        parser.parse_args(argv, arguments)
        if arguments.command is None:
            parser.print_help()
            return MISTAKE
        with warnings.catch_warnings():
            _show_warnings_once()
            code = _dispatch(arguments)
        sys.stdout.flush()
        return code
    except SystemExit as stop:  # --help and --version
        return int(stop.code or DONE)
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return PIPE_CLOSED
    except Exception as error:
        if getattr(arguments, "debug", False):
            raise
        if isinstance(error, DataError | SpecificationError):
            _say("error", error)
        elif isinstance(error, OSError):
            _say("error", f"Cannot use {error.filename}: {error.strerror}." if error.filename else error)
        elif isinstance(error, MemoryError):
            _say("error", "Out of memory. Use fewer draws, rows or terms.")
        else:
            _say(
                "error", f"A fault in bayes-ldv ({type(error).__name__}: {error}). Add --debug, and report the output."
            )
            return FAULT
        return MISTAKE
