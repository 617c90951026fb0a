"""`correlogram`: Moran's I by neighbour order or band of distance."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses import assembly
from xr_mfaspca._analyses.moran import moran_arrays, pointwise
from xr_mfaspca._analyses.options import TestOptions
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import InputError, each_warning_once
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.weights import lags as links_by
from xr_mfaspca._math.weights.matrices import lag_weights, scaled_links
from xr_mfaspca._preparation.options import CurveOptions, WeightsOptions
from xr_mfaspca._results import schema


def checked_lags(lags: object, weights: object) -> int | list[float]:
    if isinstance(lags, Integral) or np.ndim(np.array(lags, dtype=object)) != 1:
        return _checks.integer("lags", lags, least=1)
    edges = [
        _checks.number("Each edge in lags", edge, zero=True)
        for edge in np.array(lags, dtype=object)
    ]
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise InputError(
            "Band edges must be two or more rising numbers, as in lags=[0, 100, 250], not "
            f"{lags!r}."
        )
    if weights is not None:
        raise InputError(
            "Bands of distance make their own links. Leave weights out, or give lags as a number."
        )
    return edges


@each_warning_once()
def correlogram(
    data: Data,
    lags: int | list[float],
    curve_options: CurveOptions,
    weights_options: WeightsOptions,
    plan: Plan,
    test_options: TestOptions,
) -> xr.Dataset:
    prepared, curves = pointwise(
        data, curve_options, weights_options if isinstance(lags, int) else None, "correlogram"
    )
    layout, regions = assembly.layout_of(prepared), prepared.panel.regions
    lag = schema.free_name("lag", prepared.panel.data.dims)
    if isinstance(lags, int):
        each = links_by.by_order(prepared.raw, lags)
        coords = {lag: xr.Variable(lag, np.arange(1, lags + 1), {"long_name": "neighbour order"})}
    else:
        regions.warn_of_units()
        each = links_by.by_distance(regions.space(prepared.indices).distances, lags)
        units = {} if regions.crs is None else {"units": "km"}
        coords = {
            lag: xr.Variable(lag, lags[1:], {"long_name": "distance, up to", **units}),
            "lag_from": xr.Variable(lag, lags[:-1], units),
        }
    found, pairs = [], []
    for links in each:
        pairs.append((links + links.T).nnz // 2)
        links = links if curves.masses is None else scaled_links(links, curves.masses)
        found.append(
            moran_arrays(curves, lag_weights(links, curves.masses), plan, test_options)
            if links.nnz
            else {}
        )
    if not any(found):
        raise InputError(
            "No pair of regions falls in any band. Use wider edges, in km if there is a CRS."
        )
    domain = layout.variables[0]
    moran = [item.get("moran", np.full(curves.n_points, np.nan)) for item in found]
    arrays = {"moran": xr.Variable((lag, *domain.dims), np.reshape(moran, (-1, *domain.shape)))}
    for name in ("trace_mean", "pvalue_trace")[: 1 + bool(plan.permutations)]:
        arrays[name] = xr.Variable(lag, [float(item.get(name, np.nan)) for item in found])
    arrays |= {
        "pairs": xr.Variable(lag, np.array(pairs, np.int32)),
        "retained": assembly.retained(prepared),
    }
    result = assembly.assemble(
        prepared,
        layout,
        plan,
        "correlogram",
        arrays,
        coords,
        {"alternative": test_options.alternative},
    )
    return result if isinstance(lags, int) else result.assign_attrs(weights="bands of distance")
