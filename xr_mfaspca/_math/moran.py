"""Moran's I at each point of the curves, and its integral over the domain (the trace).

Let m be 1 where a value was observed and 0 elsewhere. Let z be the values, centred over the
observed regions, with 0 in the gaps. Only pairs of neighbours that were both observed count:

    I = [Σ wᵢⱼ zᵢ zⱼ / Σ wᵢⱼ mᵢ mⱼ] / [Σ zᵢ² / Σ mᵢ] × (Σ wᵢⱼ / n)

Without gaps, this is Σ wᵢⱼ zᵢ zⱼ / Σ zᵢ². With several variables, the numerators and the
denominators are each summed over the variables. The bivariate curve of variables a and b is Σ wᵢⱼ
zᵢₐ zⱼᵦ / √(Σ zₐ² Σ zᵦ²), with the same correction for gaps.

The tests are in `permutation/moran.py`, and the interval is in `jackknife.py`.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Sparse, blocks, quotient
from xr_mfaspca._math.observed_curves import ObservedCurves

MIN_PAIRS = 5  # needed at a point; a map with under 10 pairs needs half of its pairs


def _diagonal(matrices: Floats | Bools) -> Floats:
    return np.einsum("...vv->...v", matrices)


def _observed_link_weights(seen: Bools, weights: Sparse) -> Floats:
    """Return Σ w mᵢ mⱼ, as points by variables by lagged variables."""
    found = np.empty((*seen.shape[1:], seen.shape[2]))
    for points in blocks(seen.shape[1], 2**22 / seen[:, 0].size):
        mask = seen[:, points].astype(float)
        lagged = (weights @ mask.reshape(len(mask), -1)).reshape(mask.shape)
        found[points] = np.einsum("ita,itb->tab", mask, lagged)
    return found


def enough_pairs(seen: Bools, weights: Sparse) -> Bools:
    """Mark where Moran's I can be estimated, as points by variables by lagged variables."""
    links = (weights + weights.T).sign()
    return _observed_link_weights(seen, links) >= min(2 * MIN_PAIRS, max(links.nnz / 2, 3))


