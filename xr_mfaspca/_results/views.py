"""Views of a result: `summary`, `to_geodataframe` and `select`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._conventions import netcdf
from xr_mfaspca._errors import InputError, warn
from xr_mfaspca._regions.names import NAME
from xr_mfaspca._results.clusters import cluster_table
from xr_mfaspca._results.kinds import kind_of, regional_kinds
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import SIGNS

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def holm_caveat(result: xr.Dataset) -> str:
    """Say so if too few permutations are why no mode of a sign passes Holm's adjustment."""
    draws, families = int(result.attrs["permutations"]), [0]
    for test in ("pvalue_sequential", "pvalue_componentwise"):
        if {test, f"{test}_holm"} <= set(result.data_vars) and result[test].chunks is None:
            raw, adjusted = result[test].values, result[f"{test}_holm"].values
            stuck = (raw * (draws + 1) < 1.5) & (adjusted > 0.05)
            families += np.round(adjusted[stuck] * (draws + 1)).astype(int).tolist()
    if not max(families):
        return ""
    enough = 20 * int(result.attrs.get("max_rank", 20)) - 1
    return (
        f"With {draws:,} permutations, Holm-adjusted p-values could not reach 0.05, however strong "
        f"the mode. To use them, pass permutations={enough} or more, or a lower max_rank."
    )


def summary(result: xr.Dataset) -> pd.DataFrame:
    found = table_of(result)
    if caveat := holm_caveat(result):
        warn(caveat)
    return found


def table_of(result: xr.Dataset) -> pd.DataFrame:
    reader = ResultReader.of(result)
    return kind_of(reader).summary(reader)


def by_region(result: xr.Dataset) -> pd.DataFrame:
    """Return what the result says of each region."""
    reader = ResultReader.of(result, *regional_kinds())
    regions = reader.regions
    index = regions.indexes[0].rename(regions.dims[0])
    if len(regions.dims) > 1:
        index = pd.MultiIndex.from_product(regions.indexes, names=regions.dims)
    columns = kind_of(reader).by_region(reader)
    if reader.region_names is not None:
        columns[NAME] = reader.regions.gather(result[NAME])
    return pd.DataFrame(columns, index)


def clusters(result: xr.Dataset) -> pd.DataFrame:
    reader = ResultReader.of(result, "hotspots", "local_moran")
    if "cluster_number" not in result.data_vars:
        raise InputError(
            "This result has no clusters: it was made without tests, or by an earlier release. "
            f"Run {reader.kind}() again, with permutations above 0."
        )
    return cluster_table(reader, kind_of(reader).clusters(reader))


def to_geodataframe(result: xr.Dataset) -> GeoDataFrame:
    import geopandas as gpd

    regions = ResultReader.of(result, *regional_kinds()).regions
    if not regions.located:
        raise InputError(
            "The result has no geometry. Attach some to the data before fitting, or use "
            "res.scores.to_pandas() for a plain table."
        )
    shapes = gpd.points_from_xy(*regions.xy.T) if regions.shapes is None else regions.shapes
    return gpd.GeoDataFrame(by_region(result), geometry=shapes, crs=regions.crs)


def select(result: xr.Dataset, cpve: float | tuple[float, float]) -> xr.Dataset:
    reader = ResultReader.of(result, "fit")
    if np.shape(cpve) not in ((), (2,)):
        raise InputError(f"cpve takes one share or two, as in cpve=(0.9, 0.7), not {cpve!r}.")
    shares = [
        _checks.number("cpve", share, zero=True, most=1)
        for share in np.broadcast_to(cpve, 2).tolist()
    ]
    labels, reached = reader["mode"].values.astype(np.int64), reader["cpve"].values
    kept = np.zeros(labels.size, bool)
    for name, sign, share in zip(SIGNS, (1, -1), shares, strict=True):
        if not share or not reader["eigenvalue_total"].sel(sign=name):
            continue
        ranks = sign * labels
        enough = ranks[(ranks > 0) & (reached >= share - 1e-12)]
        kept |= (ranks > 0) & (ranks <= enough.min(initial=2**31))
        if not enough.size or np.sum(kept & (ranks > 0)) < enough.min():
            raise InputError(
                f"The {name} modes in this result do not reach a cumulative share (cpve) of "
                f"{share:g}, because some modes were not kept. Fit again with a larger n_modes, or "
                "ask for a smaller share."
            )
    if not kept.any():
        raise InputError(f"cpve={cpve!r} keeps no modes. Ask for a share above 0.")
    return netcdf.with_default_encoding(result.isel(mode=kept))
