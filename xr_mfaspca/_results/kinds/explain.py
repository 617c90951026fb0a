"""The result of `explain`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import labels
from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.arrays import Bools
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.kinds.moran import at_stretches, domain_is_cut, require_dims
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.wording import (
    is_one_map,
    join_words,
    name_stretches,
    number,
    percent,
    pvalue_text,
    variable_name,
    with_units,
)

# What the column `pvalue_caveat` says
INVALID = "not valid: a smooth gradient"
AT_BORDERS = "tests only the jump at the borders"
_MAX_COVARIATES = 6  # that get sentences of their own
_MAX_EFFECTS = 2  # in the sentence of one covariate, among its levels and the variables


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
    passed = _is_significant(reader, pvalues)
    domain = reader.layout.variables[0].dims
    return passed.any([dim for dim in passed.dims if dim not in domain]).transpose(*domain).values


def _is_listed(reader: ResultReader, name: str, attribute: str) -> bool:
    return f", {quote(name)}, " in f", {reader.result.attrs.get(attribute, '')}, "


def pvalue_caveat(reader: ResultReader, name: str) -> str:
    """Say why a covariate's p-value does not mean what it seems to, or nothing if it does."""
    for key, caveat in (("smooth_gradients", INVALID), ("judged_at_borders", AT_BORDERS)):
        if _is_listed(reader, name, key):
            return caveat
    return ""


def _mean_effects(reader: ResultReader) -> pd.DataFrame:
    """Return the means of the effects over the points, with a row per term and variable.

    A cut result, or one from an earlier release, has no interval of its own for the mean. The mean
    of the simultaneous band then serves, which is valid but wider.
    """
    result, dims = reader.result, reader.layout.variables[0].dims
    term = term_dims(reader)[0]
    means: dict[str, xr.DataArray] = {}
    for name in ("effect", "effect_ols", "effect_lower", "effect_upper"):
        if f"mean_{name}" in result and not domain_is_cut(reader):
            means[f"mean_{name}"] = result[f"mean_{name}"]
        elif name in result:
            means[f"mean_{name}"] = require_dims(result[name], dims).mean(dims)
    tables = [
        pd.DataFrame(
            {name: reader.of_variable(mean, label).values for name, mean in means.items()}
        ).assign(
            variable=at,
            term=list(map(labels.label_text, reader[term].values)),
            covariate=list(map(labels.label_text, reader["term_covariate"].values)),
            units=list(map(labels.label_text, reader["term_units"].values)),
        )
        for at, (label, _) in enumerate(reader.variables())
    ]
    return pd.concat(tables, ignore_index=True)


def _is_significant(reader: ResultReader, pvalue: Any) -> Any:
    return pvalue <= 1 - reader.result.attrs["level"] + 1e-12


def _which_matter(reader: ResultReader, table: pd.DataFrame) -> str:
    if "pvalue" not in table:
        return f"No test was run, so the relations with {join_words(table.index)} may be chance."
    untested = table["pvalue"].isna() | (table["pvalue_caveat"] == INVALID)
    passed = _is_significant(reader, table["pvalue"]) & ~untested
    groups = {
        "a significant relation with {}": passed,
        "no evidence of a relation with {}": ~passed & ~untested,
        "no valid test of {}": untested,
    }
    parts = [
        text.format(join_words(table.index[marks], "or" if text.startswith("no") else "and"))
        for text, marks in groups.items()
        if marks.any()
    ]
    return f"There is {', and '.join(parts)}."


