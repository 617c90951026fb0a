"""`zones`: contiguous groups of regions with similar scores."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from xr_mfaspca._analyses.reconstruct import Modes, curves_from
from xr_mfaspca._errors import InputError, collected_warnings, each_warning_once, warn
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.weights.distances import PointDistances
from xr_mfaspca._math.zones import Tree, ward
from xr_mfaspca._results import schema
from xr_mfaspca._results.builder import ResultBuilder
from xr_mfaspca._results.reader import ResultReader

_MAX_CANDIDATES = 20  # numbers of zones, among which the default is chosen
_MIN_CPVE = 0.95  # that the default modes must reach among the positive ones


def _default_modes(reader: ResultReader) -> list[int]:
    """Return the leading positive modes: one per pattern, or more if `_MIN_CPVE` needs them."""
    if reader.kind != "fit":  # the user has chosen these already
        return reader["mode"].values.tolist()
    labels, shares = reader["mode"].values, reader["cpve"].values
    if not (labels > 0).any():
        raise InputError(
            "The result has no positive mode, so neighbours are not alike and there are no zones "
            "to find. To group regions by other modes all the same, name them with modes=."
        )
    enough = labels[(labels > 0) & (shares >= _MIN_CPVE)].min(initial=labels.max())
    count = max(enough, 0 if reader.n_patterns is None else reader.n_patterns[0])
    return sorted(labels[(labels > 0) & (labels <= count)].tolist())


def _region_centres(reader: ResultReader) -> Floats | None:
    """Return the regions' centres, in a space where straight lines measure nearness."""
    if not reader.regions.located:
        return None
    with collected_warnings():  # only the order of the distances matters, not their unit
        distances = reader.regions.space(reader.indices).distances
    assert isinstance(distances, PointDistances)
    return distances.frame.cartesian(distances.points)


def _require_possible(tree: Tree, n_zones: int | None) -> None:
    """Raise an error unless the tree can be cut into `n_zones` zones of the minimum size."""
    if not tree.fewest:
        largest = np.bincount(tree.parts).max()
        raise InputError(
            f"min_size={tree.min_size} is more than the {largest:,} regions of the largest "
            "connected part of the map. Use a smaller min_size."
        )
    if n_zones is None:
        return
    if n_zones > len(tree.parts):
        raise InputError(
            f"n_zones={n_zones} is more than the {len(tree.parts):,} regions. Ask for fewer."
        )
    if n_zones > tree.most:
        raise InputError(
            f"Ward's method finds only {tree.most:,} zone(s) of at least {tree.min_size:,} "
            f"regions, not n_zones={n_zones}. Ask for fewer, or use a smaller min_size."
        )
    if n_zones < tree.fewest:
        size = np.sort(np.bincount(tree.parts))[-n_zones - 1 :]
        remedy = ""
        if size[0] < size[-1]:
            remedy = f"pass min_size={size[0] + 1} to join the small parts to their nearest zones, "
        raise InputError(
            f"The map has {tree.fewest:,} separate parts"
            f"{', islands included' if tree.min_size == 1 else ' of at least min_size'}, and a "
            f"zone cannot span two. Ask for n_zones={tree.fewest} or more, "
            f"{remedy}or fit with islands='nearest', islands='drop', or "
            "weights that join the parts."
        )


def _choose_zone_count(tree: Tree, most: int) -> tuple[int, str]:
    """Choose the number of zones, and say by which rule."""
    if tree.most == tree.fewest:
        return tree.most, "all that min_size allows"
    if count := tree.clear_split(most):
        return count, "the last clear drop in gain"
    if count := tree.fewest_explaining_half(most):
        return count, "the fewest that explain half"
    return most, "the most considered; no split stands out"


def _warn_of_tiny_zones(labels: Ints, parts: Ints) -> None:
    """Warn if most zones are islands or very small."""
    sizes = np.bincount(labels)[1:]
    islands = np.isin(np.arange(1, sizes.size + 1), labels[np.bincount(parts)[parts] == 1])
    specks = sizes[islands | (sizes < sizes[0] / 20) & (sizes < labels.size / 50)]
    if specks.size > sizes.size / 2:
        warn(
            f"{specks.size:,} of the {sizes.size:,} zones are islands or very small, with at most "
            f"{specks.max():,} region(s). Pass min_size={specks.max() + 1}, or more, to join "
            "them to the zones nearest to them."
        )


@each_warning_once()
def zones(fit: xr.Dataset, n_zones: int | None, modes: Modes, min_size: int) -> xr.Dataset:
    reader = ResultReader.of(fit, "fit", "rotate", *schema.EOF_KINDS)
    chosen = _default_modes(reader) if modes is None else reader.labels("mode", modes)
    if not chosen:
        raise InputError("modes is empty. Name at least one, as in modes=[1, 2].")
    columns = reader["mode"].to_index().get_indexer(chosen)
    scores = reader.coefficients @ reader.loadings[:, columns]
    n = reader.layout.n_regions
    tree = ward(scores, reader.weights, min_size, partial(_region_centres, reader))
    _require_possible(tree, n_zones)
    most = min(tree.most, tree.fewest - 1 + _MAX_CANDIDATES)
    count, rule = (n_zones, "as given") if n_zones else _choose_zone_count(tree, most)
    labels = tree.labels(count)
    candidates = np.arange(tree.fewest, max(most, count) + 1)
    if min_size == 1:
        _warn_of_tiny_zones(labels, tree.parts)

    shares = reader.weighting.shares(n) + 1e-300  # a zone of weight 0 gets its plain mean
    shares /= np.bincount(labels, shares)[labels]
    # Multiplying by this matrix gives each zone's weighted mean.
    average = sparse.csr_array((shares, (labels - 1, np.arange(n))))
    curves = [
        each.reshape(count, -1) for each in curves_from(reader, average @ reader.coefficients, None)
    ]
    dims_of_modes = {"mode", "sign"}
    if reader.kind in ("rotate", "rotated_eofs"):
        dims_of_modes |= set(map(str, reader.array("rotation").dims))
    result = ResultBuilder.from_result("zones", reader, drop_dims=dims_of_modes)
    zone = result.add_dimension("zone", np.arange(1, count + 1))
    candidate = result.add_dimension("n_zones", candidates)
    result.add_coordinate("mode", chosen)
    if n == reader.regions.size:
        result.add_labels_by_region("label", labels.astype(np.int32), 0)
    else:  # regions without data need NaN
        result.add_by_region("label", labels.astype(float))
    result.add_by_variable_and_point("curves", curves, zone)
    result.add("n_regions", np.bincount(labels)[1:].astype(np.int32), zone)
    result.add("scores", average @ scores, zone, "mode", long_name="mean scores")
    result.add("explained", tree.explained(candidates), candidate)
    return result.build(n_zones=count, n_zones_rule=rule, min_size=min_size)
