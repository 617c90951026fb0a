"""Reads a result Dataset back into arrays, whether fresh or reopened, and checks it is whole."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xr_mfaspca._conventions import names
from xr_mfaspca._curves.axes import locate, read_axis
from xr_mfaspca._errors import InputError, listing
from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.expansion import Expansion
from xr_mfaspca._regions import geometry
from xr_mfaspca._regions.regions import Regions, regions_on
from xr_mfaspca._results import packing, schema
from xr_mfaspca._results.layout import Layout, VariableLayout


@dataclass(frozen=True)
class Saved:
    result: xr.Dataset
    kind: str
    layout: Layout

    @classmethod
    def of(cls, result: xr.Dataset, *kinds: str) -> Saved:
        """Open a result, which must come from one of `kinds` if any are given."""
        version = result.attrs.get("mfaspca_format")
        if version is not None and version != schema.FORMAT:
            raise InputError(
                f"This result is in format {version}, from a newer release than this one, which "
                f"reads format {schema.FORMAT}. Upgrade xr-mfaspca."
            )
        if version is None or "mfaspca_layout" not in result.attrs:
            raise InputError(
                "This Dataset is not a result of xr-mfaspca, or has lost its attributes. Call this "
                "on what .mfaspca.fit() returned, or on a file saved from it."
            )
        kind = result.attrs["mfaspca_result"]
        if kinds and kind not in kinds:
            wanted = " or ".join(f"{name}()" for name in kinds)
            raise InputError(f"This needs the result of {wanted}, not that of {kind}().")
        layout = Layout.from_json(result.attrs["mfaspca_layout"])
        for dim in ("mode", "factor", *layout.region_dims):
            if dim in result.coords and dim not in result.dims:
                raise InputError(
                    f"The result was cut to a single {dim}, which removed that dimension. Select "
                    f"with a list instead: .sel({dim}=[...])."
                )
        return cls(result, kind, layout)

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self.result.variables:
            raise InputError(
                f"The result has no {name!r}, which this needs. Use the whole result, as fitted "
                "or saved, without dropping or renaming its parts."
            )
        return self.result[name]

    @property
    def omnibus(self) -> Floats | None:
        """The omnibus p-values, positive then negative, if the result has both."""
        if "pvalue_omnibus" not in self.result or self["pvalue_omnibus"].size != 2:
            return None
        return self["pvalue_omnibus"].sel(sign=list(schema.SIGNS)).values

    @cached_property
    def _unplaced(self) -> Regions:
        """The regions without their geometry, which the tests have no need to decode."""
        index, dims = self["region_index"], tuple(self.layout.region_dims)
        if set(index.dims) != set(dims) or index.isnull().any():
            raise InputError(
                f"The result's regions, {listing(dims)}, were renamed, masked or added to. Use "
                "the result as it was fitted, and change the arrays that you take from it."
            )
        return Regions(dims, tuple(self.result.get_index(dim) for dim in dims))

    @cached_property
    def regions(self) -> Regions:
        index, dims = self["region_index"], self._unplaced.dims
        found = (
            geometry.from_buffer(self.result, index)
            if geometry.BUFFER in self.result.coords
            else None
        )
        wkt = self.result.attrs.get("crs_wkt")
        return regions_on(self.result, dims, found, pyproj.CRS(wkt) if wkt else None)

    @cached_property
    def _whole(self) -> tuple[Ints, Ints, Floats]:
        """The regions that took part, in canonical order: positions, numbers and coefficients."""
        numbers = self._unplaced.gather(self["region_index"]).astype(np.intp)
        coefficients = self._unplaced.gather(self["coefficients"])
        positions = np.argsort(numbers)
        positions = positions[~np.isnan(coefficients).any(axis=1)[positions]]
        if not np.unique(numbers[positions]).size == positions.size == self.layout.n_regions:
            raise InputError(
                f"The result holds {positions.size:,} of the {self.layout.n_regions:,} regions "
                "that it was fitted on, so it no longer matches its weights. Use the whole result, "
                "or select the regions in the data and fit again."
            )
        self._require_all_coefficients()
        return positions, numbers[positions], coefficients[positions].astype(float, copy=False)

    @property
    def positions(self) -> Ints:
        return self._whole[0]

    @property
    def coefficients(self) -> Floats:
        return self._whole[2]

    @property
    def weights(self) -> Sparse:
        if "link_weight" not in self.result.variables:
            raise InputError(
                "The result has no spatial weights. Attach geometry or pass weights=, and fit "
                "again."
            )
        return packing.unpack_links(self.result, self._whole[1])

    @cached_property
    def expansions(self) -> list[Expansion]:
        buffer = self["basis_values"].values
        return [packing.unpack_basis(buffer, item.arrays) for item in self.layout.variables]

    def _require_all_coefficients(self) -> None:
        size = sum(expansion.size for expansion in self.expansions)
        if not np.array_equal(self["coefficient"], np.arange(size)):
            raise InputError("The result was cut along 'coefficient'. Use the whole result.")

    @cached_property
    def loadings(self) -> Floats:
        self._require_all_coefficients()
        return self["loadings"].transpose("coefficient", "mode").values.astype(float, copy=False)

    @property
    def component_dim(self) -> str:
        return "factor" if self.kind == "factors" else "mode"

    def variables(self, wanted: Any = None) -> list[tuple[Any, VariableLayout]]:
        """Return the label and layout of the variables `wanted`, or of all that are still there."""
        known = {item.label: item for item in self.layout.variables}
        labels = list(pd.Index(np.atleast_1d(self[self.layout.variable_dim].values)))
        if renamed := [label for label in labels if names.text(label) not in known]:
            raise InputError(
                f"The result was not fitted on variables called {listing(renamed)}. Restore the "
                f"labels {listing(known)}, or rename the variables in the data and fit again."
            )
        if wanted is not None:
            wanted = list(wanted) if isinstance(wanted, list | tuple | np.ndarray) else [wanted]
            remedy = f"Choose from {listing(labels, most=20)}."
            found = names.match(wanted, labels, what="variable", where="the result", remedy=remedy)
            labels = [labels[index] for index in found]
        return [(label, known[names.text(label)]) for label in labels]

    def of_variable(self, array: xr.DataArray, label: Any) -> xr.DataArray:
        dim = self.layout.variable_dim
        return array.sel({dim: label}) if dim in array.dims else array

    def over_domain(self, name: str, label: Any, item: VariableLayout) -> xr.DataArray:
        """Return one variable's part of `name`, whichever way it is laid out, domain last."""
        array = self[name if self.layout.shared_domain else f"{name}_{item.name}"]
        return self.of_variable(array, label).transpose(..., *item.dims)

    def require_whole_curves(self) -> None:
        """Check that the variables and domain still line up with the stored basis."""
        whole = [item for _, item in self.variables()] == self.layout.variables
        whole &= self.layout.variable_dim in self.result.dims
        for item, expansion in zip(self.layout.variables, self.expansions, strict=True):
            for dim, known in zip(item.dims, expansion.domain.axes, strict=True):
                whole &= self.result.sizes.get(dim) == known.size
                if whole and (self.layout.axes[dim]["kind"] != "category"):
                    axis = read_axis(self.result, dim)
                    found = locate(axis, known, self.layout.axes[dim]["origin"])
                    whole &= np.array_equal(found[np.argsort(axis.order)], np.arange(known.size))
        if not whole:
            raise InputError(
                "The result was cut or reordered along its variables or its domain, so it no "
                "longer matches its basis. Call this on the whole result, and select afterwards."
            )

    def labels(self, dim: str, wanted: Any) -> list[int]:
        """Check one or several labels of `mode` or `factor`."""
        known = self[dim].values.tolist()
        chosen = np.atleast_1d(list(wanted) if isinstance(wanted, set) else wanted).tolist()
        if absent := [label for label in chosen if label not in known]:
            raise InputError(
                f"The result has no {dim} {listing(absent)}. Choose from "
                f"{listing(sorted(known, key=abs), most=12)}."
            )
        return list(dict.fromkeys(map(int, chosen)))
