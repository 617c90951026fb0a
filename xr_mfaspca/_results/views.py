"""Views of a result: `summary`, `to_geodataframe` and `select`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._results.saved import Saved
from xr_mfaspca._results.schema import SIGNS

_COLUMNS = {
    "fit": [
        "eigenvalue",
        "pve",
        "cpve",
        "pve_absolute",
        "variance",
        "moran",
        "pvalue_componentwise",
        "pvalue_componentwise_holm",
        "pvalue_sequential",
        "pvalue_sequential_holm",
        "pvalue_moran",
    ],
    "factors": ["moran", "pvalue"],
    "moran": ["moran", "envelope_lower", "envelope_upper", "pvalue", "pvalue_simultaneous"],
    "local_moran": ["local_moran", "pvalue", "pvalue_fdr"],
}


def summary(result: xr.Dataset) -> pd.DataFrame:
    saved = Saved.of(result)
    first, *others = _COLUMNS[saved.kind]
    columns = [first, *(name for name in others if name in result)]
    table = result[columns].reset_coords(drop=True).to_dataframe(saved[first].dims)[columns]
    if (omnibus := saved.omnibus) is not None:
        table.insert(
            table.columns.get_loc("moran") + 1, "pvalue_omnibus", omnibus[(table.index < 0) * 1]
        )
    if saved.kind == "factors":
        correlation = saved["correlation"].transpose("factor", "mode").values
        closest = np.abs(correlation).argmax(axis=1)
        table["closest_mode"] = saved["mode"].values[closest]
        table["correlation"] = correlation[np.arange(len(table)), closest]
    return table


def to_geodataframe(result: xr.Dataset) -> Any:
    import geopandas as gpd

    saved = Saved.of(result, "fit", "factors", "local_moran")
    regions = saved.regions
    if not regions.located:
        raise InputError(
            "The result has no geometry. Attach some to the data before fitting, or use "
            "res.scores.to_pandas() for a plain table."
        )
    if saved.kind == "local_moran":
        columns = {
            name: regions.gather(result[name]) for name in _COLUMNS[saved.kind] if name in result
        }
    else:
        dim = saved.component_dim
        scores = regions.gather(saved["scores"])
        columns = {
            f"{dim}_{label}": scores[:, index] for index, label in enumerate(saved[dim].values)
        }
    index = regions.indexes[0].rename(regions.dims[0])
    if len(regions.dims) > 1:
        index = pd.MultiIndex.from_product(regions.indexes, names=regions.dims)
    shapes = gpd.points_from_xy(*regions.xy.T) if regions.shapes is None else regions.shapes
    return gpd.GeoDataFrame(pd.DataFrame(columns, index), geometry=shapes, crs=regions.crs)


def select(result: xr.Dataset, cpve: Any) -> xr.Dataset:
    saved = Saved.of(result, "fit")
    if np.shape(cpve) not in ((), (2,)):
        raise InputError(f"cpve takes one share or two, as in cpve=(0.9, 0.7), not {cpve!r}.")
    shares = [
        _checks.number("cpve", share, zero=True, most=1)
        for share in np.broadcast_to(cpve, 2).tolist()
    ]
    labels, reached = saved["mode"].values, saved["cpve"].values
    kept = np.zeros(labels.size, bool)
    for name, sign, share in zip(SIGNS, (1, -1), shares, strict=True):
        if not share or not saved["eigenvalue_total"].sel(sign=name):
            continue
        ranks = sign * labels
        enough = ranks[(ranks > 0) & (reached >= share - 1e-12)]
        kept |= (ranks > 0) & (ranks <= enough.min(initial=2**31))
        if not enough.size or np.sum(kept & (ranks > 0)) < enough.min():
            raise InputError(
                f"The {name} modes in this result do not reach a cpve of {share:g}, because some "
                "were dropped. Fit again with a larger n_modes, or ask for a smaller share."
            )
    if not kept.any():
        raise InputError(f"cpve={cpve!r} keeps no modes. Ask for a share above 0.")
    return result.isel(mode=kept).drop_encoding()
