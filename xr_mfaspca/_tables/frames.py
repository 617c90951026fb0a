"""From a DataFrame or a GeoDataFrame to a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xr_mfaspca._errors import InputError
from xr_mfaspca._tables.columns import Column, Table, cell_number, cell_text
from xr_mfaspca._tables.grid import UNNAMED


def _column(name: object, values: pd.Series) -> Column:
    levels = map(cell_text, name if isinstance(name, tuple) else (name,))
    parts = tuple("" if UNNAMED.fullmatch(part) else part.strip() for part in levels)
    typed = None
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        whole = pd.api.types.is_integer_dtype(values) and not values.hasnans
        cells = values.to_numpy(np.int64) if whole else values.to_numpy(float, na_value=np.nan)
    elif pd.api.types.is_datetime64_any_dtype(values):
        cells = pd.to_datetime(values, utc=True).dt.tz_convert(None).to_numpy()
    elif isinstance(values.dtype, pd.PeriodDtype):
        cells = values.dt.to_timestamp().to_numpy()
    else:
        try:
            codes, labels = pd.factorize(values, use_na_sentinel=False)
        except TypeError:  # lists or dicts, as in some maps
            codes, labels = pd.factorize(values.map(str), use_na_sentinel=False)
        cells = np.array(list(map(cell_text, labels)), object)[codes]
        numbers = np.array(list(map(cell_number, labels)))
        typed = None if np.isnan(numbers).all() else numbers[codes]
    lines = np.arange(1, len(values) + 1)
    return Column("_".join(filter(None, parts)), cells, lines, typed, parts * (len(parts) > 1))


def from_frame(frame: pd.DataFrame, name: str) -> Table:
    shapes, active = None, getattr(frame, "active_geometry_name", None)
    if active in frame.columns:
        shapes = frame.geometry.reset_index(drop=True)
        frame = pd.DataFrame(frame.drop(columns=active))
    if not len(frame):
        raise InputError(f"{name} has no rows. Check the selection that led here.")
    levels = [
        (level or "", frame.index.get_level_values(at).to_series())
        for at, level in enumerate(frame.index.names)
        if level not in frame.columns and (level is not None or frame.index.dtype.kind not in "iu")
    ]
    return Table(tuple(_column(*item) for item in (*levels, *frame.items())), shapes=shapes)
