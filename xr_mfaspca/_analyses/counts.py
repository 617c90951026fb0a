"""`excess` and `rates`: counts compared with their populations. Lazy data stay lazy."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import cf, decoding, notes
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.labels import is_total, label_text, require_labels
from xr_mfaspca._curves.dims import Dims, check_dims
from xr_mfaspca._curves.panel import refuse_results
from xr_mfaspca._curves.stations import tidy
from xr_mfaspca._errors import (
    InputError,
    InputTypeError,
    each_warning_once,
    listing,
    notes_so_far,
    quote,
    suggestion,
    warn,
)
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.counts import excess_scores, fit_dispersion, log_likelihoods
from xr_mfaspca._preparation.counts import EXPECTED, OBSERVED
from xr_mfaspca._progress import progress_bar
from xr_mfaspca._regions import geometry, join
from xr_mfaspca._regions.regions import Regions, read_regions

_READING_ATTRIBUTES = ("read_options", "read_notes", "join", "unmatched", "grid_mapping")
_MAX_ROUNDING = 1e-6  # of a whole number that has been through arithmetic
_MIN_REGIONS_TO_COMPARE = 20
_MAX_RATE_RATIO = 3  # between the smaller and the larger half of the regions
_MAX_COUNT_RATIO = 0.6  # likewise

# Each fault of the input, with its remedy.
_FAULTS = {
    "bad_count": "The counts are negative or infinite in region(s) {}. If that is a code for "
    "missing values, or a correction of an earlier report, mask it with .where(counts >= 0).",
    "fraction": "The counts are not whole numbers in region(s) {}, so they look like rates. Give "
    "the numbers of cases: multiply rates by their populations, and use .round() on estimates.",
    "bad_population": "The population is negative or infinite in region(s) {}. Correct it, or "
    "mask the counts there with .where(population >= 0).",
    "no_population": "There are cases where the population is 0 or missing, in region(s) {}. "
    "Correct the population, or leave those counts out with .where(population > 0).",
}


# Reading the input


def _split_input(data: Data, population: object) -> tuple[xr.DataArray, object]:
    """Return the counts and the population. A Dataset may hold both."""
    if isinstance(data, xr.DataArray):
        return data, population
    data = tidy(data, [])
    assert isinstance(data, xr.Dataset)
    if geometry.find_geometry(data) is not None:
        data = join.decode(data)
    own = population.name if isinstance(population, xr.DataArray) else population
    if isinstance(population, str) and population in data.data_vars:
        population = data[population]
    names = [name for name in data.data_vars if name not in cf.helper_variables(data)]
    if isinstance(own, str) and names != [own]:
        names = [name for name in names if name != own]
    # A variable with fewer dimensions, such as a longitude, only describes the counts.
    most = max((data[name].ndim for name in names), default=0)
    data = data.set_coords([name for name in names if data[name].ndim < most])
    names = [name for name in names if name in data.data_vars]
    if len(names) != 1:
        raise InputError(
            f"Cannot tell which of {listing(names)} holds the counts. Select that variable, as in "
            "data['cases'].mfaspca.excess(data['population'])."
        )
    reading = {key: data.attrs[key] for key in _READING_ATTRIBUTES if key in data.attrs}
    return data[names[0]].assign_attrs(reading), population


def _check_strata(counts: xr.DataArray, strata: str | Sequence[str] | None) -> list[str]:
    dims = list(dict.fromkeys([strata] if isinstance(strata, str) else strata or ()))
    for dim in dims:
        if dim not in counts.dims:
            raise InputError(
                f"strata names {quote(dim)}, which is not a dimension of the counts."
                f"{suggestion(dim, counts.dims)} Choose from {listing(counts.dims)}, or keep a "
                f"table's column as a dimension with read_table(strata=[{quote(dim)}])."
            )
        totals = [label for label in counts.get_index(dim) if is_total(label_text(label))]
        if totals and counts.sizes[dim] > 1:
            raise InputError(
                f"The strata along {dim!r} include {listing(totals)}, so each case would count "
                f"twice. Leave that out, as with .drop_sel({dim}={totals!r}) or --where."
            )
    return dims


def _find_population(given: object, counts: xr.DataArray, regions: Regions) -> xr.DataArray:
    """Return the population as a DataArray, from its name or from a Series by region."""
    if isinstance(given, str):
        known: dict[Any, Any] = dict(geometry.without_geometry(counts).coords)
        if given not in known:
            known |= dict(join.map_columns(counts, regions))
        if given not in known:
            raise InputError(
                f"The counts have no coordinate or map column {quote(given)}."
                f"{suggestion(given, known)} Choose from {listing(known, most=20)}, or pass the "
                f"population itself, as in data[{quote(given)}]."
            )
        given = known[given]
    if isinstance(given, pd.Series) and given.index.nlevels == len(regions.dims) == 1:
        return xr.DataArray(given.to_numpy(), {regions.dims[0]: given.index.to_numpy()})
    if not isinstance(given, xr.DataArray):
        raise InputTypeError(
            "population must be a DataArray, a Series labelled by region, or the name of a "
            f"coordinate, not this {type(given).__name__}."
        )
    return given


def _align_population(
    population: xr.DataArray, counts: xr.DataArray, regions: Regions, strata: list[str]
) -> xr.Variable:
    """Match the population to the counts by label. It must cover all of them."""
    foreign = [dim for dim in population.dims if dim not in counts.dims]
    population = population.squeeze([dim for dim in foreign if population.sizes[dim] == 1])
    if foreign := [dim for dim in foreign if dim in population.dims]:
        raise InputError(
            f"The population has the dimension(s) {listing(foreign)}, which the counts lack: they "
            f"have {listing(counts.dims)}. Rename them to match, or use .sum() or .sel() on them."
        )
    if not set(regions.dims) & set(population.dims):
        raise InputError(
            f"The population does not vary between the regions, {listing(regions.dims)}. Give one "
            "for each region."
        )
    if absent := [dim for dim in strata if dim not in population.dims]:
        raise InputError(
            f"The population is not divided by {listing(absent)}, so the counts cannot be "
            "standardised over that. Give each stratum's population, or add the counts up with "
            f".sum({absent!r}) and leave it out of strata."
        )
    for dim in population.dims:
        ours, theirs = counts.get_index(dim), population.get_index(dim)
        if dim not in counts.coords or dim not in population.coords:
            if len(ours) != len(theirs):
                raise InputError(
                    f"Along {dim!r}, the counts have {len(ours):,} entries and the population has "
                    f"{len(theirs):,}. Give both the same entries, or label both."
                )
        elif not ours.equals(theirs):
            at = require_labels(
                list(ours),
                list(theirs),
                what=f"{dim!r} label",
                where="the population",
                remedy="Label both alike, fill the population in as with .interp(), or leave "
                "those counts out.",
            )
            population = population.isel({dim: at})
    return decoding.decode_numbers(population, "'population'").variable


def _check_values(cases: xr.Variable, people: xr.Variable, regions: Regions) -> None:
    """Refuse impossible values, and warn of counts that look like rounded rates. One pass."""
    seen = cases.notnull() & (people > 0)
    finite = cases.where(abs(cases) < np.inf)
    arrays = {
        "bad_count": (cases < 0) | (cases == np.inf),
        "fraction": abs(finite - finite.round()) > _MAX_ROUNDING,
        "bad_population": ((people < 0) | (people == np.inf)) & cases.notnull(),
        "no_population": (cases > 0) & ~(people > 0),
        "cases": finite.where(seen),
        "people": people.where(seen),
    }
    others = [dim for dim in cases.dims if dim not in regions.dims]
    sums = xr.Dataset({name: array.sum(others) for name, array in arrays.items()}).compute()
    for name, message in _FAULTS.items():
        if (faulty := np.flatnonzero(regions.gather(sums[name]))).size:
            raise InputError(message.format(regions.describe(faulty)))
    totals, sizes = regions.gather(sums["cases"]), regions.gather(sums["people"])
    if not sizes.any():
        raise InputError("No region has both a count and a population above 0. Check both.")
    order = np.argsort(sizes)[np.sum(sizes == 0) :]
    small, large = np.array_split(order, 2)
    if order.size >= _MIN_REGIONS_TO_COMPARE and totals[large].sum() >= 10 * large.size:
        ratio = totals[small].sum() / totals[large].sum()
        size_ratio = sizes[small].sum() / sizes[large].sum()
        if ratio > max(_MAX_COUNT_RATIO, _MAX_RATE_RATIO * size_ratio):
            warn(
                f"The smaller half of the regions has {size_ratio / (1 + size_ratio):.0%} of the "
                f"population but {ratio / (1 + ratio):.0%} of the cases. If these are rounded "
                "rates, not counts, multiply them by their populations first."
            )


def _ratio(numerator: xr.Variable, denominator: xr.Variable) -> xr.Variable:
    """Divide, with 0 where the denominator is 0. Gaps stay gaps."""
    return numerator / denominator.where(denominator != 0, np.inf)


@dataclass(frozen=True)
class _Counts:
    """Observed and expected counts, summed over the strata, with NaN in the gaps."""

    template: xr.DataArray  # the input without its strata
    regions: Regions
    observed: xr.Variable
    expected: xr.Variable
    map_rate: xr.Variable  # at each point

    @property
    def subject(self) -> str:
        template = self.template
        label = template.coords.get("variable")
        name = label.item() if label is not None and not label.ndim else template.name
        return label_text(template.attrs.get("long_name") or name or "cases")

    def as_array(self, values: xr.Variable, **attrs: Any) -> xr.DataArray:
        """Give values the coordinates of the counts, and the notes of this call."""
        template = self.template
        kept = {key: template.attrs[key] for key in _READING_ATTRIBUTES if key in template.attrs}
        array = decoding.with_values(template, values, kept | attrs)
        if "grid_mapping" in template.encoding:
            array.encoding["grid_mapping"] = template.encoding["grid_mapping"]
        return notes.carry(array, self.regions.dims, notes_so_far())


def _read_counts(
    data: Data, population: object, strata: str | Sequence[str] | None, dims: Dims
) -> _Counts:
    """Check the input, and find the counts that the whole map's rates predict."""
    refuse_results(data)
    counts, population = _split_input(data, population)
    strata = _check_strata(counts, strata)
    regions = read_regions(counts, dims.region, {*strata, *check_dims(counts, dims)[1]})
    population = _find_population(population, counts, regions)
    people = _align_population(population, counts, regions, strata)
    cases = decoding.decode_numbers(counts, quote(counts.name or "counts")).variable
    _check_values(cases, people, regions)
    seen = cases.notnull() & (people > 0)
    cases, people = cases.round().where(seen), people.where(seen)
    map_cases, map_people = cases.sum(regions.dims), people.sum(regions.dims)
    expected = people * _ratio(map_cases, map_people)
    outdated: list[Hashable] = ["units", OBSERVED, EXPECTED]
    outdated += [name for name, item in counts.coords.items() if set(item.dims) & set(strata)]
    return _Counts(
        counts.drop_vars(outdated, errors="ignore").isel(dict.fromkeys(strata, 0)),
        regions,
        cases.sum(strata, min_count=1) if strata else cases,
        expected.sum(strata, min_count=1) if strata else expected,
        _ratio(map_cases.sum(strata), map_people.sum(strata)),
    )


