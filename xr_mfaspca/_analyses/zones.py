"""`zones`: contiguous groups of regions with similar scores."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import sparse

from xr_mfaspca._analyses import assembly
from xr_mfaspca._analyses.reconstruct import Modes, curves_from
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.zones import ward
from xr_mfaspca._results import schema
from xr_mfaspca._results.reader import ResultReader

_CANDIDATES = 20
_SHARE = 0.95


def _usual_modes(reader: ResultReader) -> list[int]:
    """Return the leading positive modes: one per pattern, and enough to hold most of their sign."""
    labels, shares = reader["mode"].values, reader["cpve"].values
    if not (labels > 0).any():
        raise InputError(
            "The result has no positive mode, so neighbours are not alike and there are no zones "
            "to find. To group regions by other modes all the same, name them with modes=."
        )
    enough = labels[(labels > 0) & (shares >= _SHARE)].min(initial=labels.max())
    count = max(enough, 0 if reader.n_patterns is None else reader.n_patterns[0])
    return sorted(labels[(labels > 0) & (labels <= count)].tolist())


def zones(result: xr.Dataset, n_zones: int | None, modes: Modes) -> xr.Dataset:
    reader = ResultReader.of(result, "fit")
    chosen = _usual_modes(reader) if modes is None else reader.labels("mode", modes)
    if not chosen:
        raise InputError("modes is empty. Name at least one, as in modes=[1, 2].")
    columns = reader["mode"].to_index().get_indexer(chosen)
    scores, n = reader.coefficients @ reader.loadings[:, columns], reader.layout.n_regions
    tree = ward(scores, reader.weights)
    if n_zones is not None and n_zones > n:
        raise InputError(f"n_zones={n_zones} is more than the {n:,} regions. Ask for fewer.")
    if n_zones is not None and n_zones < tree.n_parts:
        raise InputError(
            f"The links fall into {tree.n_parts:,} separate parts, islands included, and a zone "
            f"cannot span two. Ask for n_zones={tree.n_parts} or more, or fit with "
            "islands='nearest', islands='drop', or weights that join the parts."
        )
    most = min(n, tree.n_parts - 1 + _CANDIDATES)
    count = n_zones or tree.chosen(max(tree.n_parts + 1, min(most, tree.n_parts + n // 4)))
    labels, candidates = tree.labels(count), np.arange(tree.n_parts, max(most, count) + 1)

    shares = reader.weighting.shares(n) + 1e-300  # a zone of weight 0 gets its plain mean
    shares /= np.bincount(labels, shares)[labels]
    average = sparse.csr_array((shares, (labels - 1, np.arange(n))))
    curves = [
        each.reshape(count, -1) for each in curves_from(reader, average @ reader.coefficients, None)
    ]
    label = reader.regions.scatter(reader.positions, labels.astype(float))
    zone, candidate = (schema.free_name(name, result.dims) for name in ("zone", "n_zones"))
    arrays = {
        "label": label.astype(np.int32) if n == reader.regions.size else label,
        **reader.layout.on_domains("curves", curves, zone),
        "n_regions": xr.Variable(zone, np.bincount(labels)[1:].astype(np.int32)),
        "scores": xr.Variable((zone, "mode"), average @ scores, {"long_name": "mean scores"}),
        "explained": xr.Variable(candidate, tree.explained(candidates)),
    }
    coords = {
        zone: xr.Variable(zone, np.arange(1, count + 1)),
        candidate: xr.Variable(candidate, candidates),
        "mode": xr.Variable("mode", chosen),
    }
    attrs = {
        "n_zones": count,
        "n_zones_rule": "as given" if n_zones else "the last clear drop in gain",
    }
    bare = ResultReader(
        result.drop_dims(["mode", "sign"], errors="ignore"), reader.kind, reader.layout
    )
    return assembly.derived(bare, "zones", arrays, coords, attrs)
