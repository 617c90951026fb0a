"""Example data.

`us_states` ships with the package. The others are downloaded on first use, checked by hash and
cached; if the environment variable ``XR_MFASPCA_DATA`` names a folder, that is the cache.
"""

from __future__ import annotations

import importlib.resources
import importlib.util
import warnings
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._data.downloads import fetch
from xr_mfaspca._errors import collected_warnings, require
from xr_mfaspca._regions.join import attach, report_map_faults

__all__ = ["france", "measles", "ohio_lung_cancer", "poland", "us_states"]

_MUNNELL = ["P_CAP", "HWY", "WATER", "UTIL", "PC", "GSP", "EMP", "UNEMP"]
# The R file leaves its variables unnamed. They follow the table of variables in the paper.
_POLISH = [
    "population_density",
    "students",
    "libraries",
    "industrial_sales",
    "retail_sales",
    "forestry",
    "income",
    "expenditure",
    "state_grants",
    "environment_fees",
    "wastewater_plants",
    "degraded_land",
]


def us_states() -> xr.DataArray:
    """Load Munnell's panel of the 48 contiguous US states, 1970 to 1986. It needs no network.

    The variables are public capital (``P_CAP``) and its parts for highways (``HWY``), water
    (``WATER``) and other utilities (``UTIL``); private capital (``PC``); gross state product
    (``GSP``); employment (``EMP``); and the unemployment rate (``UNEMP``).

    The figures are from A. Munnell (1990), "Why Has Productivity Declined? Productivity and Public
    Investment", as distributed in Kevin Sheppard's `linearmodels` (NCSA licence). The boundaries
    are `libpysal`'s ``us48.shp``, which has no CRS; its degrees are taken as EPSG:4326.

    Returns
    -------
    xarray.DataArray
        ``(region, variable, t)``, with geometry attached.

    Examples
    --------
    >>> import xr_mfaspca as xm
    >>> xm.datasets.us_states().shape
    (48, 8, 17)
    """
    with (importlib.resources.files("xr_mfaspca") / "_data" / "munnell.csv").open() as file:
        table = pd.read_csv(file).set_index(["ST_ABB", "YR"])
    panel = (
        table[_MUNNELL]
        .rename_axis(["region", "t"])
        .to_xarray()
        .to_dataarray("variable", name="munnell")
    )
    panel = panel.transpose("region", "variable", "t").astype(float)
    panel = panel.assign_coords(region=panel["region"].values.astype(object))
    panel["t"].attrs["long_name"] = "year"
    # libpysal.examples would look for the file online, and make a folder in the user's home.
    libpysal: Any = importlib.util.find_spec("libpysal")
    states = gpd.read_file(Path(libpysal.origin).parent / "examples" / "us_income" / "us48.shp")
    return attach(panel, states.set_crs(4326), "STATE_ABBR", None)


def _read_r(name: str) -> Any:
    rdata = require("rdata", "datasets", "Reading this data set")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        return rdata.read_rda(fetch(f"{name}.rda"))[name]


def poland() -> xr.Dataset:
    """Load the paper's 12 socio-economic indicators for 16 Polish regions, 2002 to 2018.

    The data are from Krzyśko et al. (2024), as published by the authors of the mfasPCA paper (MIT
    licence), with each variable rescaled to run from 1 to 7. The boundaries are GUGiK's, simplified
    by P. Patrzyk (MIT licence); ten are invalid, and are repaired for each computation.

    The distance table has errors, which are kept because the published figures depend on them.

    Returns
    -------
    xarray.Dataset
        ``indicators(region, variable, t)`` with geometry attached, and the paper's tables
        ``distance`` and ``boundary`` over ``(region, neighbor)``, in km.
    """
    distance, boundary = _read_r("Polish_distance"), _read_r("Polish_boundary")
    curves = [variable.X for variable in _read_r("Polish_Data")]
    regions = distance[distance.dims[0]].values.astype(object)
    pairs = ("region", "neighbor")
    data = xr.Dataset(
        {
            "indicators": (("region", "variable", "t"), np.stack(curves, axis=1)),
            "distance": (pairs, distance.values, {"units": "km"}),
            "boundary": (pairs, np.nan_to_num(boundary.values), {"units": "km"}),
        },
        {"region": regions, "variable": _POLISH, "t": np.arange(2002, 2019), "neighbor": regions},
    )
    data = attach(data, gpd.read_file(fetch("wojewodztwa-min.geojson")), "nazwa", None)
    with collected_warnings():  # the repairs are known, and are not the user's to make
        return report_map_faults(data)


