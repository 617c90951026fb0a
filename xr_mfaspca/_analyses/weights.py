"""`weights` and `from_tables`: raw weights as a libpysal Graph."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._conventions import decoding
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._curves.dims import Dim, curve_arrays
from xr_mfaspca._curves.stations import tidy
from xr_mfaspca._errors import InputError, InputTypeError, listing, quote
from xr_mfaspca._math.arrays import Ints, Sparse
from xr_mfaspca._math.weights import matrices
from xr_mfaspca._math.weights.spaces import TableSpace
from xr_mfaspca._math.weights.specs import Spec
from xr_mfaspca._regions.links import build, require_links, resolve_name
from xr_mfaspca._regions.regions import Regions, read_regions
from xr_mfaspca._regions.user_weights import square_table
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import EOF_KINDS

if TYPE_CHECKING:
    from libpysal.graph import Graph


def as_graph(raw: Sparse, labels: list[Hashable]) -> Graph:
    """Return the weights as a Graph. A grid cell's pair of labels becomes one text."""
    from libpysal.graph import Graph

    plain = all(isinstance(label, int | np.integer) for label in labels)
    ids = np.empty(len(labels), dtype=np.int64 if plain else object)
    ids[:] = [label_text(label) if isinstance(label, tuple) else label for label in labels]
    return Graph.from_sparse(raw, ids)


def indices_with_data(data: Data, regions: Regions) -> Ints:
    """Return the regions that have any value, in canonical order."""
    seen = np.zeros(regions.size, bool)
    arrays = curve_arrays(data, regions).values()
    for array in arrays:
        if decoding.holds_numbers(array):
            array = decoding.decode_numbers(array, quote(array.name))
        others = [dim for dim in array.dims if dim not in regions.dims]
        seen |= regions.gather(array.notnull().any(others))
    return regions.order[seen[regions.order]] if arrays else regions.order


def graph(data: Data, spec: object, region: Dim) -> Graph:
    """Build the weights of data, or return those that a result was fitted with."""
    if isinstance(data, xr.Dataset) and "mfaspca_format" in data.attrs:
        if spec is not None:
            raise InputError("A result has only the weights it was fitted with. Call .weights().")
        reader = ResultReader.of(data, "fit", "rotate", *EOF_KINDS)
        regions, indices, raw = reader.regions, reader.indices, reader.weights
    else:
        data = tidy(data)
        spec = resolve_name(spec)
        regions = read_regions(data, region, set())
        indices = indices_with_data(data, regions)
        _checks.enough_regions(indices.size)
        raw = build(spec, regions, indices, None).raw
    order = np.argsort(indices)
    return as_graph(matrices.submatrix(raw, order), regions.labels(indices[order]))


def graph_from_tables(spec: object, distance: object, boundary: object) -> Graph:
    """Build weights from square tables of distances or boundary lengths, without a map."""
    spec = resolve_name(spec)
    if not isinstance(spec, Spec):
        raise InputTypeError("spec must be a name such as 'knn', or a spec from xm.weights.")
    labels = None
    if distance is not None:
        distance, labels = square_table(distance, "distance", labels)
    if boundary is not None:
        boundary, labels = square_table(boundary, "boundary", labels)
    if labels is None:
        raise InputError("from_tables needs a table: pass distance=, boundary= or both.")
    _checks.enough_regions(len(labels))
    space = TableSpace(
        len(labels), lambda rows: listing(labels[row] for row in rows), distance, boundary
    )
    raw = spec._build(space)
    require_links(raw, repr(spec))
    return as_graph(raw, labels)
