"""The gap model of the bases that keep rough detail: splines, and what the regions share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math import gaps
from xr_mfaspca._math.arrays import Floats, Ints, as_slice, fixed_signs, spread_out
from xr_mfaspca._math.bases.base import resolvable_points
from xr_mfaspca._math.bases.shared import shared_directions
from xr_mfaspca._math.bases.splines import spline_design
from xr_mfaspca._math.expansion import Extent, Observations
from xr_mfaspca._math.passes.scan import Part, Scan, Tile

_MOST_SPLINES, _MOST_SHARED = 120, 40


def capped_sizes(data: Extent, most: int) -> list[int]:
    """Return one spline per point along each axis, but `most` in all."""
    sizes = [min(count, most) for count in resolvable_points(data)]
    while np.prod(sizes) > most:
        sizes[int(np.argmax(sizes))] -= 1
    return sizes


@dataclass(frozen=True)
class _Fingerprint(Scan):
    weights: Floats

    def __call__(self, tile: Tile) -> Part:
        values = np.where(np.isnan(tile.values), 0, tile.values)
        return Part({"key": values @ self.weights[as_slice(tile.points)]}, {})


def _sample(data: Observations) -> Floats:
    """Pick curves by their values. Picking by place would tie the basis to the map."""
    n_regions, n_points = data.shape
    weights = np.sqrt(np.arange(1, n_points + 1)) * fixed_signs(n_points, 1)[:, 0]
    order: Ints = np.argsort(data.curves.scan(_Fingerprint(weights)).by_row["key"], kind="stable")
    count = int(np.clip(2**22 / n_points, 100, 1000))
    return data.curves.subset(order[spread_out(n_regions, count)]).load()


def filling_flops(data: Observations) -> float:
    """Estimate the work of filling the gaps from the survey's sample. Shared gaps cost little."""
    missing = np.isnan(data.survey.sample)
    if not missing.any():
        return 0.0
    patterns, counts = np.unique(np.packbits(missing, axis=1), axis=0, return_counts=True)
    lacking = np.unpackbits(patterns[counts == 1], axis=1).sum(axis=1, dtype=float)
    size = np.minimum(lacking, min(_MOST_SPLINES + _MOST_SHARED, data.shape[1]))  # of each system
    terms = np.minimum(lacking, data.shape[1] - lacking)
    return float(np.sum(size**2 * (2.5 * terms + 3 * size))) * data.n_regions / len(missing)


def bridge(data: Observations) -> gaps.GapModel:
    """Learn to fill gaps with splines, then again with the shared directions that this reveals."""
    values, splines = (
        _sample(data),
        spline_design(data.domain, capped_sizes(data, _MOST_SPLINES))[0],
    )
    few = values[spread_out(len(values), min(150, gaps.sample_size(splines)))]
    model = gaps.learn_from(few, splines)
    if np.isnan(values).mean() > 0.5:  # the filled curves would show only the splines again
        return model
    most = min(_MOST_SHARED, len(values) // 4, values.shape[1] // 2)
    root, filled = np.sqrt(data.domain.weights), model.fill(values)
    centred = (filled - filled.mean(axis=0)) * root
    shared = shared_directions(centred, data.survey.removed * root).directions[:, :most]
    if not shared.size:
        return model
    return gaps.learn_from(few, np.hstack([shared / root[:, None], splines]))
