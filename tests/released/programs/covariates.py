"""`explain`, `adjust`, and the analyses of adjusted curves."""

import numpy as np
import pandas as pd

from tests.released.inputs import SEEDED, case, panel, squares, with_gaps


def _table():
    rng = np.random.default_rng(5)
    columns = {"wealth": rng.standard_normal(30), "sector": rng.choice(["farm", "mine"], 30)}
    return pd.DataFrame(columns, squares().code).iloc[::-1]


COVARIATES = {
    "column": lambda: "people",
    "table": _table,
    "series": lambda: _table().wealth,
    "dict": lambda: {"wealth": _table().wealth},
    "curve": lambda: {"b": panel().sel(variable="b", drop=True)},
}
OPTIONS = {
    "mean": {"anomalies": "mean"},
    "area": {"region_weights": "area"},
    "scale": {"scale": True},
    "level": {"level": 0.8},
    "queen": {"weights": "queen"},
    "untested": {"permutations": 0},
}


@case(make=COVARIATES)
def explain(make):
    result = panel().sel(variable="a").mfaspca.explain(make(), **SEEDED)
    return {"result": result, "summary": result.mfaspca.summary()}


@case(options=OPTIONS)
def explain_option(options):
    return panel().mfaspca.explain(_table(), **SEEDED | options)


@case(make=COVARIATES)
def adjust(make):
    return panel().sel(variable="a").mfaspca.adjust(make())


@case(options={name: OPTIONS[name] for name in ("mean", "area")})
def adjust_option(options):
    return panel().mfaspca.adjust(_table(), **options)


@case()
def gaps():
    data = with_gaps(panel()).mfaspca
    return {"explain": data.explain(_table(), **SEEDED), "adjust": data.adjust(_table())}


@case(method=["fit", "moran", "local_moran", "correlogram", "hotspots"])
def adjusted(method):
    residuals = panel().sel(variable="a").mfaspca.adjust(_table())
    return getattr(residuals.mfaspca, method)(**SEEDED)
