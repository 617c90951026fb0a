"""Weights that the user brings: a Graph, a W, a labelled table or a bare matrix."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xr_mfaspca import _checks
from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, InputTypeError, listing, quote, warn
from xr_mfaspca._math.arrays import Ints, Sparse
from xr_mfaspca._math.weights import matrices
from xr_mfaspca._regions.regions import Regions


@dataclass(frozen=True)
class _Table:
    matrix: Sparse
    rows: list[Hashable] | None = None
    columns: list[Hashable] | None = None
    standardised: bool = False  # by row, before any subsetting


def _from_links(
    focal: Any, neighbor: Any, values: Any, ids: list[Hashable], transform: str
) -> _Table:
    index = pd.Index(ids, tupleize_cols=False)
    rows, columns = (
        index.get_indexer(pd.Index(side, tupleize_cols=False)) for side in (focal, neighbor)
    )
    if (columns < 0).any():
        raise InputError("The weights link to regions that they have no row for. Rebuild them.")
    matrix = sparse.csr_array((np.asarray(values, float), (rows, columns)), shape=(len(ids),) * 2)
    return _Table(matrix, ids, ids, transform.upper() == "R")


def _numbers(values: Any) -> Sparse:
    if isinstance(values, np.ndarray) and values.size > _checks.MAX_LINKS and _real(values):
        _checks.links_within_limit(int(np.count_nonzero(values)), "Set the weakest links to 0.")
    if not sparse.issparse(values):
        values = (
            np.ma.filled(np.ma.asarray(values).astype(float), np.nan) if _real(values) else None
        )
    if values is None or values.dtype.kind not in "iufb":
        raise InputTypeError("The weights must be real numbers. Convert them with .astype(float).")
    if values.ndim != 2:
        raise InputError(f"The weights have shape {values.shape}. Give a square matrix.")
    return sparse.csr_array(values, dtype=float, copy=True)


def _real(values: Any) -> bool:
    return np.asarray(values).dtype.kind in "iufb"


def as_frame(table: object) -> pd.DataFrame:
    """Return a labelled table, a DataFrame or a 2-D DataArray, as a DataFrame of floats."""
    if isinstance(table, xr.DataArray) and table.ndim == 2:
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise InputTypeError(
            "Expected a DataFrame or a 2-D DataArray labelled by region, not this "
            f"{type(table).__name__}."
        )
    try:
        return pd.DataFrame(table.to_numpy(float, na_value=np.nan), table.index, table.columns)
    except (TypeError, ValueError):
        raise InputTypeError(
            "The table must hold only numbers, with the region labels as its index and columns. "
            "If a column holds the labels, use .set_index(); if this is the geometry, use "
            ".mfaspca.attach(gdf)."
        ) from None


def _read(weights: object) -> _Table:
    libpysal = sys.modules.get("libpysal")  # not imported, so not the source of these weights
    if libpysal and isinstance(weights, libpysal.graph.Graph):
        links = weights.adjacency
        focal, neighbor = (links.index.get_level_values(level) for level in range(2))
        return _from_links(focal, neighbor, links, list(focal.unique()), weights.transformation)
    if libpysal and isinstance(weights, libpysal.weights.W):
        ids = list(weights.neighbors)
        focal = [label for label in ids for _ in weights.neighbors[label]]
        neighbor = [other for label in ids for other in weights.neighbors[label]]
        values = [value for label in ids for value in weights.weights[label]]
        return _from_links(focal, neighbor, values, ids, weights.transform)
    if isinstance(weights, pd.DataFrame | xr.DataArray):
        frame = as_frame(weights)
        return _Table(_numbers(frame.to_numpy()), list(frame.index), list(frame.columns))
    if isinstance(weights, np.ndarray) or sparse.issparse(weights):
        return _Table(_numbers(weights))
    raise InputTypeError(
        "weights must be a name such as 'rook', a spec such as xm.weights.KNN(k=6), a libpysal "
        f"Graph or W, a labelled table, or a NumPy or SciPy matrix, not {weights!r:.80}."
    )


def _positional(table: _Table, regions: Regions, indices: Ints) -> Ints:
    """Return the rows of a matrix that covers all regions, or just those with data."""
    if table.matrix.shape == (regions.size,) * 2:
        return indices
    if table.matrix.shape == (indices.size,) * 2:
        return np.searchsorted(np.sort(indices), indices)
    raise InputError(
        f"The weights have shape {table.matrix.shape}, but there are {regions.size:,} regions. "
        "Give a square matrix in the data's order, or a labelled one (a DataFrame or a Graph)."
    )


def user_matrix(weights: object, regions: Regions, indices: Ints) -> Sparse:
    """Return the user's weights among the regions at `indices`, in that order."""
    table = _read(weights)
    _checks.links_within_limit(table.matrix.nnz, "Drop the weakest links.")
    if table.rows is None or table.columns is None:
        rows = columns = _positional(table, regions, indices)
    else:
        labels = regions.labels(indices)
        remedy = "Label the weights as the data are, or pass a bare matrix in the data's order."
        rows, columns = (
            names.match(labels, offered, what="region", where="the weights", remedy=remedy)
            for offered in (table.rows, table.columns)
        )
    links = sparse.coo_array(table.matrix[rows][:, columns])
    for faulty, fault in (
        (~np.isfinite(links.data), "NaN or infinite"),
        (links.data < 0, "negative"),
    ):
        if faulty.any():
            at = faulty.argmax()
            first, second = regions.labels(indices[[links.row[at], links.col[at]]])
            raise InputError(
                f"The weights have {faulty.sum():,} {fault} entries, the first from {quote(first)} "
                f"to {quote(second)}. Weights must be finite and at least 0: use 0 for no link."
            )
    own = links.row[(links.row == links.col) & (links.data != 0)]
    if own.size:
        warn(
            f"The weights have a non-zero diagonal ({regions.describe(indices[own])}), which "
            "was dropped: a region is not its own neighbour."
        )
    matrix = matrices.canonical(links)
    # Regions that were left out must not leave their neighbours' rows short of 1.
    return matrices.row_standardised(matrix) if table.standardised else matrix


def square_table(
    table: object, what: str, labels: list[Hashable] | None
) -> tuple[Any, list[Hashable]]:
    """Check a table of distances or lengths, and put its rows and columns in one order."""
    frame = as_frame(table)
    names.require_unique(frame.index, f"region labels in the {what} table")
    labels = list(frame.index) if labels is None else labels
    remedy = "The tables must be square, with the same labels on every side."
    rows, columns = (
        names.match(labels, list(side), what="region", where=f"the {what} table", remedy=remedy)
        for side in (frame.index, frame.columns)
    )
    values = frame.to_numpy()[np.ix_(rows, columns)]
    np.fill_diagonal(values, 0)
    faulty = (~np.isfinite(values) | (values < 0)).any(axis=1)
    if faulty.any():
        raise InputError(
            f"The {what} table has NaN, infinite or negative entries in the rows of "
            f"{listing(labels[row] for row in np.flatnonzero(faulty))}. Only its diagonal may be "
            "missing; use 0 for regions that share no boundary."
        )
    return values, labels
