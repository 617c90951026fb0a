"""A small panel with its map, and a reading that also checks `read_options`."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.helpers import squares
from xr_mfaspca._tables.formats import read_geometry
from xr_mfaspca._tables.options import Log, table_options
from xr_mfaspca._tables.read_table import as_dataset
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.sources import Source

NAMES = ["Ash", "Birch", "Cedar", "Elm", "Fir", "Oak"]
MAP = squares(2, 3)[["geometry"]].assign(name=NAMES)
YEARS = list(range(2001, 2009))
VALUES = np.random.default_rng(0).uniform(10, 90, (6, 8)).round(2)
WIDE = pd.DataFrame(VALUES, pd.Index(NAMES, name="name"), YEARS)


def long(**along):
    """A row per region and point. `along` gives each column of `t` for one region."""
    along = along or {"year": YEARS}
    columns = {name: np.tile(list(points), 6) for name, points in along.items()}
    return pd.DataFrame({"name": np.repeat(NAMES, 8), **columns, "rate": VALUES.ravel()})


def read(source, shapes=MAP, on=None, **options):
    """Read a table. Check that the strict reader alone, with `read_options`, gives the same."""
    found = xm.read_table(source, shapes, on, **options)
    declared = json.loads(found.attrs["read_options"])
    strict = table_options(**declared)
    gdf = read_geometry(shapes, None, None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.MfaspcaWarning)
        alone = as_dataset(Reader(Source(source, None), gdf, Log()).curves(strict, None))
        again = xm.read_table(source, shapes, **declared)
    xr.testing.assert_equal(alone, found)
    xr.testing.assert_equal(again, found)
    assert json.loads(again.attrs["read_options"]) == declared
    return found


def follow(words, source, shapes=MAP, on=None, **options):
    """Expect a refusal, and take the first choice that its message spells out."""
    with pytest.raises(xm.MfaspcaError, match=words) as caught:
        xm.read_table(source, shapes, on, **options)
    for name in caught.value.proposed:
        assert f"{name}=" in str(caught.value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.MfaspcaWarning)
        return read(source, shapes, **{"on": on} | options | caught.value.proposed)


def assert_values(found, expected=VALUES):
    (data,) = found.data_vars.values()
    assert_array_equal(data, expected)
    assert list(found.geometry.values) == list(MAP.geometry)
