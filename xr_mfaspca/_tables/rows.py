"""Chooses a table's rows, and labels each with its region."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Bools
from xr_mfaspca._regions.attachment import joined_label
from xr_mfaspca._tables import numbers
from xr_mfaspca._tables.columns import Column, Table, combined


def negated(label: str) -> str:
    """Spell the value of `where` that leaves out the rows with this label."""
    return f"not {label or 'blank'}"


def _labelled(column: Column, value: str) -> Bools:
    same = np.array([label == value for label in column.texts])
    if same.any():
        return same
    return np.array([names.relaxed(label) == names.relaxed(value) for label in column.texts])


def _kept(column: Column, wanted: Sequence[str]) -> Bools:
    if not wanted:
        raise InputError(f"where= gives no value for {quote(column.name)}. Give at least one.")
    chosen, dropped = np.zeros((2, column.labels.size), bool)
    for value in wanted:
        same, into = _labelled(column, value), chosen
        if not same.any() and value.startswith("not "):
            same, into = _labelled(column, value[4:]), dropped
            same = _labelled(column, "") if value == negated("") and not same.any() else same
        if not same.any():
            raise InputError(
                f"No row has {quote(value.removeprefix('not '))} in column {quote(column.name)}. "
                f"Give where= one of {listing(column.texts, most=20)}."
            )
        into |= same
    return ((chosen if chosen.any() else True) & ~dropped)[column.codes]


def matching_rows(table: Table, where: Mapping[str, Sequence[str]]) -> Table:
    if not where:
        return table
    kept = np.all([_kept(table.column(name, "where"), each) for name, each in where.items()], 0)
    if not kept.any():
        raise InputError("No row meets all the conditions of where=. Give fewer.")
    return table.take(kept)


def joined(columns: Sequence[Column]) -> Column:
    """Return one column of labels for one or several."""
    if len(columns) == 1:
        return columns[0]
    codes = combined(columns)
    first = columns[0].firsts(codes)
    parts = zip(*(np.array(item.texts, object)[item.codes[first]] for item in columns), strict=True)
    return Column(
        "region", np.array(list(map(joined_label, parts)), object)[codes], columns[0].lines
    )


def renamed(region: Column, rename: Mapping[str, str] | None) -> Column:
    if not rename:
        return region
    loosely = {names.relaxed(old): new for old, new in rename.items()}
    labels = [rename.get(old, loosely.get(names.relaxed(old), old)) for old in region.texts]
    return replace(region, cells=np.array(labels, object)[region.codes], typed=None)


def with_blanks_named(table: Table, region: Column) -> Column:
    """Give rows without a code, such as aggregates, a label by which they can be reported."""
    if not (blank := region.blank).any():
        return region
    words = [item for item in table.columns if item.is_text and not numbers.looks_numeric(item)]
    words = [item for item in words if not item.blank[blank].any()]
    title = max(words, key=lambda item: item.labels.size, default=None)
    cells = np.array(region.texts, object)[region.codes]
    known = [f"line {at}" for at in region.lines[blank]] if title is None else title.cells[blank]
    cells[blank] = [f"{label.strip()} (no {region.name})" for label in known]
    return Column(region.name, cells, region.lines)


def second_spellings(column: Column) -> dict[str, str]:
    """Map each label that differs from an earlier one only in case or spacing to that one."""
    if column.is_text and re.fullmatch(r"[A-Z0-9_\0-]*", "\0".join(column.labels)):  # codes
        return {}
    spellings = defaultdict(list)
    for label in column.labels if column.is_text else ():
        spellings[names.relaxed(label)].append(label)
    return {
        label: same[0]
        for same in spellings.values()
        for label in same[1:]
        if not all(map(str.isdigit, same))
    }


def checked_labels(column: Column) -> NDArray[Any]:
    """Check a column of labels, which stay text: '01' and 'NA' are names."""
    if column.blank.any():
        raise InputError(
            f"Line {column.lines[column.blank][0]} has nothing in column {quote(column.name)}. "
            "Fill it in, or if such lines are totals or notes, pass "
            f"where={ {column.name: negated('')} }."
        )
    if not column.is_text:
        whole = column.labels.dtype.kind == "f" and not (column.labels % 1).any()
        return column.labels.astype(np.int64) if whole else column.labels
    for second, first in second_spellings(column).items():
        raise InputError(
            f"Column {quote(column.name)} has {listing([first, second])}, which differ only in "
            f"case or spacing (line {column.line_of(column.texts.index(second))}). Spell each "
            "label one way."
        )
    return column.labels