# The two calls


def _per_count(function: Any, counts: _Counts, dispersion: float) -> xr.Variable:
    """Apply a function of observed and expected counts to each chunk."""
    return xr.apply_ufunc(
        partial(function, dispersion=dispersion),
        counts.observed,
        counts.expected,
        dask="parallelized",
        output_dtypes=[float],
    )


@each_warning_once()
def excess(
    data: Data,
    population: object,
    strata: str | Sequence[str] | None,
    dims: Dims,
    progress: bool | None,
) -> xr.DataArray:
    with progress_bar(progress, 3, "Passes over the counts") as bar:
        counts = _read_counts(data, population, strata, dims)
        bar.update(1)

        def total_log_likelihoods(dispersions: Floats) -> Floats:
            sums = {each: _per_count(log_likelihoods, counts, each).sum() for each in dispersions}
            totals = xr.Dataset(sums).compute().to_dataarray().values
            bar.update(1)
            return totals

        dispersion = fit_dispersion(total_log_likelihoods)
    scores = counts.as_array(
        _per_count(excess_scores, counts, dispersion),
        long_name=f"excess scores of {counts.subject}",
        units="1",
        dispersion=dispersion,
    )
    coords = {
        name: (scores.dims, values.transpose(*scores.dims).data, {"long_name": title})
        for name, values, title in (
            (OBSERVED, counts.observed, "observed count"),
            (EXPECTED, counts.expected, "count expected from the rate of the whole map"),
        )
    }
    return scores.assign_coords(coords)


