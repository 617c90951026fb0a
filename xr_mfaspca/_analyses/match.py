"""`match`: which modes of one result are found again in another."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr
from scipy.optimize import linear_sum_assignment

from xr_mfaspca import _checks
from xr_mfaspca._conventions.labels import align_by_label
from xr_mfaspca._errors import InputError, InputTypeError, listing, warn
from xr_mfaspca._math.arrays import Floats, quotient
from xr_mfaspca._results.kinds import components_of
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import EOF_KINDS

_MAX_MODES = 10  # of each sign of a fit; all its modes together would span any map
_REGIONS_PER_MODE = 5
_MIN_SHARED = 0.5  # of the regions of the smaller result


def _leading_maps(reader: ResultReader) -> xr.DataArray:
    maps = reader.array(components_of(reader).maps).reset_coords(drop=True)
    if reader.kind != "fit":
        return maps
    labels = maps["mode"].values
    counts = [_MAX_MODES, 0 if (labels > 0).any() else _MAX_MODES]
    if reader.n_patterns is not None:
        counts[1] = max(counts[1], min(_MAX_MODES, reader.n_patterns[1]))
    return maps.isel(mode=(labels <= counts[0]) & (labels >= -counts[1]))


def _on_regions_of(reader: ResultReader, other: ResultReader, maps: xr.DataArray) -> Floats:
    dims, other_dims = reader.regions.dims, other.regions.dims
    if len(dims) == len(other_dims) == 1:
        maps = maps.rename({other_dims[0]: dims[0]})
    elif set(dims) != set(other_dims):
        raise InputError(
            f"match needs two results on the same regions, but these lie along {listing(dims)} and "
            f"along {listing(other_dims)}. Bring the data onto one map first, or use couple() for "
            "two fields on different maps."
        )
    for dim, index in zip(dims, reader.regions.indexes, strict=True):
        maps = align_by_label(maps, dim, index, "the other result")
    return reader.regions.gather(maps)


def match(result: xr.Dataset, other: xr.Dataset) -> pd.DataFrame:
    if not isinstance(other, xr.Dataset):
        raise InputTypeError(
            f"match takes another result with modes, not this {type(other).__name__}. Call "
            ".mfaspca.eofs() or .mfaspca.fit() on the other data first."
        )
    readers = [ResultReader.of(each, "fit", "rotate", *EOF_KINDS) for each in (result, other)]
    own_maps, other_maps = map(_leading_maps, readers)
    regions = readers[0].regions
    first, second = regions.gather(own_maps), _on_regions_of(readers[0], readers[1], other_maps)
    shared = ~np.isnan(first).any(axis=1) & ~np.isnan(second).any(axis=1)
    remedy = "Give both the same regions, with the same labels or coordinates."
    if shared.sum() < _checks.MIN_REGIONS:
        raise InputError(f"The two results share only {shared.sum()} region(s). {remedy}")
    if shared.sum() < _MIN_SHARED * min(reader.layout.n_regions for reader in readers):
        warn(f"The maps are compared on the {shared.sum():,} regions that they share. {remedy}")

    first, second, weights = first[shared], second[shared], np.ones(shared.sum())
    if "region_weight" in result.data_vars:
        weights = regions.gather(result["region_weight"])[shared]
    # The mean of a pattern of EOFs is a part of the mode. The scores of a fit have lost theirs.
    if not all(reader.kind in EOF_KINDS for reader in readers):
        first, second = (maps - np.average(maps, 0, weights) for maps in (first, second))
    first, second = (maps * np.sqrt(weights)[:, None] for maps in (first, second))
    first, second = (quotient(maps, np.linalg.norm(maps, axis=0)) for maps in (first, second))
    correlations = (first.T @ second).clip(-1, 1)

    # Pair the modes one to one. A mode that is left over gets the one that is most like it.
    partners = np.abs(correlations).argmax(axis=1)
    rows, columns = linear_sum_assignment(correlations**2, maximize=True)
    partners[rows] = columns
    # On a small map, many modes would span any map by chance.
    leading = np.argsort(np.abs(other_maps["mode"].values), kind="stable")
    leading = leading[: max(2, shared.sum() // _REGIONS_PER_MODE)]
    spanned = [
        np.sum((pattern @ scipy.linalg.orth(second[:, np.union1d(leading, partner)])) ** 2)
        for pattern, partner in zip(first.T, partners, strict=True)
    ]
    return pd.DataFrame(
        {
            "other_mode": other_maps["mode"].values[partners],
            "correlation": correlations[np.arange(partners.size), partners],
            "spanned": np.minimum(1, spanned),
        },
        own_maps["mode"].to_index(),
    )