class ObservedPairs:
    """Moran's I of some curves under one matrix of weights, and the parts of its formula.

    `curve` and `trace` are the estimates. The tests compute other numerators, and divide them with
    `normalise`. Arrays are points by variables, and some have a third axis for the lagged variable.
    A variable is left out at a point where it has too few observed pairs.
    """

    def __init__(self, curves: ObservedCurves, weights: Sparse) -> None:
        self.curves, self.weights = curves, weights
        shape = (curves.n_points, curves.n_variables, curves.n_variables)
        # Σ w mᵢ mⱼ / Σ w: the share of the weights that joins observed values, or 0 if too few do.
        self.share = np.ones(shape)
        self.widths = curves.widths
        if curves.seen is not None:
            self.share = _observed_link_weights(curves.seen, weights) / weights.sum()
            self.share *= enough_pairs(curves.seen, weights)
        self.own_share = _diagonal(self.share)
        counted = self.own_share.any(axis=1)
        if not counted.all():
            # Widen the other points, so that integrals still span the whole domain.
            kept = counted * curves.widths
            self.widths = quotient(kept * curves.widths.sum(), kept.sum(keepdims=True))
        # The denominators: Σ z² / (Σ m / n) per variable, and 1 over their sum.
        self.squares = quotient(curves.squares, curves.coverage) * (self.own_share > 0)
        self.inverse_total = quotient(1, self.squares.sum(axis=1))
        self.defined = self.inverse_total > 0
        roots = np.sqrt(self.squares)
        self.inverse_norms = quotient(np.sign(self.share), roots[:, :, None] * roots[:, None, :])

    def without_curves(self) -> ObservedPairs:
        """Return only the arrays per point, which is all that workers need to scale their draws."""
        light = copy.copy(self)
        for name in ("curves", "weights", "embedded"):
            vars(light).pop(name, None)
        return light

    @property
    def factors(self) -> Floats:
        """The factor of each variable's Σ w zᵢ zⱼ in the Moran curve."""
        return quotient(self.inverse_total[:, None], self.own_share)

    @cached_property
    def embedded(self) -> Floats:
        """One row dᵢ per region, such that the trace is Σ wᵢⱼ dᵢ·dⱼ."""
        return self.curves.embedded(self.widths[:, None] * self.factors)

    @cached_property
    def expected_share(self) -> Floats:
        """The mean of `share` when curves are permuted with their gaps."""
        seen, n = self.curves.seen, self.curves.n_regions
        if seen is None:
            return self.share
        both = np.einsum("ita,itb->tab", seen, seen, dtype=float)
        counts = _diagonal(both)
        return (counts[:, :, None] * counts[:, None, :] - both) / (n * (n - 1))

    @property
    def null_factors(self) -> Floats:
        """The `factors` for a draw that has the expected share, rescaled to the observed one."""
        shares = np.sqrt(self.own_share * _diagonal(self.expected_share))
        return quotient(self.inverse_total[:, None], shares)

    @cached_property
    def null_products(self) -> Floats:
        """Σ zᵢₐ zᵢᵦ / `expected_share`. The null mean of the numerators is proportional to this."""
        curves, products = self.curves, np.zeros(self.share.shape)
        weights = curves.region_weights
        for rows in curves.row_blocks():
            z = curves.block(rows)
            products += np.einsum(
                "ita,itb->tab", z, z if weights is None else z * weights[rows, None, None]
            )
        return quotient(products, self.expected_share)

    @property
    def null_mean(self) -> Floats | float:
        """The null mean of the curve, as a multiple of its mean without gaps."""
        return 1.0 if self.curves.seen is None else self.normalise(self.null_products)[0]

    def normalise(self, cross: Floats) -> tuple[Floats, Floats]:
        """Divide numerators by the sums of squares, to get the curve and the bivariate curves.

        `cross` holds Σ w zᵢₐ zⱼᵦ, already divided by `share`.
        """
        own = _diagonal(cross) * (self.own_share > 0)
        return own.sum(axis=-1) * self.inverse_total, cross * self.inverse_norms

    @cached_property
    def observed(self) -> tuple[Floats, Floats]:
        """The data's own curve and bivariate curves, with zero where they are undefined."""
        curves, cross = self.curves, np.zeros(self.share.shape)
        for rows in curves.row_blocks():
            links = self.weights[rows]
            lagged = curves.values([links @ matrix for matrix in curves.coefficients])
            cross += curves.block(rows).transpose(1, 2, 0) @ lagged.transpose(1, 0, 2)
        return self.normalise(quotient(cross, self.share))

    @property
    def curve(self) -> Floats:
        """Moran's I at each point, or NaN where it is undefined."""
        return np.where(self.defined, self.observed[0], np.nan)

    @property
    def trace(self) -> float:
        """The integral of Moran's I over the domain."""
        return float(self.observed[0] @ self.widths)

    def lay_out(self, curve: Floats, bivariate: Floats) -> tuple[Floats, Floats]:
        """Put NaN where a curve is undefined, and make the points the last axis."""
        norms = self.inverse_norms
        bivariate = np.where(norms > 0, bivariate.reshape(norms.shape), np.nan)
        return np.where(self.defined, curve, np.nan), np.moveaxis(bivariate, 0, -1)


def estimates(pairs: ObservedPairs) -> dict[str, Floats]:
    """Return the Moran curve, its integral and mean over the domain, and the bivariate curves."""
    curve, bivariate = pairs.lay_out(*pairs.observed)
    return {
        "moran": curve,
        "trace": np.array(pairs.trace),
        "trace_mean": np.array(pairs.trace / pairs.widths.sum()),
        "bivariate": bivariate,
    }


def moran_curve(values: Floats, weights: Sparse, region_weights: Floats | None = None) -> Floats:
    """Return Moran's I at each point of regions by points by variables, with NaN in the gaps."""
    widths = np.ones(values.shape[1])
    curves = ObservedCurves.from_values(values, ~np.isnan(values), widths, region_weights)
    return ObservedPairs(curves, weights).curve
