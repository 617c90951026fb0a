"""The steps that every analysis shares: labelled data in, coefficients and weights out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses import diagnostics
from xr_mfaspca._analyses.options import CurveOptions, WeightsOptions
from xr_mfaspca._analyses.surveying import Domains, Surveyed, about, surveyed
from xr_mfaspca._conventions import storable
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves import outliers, screening
from xr_mfaspca._curves.panel import Panel, read_panel
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse
from xr_mfaspca._math.bases import base
from xr_mfaspca._math.bases.auto import Auto
from xr_mfaspca._math.bases.unsmoothed import Unsmoothed
from xr_mfaspca._math.expansion import ExpandedVariable, Observations
from xr_mfaspca._math.weights.matrices import by_masses, symmetrised
from xr_mfaspca._regions import weighting
from xr_mfaspca._regions.masses import checked_masses, read_masses
from xr_mfaspca._regions.weighting import Weighted
from xr_mfaspca._results import schema

MOST_UNSMOOTHED = 2**27  # values, 1 GB; beyond that `auto` expands the curves for Moran's I too


@dataclass(frozen=True)
class Analysis:
    panel: Panel
    options: CurveOptions
    weights_options: WeightsOptions | None
    positions: Ints  # of the regions that take part, in canonical order
    weights: Weighted | None
    masses: Floats | None  # `region_weights`, or else the areas that the links carry
    bases: list[base.Basis]
    expanded: list[ExpandedVariable]
    flat: list[Bools]  # per variable, the points at which all regions are equal
    floor: float  # the variance that the input's rounding can explain

    @property
    def raw(self) -> Sparse:
        assert self.weights is not None
        return self.weights.raw

    @property
    def centring(self) -> Floats | None:
        """The masses, if the mean curve is weighted by them."""
        return None if self.options.region_weights is None else self.masses

    @property
    def coefficients(self) -> Floats:
        blocks = [item.coefficients for item in self.expanded]
        return np.hstack(blocks) if len(blocks) > 1 else blocks[0]

    def relinked(self, weights_options: WeightsOptions) -> Analysis | None:
        """Return the analysis under other weights, unless those change the expansion too."""
        if self.options.published or "drop" in (
            weights_options.islands,
            self.weights_options and self.weights_options.islands,
        ):
            return None
        given = None if self.centring is None else _scattered(self.centring, self)
        weights, masses = _linked(self.panel, weights_options, self.positions, given)
        return replace(self, weights_options=weights_options, weights=weights, masses=masses)


def _scattered(masses: Floats, analysis: Analysis) -> Floats:
    return analysis.panel.regions.scatter(analysis.positions, masses).values.ravel()


def panel_for_result(data: Data, options: CurveOptions) -> Panel:
    """Read data whose dimensions are going into a result, and so into a file."""
    renamed = storable.savable_dims(data)
    if renamed and "mfaspca_format" not in data.attrs:
        warn(
            f"netCDF refuses the dimension name(s) {listing(renamed)}, so the result has "
            f"{listing(renamed.values())}. To choose the names, use .rename() first."
        )
    panel = read_panel(data.rename(renamed) if renamed else data, options.dims.renamed(renamed))
    if taken := sorted({*panel.regions.dims, panel.variable_dim, *panel.axes} & schema.RESERVED):
        raise InputError(
            f"Results use the name {listing(taken)} themselves. Rename that dimension of the "
            f"data, as in .rename({taken[0]}='my_{taken[0]}')."
        )
    return replace(panel, renamed={new: old for old, new in renamed.items()})


def require_shared_domain(panel: Panel, call: str) -> None:
    if not panel.shared_domain:
        domains = "; ".join(
            f"{quote(item.label)} on {', '.join(item.dims)}" for item in panel.variables
        )
        raise InputError(
            f"{call} compares the variables point by point, so it needs a shared domain, but they "
            f"have their own: {domains}. Call it on the variables of one domain at a time."
        )


def _linked(
    panel: Panel, weights_options: WeightsOptions, positions: Ints, given: Floats | None
) -> tuple[Weighted, Floats | None]:
    """Build the weights, and return the masses that they carry. `given` are those by position."""
    regions = panel.regions
    weights = weighting.build(
        weights_options.weights, regions, positions, weights_options.islands, areas=given is None
    )
    areas = weighting.carried_areas(weights_options.weights, weights, regions)
    if given is None:
        return weights, None if areas is None else areas / areas.mean()
    masses = checked_masses(given, regions, weights.positions)
    raw = by_masses(weights.raw, masses if areas is None else masses / areas)
    weighting.require_links(raw, weights.description)
    return replace(weights, raw=raw), masses


def _observations(
    item: Surveyed,
    domains: Domains,
    index: int,
    panel: Panel,
    basis: base.Basis,
    published: Sparse | None,
    masses: Floats | None,
) -> Observations:
    with about(panel.variables[index]):
        domain = domains.of(panel.variables[index], item.survey.regions_seen > 0, basis)
    seen, curves = item.survey.of_points(domain.support), item.curves
    if not domain.support.all():
        curves = curves.subset(None, np.flatnonzero(domain.support))
    extent = (domain, curves.shape[0], int(seen.points_seen.max()))
    return Observations(*extent, curves, seen, published, masses)


def prepare(
    panel: Panel,
    options: CurveOptions,
    weights_options: WeightsOptions | None,
    purpose: Literal["modes", "points", "curves"],
) -> Analysis:
    """Survey, weight and expand the data: for `modes`, for Moran at `points`, or as `curves`."""
    regions, bases = panel.regions, options.bases([item.label for item in panel.variables])
    values = regions.size * sum(item.points.size for item in panel.variables)
    if purpose == "points" and values <= MOST_UNSMOOTHED:
        bases = [Unsmoothed() if isinstance(basis, Auto) else basis for basis in bases]
    given = options.region_weights
    if isinstance(given, xr.DataArray):
        given = given.rename({old: new for new, old in panel.renamed.items() if old in given.dims})
    given = None if given is None else read_masses(given, regions)
    by_area = (
        purpose == "modes"
        and weights_options
        and weighting.weighs_by_area(weights_options.weights, regions)
    )
    foreseen, domains = regions.areas if given is None and by_area else given, Domains()

    positions, found = surveyed(panel, bases, options, regions.order, foreseen, domains)
    weights, masses = None, None if given is None else checked_masses(given, regions, positions)
    if weights_options is not None:
        weights, masses = _linked(panel, weights_options, positions, given)
        masses = masses if purpose == "modes" or given is not None else None
        if weights.positions.size < positions.size or (masses is not None and foreseen is None):
            foreseen = regions.areas if foreseen is None and masses is not None else foreseen
            positions, found = surveyed(panel, bases, options, weights.positions, foreseen, domains)
    published = symmetrised(weights.raw) if weights and options.published else None

    inputs, least_size = [], 0
    for index, (variable, basis, item) in enumerate(
        zip(panel.variables, bases, found, strict=True)
    ):
        inputs.append(_observations(item, domains, index, panel, basis, published, masses))
        if options.published:
            cause = "center='published' is defined for complete data only. Use center=True."
            screening.refuse_gaps(variable, inputs[-1].survey.gappy, regions, positions, cause)
        with about(variable):
            least_size += basis._least_size(inputs[-1])
    if purpose == "modes":
        _checks.rank_within_limit(positions.size, least_size)

    expanded, flat = [], []
    for variable, basis, data, item in zip(panel.variables, bases, inputs, found, strict=True):
        outliers.report(panel, variable, positions, item.given, item.curves, item.survey)
        with about(variable):
            one = base.expand(basis, data, scale=options.scale)
        if purpose != "curves":
            diagnostics.report_losses(
                variable, basis, data, one, pointwise=purpose == "points", alone=len(bases) == 1
            )
        one = replace(one, expansion=replace(one.expansion, anomalies=item.anomalies))
        expanded.append(one if given is None or not one.expansion.size else one.centred_by_mass())
        flat.append(data.domain.support.copy())
        flat[-1][data.domain.support] = data.survey.flat
    if purpose == "modes":
        _checks.rank_within_limit(positions.size, sum(item.expansion.size for item in expanded))
    if purpose != "curves":
        diagnostics.report_variation(panel, expanded, flat)
        diagnostics.report_identifiers(panel, inputs)
        diagnostics.report_heavy_points(panel, inputs)
    floor = max(map(base.rounding_variance, inputs, expanded))
    return Analysis(
        panel, options, weights_options, positions, weights, masses, bases, expanded, flat, floor
    )
