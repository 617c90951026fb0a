"""The coordinate `region_name`: readable names for regions whose labels are codes."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import cf
from xr_mfaspca._conventions.cf import Data, DataT
from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._errors import InputError, InputTypeError, listing, quote, suggestion
from xr_mfaspca._math.arrays import Ints

NAME = "region_name"
_LONG_NAME = "name of the region"
_SOURCE = "mfaspca_source"  # the attribute that tells our coordinate from one of the user's

# Headers are compared in lower case, with a space for each run of other characters than letters.
_WORD_FOR_NAME = "name|namelsad|nom|nome|nombre|naam|navn|namn|nazwa|nazev|nimi|denominazione"
_WORD_FOR_PLACE = (
    "area|borough|city|country|county|district|municipality|province|region|state|station|zone"
)
_PLAIN_HEADER = re.compile(f"{_WORD_FOR_NAME}|region name")
_LIKELY_HEADER = re.compile(rf".*\b({_WORD_FOR_NAME}|nm)\b.*|.*name|{_WORD_FOR_PLACE}")
_NAME_OF_SOMETHING_ELSE = re.compile(
    r"\b(capital|seat|file|layer|user|mayor|owner|first|last|sur|var|variable|indicator|series) ?n"
)


def _as_text(cells: Any) -> pd.Series:
    texts = ["" if pd.isna(cell) is True else label_text(cell) for cell in np.asarray(cells)]
    return pd.Series([text.strip() for text in texts], dtype=object)


def is_word(text: str) -> bool:
    """Whether a text is a name such as "Ohio" or "Leeds 001", not a code such as "OH" or "S02"."""
    if text.isascii() and len(text) <= 3 and text.isupper():
        return False
    return any(not re.search(r"\d", part) and re.search(r"[^\W\d_]", part) for part in text.split())


def _evidence(header: Hashable, cells: Any) -> tuple[float, bool] | None:
    """Rank a column as the regions' names, or return None.

    It takes two clues: the header says so, and the cells are words that tell the regions apart.
    """
    words = " ".join(re.findall(r"[^\W\d_]+", label_text(header).casefold()))
    if not _LIKELY_HEADER.fullmatch(words) or _NAME_OF_SOMETHING_ELSE.search(words):
        return None
    texts = _as_text(cells)
    distinct = texts[texts != ""].nunique() / max(1, texts.size)
    is_plain = bool(_PLAIN_HEADER.fullmatch(words))
    # Two in five US counties repeat another's name. Under a vaguer header, repeats are groups.
    if distinct <= (0.5 if is_plain else 0.9) or texts.map(is_word).mean() < 0.8:
        return None
    return round(distinct, 1), is_plain


def _best_column(columns: dict[Hashable, Any]) -> Hashable | None:
    ranks = {name: rank for name, cells in columns.items() if (rank := _evidence(name, cells))}
    return max(ranks, key=ranks.__getitem__, default=None)


def names_in(columns: Any) -> list[str] | None:
    """Return likely names for a message: under any header, the column with the most words."""
    texts = {name: _as_text(cells) for name, cells in columns.items() if cells.dtype.kind in "OUT"}
    counts = {name: sum(map(is_word, set(cells))) for name, cells in texts.items()}
    column = _best_column(texts) or max(counts, key=counts.__getitem__, default=None)
    has_names = column is not None and counts[column] > texts[column].size / 2
    return list(texts[column]) if has_names else None


def _check_column(column: Any, known: list[Hashable], is_taken: bool) -> None:
    if not isinstance(column, Hashable):
        raise InputTypeError(f"name_column= takes one column, or [] for none, not {column!r}.")
    if column not in known:
        choices = f"Choose from {listing(known, most=20)}." if known else "Leave it out."
        raise InputError(
            f"name_column={column!r} is not a column with one value for each region."
            f"{suggestion(column, known)} {choices}"
        )
    if is_taken and column != NAME:
        raise InputError(
            f"The data already use {NAME!r} for something else, so it cannot hold the "
            f"names in {quote(column)}. Rename it, or leave out name_column=."
        )


def with_names(
    data: DataT, dim: str, column: Any, gdf: Any = None, rows: Ints | None = None
) -> DataT:
    """Give the regions along `dim` their names, from the map's `rows` or else from a coordinate.

    `column` is the user's choice: None to look for one, and empty for no names. Whatever the user
    has called `region_name` stays as it is.
    """
    is_ours = NAME in data.coords and _SOURCE in data[NAME].attrs
    if isinstance(column, str | list | tuple) and not column:
        return data.drop_vars(NAME) if is_ours else data
    # The whole map is judged, so that every part of the data gets its names from the same column.
    in_map = dict(gdf.items()) if gdf is not None and gdf.ndim == 2 else {}
    variables: dict[Hashable, xr.Variable] = cf.variables(data)
    in_data = {name: item for name, item in variables.items() if item.dims == (dim,)}
    is_taken = NAME in {*variables, *data.dims} and not is_ours
    if column is not None:
        known = [name for name in {**in_map, **in_data} if name != "geometry"]
        _check_column(column, known, is_taken)
    elif NAME in in_map:  # a coordinate with other values would hide this column from `explain`
        column = _best_column({NAME: in_map[NAME]})
    elif (column := _best_column(in_map)) is None and not is_ours:
        in_map = {}
        column = _best_column({name: item for name, item in in_data.items() if name != dim})
    if column is None or is_taken:
        return data
    names = _as_text(in_map[column].iloc[rows] if column in in_map else in_data[column])
    source = f"the {'map' if column in in_map else 'data'}'s column {quote(column)}"
    attrs = {"long_name": _LONG_NAME, _SOURCE: source}
    return data.assign_coords({NAME: xr.Variable(dim, names.to_numpy(object), attrs)})


def readable_names(data: Data, region_dims: Sequence[str]) -> Any:
    """Return a distinct name for each region, or None if the data have no names.

    A region without a name gets its label. Regions of one name get their labels in brackets.
    """
    if NAME not in data.coords or NAME in data.dims or data[NAME].dims != tuple(region_dims[:1]):
        return None
    names, labels = _as_text(data[NAME].values), _as_text(data.get_index(region_dims[0]))
    # The user's own coordinate may hold groups, such as the census region of each state.
    is_ours = data[NAME].attrs.get("long_name") == _LONG_NAME
    if len(region_dims) > 1 or not (is_ours or names.nunique() > names.size / 2):
        return None
    names = names.mask(names == "", labels)
    return np.array(names.mask(names.duplicated(keep=False), names + " (" + labels + ")"), object)


def describe_names(data: Data, region_dims: Sequence[str]) -> list[str]:
    """Say where the names came from, and how to choose others."""
    if (names := readable_names(data, region_dims)) is None:
        return []
    if (source := data[NAME].attrs.get(_SOURCE)) is None:
        return [f"from the coordinate {NAME!r}: {listing(names, most=3)}"]
    return [f"from {source}: {listing(names, most=3)}. Choose another with name_column="]
