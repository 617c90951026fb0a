"""The regions and weights on which curves are simulated."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses.weights import indices_with_data
from xr_mfaspca._curves.panel import plain_coordinates
from xr_mfaspca._errors import InputError
from xr_mfaspca._math import simulation
from xr_mfaspca._math.arrays import Bools, Floats
from xr_mfaspca._math.weights.matrices import row_standardised
from xr_mfaspca._regions import join, links
from xr_mfaspca._regions.regions import Regions, read_regions


@dataclass(frozen=True)
class SimulationMap:
    """The map on which curves are simulated, and the strength `rho` of their autocorrelation."""

    regions: Regions
    coords: dict[str, xr.Variable]
    weights: links.SpatialWeights
    rho: float

    @classmethod
    def from_geometry(
        cls, where: Any, on: Hashable | None, weights: object, rho: object
    ) -> SimulationMap:
        """Check the arguments. `where` is xarray data with regions, or a GeoDataFrame."""
        if not (isinstance(rho, Real) and -1 < float(rho) < 1):
            raise InputError(f"rho must be strictly between -1 and 1, not {rho!r}.")
        if not isinstance(where, xr.DataArray | xr.Dataset):
            labels = join.keys_of(where, on)
            named = xr.Dataset(coords={"region": labels.to_numpy()})
            where = join.attach(named, where.geometry.set_axis(labels), None, "region")
        regions = read_regions(where, None, set())
        indices = indices_with_data(where, regions)
        _checks.enough_regions(indices.size)
        coords = {
            name: item
            for name, item in plain_coordinates(where, set(regions.dims)).items()
            if item.dims
        }
        coords |= regions.geometry_coordinates()
        return cls(regions, coords, links.build(weights, regions, indices, "warn"), float(rho))

    @property
    def count(self) -> int:
        return self.weights.indices.size

    def points(self, first: float, last: float, n_points: object, n_variables: int = 1) -> Floats:
        """Return evenly spaced points, unless the curves on them would be too large to hold."""
        size = _checks.integer("n_points", n_points, least=2)
        if self.count * n_variables * size > _checks.MAX_SIMULATED_VALUES:
            raise InputError(
                f"{self.count:,} regions with {n_variables:,} variable(s) at {size:,} points are "
                f"above the limit of {_checks.MAX_SIMULATED_VALUES:,} simulated values. Lower "
                "n_points, or simulate fewer variables or regions."
            )
        return np.linspace(first, last, size)

    def autoregress(self, signal: Floats) -> Floats:
        """Return (I − rho W)⁻¹ signal, with row-standardised weights W."""
        return simulation.autoregress(signal, row_standardised(self.weights.raw), self.rho)

    def cluster(self, size: int, rng: np.random.Generator) -> Bools:
        """Mark a random region and those nearest to it."""
        if size >= self.count:
            raise InputError(
                f"A cluster of {size} would take all {self.count} regions. Lower cluster_size."
            )
        distances = self.regions.space(self.weights.indices).distances
        centre = np.full(self.count, rng.integers(self.count))
        order = np.argsort(distances.between(centre, np.arange(self.count)), kind="stable")
        return np.argsort(order) < size

    def labelled(self, values: Floats, **axes: Any) -> xr.DataArray:
        """Return the values as a DataArray, by region and then by the coordinates `axes`."""
        array = self.regions.scatter(self.weights.indices, values, *axes)
        return xr.DataArray(array, self.coords | axes, name="simulated")
