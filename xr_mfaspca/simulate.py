"""The simulation models of the paper and its supplement, on any geometry.

Each model passes independent curves through a spatial autoregression, (I − ρW)⁻¹, where W is the
row-standardised weights. The solves are sparse.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses.simulation import SimulationMap
from xr_mfaspca._errors import InputError
from xr_mfaspca._math import simulation
from xr_mfaspca._math.permutation.nulls import generator

if TYPE_CHECKING:
    from xr_mfaspca._accessor.hints import Rng, Weights

__all__ = ["multivariate", "random_sites", "univariate"]


def multivariate(
    geometry: gpd.GeoDataFrame | xr.DataArray | xr.Dataset,
    *,
    rho: float,
    weights: Weights = None,
    n_variables: int = 10,
    n_points: int = 101,
    noise_variance: float = 0.1,
    length_scale: float = 1.0,
    on: Hashable | None = None,
    rng: Rng = None,
) -> xr.DataArray:
    """Simulate the paper's model: Y = (I − ρW)⁻¹(αt + u) + ε on [0, 1], per variable.

    α is uniform on (−3, 3), u is a Gaussian process with covariance
    exp(−abs(s − t) / `length_scale`), and ε is white noise. The paper states neither
    `length_scale` nor `noise_variance`; the defaults reproduce its table of permutation tests.

    Parameters
    ----------
    geometry : GeoDataFrame, DataArray or Dataset
        The regions: any shapes, or those of an xarray object, such as a grid.
    rho : float
        The spatial dependence, strictly between −1 and 1.
    weights : optional
        As for `fit`.
    n_variables, n_points : int
    noise_variance, length_scale : float
    on : hashable, optional
        The GeoDataFrame's column of region labels. The default is its index.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataArray
        ``(region, variable, t)``, ready to fit.

    Examples
    --------
    >>> import xr_mfaspca as xm
    >>> xm.simulate.multivariate(xm.datasets.us_states(), rho=0.7, rng=0).shape
    (48, 10, 101)
    """
    count = _checks.integer("n_variables", n_variables, least=1)
    noise = np.sqrt(_checks.number("noise_variance", noise_variance, zero=True))
    length_scale = _checks.number("length_scale", length_scale)
    stage, random = SimulationMap.from_geometry(geometry, on, weights, rho), generator(rng)
    t = stage.points(0, 1, n_points, count)
    signal = simulation.trend_and_process((stage.count, count), t, length_scale, random)
    curves = stage.autoregress(signal) + noise * random.standard_normal(signal.shape)
    return stage.labelled(curves, variable=[f"y{k + 1}" for k in range(count)], t=t)


def univariate(
    geometry: gpd.GeoDataFrame | xr.DataArray | xr.Dataset,
    *,
    model: int,
    rho: float,
    weights: Weights = None,
    n_points: int = 101,
    noise_variance: float = 0.1,
    cluster_size: int = 50,
    on: Hashable | None = None,
    rng: Rng = None,
) -> xr.DataArray:
    """Simulate one of the supplement's models: Y = (I − ρW)⁻¹(X + ε), with white noise ε.

    With h(t) = max(6 − abs(t − 11), 0), u uniform on (0, 1) and f standard normal:

    1. X is as in :func:`multivariate`, on [0, 1].
    2. X = u h(t) + (1 − u) h(t + 4) + f, on [1, 21], a domain that the supplement leaves open.
    3. As 2, but with h(t − 4) in a cluster: a random region and those nearest to it.

    Parameters
    ----------
    geometry, rho, weights, n_points, noise_variance, on, rng
        As for :func:`multivariate`.
    model : {1, 2, 3}
    cluster_size : int, default 50
        The number of regions in the cluster of Model 3.

    Returns
    -------
    xarray.DataArray
        ``(region, t)``. For Model 3, the coordinate ``cluster`` marks the cluster.

    Examples
    --------
    >>> import xr_mfaspca as xm
    >>> sites = xm.simulate.random_sites(100, rng=0)
    >>> curves = xm.simulate.univariate(sites, model=3, rho=0.5, rng=0)
    >>> int(curves["cluster"].sum())
    50
    """
    if model not in (1, 2, 3):
        raise InputError(f"model must be 1, 2 or 3, not {model!r}.")
    noise = np.sqrt(_checks.number("noise_variance", noise_variance, zero=True))
    stage, random = SimulationMap.from_geometry(geometry, on, weights, rho), generator(rng)
    t = stage.points(0, 1, n_points) if model == 1 else stage.points(1, 21, n_points)
    cluster = np.zeros(stage.count, bool)
    if model == 3:
        cluster = stage.cluster(_checks.integer("cluster_size", cluster_size, least=1), random)
    if model == 1:
        signal = simulation.trend_and_process((stage.count,), t, 1.0, random)
    else:
        signal = simulation.waveforms(t, cluster, random)
    curves = stage.labelled(
        stage.autoregress(signal + noise * random.standard_normal(signal.shape)), t=t
    )
    if model == 3:
        return curves.assign_coords(cluster=stage.labelled(cluster * 1.0).variable == 1)
    return curves


def random_sites(n: int, *, size: int = 50, rng: Rng = None) -> gpd.GeoDataFrame:
    """Pick `n` different nodes of a square grid, as the supplement does.

    Parameters
    ----------
    n : int
    size : int, default 50
        The nodes along each side. They are 1 km apart, in a local planar CRS.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    geopandas.GeoDataFrame
        Points, to pass as `geometry`.
    """
    nodes = _checks.integer("size", size, least=2, most=2**31) ** 2
    if _checks.integer("n", n, least=1, most=10**8) > nodes:
        raise InputError(f"A grid of size {size} has only {nodes} nodes. Raise size, or lower n.")
    y, x = np.divmod(np.sort(generator(rng).choice(nodes, n, replace=False)), size)
    plane: Any = 'LOCAL_CS["plane",UNIT["kilometre",1000],AXIS["x",EAST],AXIS["y",NORTH]]'
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(x, y), crs=plane)
