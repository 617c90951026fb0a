"""The one figure that shows a whole result."""

from __future__ import annotations

from typing import cast

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xr_mfaspca._plots import canvas, clusters, comparison, lags, mode_overview, moran, zones
from xr_mfaspca._plots.basemap import Basemap, Outline, Projection
from xr_mfaspca._results.reader import ResultReader


def _local(reader: ResultReader, projection: Projection, outline: Outline) -> Figure:
    basemap = Basemap.of(reader.regions, projection, outline)
    if "quadrant" not in reader.result.data_vars:
        return cast(Figure, clusters.draw_local_moran(reader, basemap, None).figure)
    if clusters.shows_strength(reader):
        ax = canvas.one_panel(None, (9, np.clip(7 * basemap.tallness + 1, 2.5, 7)))
        return cast(Figure, clusters.draw_clusters(reader, basemap, ax).figure)
    tallness = basemap.tallness
    strip = tallness < mode_overview.STRIP
    size = (11, 9 * tallness + 1) if strip else (6.6, np.clip(4.6 * tallness + 1, 3, 7))
    whole, (left, right) = canvas.panels(2, None, "", size, 1 if strip else 2)
    clusters.draw_clusters(reader, basemap, left)
    clusters.draw_local_moran(reader, basemap, right)
    return whole


def overview(
    result: xr.Dataset, *, projection: Projection = "auto", outline: Outline = None
) -> Figure:
    reader = ResultReader.of(result)
    if reader.kind in ("fit", "factors"):
        return mode_overview.overview(result, projection=projection, outline=outline)
    if reader.kind == "local_moran":
        return _local(reader, projection, outline)
    if reader.kind == "zones":
        return zones.zones(result, projection=projection, outline=outline)
    if reader.kind == "moran":
        return cast(Figure, moran.moran(result).figure)
    return {"correlogram": lags.correlogram, "compare": comparison.compare}[reader.kind](result)
