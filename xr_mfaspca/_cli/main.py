"""The entry point: it turns every failure into one message and an exit status."""

from __future__ import annotations

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from xr_mfaspca._cli.messages import with_flags
from xr_mfaspca._cli.parser import build_parser
from xr_mfaspca._errors import MfaspcaError, printable


def _print_message(kind: str, message: object, flags: Collection[str] = ()) -> None:
    lines = map(printable, with_flags(str(message), flags).split("\n"))
    print(f"xr-mfaspca: {kind}:", "\n  ".join(lines), file=sys.stderr)


@contextmanager
def _terminal_settings(flags: Collection[str]) -> Iterator[None]:
    """Show warnings without their source, and let `kill` clean up as Ctrl-C does."""
    main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if main_thread else None
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _print_message(
                "warning", message, flags
            )
            yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def main(argv: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(argv)
    try:
        with _terminal_settings(vars(options)):
            from xr_mfaspca._cli.commands import run  # keeps --help quick

            run(options)
            sys.stdout.flush()
    except KeyboardInterrupt:
        _print_message("error", "Interrupted. No output was left half written.")
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if options.traceback:
            raise
        expected = isinstance(error, MfaspcaError | OSError)
        _print_message(
            "error",
            error if expected else f"{type(error).__name__}: {error} (--traceback shows where)",
            vars(options),
        )
        return 1
    return 0