def _shrink(ratios: xr.Variable, counts: _Counts) -> xr.Variable:
    """Draw ratios of observed to expected counts towards 1, by Marshall's (1991) estimator.

    The variance of the true ratios is what remains after that of Poisson noise, and at least 0.
    """
    expected, dims = counts.expected, counts.regions.dims
    scatter = (expected * (ratios - 1) ** 2).sum(dims) - (expected > 0).sum(dims)
    variance = _ratio(scatter.clip(min=0), expected.sum(dims))
    return 1 + (ratios - 1) * variance * expected / (variance * expected + 1)


@each_warning_once()
def rates(
    data: Data,
    population: object,
    strata: str | Sequence[str] | None,
    dims: Dims,
    progress: bool | None,
    per: float,
    *,
    shrink: bool,
) -> xr.DataArray:
    if (
        isinstance(per, bool)
        or not isinstance(per, int | float | np.number)
        or not 0 < per < np.inf
    ):
        raise InputError(f"per must be a number above 0, such as 100_000, not {per!r}.")
    with progress_bar(progress, 1, "Passes over the counts") as bar:
        counts = _read_counts(data, population, strata, dims)
        bar.update(1)
    ratios = _ratio(counts.observed, counts.expected)
    words = [counts.subject if per != 1 else f"rate of {counts.subject}"]
    if per != 1:
        words[0] += f" per {per:,.15g}"
    if strata:
        words.append("indirectly standardised")
    if shrink:
        ratios = _shrink(ratios, counts)
        words.append("empirical Bayes")
    return counts.as_array(ratios * counts.map_rate * per, long_name=", ".join(words))