def _describe_effect(reader: ResultReader, effect: pd.Series, *, valid: bool) -> str:
    """Say how much the curves differ, on average, per unit of one term."""
    item = reader.variables()[effect["variable"]][1]
    mean = effect["mean_effect" if valid else "mean_effect_ols"]
    if np.isnan(mean):
        return f"the effect of {effect['term']} cannot be estimated"
    if effect["term"] == effect["covariate"]:
        units = f" ({effect['units']})" if effect["units"] not in ("", "1") else ""
        where = f"where it is 1 unit{units} higher"
    else:
        where = f"for {effect['term'].removeprefix(effect['covariate'] + ': ')}"
    text = (
        f"{where}, {variable_name(item)} is on average {with_units(reader, abs(mean), item)} "
        f"{'lower' if mean < 0 else 'higher'}"
    )
    ends = [effect.get(f"mean_effect_{side}", np.nan) for side in ("lower", "upper")]
    if not valid or np.isnan(ends).any():
        return text
    low, high = (f"{'+' if end > 0 else ''}{number(end, 2)}" for end in ends)
    return (
        f"{text} ({100 * reader.result.attrs['level']:g}% interval of the change: {low} to {high})"
    )


def _describe_covariate(reader: ResultReader, row: pd.Series, effects: pd.DataFrame) -> str:
    name, caveat, pvalue = str(row.name), row.get("pvalue_caveat"), row.get("pvalue", np.nan)
    effects = effects[effects["covariate"] == name]
    clear = np.zeros(1, bool)  # whether each interval excludes zero
    if "mean_effect_lower" in effects:
        lower, upper = effects["mean_effect_lower"], effects["mean_effect_upper"]
        effects = effects.iloc[np.argsort(-np.abs((upper + lower) / (upper - lower)).to_numpy())]
        clear = (lower * upper > 0).to_numpy()
    parts = [
        _describe_effect(reader, effect, valid=caveat != INVALID)
        for _, effect in effects.head(_MAX_EFFECTS).iterrows()
    ]
    if len(effects) > _MAX_EFFECTS:
        parts.append(f"plot.effects() shows {len(effects) - _MAX_EFFECTS} more")
    text = "; ".join(parts)
    if caveat == INVALID:
        return (
            f"{name} (no valid test): {text}. But it varies so smoothly across the map that "
            "any other smooth influence could cause this."
        )
    if np.isnan(pvalue):
        return f"{name} (not tested): {text}."
    if not _is_significant(reader, pvalue):
        text = f"{name} (not significant, {pvalue_text(pvalue)}): {text}."
        if _is_listed(reader, name, "refuted_by_shifts"):
            text += (
                " Its maps fit the data about as well when they are shifted in time, as those of "
                "unrelated fields do, so it has no band. To look for patterns that the two fields "
                "share, use couple()."
            )
        elif clear.any():
            text += " The mean hints at a relation, but no single point confirms it."
    else:
        text = f"{name} ({pvalue_text(pvalue)}): {text}."
        if (
            "pvalue_simultaneous" in reader.result
            and not is_one_map(reader)
            and (marks := significant_points(reader, name)).any()
        ):
            text += f" Along the curves, it is significant {at_stretches(reader, marks)}"
            text += "." if marks.all() else ", and may hold at other points too."
        if not clear.any():
            text += " The mean effect is not clear, so read the effect point by point."
    if caveat == AT_BORDERS:
        text += " Its levels are large areas, so this is only the jump at their borders."
    return text


def _describe_shares(reader: ResultReader, shares: pd.Series) -> str:
    total = float(reader["share_total"])
    whole = f"{percent(total)} of the differences between regions"
    if shares.size == 1 and np.isclose(shares.iloc[0], total):
        return f"It accounts for {whole}."
    own = [f"{percent(share)} for {name}" for name, share in shares.head(_MAX_COVARIATES).items()]
    text = (
        f"Together the covariates account for {whole}. What each adds to all the others is "
        f"{join_words(own)}."
    )
    if abs(rest := total - shares.sum()) < 0.005:
        return text
    if rest > 0:
        return (
            f"{text} The other {percent(rest)} cannot be split among them, because they are "
            "correlated."
        )
    return f"{text} These sum to more than the whole, as correlated covariates partly cancel."


