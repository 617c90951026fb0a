"""`eofs`: the leading modes of a field's variation in time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mfaspca._anomalies import Anomalies
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.units import product
from xr_mfaspca._errors import InputError, each_warning_once
from xr_mfaspca._math import jackknife
from xr_mfaspca._math.arrays import Floats, NamedArrays, Sparse
from xr_mfaspca._math.eofs import MAX_VALUES_LOADED, FieldModes, leading_modes, map_stability
from xr_mfaspca._math.modes import autocovariances, separation
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.weights.matrices import field_weights, islands
from xr_mfaspca._preparation.climatology import centred_in_time
from xr_mfaspca._preparation.fields import FieldOptions, prepare_field
from xr_mfaspca._preparation.options import WeightsOptions
from xr_mfaspca._results import builder, schema
from xr_mfaspca._results.builder import ResultBuilder

_MIN_POINTS = 3


def add_modes(
    result: ResultBuilder, modes: FieldModes, shares: Floats, links: Sparse | None
) -> None:
    """Add what plain and rotated EOFs both have. The series must cover the whole axis."""
    variances = shares @ modes.patterns**2
    maps = result.regions.scatter(result.source.indices, modes.patterns, "mode")
    result.arrays["pattern"] = maps.transpose("mode", ...).copy()
    result.add_by_point("pc", modes.series.T, "mode")
    result.arrays["pc"].attrs["units"] = "1"
    result.add("variance_share", variances / modes.total_variance, "mode")
    if links is not None:
        result.add("moran", autocovariances(modes.patterns, links) / variances, "mode")
    result.add_coordinate("mode", np.arange(1, variances.size + 1))


def _add_separation(result: ResultBuilder, with_spare: FieldModes, count: int) -> None:
    separated, pairs = separation(with_spare.eigenvalues, with_spare.series.T)
    partners = np.zeros(separated.size, np.int32)
    if len(with_spare.series) >= jackknife.MIN_POINTS:  # short series match by chance
        for first in pairs:
            partners[first : first + 2] = first + 2, first + 1
    result.add("separated", separated[:count], "mode")
    result.add("travels_with", partners[:count], "mode")


@each_warning_once()
def eofs(
    data: Data, options: FieldOptions, weights: object, n_modes: int, *, spatial: bool
) -> xr.Dataset:
    anomalies = options.curves.anomalies or Anomalies("mean")  # modes vary about the mean
    chosen = replace(options.curves, anomalies=anomalies, max_values_held=MAX_VALUES_LOADED)
    options = replace(options, curves=chosen)
    panel = builder.panel_for_result(data, options.curves)
    has_links = spatial or weights is not None or panel.regions.located
    if spatial and weights is None and not panel.regions.located:
        raise InputError(
            "Spatial EOFs need to know which regions are neighbours. Attach a map with "
            ".mfaspca.attach(), or pass weights=; or pass spatial=False for classical EOFs."
        )
    field = prepare_field(
        panel, options, "eofs", WeightsOptions(weights, "keep") if has_links else None
    )
    if field.points.size < _MIN_POINTS:
        raise InputError(
            f"eofs needs values at {_MIN_POINTS} or more times, but the data have "
            f"{field.points.size}. Give a longer record."
        )
    prepared, shares = field.prepared, field.shares
    survey = prepared.variables[0].survey
    curves, sample, climatology = centred_in_time(field)
    links = field_weights(prepared.raw, shares) if has_links else None
    rounding = curves.precision * survey.magnitude_before_anomalies + survey.subtraction_error
    modes, with_spare = leading_modes(
        curves,
        shares,
        links if spatial else None,
        n_modes,
        has_gaps=prepared.has_gaps,
        sample=sample,
        rounding_variance=rounding**2 / min(curves.shape),
    )
    count = modes.eigenvalues.size
    # With gaps, the modes can hold a little more than the observed values show.
    total = max(modes.total_variance, float(np.sum(shares @ modes.patterns**2)))
    modes = modes._replace(series=field.on_whole_axis(modes.series.T).T, total_variance=total)

    result = ResultBuilder.from_data("eofs", prepared)
    add_modes(result, modes, shares, links)
    result.add("eigenvalue", modes.eigenvalues, "mode")
    _add_separation(result, with_spare, count)
    if field.points.size >= jackknife.MIN_POINTS:
        stability = map_stability(with_spare, sample, shares[survey.sampled])
        result.add("map_stability", stability[:count], "mode")
    if prepared.weighting.in_mean is not None:
        result.add_by_region("region_weight", prepared.weighting.in_mean)
    _store_for_projection(result, climatology.to_arrays() | {"sizes": with_spare.eigenvalues})
    if has_links:
        numbers = np.argsort(panel.regions.order)[prepared.indices]
        result.coords |= schema.pack_links(prepared.raw, numbers)
    built = result.build(
        Plan(permutations=0, seed=0),
        method="spatial EOFs" if spatial else "classical EOFs",
        n_islands=islands(prepared.raw).size if spatial else 0,
    )
    if "units" in built["eigenvalue"].attrs:  # those of a fit, which integrates over time
        del built["eigenvalue"].attrs["units"]
    if units := product([(result.layout.variables[0].attrs.get("units", ""), 2)]):
        built["eigenvalue"].attrs["units"] = units
    return built


def _store_for_projection(result: ResultBuilder, arrays: NamedArrays) -> None:
    result.coords["basis_values"], (places,) = schema.pack_arrays([arrays])
    variable = replace(result.layout.variables[0], arrays=places)
    result.layout = replace(result.layout, variables=[variable])
