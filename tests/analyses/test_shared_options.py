"""Options that every analysis takes, against the same call on input that needs no option."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from tests.analyses.test_mode_formulas import ISLAND, MAINLAND, POPULATION, RAW, XY, N, sample

DATA, CUT = sample("default"), RAW * MAINLAND
CALLS = {
    "fit": "eigenvalue",
    "stpca": "eigenvalue",
    "fpca": "moran",
    "compare": "eigenvalue",
    "moran": "moran",
    "local_moran": "local_moran",
    "correlogram": "moran",
    "hotspots": "zscore",
    "explain": "effect",
}


def estimate(call, data, links, **options):
    if call == "explain":
        options["covariates"] = {"size": POPULATION.rename(region=options.get("region", "region"))}
    if call == "hotspots":
        data = data.isel({options.get("variable", "variable"): [0]})
    weights = [links] if call == "compare" else links
    return getattr(data.mfaspca, call)(weights=weights, permutations=0, **options)[CALLS[call]]


@pytest.mark.parametrize("call", CALLS)
def test_islands(call):
    kept, linked = np.arange(N) != ISLAND, CUT.copy()
    dropped = estimate(call, DATA, CUT, islands="drop")
    dropped = dropped.isel(region=kept, missing_dims="ignore")
    assert_allclose(dropped, estimate(call, DATA[kept], CUT[kept][:, kept]))
    nearest = np.argsort(cdist(XY, XY)[ISLAND])[1]
    linked[ISLAND, nearest] = linked[nearest, ISLAND] = np.median(CUT[CUT > 0])
    assert_allclose(estimate(call, DATA, CUT, islands="nearest"), estimate(call, DATA, linked))
    with pytest.raises(ValueError, match="islands"):
        estimate(call, DATA, CUT, islands="raise")


@pytest.mark.parametrize("call", CALLS)
def test_named_dimensions_overrule_their_names(call):
    names = {"region": "t", "variable": "region", "t": "variable"}
    given = DATA.drop_vars(["x", "y"]).rename(names).T
    assert_allclose(estimate(call, given, RAW, **names), estimate(call, DATA, RAW))
