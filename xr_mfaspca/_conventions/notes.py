"""Where notes are stored: in the attributes of a result, and on the coordinates of data.

A note is a warning that qualifies a result. `_errors.py` gathers the notes of one call.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Hashable
from typing import Any

import xarray as xr

from xr_mfaspca._conventions.cf import Data, DataT
from xr_mfaspca._errors import Notes

ON_TESTS = "pvalue_moran"  # the subject of notes on tests: the array that every test of a fit sets
_SUBJECTS = "mfaspca_note_subjects"
_CARRIED = "mfaspca_notes"


def _from_json(text: object, expected: type) -> Any:
    """Return the list or dict that an attribute holds, or None if it holds anything else."""
    try:
        found = json.loads(str(text))
    except ValueError:
        return None
    return found if isinstance(found, expected) else None


def as_attributes(notes: Notes) -> dict[str, str]:
    """Return the attributes in which a result keeps its notes."""
    return {
        "notes": json.dumps(list(notes), ensure_ascii=False),
        _SUBJECTS: json.dumps(list(notes.values())),
    }


def of_result(result: xr.Dataset) -> Notes:
    """Return a result's notes. Before format 4, only the caveat of `adjust` was saved."""
    attrs, notes = result.attrs, {}
    texts = _from_json(attrs.get("notes"), list)
    if texts is None:
        texts = [attrs["notes"]] if "notes" in attrs else []  # the user's own text
        was_tested = any(str(name).startswith("pvalue") for name in result.data_vars)
        if was_tested and "adjustment_caveat" in attrs:
            notes[str(attrs["adjustment_caveat"])] = ON_TESTS
    subjects = _from_json(attrs.get(_SUBJECTS), list) or []
    if len(subjects) != len(texts):  # the user has added or removed notes
        subjects = [""] * len(texts)
    return notes | dict(zip(map(str, texts), map(str, subjects), strict=True))


def of_data(data: Data) -> Notes:
    """Return the notes that `carry` has left on the data."""
    notes: Notes = {}
    for coordinate in data.coords.variables.values():
        if _CARRIED in coordinate.attrs:
            notes |= _from_json(coordinate.attrs[_CARRIED], dict) or {}
    return notes


def carry(
    data: DataT, region_dims: Collection[Hashable], new: Notes, *, outdated: Collection[str] = ()
) -> DataT:
    """Add notes to the data, for the analyses to come. Remove those with an `outdated` subject.

    They become an attribute of the regions' coordinates. Unlike the data's own attributes, those
    outlive arithmetic and the choice of one variable. Unlike a coordinate of their own, they never
    conflict when data are merged.
    """
    old = of_data(data)
    notes = {text: subject for text, subject in old.items() if subject not in outdated} | new
    if notes == old:
        return data
    data = data.copy(deep=False)
    coordinates = list(data.coords.variables.values())
    for coordinate in coordinates:
        coordinate.attrs.pop(_CARRIED, None)
    of_regions = [item for item in coordinates if set(item.dims) & set(region_dims)]
    if notes:
        for coordinate in of_regions or coordinates:
            coordinate.attrs[_CARRIED] = json.dumps(notes, ensure_ascii=False)
    return data
