"""Turns the arguments of a Python function into flags, with their defaults, choices and help."""

from __future__ import annotations

import inspect
import re
from argparse import BooleanOptionalAction
from collections.abc import Callable, Iterator, Sequence
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from xr_mfaspca import _choices

Function = Callable[..., Any]


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def parameters(function: Function) -> dict[str, inspect.Parameter]:
    found = inspect.signature(function).parameters
    return {name: parameter for name, parameter in found.items() if name != "self"}


def _alternatives(hint: Any) -> Iterator[Any]:
    if get_origin(hint) in (Union, UnionType):
        for each in get_args(hint):
            yield from _alternatives(each)
    else:
        yield hint


def _types(parameter: inspect.Parameter) -> list[Any]:
    """Return the types that an argument takes. The heavy ones are not loaded, and count as text."""
    known = {"Literal": Literal, "Sequence": Sequence, **vars(_choices)}
    try:
        return list(_alternatives(eval(parameter.annotation, known)))
    except NameError:
        return [str]


def _number_or(words: list[str], number: type) -> Callable[[str], object]:
    def parse(text: str) -> object:
        return text if text in words else number(text)

    parse.__name__ = "number"  # argparse names the type in its error
    return parse


def parsing(versions: Sequence[inspect.Parameter]) -> dict[str, Any]:
    """Return argparse's options for an argument that one or more functions take."""
    types = [each for parameter in versions for each in _types(parameter)]
    if bool in types:
        return {"action": "store_true" if versions[0].default is False else BooleanOptionalAction}
    items = [get_args(each)[0] for each in types if get_origin(each) is Sequence]
    words = [word for each in types if get_origin(each) is Literal for word in get_args(each)]
    several = {"nargs": "+"} if items else {}
    for number, metavar in ((float, "X"), (int, "N")):
        if number in (*types, *items) and str not in types:
            return {"type": _number_or(words, number), "metavar": metavar, **several}
    return {"choices": list(dict.fromkeys(words))} if words else {"metavar": "NAME", **several}


def _documented(name: str, function: Function) -> str:
    """Return what a NumPy-style docstring says of an argument, unless it points elsewhere."""
    section = (inspect.getdoc(function) or "").partition("Parameters\n")[2].partition("\n\n")[0]
    for names, text in re.findall(r"^(\w[\w, ]*?)(?: : .*)?\n((?: +.*\n?)+)", section, re.M):
        if name in names.split(", ") and not text.strip().startswith("As in"):
            return " ".join(text.split())
    return ""


def help_for(name: str, functions: Sequence[Function]) -> str:
    text = next(filter(None, (_documented(name, function) for function in functions)), "")
    text = re.sub(r":\w+:|`", "", text).replace("%", "%%").removesuffix(".")
    return text[:1].lower() + text[1:] if text[1:2].islower() or text[:2] == "A " else text
