"""The result of `explain`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

from xr_mfaspca._conventions import labels
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.reader import ResultReader

_MOST_STRETCHES = 3


def percent(share: float) -> str:
    if share < 0.001:
        return "under 0.1%"
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


def term_dims(reader: ResultReader) -> tuple[str, str]:
    """Return the dimensions of terms and of covariates, which give way to the data's names."""
    found = (*reader["term_covariate"].dims, *reader["share"].dims)
    if len(found) != 2:
        raise InputError(
            "The result was cut to a single term or covariate, which removed that dimension. "
            "Select with a list instead, as in .sel(covariate=[...])."
        )
    return str(found[0]), str(found[1])


def significant_points(reader: ResultReader, name: str, variable: object = None) -> Bools:
    """Mark the points at which a covariate has an effect: in one variable, or in any."""
    pvalues = reader["pvalue_simultaneous"].sel({term_dims(reader)[1]: name})
    pvalues = pvalues if variable is None else reader.of_variable(pvalues, variable)
    passed = pvalues <= 1 - reader.result.attrs["level"] + 1e-12
    domain = reader.layout.variables[0].dims
    return passed.any([dim for dim in passed.dims if dim not in domain]).transpose(*domain).values


def _name_stretches(reader: ResultReader, passed: Bools) -> str:
    """Name the stretches of the curves that are marked, or count the points if they are many."""
    ends = np.flatnonzero(np.diff(np.pad(passed.ravel(), 1))).reshape(-1, 2) - [0, 1]
    if passed.all():
        return "all points"
    if passed.ndim != 1 or len(ends) > _MOST_STRETCHES:
        return f"{passed.sum():,} of {passed.size:,} points"
    dim = reader.layout.variables[0].dims[0]
    coordinate = reader.layout.axes[dim].get("coordinate", dim)
    index = reader[coordinate if coordinate in reader.result.coords else dim].to_index()
    labels = list(index.map("{:g}".format) if index.dtype.kind == "f" else index.astype(str))
    return ", ".join(" to ".join(dict.fromkeys(labels[at] for at in pair)) for pair in ends)


class Explain(Kind):
    overview = "explain.overview"
    leading = ("effect", "effect_lower", "effect_upper", "pvalue", "share", "effect_ols")
    columns = ("share", "pvalue")
    other_columns = ("mean_effect", "mean_effect_ols", "significant_at")
    next_calls = ("plot.overview()", "plot.effects()", "summary()")
    allows_for_covariates = True
    long_names: ClassVar[Mapping[str, str]] = {
        "term": "a covariate, or a level of a category against its reference",
        "covariate": "covariate",
        "term_covariate": "covariate that the term belongs to",
        "term_units": "units of the term's covariate",
        "effect": "change in the curves per unit of the term, after filtering out the neighbours",
        "effect_lower": "lower edge of the effect's simultaneous band",
        "effect_upper": "upper edge of the effect's simultaneous band",
        "effect_ols": "change in the curves per unit of the term, by ordinary least squares",
        "pvalue": "p-value of the covariate given the others, by flipping blocks of the map",
        "share": "share of the variance that the covariate explains beyond the others",
        "share_total": "share of the variance that the covariates explain together",
        "r_squared": "share of the variance between regions that the covariates explain",
        "moran_before": "Moran's I of the curves",
        "moran_after": "Moran's I of the residuals",
        "rho": "strength of the spatial filter: the slope of residuals on their neighbours' mean",
    }

    def findings(self, reader: ResultReader) -> list[str]:
        before, after = (float(reader[name].mean()) for name in ("moran_before", "moran_after"))
        lines = [
            f"the covariates explain {percent(float(reader['share_total']))} of the variance",
            f"Moran's I, averaged over the points: {before:.2f} before, {after:.2f} after",
        ]
        if gradients := reader.result.attrs.get("smooth_gradients"):
            lines.append(f"smooth gradients, whose tests and bands do not hold: {gradients}")
        if areas := reader.result.attrs.get("judged_at_borders"):
            lines.append(f"large areas, whose effect is only the jump at their borders: {areas}")
        return [*lines, *super().findings(reader)]

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        term, table = term_dims(reader)[0], super().summary(reader)
        table.index = table.index.astype(str)
        owners = pd.Index(list(map(labels.label_text, reader["term_covariate"].values)))
        for name in ("effect", "effect_ols") if len(reader.variables()) == 1 else ():
            means = reader[name].mean([dim for dim in reader[name].dims if dim != term]).values
            table[f"mean_{name}"] = pd.Series(means, owners)[~owners.duplicated(keep=False)]
        if "pvalue_simultaneous" in reader.result:
            table["significant_at"] = [
                _name_stretches(reader, significant_points(reader, key)) for key in table.index
            ]
        return table
