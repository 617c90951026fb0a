"""Rewrites the Python arguments that a message names as the flags that a user would type."""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Collection

from xr_mfaspca._cli.flags import flag_of

_TEXT = r"'[^']*'|\"[^\"]*\""
_LIST = rf"[\[(](?:{_TEXT}|[^\])'\"])*[\])]"
_VALUE = rf"{_TEXT}|{_LIST}|{{(?:{_TEXT}|[^}}'\"])*}}|True|None|-?\d+(?:\.\d+)?(?![,\d]\d)"
# Quoted labels and calls such as KNN(k=6) are matched first, so that they stay as they are.
_ARGUMENT = re.compile(rf"(?<!\w)(?:{_TEXT})|\w+\([^()]*\)|--where \S+|\b(\w+)=({_VALUE})?")


def _words(value: object) -> list[str]:
    if isinstance(value, dict):
        return [f"{key}={word}" for key, each in value.items() for word in _words(each)]
    if isinstance(value, list | tuple):
        return [word for each in value for word in _words(each)]
    return [] if value is True else [{None: "none", ...: "..."}.get(value, str(value))]  # type: ignore[call-overload]


def as_flag(name: str, value: object) -> str:
    words = [shlex.quote(word) for word in _words(value)]
    if name in ("on", "variable", "sheet") and words:  # these take one word each time
        return " ".join(f"{flag_of(name)} {word}" for word in words)
    return " ".join([flag_of(name), *words])


def with_flags(message: str, names: Collection[str]) -> str:
    def rewritten(found: re.Match[str]) -> str:
        name, value = found.groups()
        if name not in names:
            return found[0]
        try:
            return as_flag(name, ast.literal_eval(value or "True"))
        except (ValueError, SyntaxError):
            return f"{flag_of(name)} {value}"

    # A list of arguments becomes flags that can be pasted: no commas, and no full stop after them.
    one = rf"\b(?:{'|'.join(names)})=(?:{_VALUE})"
    message = re.sub(rf"({one})(?:,(?= {one})|\.$)", r"\1", message) if names else message
    spelled = _ARGUMENT.sub(rewritten, message)
    if "where" in names:
        return re.sub(r"(?<=with )\.sel\(\)( or \.\w+\(\))?", "--where NAME=VALUE", spelled)
    return spelled
