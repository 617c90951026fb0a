"""Reads spatial weights that the user brings: a Graph, a W, a table of links, or a matrix."""

from __future__ import annotations

import re
import sys
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xr_mfaspca import _checks
from xr_mfaspca._conventions import decoding
from xr_mfaspca._conventions.labels import find_labels, near_matches, require_labels, require_unique
from xr_mfaspca._errors import InputError, InputTypeError, listing, quote, warn
from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.weights import matrices
from xr_mfaspca._regions.regions import Regions

_MAX_LINK_COLUMNS = 5  # ArcGIS puts two columns of its own before from, to and weight


_LINK_COLUMNS = {
    "from": re.compile(r"(from|focal|origin|source)([ _].*|id)?", re.IGNORECASE),
    "to": re.compile(r"(to|neighbou?r|destination|target)([ _].*|id)?|nid", re.IGNORECASE),
    "weight": re.compile(r"(.*[ _])?weights?|w|w_?ij", re.IGNORECASE),
}


@dataclass(frozen=True)
class _LabelledMatrix:
    """The user's weights. Without labels, the rows and columns are in the order of the data."""

    matrix: Sparse
    rows: list[Hashable] | None = None
    columns: list[Hashable] | None = None
    standardised: bool = False  # by row, before any subsetting


def _from_links(
    focal: Any, neighbor: Any, values: Any, ids: list[Hashable], transform: str
) -> _LabelledMatrix:
    index = pd.Index(ids, tupleize_cols=False)
    rows, columns = (
        index.get_indexer(pd.Index(side, tupleize_cols=False)) for side in (focal, neighbor)
    )
    if (columns < 0).any():
        raise InputError(
            "The weights link to regions that they have no row for. Build them again from the "
            "whole map."
        )
    matrix = sparse.csr_array((np.asarray(values, float), (rows, columns)), shape=(len(ids),) * 2)
    return _LabelledMatrix(matrix, ids, ids, transform.upper() == "R")


def _to_sparse(values: Any) -> Sparse:
    if isinstance(values, np.ndarray) and values.size > _checks.MAX_LINKS and _is_real(values):
        _checks.links_within_limit(int(np.count_nonzero(values)), "Set the weakest links to 0.")
    if not sparse.issparse(values):
        values = (
            np.ma.filled(np.ma.asarray(values).astype(float), np.nan) if _is_real(values) else None
        )
    if values is None or values.dtype.kind not in "iufb":
        raise InputTypeError(
            "The weights must be real numbers. Convert text to numbers, and give complex weights "
            "as their absolute values."
        )
    if values.ndim != 2:
        raise InputError(f"The weights have shape {values.shape}. Give a square matrix.")
    return sparse.csr_array(values, dtype=float, copy=True)


def _is_real(values: Any) -> bool:
    return np.asarray(values).dtype.kind in "iufb"


def _as_frame(table: object) -> pd.DataFrame:
    """Return a labelled table, a DataFrame or a 2-D DataArray, as a DataFrame of floats."""
    if isinstance(table, xr.DataArray) and table.ndim == 2:
        table = decoding.decode_numbers(table, "of weights") if _is_real(table) else table
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise InputTypeError(
            "Expected a DataFrame or a 2-D DataArray labelled by region, not this "
            f"{type(table).__name__}."
        )
    if any(dtype.kind == "c" for dtype in table.dtypes):
        raise InputTypeError("The table holds complex numbers. Give real numbers.")
    try:
        return pd.DataFrame(table.to_numpy(float, na_value=np.nan), table.index, table.columns)
    except (TypeError, ValueError):
        raise InputTypeError(
            "The table must hold only numbers, with the region labels as its index and columns. "
            "If a column holds the labels, use .set_index(); if this is the geometry, use "
            ".mfaspca.attach(gdf)."
        ) from None


