"""Specs for the `weights` argument. Each is frozen.

Distances are between centroids. Where there is a CRS they are geodesic and in km, as are radii,
cutoffs and tolerances.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from xr_mfaspca import _checks
from xr_mfaspca._math.weights.specs import (
    KNN,
    DistanceBoundary,
    DoublePower,
    Exponential,
    Lattice,
    Power,
    Queen,
    Radial,
    Rook,
    SharedBoundary,
)

if TYPE_CHECKING:
    from collections.abc import Hashable
    from os import PathLike

    import pandas as pd
    import xarray as xr
    from geopandas import GeoDataFrame
    from libpysal.graph import Graph

    from xr_mfaspca._math.weights.specs import Spec

__all__ = [
    "KNN",
    "DistanceBoundary",
    "DoublePower",
    "Exponential",
    "Lattice",
    "Power",
    "Queen",
    "Radial",
    "Rook",
    "SharedBoundary",
    "from_file",
    "from_tables",
]


def from_tables(
    spec: str | Spec,
    *,
    distance: pd.DataFrame | xr.DataArray | None = None,
    boundary: pd.DataFrame | xr.DataArray | None = None,
) -> Graph:
    """Build any of the paper's nine weights from tables, without geometry.

    Parameters
    ----------
    spec : str or spec
        A name such as ``"knn"``, or a spec from this module. Radii are in the table's units.
    distance, boundary : DataFrame or 2-D DataArray, optional
        Distances and shared boundary lengths, labelled by region on both sides. Give those that
        the weights need. Diagonals are ignored, and the tables need not be symmetric.

    Returns
    -------
    libpysal.graph.Graph
        The raw weights, to pass as `weights`.

    Examples
    --------
    >>> import pandas as pd
    >>> import xr_mfaspca as xm
    >>> towns = ["a", "b", "c"]
    >>> km = pd.DataFrame([[0, 10, 30], [10, 0, 20], [30, 20, 0]], towns, towns)
    >>> xm.weights.from_tables(xm.weights.Radial(radius=20), distance=km).neighbors
    {'a': ('b',), 'b': ('a', 'c'), 'c': ('b',)}
    """
    from xr_mfaspca._analyses.weights import graph_from_tables

    return graph_from_tables(spec, distance, boundary)


def from_file(
    path: str | PathLike[str],
    geometry: str | PathLike[str] | GeoDataFrame | None = None,
    on: Hashable | None = None,
    *,
    values: Literal["links", "weights"] | None = None,
    diagonal: bool = False,
) -> Graph:
    """Read a GAL, GWT or KWT file, as GeoDa and libpysal write them.

    For a table of links in a CSV file, pass ``pandas.read_csv(path)`` as `weights` instead.

    Parameters
    ----------
    path : path
    geometry : path or GeoDataFrame, optional
        The map that the file was made from. Its key column, named in the file's header, turns the
        file's ids into the labels in `on`. Without it, the Graph is labelled by those ids.
    on : hashable, optional
        The geometry's column of region labels. The default is its index.
    values : {"links", "weights"}, optional
        Whether to ignore a GWT's third column, which GeoDa fills with distances, or to use it. By
        default it is ignored if it grows with the map's distances, and else used with a warning.
    diagonal : bool, default False
        Keep each region's weight on itself, as a kernel has. Only ``hotspots`` uses it.

    Returns
    -------
    libpysal.graph.Graph
        The raw weights, to pass as `weights`.
    """
    from xr_mfaspca._analyses.weights import as_graph
    from xr_mfaspca._regions.weights_files import SUFFIXES, VALUES, read_weights_file
    from xr_mfaspca._tables.formats import existing_path, read_geometry

    file = existing_path(path)
    _checks.choice("kind of weights file", file.suffix.lower(), SUFFIXES)
    wanted = values and _checks.choice("values", values, VALUES)
    _checks.flag("diagonal", diagonal)
    gdf = read_geometry(geometry, None, None)
    return as_graph(*read_weights_file(file, gdf, on, wanted, diagonal=diagonal))
