"""`rotate`: the leading global modes, turned by varimax."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_mfaspca._analyses.eofs import add_modes
from xr_mfaspca._errors import InputError, each_warning_once
from xr_mfaspca._math.arrays import Floats, Ints, leading_signs, quotient
from xr_mfaspca._math.eofs import FieldModes
from xr_mfaspca._math.expansion import split
from xr_mfaspca._math.modes import autocovariances, varimax
from xr_mfaspca._math.weighting import RegionWeighting
from xr_mfaspca._math.weights.matrices import field_weights, row_standardised, symmetrised
from xr_mfaspca._results import schema
from xr_mfaspca._results.builder import ResultBuilder
from xr_mfaspca._results.reader import ResultReader


def _leading_columns(reader: ResultReader, count: int) -> Ints:
    """Return where modes 1 to `count` are in the result."""
    labels = reader["mode"].to_index()
    columns = labels.get_indexer(np.arange(1, min(count, labels.size + 1) + 1))
    if (columns < 0).any():
        held = int(np.argmin(columns >= 0))
        remedy = f"Use n_modes={held} at most, or fit" if held > 1 else "Fit"
        raise InputError(
            f"Rotating {count} modes needs the modes 1 to {count}, but the result has no "
            f"mode {held + 1}. {remedy} again with a larger n_modes or basis."
        )
    return columns


def _total_variance(reader: ResultReader, weighting: RegionWeighting, columns: Ints) -> float:
    """Return the data's variance before smoothing, of which `variance_share` is a share."""
    if "variance_share" in reader.result.data_vars:
        variance, share = (reader[name].values[columns] for name in ("variance", "variance_share"))
        return float(variance.sum() / share.sum())  # so the modes keep their total share
    variances = weighting.variances(reader.coefficients)[None]  # format 1 has no shares
    kept = [part.sum() for _, part in split(variances, reader.expansions)]
    return float(np.sum(kept / reader["retained"].values))


def _varimax_rotation(
    scores: Floats, weighting: RegionWeighting, *, normalise: bool = False
) -> Floats:
    """Return the varimax rotation, with the rotated maps ordered by descending variance.

    Each map's sign is chosen so that its value of largest magnitude is positive. With `normalise`,
    each region's scores are first scaled to a length of 1 (Kaiser's normalisation).
    """
    weights = np.ones(len(scores)) if weighting.values is None else weighting.values
    lengths = np.linalg.norm(scores, axis=1, keepdims=True)
    rotation = varimax(quotient(scores, lengths) if normalise else scores, weights / weights.sum())
    rotated = scores @ rotation
    rotation *= leading_signs(rotated[weights > 0].T)
    return rotation[:, np.argsort(-weighting.variances(rotated), kind="stable")]


def _add_rotation(result: ResultBuilder, fit: xr.Dataset, rotation: Floats) -> None:
    labels = np.arange(1, len(rotation) + 1)
    unrotated = schema.free_name("unrotated_mode", fit.variables)
    result.add_coordinate("mode", labels, long_name="rotated mode, by descending variance")
    result.add_coordinate(unrotated, labels, long_name="mode of the fit")
    result.add("rotation", rotation, unrotated, "mode")


def _rotate_eofs(reader: ResultReader, n_modes: int) -> xr.Dataset:
    """Rotate patterns in the data's units, so that the series stay uncorrelated."""
    columns = _leading_columns(reader, n_modes)
    patterns, shares = reader.coefficients[:, columns], reader.weighting.shares(len(reader.indices))
    rotation = _varimax_rotation(patterns, reader.weighting, normalise=True)
    total = np.sum(shares @ patterns**2) / reader["variance_share"].values[columns].sum()
    series = reader.series[columns].T @ rotation
    factors = np.nanstd(series, axis=0)  # with gaps, the series were slightly correlated
    modes = FieldModes(patterns @ rotation * factors, series / factors, np.empty(0), total)
    has_links = reader.result.attrs["weights"] != "None"
    result = ResultBuilder.from_result("rotated_eofs", reader, drop_dims=["mode"], keep_bases=True)
    add_modes(result, modes, shares, field_weights(reader.weights, shares) if has_links else None)
    _add_rotation(result, reader.result, rotation)
    return result.build()


@each_warning_once()
def rotate(fit: xr.Dataset, n_modes: int) -> xr.Dataset:
    reader = ResultReader.of(fit, "fit", "eofs")
    if reader.kind == "eofs":
        return _rotate_eofs(reader, n_modes)
    reader.require_whole_curves()
    columns = _leading_columns(reader, n_modes)
    weighting = reader.weighting if reader.spatial else reader.weighting.without_areas
    rotation = _varimax_rotation(reader.coefficients @ reader.loadings[:, columns], weighting)
    loadings = reader.loadings[:, columns] @ rotation
    scores = reader.coefficients @ loadings
    variance = weighting.variances(scores)
    shares = np.minimum(1, variance / _total_variance(reader, weighting, columns))
    functions = [item.evaluate(part) for item, part in split(loadings.T, reader.expansions)]

    result = ResultBuilder.from_result(
        "rotate", reader, drop_dims=["mode", "sign"], keep_bases=True
    )
    result.add_by_region("scores", scores, "mode")
    result.add_by_variable_and_point("eigenfunctions", functions, "mode")
    result.add("variance_share", shares, "mode")
    result.add("variance", variance, "mode")
    result.add("loadings", loadings, "coefficient", "mode")
    _add_rotation(result, fit, rotation)
    if fit.attrs["weights"] != "None":
        covariance = autocovariances(scores, symmetrised(reader.weights))
        result.add("moran", covariance / reader.weighting.variances(scores), "mode")
        result.add_by_region("lagged_scores", row_standardised(reader.weights) @ scores, "mode")
    return result.build()