def _as_list_of_links(
    weights: pd.DataFrame | pd.Series, labels: list[Hashable]
) -> pd.DataFrame | None:
    """Return a table that has a row per link, with any ids in its index as columns."""
    frame = weights.to_frame("weight") if isinstance(weights, pd.Series) else weights
    if frame.shape[1] > _MAX_LINK_COLUMNS or hasattr(frame, "set_crs"):
        return None
    in_header = find_labels(labels, list(frame.columns), what="region", where="the weights") >= 0
    if in_header.all() or (frame.index.nlevels == 1 and set(frame.index) == set(frame.columns)):
        return None
    frame = frame.reset_index() if frame.index.nlevels == 2 else frame
    return frame if frame.shape[1] > 1 else None


def link_columns(frame: pd.DataFrame) -> tuple[Hashable, Hashable, Hashable | None]:
    """Return the columns from, to and weight: by their names, or else in that order."""
    require_unique(frame.columns, "column names in the weights")
    named = {
        role: name
        for role, pattern in _LINK_COLUMNS.items()
        for name in frame.columns
        if pattern.fullmatch(str(name))
    }
    others = [name for name in frame.columns if name not in named.values()]
    while len(others) + len(named) > 3 and _is_filler(frame[others[0]]):
        others.pop(0)
    found = [named.get(role) for role in _LINK_COLUMNS]
    focal, neighbor, weight = (others.pop(0) if name is None and others else name for name in found)
    if focal is None or neighbor is None or (others and len(named) < 3):
        raise InputError(
            f"The weights have the columns {listing(frame.columns)}. For a table of links, call "
            "them 'from', 'to' and 'weight'. A matrix needs a row and a column for each region."
        )
    return focal, neighbor, weight


def _is_filler(column: pd.Series) -> bool:
    """Whether a column is constant or numbers the rows, as exports put before the ids."""
    numbers = pd.to_numeric(column, errors="coerce")
    return column.nunique() <= 1 or bool((numbers.diff().iloc[1:] == 1).all())


def _from_list_of_links(frame: pd.DataFrame, regions: Regions, indices: Ints) -> _LabelledMatrix:
    """Return a matrix in the data's order. A region that is in no link is an island."""
    *ends, weight = link_columns(frame)
    labels = regions.labels(np.arange(regions.size))
    positions, foreign = [], list[object]()
    for name in ends:
        codes, ids = pd.factorize(frame[name], use_na_sentinel=False)
        found = find_labels(ids, labels, what="region", where="the data")
        positions.append(found[codes])
        foreign += list(ids[found < 0])
    foreign = list(dict.fromkeys(foreign))
    absent = [labels[at] for at in np.setdiff1d(indices, positions)]
    if foreign and absent:
        raise InputError(
            f"{len(absent):,} region(s) missing from the table of links: {listing(absent)}. Its "
            f"columns {listing(ends)} have {listing(foreign, most=4)}, which the data lack."
            f"{near_matches(absent, foreign)} Label the links as the data are. If a region "
            "has no neighbours, link it to itself with weight 0."
        )
    values = np.ones(len(frame)) if weight is None else _as_frame(frame[[weight]]).to_numpy()[:, 0]
    if np.unique(values).size > 1 and not _LINK_COLUMNS["weight"].fullmatch(str(weight)):
        warn(
            f"The column {quote(weight)} of the table of links is used as weights. If that is "
            "right, call it 'weight'. If it holds distances, far regions would outweigh near "
            "ones, so leave it out."
        )
    kept = np.minimum(*positions) >= 0
    rows, columns = (side[kept] for side in positions)
    pairs = pd.Index(rows * regions.size + columns)
    if pairs.has_duplicates:
        first, second = divmod(pairs[pairs.duplicated()][0], regions.size)
        raise InputError(
            f"The table of links has several rows from {quote(labels[first])} to "
            f"{quote(labels[second])}. Keep one row for each link."
        )
    reverses = (columns * regions.size + rows)[rows != columns]
    if reverses.size and not pairs.isin(reverses).any():
        warn(
            "No link in the table has its reverse, so each region is a neighbour in one direction "
            "only. If the table lists each pair once, add the rows with from and to exchanged."
        )
    return _LabelledMatrix(
        sparse.csr_array((values[kept], (rows, columns)), shape=(regions.size,) * 2)
    )


