"""The package's errors and warnings, and helpers that word them. Every layer may import this."""

from __future__ import annotations

import difflib
import importlib
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import islice
from types import ModuleType
from typing import Any, TypeAlias


class MfaspcaWarning(UserWarning):
    """The analysis went ahead, but something about the input deserves a look."""


class MfaspcaError(Exception):
    """Base of the errors raised on purpose, each of which names a cause and a remedy.

    Every one is also a :class:`ValueError` or :class:`TypeError` (bad input), an
    :class:`ImportError` (a missing extra) or an :class:`OSError` (a failed download).
    """


class InputError(MfaspcaError, ValueError):
    """An input has a value that cannot be used."""


class InputTypeError(MfaspcaError, TypeError):
    """An input has a type that cannot be used."""


class MissingExtraError(MfaspcaError, ImportError):
    """An optional dependency is not installed."""


class DownloadError(MfaspcaError, OSError):
    """A public data set could not be fetched."""


# A note is a warning that qualifies a result. Each has a subject: the array that it is about, or an
# empty text if it holds for all that is derived from the result.
Notes: TypeAlias = dict[str, str]


@dataclass
class _Call:
    """The warnings of one call by the user."""

    said: set[str] = field(default_factory=set)
    notes: Notes = field(default_factory=dict)


_call: ContextVar[_Call | None] = ContextVar("call", default=None)
_subject: ContextVar[str] = ContextVar("subject", default="")
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Within this, each warning is given only once, and is kept for the result's notes."""
    token = _call.set(_call.get() or _Call())
    try:
        yield
    finally:
        _call.reset(token)


@contextmanager
def notes_about(subject: str) -> Iterator[None]:
    """Within this, notes are about one array. A derived result without that array drops them."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


def notes_so_far() -> Notes:
    """Return the notes of the call in progress."""
    call = _call.get()
    assert call is not None, "Decorate the analysis with @each_warning_once()."
    return dict(call.notes)


def note(message: str) -> None:
    """Keep a note for the result, without a warning: the user has had that already."""
    if (call := _call.get()) is not None and _collected.get() is None:
        call.notes.setdefault(message, _subject.get())


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Within this, the package's warnings are added to the list instead of being raised."""
    found: list[str] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn(message: str, *, is_note: bool = True) -> None:
    """Warn, pointing at the first line outside this package.

    Pass `is_note=False` if the warning does not qualify the result, as that of a long wait.
    """
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    if is_note:
        note(message)
    if (call := _call.get()) is not None:
        if message in call.said:
            return
        call.said.add(message)
    frame, level = inspect.currentframe(), 1
    ours = ("xr_mfaspca", "functools", "contextlib")  # the others lie between our frames
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MfaspcaWarning, stacklevel=level)


def quote(label: object) -> str:
    """Show a label as the user would type it."""
    return repr(str(label)) if isinstance(label, str) else str(label)


def printable(line: str) -> str:
    """Spell out control characters, with which a label could rewrite the terminal."""
    controls = "[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"
    return re.sub(controls, lambda found: ascii(found[0])[1:-1], line)


def _shortened(text: str, most: int = 100) -> str:
    """Cut the middle out of a long label, since labels often differ only at one end."""
    return text if len(text) <= most else f"{text[: most - 25]} ... {text[-20:]}"


def listing(labels: Iterable[Any], total: int | None = None, most: int = 8) -> str:
    """Quote the first few labels and count the rest. Give `total` for a lazy iterable."""
    if total is None:
        labels = list(labels)
        total = len(labels)
    shown = ", ".join(_shortened(quote(label)) for label in islice(labels, most))
    return shown if total <= most else f"{shown} and {total - most:,} more"


def suggestion(word: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" if one of `known` is close to `word`, else nothing."""
    folded = {str(name).casefold(): name for name in known}
    close = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    return f" Did you mean {quote(folded[close[0]])}?" if close else ""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]}, which comes with the {extra!r} extra, "
            f'xr-mfaspca[{extra}]. In a clone of the project, run: pip install ".[{extra}]"'
        ) from error
