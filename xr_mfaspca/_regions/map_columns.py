"""The other columns of an attached map, kept so that covariates can name them.

They travel in the encoding of the geometry, where they add no coordinate to the data or to results.
"""

from __future__ import annotations

from typing import Any

import pandas as pd
import shapely

from xr_mfaspca._conventions.cf import Data, DataT
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._regions.geometry import SHAPES
from xr_mfaspca._regions.regions import Regions

_KEY = "map_columns"


def kept(data: DataT, gdf: Any, rows: Ints) -> DataT:
    """Note the map's `rows` on data that have just been given their shapes."""
    if gdf.ndim == 2:
        labels = data.get_index(data[SHAPES].dims[0])
        table = pd.DataFrame(gdf.drop(columns=gdf.active_geometry_name)).iloc[rows].set_axis(labels)
        data.coords[SHAPES].encoding[_KEY] = (table, data[SHAPES].values)
    return data


def of(data: Data, regions: Regions) -> pd.DataFrame:
    """Return the columns by region. There are none once labels or shapes have been changed."""
    if regions.shapes is not None and SHAPES in data.coords and _KEY in data[SHAPES].encoding:
        table, shapes = data[SHAPES].encoding[_KEY]
        rows = table.index.get_indexer(regions.indexes[0])
        if (rows >= 0).all() and shapely.equals_identical(shapes[rows], regions.shapes).all():
            return table.iloc[rows]
    return pd.DataFrame()
