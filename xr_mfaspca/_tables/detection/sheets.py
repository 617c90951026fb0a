"""Chooses among a workbook's sheets, or an archive's files."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from xr_mfaspca._errors import listing, quote
from xr_mfaspca._tables.detection.header_rows import has_numbers
from xr_mfaspca._tables.log import Log
from xr_mfaspca._tables.options import TableOptions
from xr_mfaspca._tables.sources import Container, SheetPart

_MOST_TRIED = 12


def _with_tables(container: Container) -> list[str]:
    """Leave out notes, and metadata such as the World Bank adds."""
    parts = container.parts
    found = [name for name in parts if not Path(name).name.lower().startswith(("metadata", "._"))]
    found = [
        name for name in found if not name.lower().endswith(("_metadata.csv", ".txt"))
    ] or found
    if len(found) < 2:
        return found
    notes = [
        name
        for name in found
        if isinstance(part := parts[name], SheetPart)
        and not has_numbers(part.preview(TableOptions()))
    ]
    return [name for name in found if name not in notes] or found


def _one_per_year(found: list[str]) -> list[str]:
    dated = [name for name in found if re.fullmatch(r"\D*[12]\d{3}\D*", name)]
    alike = len({re.sub(r"\d", "", name) for name in dated}) == 1
    return dated if alike and len(dated) > max(2, 0.7 * len(found)) else []


def sheet_of(container: Container, wanted: Any, regions_in: Callable[[str], int], log: Log) -> Any:
    """Propose `sheet`. `regions_in` reads a sheet on trial, and counts the regions with curves."""
    parts = container.parts
    if "" in parts or (wanted is not None and (wanted != "all" or "all" in parts)):
        return wanted
    found = _with_tables(container)
    if years := _one_per_year(found):
        log.note(f"Read {len(years)} tables of {container.name} together, one for each year.")
        return years
    others = []
    if len(found) > 1:
        counts = {name: regions_in(name) for name in found[:_MOST_TRIED]}
        if most := max(counts.values()):
            others = [name for name, count in counts.items() if count < most / 2]
            found = [name for name in found if name not in others]
    if len(found) > 1 and wanted is None:
        log.ask(
            f"{container.name} holds {listing(found, most=20)}. Name one, as with "
            f"sheet={found[0]!r}, or read them together with sheet='all'.",
            sheet=found[0],
        )
    elif others:
        log.warn(
            f"Read {listing(found)} of {container.name}, since {listing(others)} gave few curves "
            "or none. To choose, pass sheet=."
        )
    elif len(found) == 1 < len(parts):
        log.note(f"Read {quote(found[0])}, the only table in {container.name}.")
    return found if wanted == "all" else found[0] if found else None
