"""Specs for the `weights` argument. Each is frozen, and takes keywords only.

Distances are between centroids. Where there is a CRS they are geodesic and in km, as are radii,
cutoffs and tolerances.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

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
    import pandas as pd
    import xarray as xr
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
