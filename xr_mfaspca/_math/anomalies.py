"""Removing from each curve its own least-squares fit by a few functions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math.arrays import Floats, as_slice, blocks
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Arrays, Part, Scan, Tile


def orthonormal(design: Floats) -> Floats:
    left, singular, _ = np.linalg.svd(design, full_matrices=False)
    return left[:, singular > 1e-9 * singular[0]]


@dataclass(frozen=True)
class _Products(Scan):
    design: Floats

    @np.errstate(over="ignore", invalid="ignore")  # the survey reports such values
    def __call__(self, tile: Tile) -> Part:
        design, values = self.design[as_slice(tile.points)], tile.values.astype(float)
        products, missing = values @ design, np.zeros(len(values), np.intp)
        if np.isnan(products[:, 0]).any():
            gaps = np.isnan(tile.values)
            np.copyto(values, 0, where=gaps)
            products, missing = values @ design, np.count_nonzero(gaps, axis=1)
        size = np.fmax(np.fmax.reduce(tile.values, None), -1.0 * np.fmin.reduce(tile.values, None))
        return Part(
            {"products": products, "missing": missing}, {"size": np.full(len(design), size)}
        )

    def merge(self, first: Arrays, second: Arrays) -> Arrays:
        return {"size": np.fmax(first["size"], second["size"])}


@dataclass(frozen=True)
class _Grams(Scan):
    pairs: Floats  # points by the products of each pair of functions

    def __call__(self, tile: Tile) -> Part:
        return Part({"grams": ~np.isnan(tile.values) @ self.pairs[as_slice(tile.points)]}, {})


@dataclass(frozen=True)
class _Subtract:
    design: Floats
    fits: Floats

    def __call__(self, tile: Tile) -> Floats:
        design, fits = self.design[as_slice(tile.points)], self.fits[tile.rows]
        along_rows = tile.values.strides[0] < tile.values.strides[1]  # keep the order in memory
        fitted = (design @ fits.T).T if along_rows else fits @ design.T
        return np.subtract(tile.values, fitted, out=fitted)


def removed(curves: Curves, design: Floats) -> tuple[Curves, float]:
    """Return the residuals from an orthonormal `design`, and the largest magnitude as given."""
    by_row, by_point, _ = curves.scan(_Products(design))
    fits, (points, size) = np.nan_to_num(by_row["products"], posinf=0, neginf=0), design.shape
    gappy = np.flatnonzero((by_row["missing"] > 0) & (by_row["missing"] < points))
    if gappy.size:
        pairs = (design[:, :, None] * design[:, None, :]).reshape(points, -1)
        grams = curves.subset(gappy).scan(_Grams(pairs)).by_row["grams"].reshape(-1, size, size)
        for part in blocks(gappy.size, 2**14):
            inverses = np.linalg.pinv(grams[part], 1e-12, hermitian=True)
            fits[gappy[part]] = (inverses @ fits[gappy[part], :, None])[..., 0]
    return curves.edited(_Subtract(design, fits)), float(np.nan_to_num(by_point["size"]).max())