class Explain(Kind):
    topic = "Covariates of"
    overview = "explain.overview"
    leading = ("effect", "effect_lower", "effect_upper", "pvalue", "share", "effect_ols")
    columns = ("share", "pvalue")
    other_columns = (
        "mean_effect",
        "mean_effect_ols",
        "significant_at",
        "mean_effect_lower",
        "mean_effect_upper",
        "pvalue_caveat",
    )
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
        "mean_effect_lower": "lower end of the interval of the effect's mean over the points",
        "mean_effect_upper": "upper end of the interval of the effect's mean over the points",
        "effect_ols": "change in the curves per unit of the term, by ordinary least squares",
        "pvalue": "p-value of the covariate given the others, by flipping blocks of the map",
        "pvalue_shifts": "p-value of the covariate's share, by shifting it in time",
        "share": "share of the variance that the covariate explains beyond the others",
        "share_total": "share of the variance that the covariates explain together",
        "r_squared": "share of the variance between regions that the covariates explain",
        "moran_before": "Moran's I of the curves",
        "moran_after": "Moran's I of the residuals",
        "rho": "strength of the spatial filter: the slope of residuals on their neighbours' mean",
    }

    def findings(self, reader: ResultReader) -> list[str]:
        table, effects = self._by_share(reader), _mean_effects(reader)
        sentences = [_which_matter(reader, table)]
        sentences += [
            _describe_covariate(reader, row, effects)
            for _, row in table.head(_MAX_COVARIATES).iterrows()
        ]
        sentences.append(_describe_shares(reader, table["share"]))
        if "pvalue" in table and (table["pvalue"] > 1 - reader.result.attrs["level"]).all():
            sentences.append("As no covariate is significant, that share may be chance.")
        if domain_is_cut(reader):
            sentences.append(
                "The p-values and shares are those of the whole curves, before the cut."
            )
        before, after = (float(reader[name].mean()) for name in ("moran_before", "moran_after"))
        others = "holds the other covariates fixed, and " if len(table) > 1 else ""
        return [
            *sentences,
            f"The likeness of neighbours (mean Moran's I) is {before:z.2f} in the data, and "
            f"{after:z.2f} in what is left unexplained.",
            f"Each effect {others}is an association between regions, not proof of a cause.",
        ]

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        """List the covariates. Only those with one term, on one variable, have one mean effect."""
        effects, table = _mean_effects(reader), super().summary(reader)
        table.index = table.index.astype(str)
        if len(reader.variables()) == 1:
            single = effects.drop_duplicates("covariate", keep=False).set_index("covariate")
            for name in single.filter(like="mean_"):
                table[name] = single[name]
        if "pvalue_simultaneous" in reader.result:
            table["significant_at"] = [
                name_stretches(reader, significant_points(reader, key)) for key in table.index
            ]
        if "pvalue" in table:
            shared = self.pvalue_flags(reader).get("pvalue_caveat", "")
            table["pvalue_caveat"] = [pvalue_caveat(reader, key) or shared for key in table.index]
        return table[[name for name in self.columns + self.other_columns if name in table]]

    def _by_share(self, reader: ResultReader) -> pd.DataFrame:
        return self.summary(reader).sort_values("share", ascending=False, kind="stable")

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        """List the covariates by their shares. Figures that are not valid are left blank."""
        table = self._by_share(reader)
        names = {
            "share": "share added",
            "mean_effect": "mean effect",
            "mean_effect_lower": "lower",
            "mean_effect_upper": "upper",
            "pvalue": "p",
        }
        shown = table.filter(list(names)).assign(share=table["share"].map(percent))
        if "pvalue_caveat" in table and table["pvalue_caveat"].any():
            shown.loc[table["pvalue_caveat"] == INVALID, shown.columns[1:]] = np.nan
            shown["caveat"] = table["pvalue_caveat"]
        return shown.rename(columns=names)
