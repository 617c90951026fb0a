"""One look at the data, with no analysis: what `describe` and `plot.data` show."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.panel import Panel, read_panel
from xr_mfaspca._curves.roles import Dims
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Ints, spread_out
from xr_mfaspca._math.passes.survey import Survey, survey
from xr_mfaspca._regions import links
from xr_mfaspca._regions.links import SpatialWeights

_MOST_SAMPLED = 2**22  # values of one variable that are kept for drawing


@dataclass(frozen=True)
class Inspection:
    panel: Panel
    surveys: list[Survey]  # per variable, with the regions in canonical order
    indices: Ints  # of the regions that have data, in canonical order
    links: SpatialWeights | None
    why_no_links: str = ""

    @property
    def with_data(self) -> Ints:
        """The rows of the surveys that belong to `indices`."""
        return np.flatnonzero(np.isin(self.panel.regions.order, self.indices))


def inspect(data: Data, weights: object, dims: Dims) -> Inspection:
    """Read the data as an analysis would, and pass over the values once."""
    panel = read_panel(data, dims)
    regions, surveys = panel.regions, []
    for variable in panel.variables:
        n_points = variable.points.size
        sampled = spread_out(regions.size, int(np.clip(_MOST_SAMPLED / n_points, 20, 400)))
        curves = variable.curves(regions, regions.order, None)
        surveys.append(survey(curves, matrix=np.ones((n_points, 1)), sampled=sampled))
    indices = regions.order[np.logical_or.reduce([item.points_seen > 0 for item in surveys])]
    if indices.size < 2:
        return Inspection(panel, surveys, indices, None, "Fewer than two regions have data.")
    try:
        return Inspection(panel, surveys, indices, links.build(weights, regions, indices, None))
    except InputError as error:
        if weights is not None:
            raise
        return Inspection(panel, surveys, indices, None, str(error))
