"""The arguments of `read_table`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from xr_mfaspca._conventions import names


def option(name: str) -> str:
    """Name an option for both kinds of user."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def as_names(given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    several = not isinstance(given, str | bytes) and hasattr(given, "__iter__")
    return tuple(map(names.text, given if several else [given]))  # type: ignore[call-overload]


@dataclass(frozen=True)
class TableOptions:
    on: Hashable | None = None
    region: tuple[str, ...] = ()
    t: tuple[str, ...] = ()
    variable: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    unmatched: str = "raise"
    sheet: str | int | None = None
    layer: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None


def table_options(**given: Any) -> TableOptions:
    """Take the keyword arguments of `read_table`, except `crs`. None means "not given"."""
    given = {name: value for name, value in given.items() if value is not None}
    for name in ("region", "t", "variable", "variables"):
        given[name] = as_names(given.get(name))
    given["where"] = {str(key): as_names(each) for key, each in given.get("where", {}).items()}
    return TableOptions(**given)
