"""One description per kind of result. A file here, named after the kind, defines `KIND`."""

from __future__ import annotations

import importlib
import pkgutil
import re

from xr_mfaspca._results.kinds._kind import Kind

__all__ = ["KINDS", "Kind", "is_result_column", "kind_named", "regional_kinds"]

KINDS = tuple(item.name for item in pkgutil.iter_modules(__path__) if item.name[0] != "_")


def kind_named(name: str) -> Kind:
    return importlib.import_module(f"{__name__}.{name}").KIND


def regional_kinds() -> list[str]:
    return [name for name in KINDS if kind_named(name).regional]


def is_result_column(name: str) -> bool:
    """Whether the exported table of some kind of result has a column of this name."""
    known = {each for kind in map(kind_named, KINDS) for each in kind.columns + kind.other_columns}
    return name in known or re.fullmatch(r"(mode|factor)_-?\d+", name) is not None
