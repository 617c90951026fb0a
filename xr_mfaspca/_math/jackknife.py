"""Intervals, by leaving out one compact block of the map at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.weights.blocks import compact_blocks
from xr_mfaspca._math.weights.matrices import submatrix, symmetrised

BLOCKS = 6
_LEAST_BLOCK, _LEAST_BLOCKS = 5, 4


def block_labels(raw: Sparse, wanted: int | None) -> Ints:
    n = raw.shape[0]
    count = wanted or max(_LEAST_BLOCKS, min(BLOCKS, n // _LEAST_BLOCK))
    if n < count * _LEAST_BLOCK:
        fewer = n >= _LEAST_BLOCKS * _LEAST_BLOCK
        raise InputError(
            f"{n} regions are too few to split into {count} blocks of at least {_LEAST_BLOCK}. "
            + (
                f"Use n_blocks={n // _LEAST_BLOCK} at most."
                if fewer
                else f"Intervals need {_LEAST_BLOCKS * _LEAST_BLOCK} regions: use a finer map."
            )
        )
    return compact_blocks(raw, count)


def without_each(raw: Sparse, labels: Ints) -> Iterator[tuple[Ints, Sparse]]:
    for block in range(labels.max() + 1):
        kept = np.flatnonzero(labels != block)
        links = submatrix(raw, kept)
        if not links.nnz:
            raise InputError("Leaving out one block leaves no links. Use weights with more links.")
        yield kept, links


def _centred(rows: Floats, kept: Ints, masses: Floats | None) -> Floats:
    rows = rows[kept]
    rows -= np.average(rows, axis=0, weights=None if masses is None else masses[kept])
    return rows


def half_width(refits: Floats, level: float) -> Floats:
    """Return Student's t times the jackknife standard error, over the first axis."""
    count = len(refits)
    return stdtrit(count - 1, (1 + level) / 2) * np.sqrt((count - 1) * refits.var(axis=0))


class Refits(NamedTuple):
    eigenvalues: Floats  # blocks by modes
    loadings: Floats  # blocks by modes by coefficients, turned like the modes' own


def refitted_modes(
    coefficients: Floats,
    raw: Sparse,
    labels: Ints,
    loadings: Floats,
    ranks: Ints,
    masses: Floats | None,
    *,
    spatial: bool,
) -> Refits:
    """Refit in the same basis, and pick the modes with the signed `ranks` of `loadings`."""
    wide = coefficients.shape[1] > len(coefficients)
    axes = np.linalg.qr(coefficients.T)[0] if wide else np.eye(coefficients.shape[1])
    coefficients = coefficients @ axes if wide else coefficients
    at, values, vectors = np.where(ranks > 0, -ranks, -ranks - 1), [], []
    for kept, links in without_each(raw, labels):
        rows = _centred(coefficients, kept, masses)
        if spatial:
            lagged = symmetrised(links) @ rows
        else:
            shares = np.ones(kept.size) if masses is None else masses[kept]
            lagged = rows * (shares / shares.sum())[:, None]
        found, directions = np.linalg.eigh(rows.T @ lagged)
        directions = axes @ directions[:, at]
        values.append(found[at])
        vectors.append((directions * np.where(np.sum(directions * loadings, 0) < 0, -1, 1)).T)
    return Refits(np.array(values), np.array(vectors))