def france() -> gpd.GeoDataFrame:
    """Load the 94 departments of mainland France, on which the paper's simulations run.

    The boundaries are from IGN Admin Express 2018 and INSEE, simplified by G. David (Licence
    Ouverte).

    Returns
    -------
    geopandas.GeoDataFrame
        The columns ``code``, ``nom`` and ``geometry``, in Lambert-93 (EPSG:2154).
    """
    departments = gpd.read_file(fetch("departements-version-simplifiee.geojson"))
    return departments[~departments["code"].isin(["2A", "2B"])].reset_index(drop=True).to_crs(2154)


def _read_measles_tables() -> list[pd.DataFrame]:
    """Return the tables of cases, populations and positions, each with its places in ``unit``.

    `rdata` would convert 1.6 million names one by one, so the columns are taken as it parsed them.
    """
    rdata = require("rdata", "datasets", "Reading this data set")
    tables = []
    for table in rdata.parser.parse_file(fetch("ur_measles.rda")).object.value[0].value:
        names = rdata.conversion.convert(table.attributes)["names"]
        columns = {name: column.value for name, column in zip(names, table.value, strict=True)}
        columns["unit"] = np.array([name.value.decode() for name in columns["unit"]], object)
        tables.append(pd.DataFrame(columns))
    return tables


def measles() -> xr.DataArray:
    """Load weekly cases of measles in 375 places in England and Wales, 1944 to 1965.

    The data are as A. Abkemeier ships them in the R package `measlespkg` (GPL-3 or later). These
    are the places, among its 1,422, that have a position. Reading the R file takes about half a
    minute, so keep a copy with ``.to_netcdf()`` if you need it often.

    Returns
    -------
    xarray.DataArray
        ``cases(region, time)``, with the coordinates ``lon`` and ``lat``, and each place's mean
        ``population`` over these years.
    """
    reports, censuses, places = _read_measles_tables()
    places = places.set_index("unit").sort_index()
    cases = reports.pivot(index="unit", columns="date", values="cases").loc[places.index]
    population = censuses.groupby("unit")["pop"].mean()[places.index]
    coords = {
        "region": places.index.to_numpy(object),
        "time": pd.to_datetime(cases.columns.to_numpy(float), unit="D").as_unit("ns"),
        "lon": ("region", places["long"].to_numpy(float), {"units": "degrees_east"}),
        "lat": ("region", places["lat"].to_numpy(float), {"units": "degrees_north"}),
        "population": ("region", population.to_numpy(float)),
    }
    values = cases.to_numpy(float, na_value=np.nan)
    return xr.DataArray(values, coords, ("region", "time"), "cases", {"long_name": "measles cases"})


def ohio_lung_cancer() -> xr.Dataset:
    """Load deaths from lung cancer in the 88 counties of Ohio, 1968 to 1988, with populations.

    The data and the US Census boundaries are as P. Moraga ships them in the R package
    `SpatialEpiApp` (GPL-3). The file numbers its genders and races. The labels given here follow
    from their totals: the first gender has three times the death rate, and the first race has 90%
    of the population. There are no ages, so older counties have more deaths than expected.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``population`` by ``(county, gender, race, year)``, with geometry attached.
        Analyse ``data.mfaspca.excess("population", strata=["gender", "race"])``.
    """
    table = pd.read_csv(fetch("ohio/dataohiocomplete.csv")).drop(columns="county")
    table = table.rename(columns={"NAME": "county", "y": "deaths", "n": "population"})
    data = table.set_index(["county", "gender", "race", "year"]).to_xarray()
    data = data.assign_coords(
        county=data["county"].values.astype(object),
        gender=["male", "female"],
        race=["white", "non-white"],
    )
    data["deaths"].attrs["long_name"] = "lung cancer deaths"
    shapes, *_ = [fetch(f"ohio/fe_2007_39_county.{end}") for end in ("shp", "shx", "dbf", "prj")]
    return attach(data, gpd.read_file(shapes), "NAME", "county")