def _read_weights(weights: object, regions: Regions, indices: Ints) -> _LabelledMatrix:
    """Convert any form of weights to a sparse matrix, with its labels if it has any."""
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
    if isinstance(weights, pd.DataFrame | pd.Series):
        listed = _as_list_of_links(weights, regions.labels(indices))
        if listed is not None:
            return _from_list_of_links(listed, regions, indices)
    if isinstance(weights, pd.DataFrame | xr.DataArray):
        frame = _as_frame(weights)
        return _LabelledMatrix(_to_sparse(frame.to_numpy()), list(frame.index), list(frame.columns))
    if isinstance(weights, np.ndarray) or sparse.issparse(weights):
        return _LabelledMatrix(_to_sparse(weights))
    raise InputTypeError(
        "weights must be a name such as 'rook', a spec such as xm.weights.KNN(k=6), a libpysal "
        f"Graph or W, a table of links, or a matrix, not {weights!r:.80}."
    )


def _rows_by_position(table: _LabelledMatrix, regions: Regions, indices: Ints) -> Ints:
    """Return the rows of a matrix that covers all regions, or just those with data."""
    if table.matrix.shape == (regions.size,) * 2:
        return indices
    if table.matrix.shape == (indices.size,) * 2:
        return np.searchsorted(np.sort(indices), indices)
    raise InputError(
        f"The weights have shape {table.matrix.shape}, but there are {regions.size:,} regions. "
        "Give a square matrix in the data's order, or a labelled one (a DataFrame or a Graph)."
    )


def user_matrix(weights: object, regions: Regions, indices: Ints) -> tuple[Sparse, Floats]:
    """Return the user's links among the regions at `indices`, in that order, and the diagonal."""
    table = _read_weights(weights, regions, indices)
    _checks.links_within_limit(table.matrix.nnz, "Drop the weakest links.")
    if table.rows is None or table.columns is None:
        rows = columns = _rows_by_position(table, regions, indices)
    else:
        labels = regions.labels(indices)
        remedy = "Label the weights as the data are, or pass a bare matrix in the data's order."
        rows, columns = (
            require_labels(labels, offered, what="region", where="the weights", remedy=remedy)
            for offered in (table.rows, table.columns)
        )
    links = sparse.coo_array(table.matrix[rows][:, columns])
    for faulty, fault in (
        (~np.isfinite(links.data), "NaN or infinite"),
        (decoding.is_fill_value(links.data), "missing (fill value)"),
        (links.data < 0, "negative"),
    ):
        if faulty.any():
            at = faulty.argmax()
            first, second = regions.labels(indices[[links.row[at], links.col[at]]])
            raise InputError(
                f"The weights have {faulty.sum():,} {fault} entries, the first from {quote(first)} "
                f"to {quote(second)}. Weights must be finite and at least 0: use 0 for no link."
            )
    matrix, diagonal = matrices.canonical(links), links.diagonal()
    if not table.standardised:
        return matrix, diagonal
    # Regions that were left out must not leave their neighbours' rows short of 1.
    sums = matrix.sum(axis=1)
    return matrices.row_standardised(matrix), diagonal / np.where(sums > 0, sums, 1)


def square_table(
    table: object, what: str, labels: list[Hashable] | None
) -> tuple[Any, list[Hashable]]:
    """Check a table of distances or lengths, and put its rows and columns in one order."""
    frame = _as_frame(table)
    require_unique(frame.index, f"region labels in the {what} table")
    labels = list(frame.index) if labels is None else labels
    remedy = "The tables must be square, with the same labels on every side."
    rows, columns = (
        require_labels(labels, list(side), what="region", where=f"the {what} table", remedy=remedy)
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
