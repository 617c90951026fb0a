"""Reads a result Dataset back into arrays, whether fresh or reopened, and checks it is whole."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xr_mfaspca._conventions import notes
from xr_mfaspca._conventions.labels import label_text, require_labels
from xr_mfaspca._conventions.times import holds_text, holds_time, numbers_count_time
from xr_mfaspca._curves.time_axis import locate, read_axis
from xr_mfaspca._errors import InputError, MfaspcaError, listing
from xr_mfaspca._math.arrays import Floats, Ints, NamedArrays, Sparse
from xr_mfaspca._math.expansion import FittedBasis
from xr_mfaspca._math.modes import autocovariances
from xr_mfaspca._math.weighting import RegionWeighting, ResidualSpace
from xr_mfaspca._preparation.adjustment import Adjustment
from xr_mfaspca._regions import geometry
from xr_mfaspca._regions.grids import recorded_place
from xr_mfaspca._regions.names import readable_names
from xr_mfaspca._regions.regions import Regions, regions_on
from xr_mfaspca._results import schema
from xr_mfaspca._results.schema import Layout, VariableLayout

_SETTINGS = ("mfaspca_result", "weights", "basis", "scale", "center", "permutations", "seed")
_BASIS_CUT = "its basis_values were cut, or do not match its layout"


def _damage_error(what: object) -> InputError:
    return InputError(
        f"The result is damaged or was edited: {what}. Use it as it was fitted or saved, or fit "
        "again."
    )


@contextmanager
def _report_damage(what: str) -> Iterator[None]:
    """Report any failure to make sense of a part of the file as damage to that part."""
    try:
        yield
    except MfaspcaError:
        raise
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise _damage_error(what or error) from error


@dataclass(frozen=True, eq=False)
class ResultReader:
    """A result Dataset, with checked access to its regions, weights, basis and variables."""

    result: xr.Dataset
    kind: str
    layout: Layout

    @classmethod
    def of(cls, result: xr.Dataset, *kinds: str) -> ResultReader:
        """Open a result, which must come from one of `kinds` if any are given."""
        version = result.attrs.get("mfaspca_format")
        if version is not None and not (isinstance(version, Real) and float(version) >= 1):
            raise _damage_error(f"its format, {version!r}, is no version")
        if version is not None and float(version) > schema.FORMAT:
            raise InputError(
                f"This result is in format {version}, from a newer release than this one, which "
                f"reads formats up to {schema.FORMAT}. Upgrade xr-mfaspca."
            )
        if version is None or "mfaspca_layout" not in result.attrs:
            raise InputError(
                "This Dataset is not a result of xr-mfaspca, or has lost its attributes. Call this "
                "on what .mfaspca.fit() returned, or on a file saved from it."
            )
        kind = result.attrs.get("mfaspca_result")
        if not isinstance(kind, str) or kind not in schema.REQUIRED_SETTINGS:
            raise _damage_error(f"its kind, {kind!r}, is unknown")
        required = (*_SETTINGS, *schema.REQUIRED_SETTINGS[kind])
        if lost := [key for key in required if key not in result.attrs]:
            raise _damage_error(f"it has lost the attributes {listing(lost)}")
        if kinds and kind not in kinds:
            wanted = " or ".join(f"{name}()" for name in kinds if name != "rotated_eofs")
            call = "rotate" if kind == "rotated_eofs" else kind
            raise InputError(f"This needs the result of {wanted}, not that of {call}().")
        with _report_damage("its attribute mfaspca_layout cannot be read"):
            layout = Layout.from_json(result.attrs["mfaspca_layout"])
            layout.check()
        for dim in ("mode", "factor", *layout.region_dims):
            if dim in result.coords and dim not in result.dims:
                raise InputError(
                    f"The result was cut to a single {dim}, which removed that dimension. Select "
                    f"with a list instead: .sel({dim}=[...])."
                )
        return cls(result, kind, layout)

    def __getitem__(self, name: str) -> xr.DataArray:
        if name == "coefficients" and self.kind in schema.EOF_KINDS:
            return self.array("pattern")  # the curves are these times the series
        if name not in self.result.variables:
            raise InputError(
                f"The result has no {name!r}, which this needs. Use the whole result, as fitted "
                "or saved, without dropping or renaming its parts."
            )
        return self.result[name]

    def array(self, name: str) -> xr.DataArray:
        """Return an array whose name has an underscore if a dimension of the data has that name."""
        return self[schema.free_name(name, self.result.dims)]

    @property
    def series(self) -> Floats:
        """The series of EOFs, as modes by points."""
        return self.array("pc").transpose("mode", ...).values

    @cached_property
    def region_names(self) -> Any:
        """A distinct, readable name for each region, by position; or None if there are no names."""
        return readable_names(self.result, self.layout.region_dims)

    @property
    def omnibus(self) -> Floats | None:
        """The omnibus p-values, positive then negative, if the result has both."""
        if "pvalue_omnibus" not in self.result or self["pvalue_omnibus"].size != 2:
            return None
        return self["pvalue_omnibus"].sel(sign=list(schema.SIGNS)).values

    @property
    def _count_name(self) -> str:
        return "n_significant" if self.component_dim == "factor" else "n_patterns"

    @property
    def n_patterns(self) -> Ints | None:
        """The count of patterns, positive then negative, if the result has both."""
        name = self._count_name
        if name not in self.result.data_vars or self[name].shape != (2,):
            return None
        return self[name].sel(sign=list(schema.SIGNS)).values

    @property
    def n_searched(self) -> int:
        """The number of principal components among which patterns were counted."""
        attrs = self.result.attrs | self[self._count_name].attrs
        return int(attrs.get("n_components", 0))

    @property
    def saturated(self) -> bool:
        """Whether nearly all searched components are spatial, so that their count says little."""
        if self.n_patterns is None or not self.n_patterns.any():
            return False
        # If the map allows more components than the data have, all were searched: a full count.
        enough = self.n_searched >= min(10, self.layout.n_regions // 5)
        return bool(enough and self.n_patterns.sum() >= 0.9 * self.n_searched > 0)

    @property
    def spatial(self) -> bool:
        """Whether the modes are spatial ones, not classical principal components."""
        return self.result.attrs["method"] not in ("fpca", "classical EOFs")

    @cached_property
    def _bare_regions(self) -> Regions:
        """The regions without their geometry, which is slow to decode and not always needed."""
        index, dims = self["region_index"], tuple(self.layout.region_dims)
        if set(index.dims) != set(dims) or index.isnull().any():
            raise InputError(
                f"The result's regions, {listing(dims)}, were renamed, masked or added to. Use "
                "the result as it was fitted, and change the arrays that you take from it."
            )
        return Regions(dims, tuple(self.result.get_index(dim) for dim in dims))

    @cached_property
    def regions(self) -> Regions:
        index, dims = self["region_index"], self._bare_regions.dims
        found = (
            geometry.from_buffer(self.result, index)
            if geometry.BUFFER in self.result.coords
            else None
        )
        with _report_damage("its attribute crs_wkt cannot be read"):
            crs = pyproj.CRS(wkt) if (wkt := self.result.attrs.get("crs_wkt")) else None
        place = partial(recorded_place, self.result, dims, self.layout.place, crs)
        return regions_on(self.result, dims, found, place)

    @cached_property
    def _fitted_regions(self) -> tuple[Ints, Ints, Floats]:
        """The regions that took part, in canonical order: indices, numbers and coefficients."""
        numbers = self._bare_regions.gather(self["region_index"]).astype(np.intp)
        coefficients = self._bare_regions.gather(self["coefficients"])
        indices = np.argsort(numbers)
        indices = indices[~np.isnan(coefficients).any(axis=1)[indices]]
        if not np.unique(numbers[indices]).size == indices.size == self.layout.n_regions:
            raise InputError(
                f"The result holds {indices.size:,} of the {self.layout.n_regions:,} regions "
                "that it was fitted on, so it no longer matches its weights. Use the whole result, "
                "or select the regions in the data and fit again."
            )
        if self.kind not in schema.EOF_KINDS:
            self._require_all_coefficients()
        if np.isinf(coefficients).any():
            raise _damage_error("some of its coefficients are infinite")
        return indices, numbers[indices], coefficients[indices].astype(float, copy=False)

    @property
    def indices(self) -> Ints:
        return self._fitted_regions[0]

    @property
    def coefficients(self) -> Floats:
        return self._fitted_regions[2]

    @cached_property
    def weighting(self) -> RegionWeighting:
        """How the regions that took part were weighted and centred."""
        attrs, values = self.result.attrs, None
        weighted = attrs.get("region_weights", "None") != "None"
        if weighted or "region_weight" in self.result.data_vars:
            values = self._bare_regions.gather(self["region_weight"])[self.indices]
            if not (values >= 0).all():
                raise _damage_error("some of its region weights are missing or negative")
        space = self._residual_space() if "adjusted_for" in attrs else None
        if attrs["center"] == "published":
            return RegionWeighting(values, "published", space)
        return RegionWeighting(values, "weighted" if weighted else "mean", space)

    def _residual_space(self) -> ResidualSpace | None:
        carried = Adjustment.from_coordinates(self.result, self._bare_regions)
        whole = carried is not None and carried.names_as_text == self.result.attrs["adjusted_for"]
        if carried is None or not whole or (space := carried.space(self.indices)) is None:
            raise _damage_error(
                "it has lost some of the covariates that its curves were adjusted for"
            )
        return space if space.has_terms else None

    @cached_property
    def weights(self) -> Sparse:
        if self.result.attrs["weights"] == "None" or "link" not in self.result.dims:
            raise InputError(
                "The result has no spatial weights. Attach geometry or pass weights=, and fit "
                "again."
            )
        for name in schema.LINKS:
            self[name]
        with _report_damage(""):
            raw = schema.unpack_links(self.result, self._fitted_regions[1])
        if self.kind not in schema.EOF_KINDS:
            self._require_consistent(raw)
        return raw

    def _require_consistent(self, raw: Sparse) -> None:
        """Check that the stored links and coefficients reproduce one mode's recorded size."""
        name = "eigenvalue" if self.spatial and "eigenvalue" in self.result else "moran"
        if name not in self.result or not self[name].size:
            return
        recorded = self[name].values
        at = np.argsort(-np.abs(recorded))[:1] if name == "eigenvalue" else [0]
        scores = self.coefficients @ self.loadings[:, at]
        found = autocovariances(scores, raw)[0] / raw.sum()
        unit = self.weighting.variances(scores)[0]
        if not abs(found - recorded[at[0]] * (unit if name == "moran" else 1)) <= 1e-5 * unit:
            raise _damage_error(
                f"its links and coefficients no longer give its {name}, so some were cut or changed"
            )

    @cached_property
    def step_arrays(self) -> list[NamedArrays]:
        """Per variable, what the steps of preparation stored."""
        buffer = self["basis_values"].values
        with _report_damage(_BASIS_CUT):
            found = [schema.unpack_arrays(buffer, item.arrays) for item in self.layout.variables]
            if not np.isfinite(buffer).all():
                raise _damage_error("some of its basis_values are missing or infinite")
        return found

    @cached_property
    def expansions(self) -> list[FittedBasis]:
        with _report_damage(_BASIS_CUT):
            return list(map(FittedBasis.from_arrays, self.step_arrays))

    def _require_all_coefficients(self) -> None:
        size = sum(expansion.size for expansion in self.expansions)
        if not np.array_equal(self["coefficient"], np.arange(size)):
            raise InputError("The result was cut along 'coefficient'. Use the whole result.")

    @cached_property
    def loadings(self) -> Floats:
        if self.kind in schema.EOF_KINDS:
            return np.eye(self["mode"].size)
        self._require_all_coefficients()
        with _report_damage("its loadings have lost a dimension"):
            loadings = self["loadings"].transpose("coefficient", "mode").values
        if not np.isfinite(loadings).all():
            raise _damage_error("some of its loadings are missing or infinite")
        return loadings.astype(float, copy=False)

    @property
    def component_dim(self) -> str:
        """The dimension of the modes, which the result of `factors` calls factors."""
        return "factor" if "factor" in self.result.dims else "mode"

    @property
    def notes(self) -> list[str]:
        """The warnings that qualify the result."""
        return list(notes.of_result(self.result))

    def is_time(self, dim: str) -> bool:
        """Dates are time. Plain numbers are if their name says so and nothing says otherwise."""
        axis = self.layout.axes[dim]
        name = axis.get("coordinate") or dim
        coordinate = self.result[name if name in self.result.coords else dim]
        if axis["kind"] not in ("number", "category") or holds_time(name, coordinate.variable):
            return True
        age_groups = axis.get("reading") == "groups" and axis["origin"] < 1000
        return not age_groups and numbers_count_time(name, axis.get("units", ""), coordinate.attrs)

    def variables(self, wanted: object = None) -> list[tuple[Any, VariableLayout]]:
        """Return the label and layout of the variables `wanted`, or of all that are still there."""
        known = {item.label: item for item in self.layout.variables}
        labels = list(pd.Index(np.atleast_1d(self[self.layout.variable_dim].values)))
        if renamed := [label for label in labels if label_text(label) not in known]:
            raise InputError(
                f"The result was not fitted on variables called {listing(renamed)}. Restore the "
                f"labels {listing(known)}, or rename the variables in the data and fit again."
            )
        if wanted is not None:
            wanted = list(wanted) if isinstance(wanted, list | tuple | np.ndarray) else [wanted]
            remedy = f"Choose from {listing(labels, most=20)}."
            found = require_labels(
                wanted, labels, what="variable", where="the result", remedy=remedy
            )
            labels = [labels[index] for index in found]
        return [(label, known[label_text(label)]) for label in labels]

    def of_variable(self, array: xr.DataArray, label: Hashable) -> xr.DataArray:
        dim = self.layout.variable_dim
        return array.sel({dim: label}) if dim in array.dims else array

    def over_domain(self, name: str, label: Hashable, item: VariableLayout) -> xr.DataArray:
        """Return one variable's part of `name`, whichever way it is laid out, domain last."""
        array = self[self.layout.stored_as(name, item)]
        if cut := [dim for dim in item.dims if dim not in array.dims]:
            raise InputError(
                f"The result was cut to a single {cut[0]}, which removed that dimension. Select "
                f"with a list instead: .sel({cut[0]}=[...])."
            )
        return self.of_variable(array, label).transpose(..., *item.dims)

    def require_whole_curves(self) -> None:
        """Check that the variables and domain still line up with the stored basis."""
        whole = [item for _, item in self.variables()] == self.layout.variables
        whole &= self.layout.variable_dim in self.result.dims
        for item, expansion in zip(self.layout.variables, self.expansions, strict=True):
            for dim, known in zip(item.dims, expansion.domain.axes, strict=True):
                whole &= self.result.sizes.get(dim) == known.size
                fitted = self.layout.axes[dim]
                # Format 1 read some text in other ways, so its labels cannot be checked.
                as_read = "reading" in fitted or not holds_text(self.result[dim])
                if whole and fitted["kind"] != "category" and as_read:
                    axis = read_axis(self.result, dim, fitted)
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
        if np.ndim(chosen) > 1 or (len(chosen) > len(known) and not set(chosen) & set(known)):
            raise InputError(
                f"Expected {dim} numbers, such as 1 or [1, 2], but got an array of shape "
                f"{np.shape(chosen)}. There is no need to pass scores: the result holds them."
            )
        if absent := [label for label in chosen if label not in known]:
            raise InputError(
                f"The result has no {dim} {listing(absent)}. Choose from "
                f"{listing(sorted(known, key=abs), most=12)}."
            )
        return list(dict.fromkeys(map(int, chosen)))
