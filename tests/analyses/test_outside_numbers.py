"""Agreement with R, with esda, and with the paper's tables."""

import json

import esda
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import ROOT, reference, trapezoid

US = reference("us_states")
POLAND = reference("poland")
PUBLISHED = json.loads((ROOT / "examples" / "published.json").read_text())


@pytest.fixture(scope="module")
def states():
    return np.log(xm.datasets.us_states().sel(region=US["regions"], variable=US["variables"]))


def test_fit_matches_adespatial(states):
    weights = states.mfaspca.weights("rook")
    assert weights.n_edges == US["links"]
    result = states.mfaspca.fit(weights.transform("r"), basis=None, permutations=0)
    assert_allclose(result.eigenvalue, US["eigenvalues"], rtol=1e-8)
    scores = result.scores.sel(mode=US["scores_modes"]).values
    assert_allclose(scores * np.sign(scores[0] * US["scores"][0]), US["scores"], rtol=0, atol=1e-8)


def test_fpca_matches_ade4(states):
    result = states.mfaspca.fpca(basis=None, permutations=0)
    assert result.sizes["mode"] == 47
    assert_allclose(result.eigenvalue[:46], US["fpca_eigenvalues"], rtol=1e-8)


def test_moran_curves_match_spdep(states):
    result = states.mfaspca.moran(basis=None, permutations=0)
    assert_allclose(np.einsum("iit->it", result.bivariate), US["moran"], atol=1e-10)


@pytest.mark.parametrize("basis", [None, "fpca"])
def test_bivariate_curve_matches_esda(states, basis):
    result, curves = states.mfaspca.moran(basis=basis, permutations=0), states.mfaspca.smooth(basis)
    weights = states.mfaspca.weights().to_W()
    for first, second in [("GSP", "UNEMP"), ("UNEMP", "GSP")]:
        pairs = zip(
            curves.sel(variable=first).values.T, curves.sel(variable=second).values.T, strict=True
        )
        expected = [esda.Moran_BV(x, y, weights, permutations=0).I for x, y in pairs]
        assert_allclose(
            result.bivariate.sel(variable=first, lagged_variable=second), expected, atol=1e-10
        )


def test_local_curve_matches_esda(states):
    jobless = states.sel(variable="UNEMP")
    local = jobless.mfaspca.local_moran(basis=None, permutations=0)
    weights = states.mfaspca.weights().to_W()
    expected = [esda.Moran_Local(y, weights, permutations=0).Is for y in jobless.values.T]
    assert_allclose(local.local_curve.T * (48 - 1), expected, atol=1e-10)
    assert_allclose(local.local_moran, local.local_curve.values @ trapezoid(US["t"]), atol=1e-12)


def polish_weights(poland, name):
    return xm.weights.from_tables(name, distance=poland.distance, boundary=poland.boundary)


@pytest.mark.parametrize("name", list(PUBLISHED["mfaspca"]))
@pytest.mark.parametrize("method", ["mfaspca", "stpca"])
def test_published_tables(poland, method, name):
    data, settings = poland.indicators.mfaspca, {"permutations": 9999, "rng": 0}
    if method == "stpca":
        result = data.stpca(polish_weights(poland, name), **settings)
    else:
        result = data.fit(
            polish_weights(poland, name), basis="pace", center="published", **settings
        )
    figures = PUBLISHED[method][name]
    assert_allclose(100 * result.cpve.sel(mode=[2, -2]), figures["cpve2"], rtol=0, atol=0.05)
    assert_allclose(result.pvalue_omnibus, figures["omnibus"], rtol=0, atol=0.025)
    if "pve" in figures:
        assert_allclose(
            100 * result.pve.sel(mode=[1, 2, -1, -2]), figures["pve"], rtol=0, atol=0.05
        )


def details(result):
    return [item["details"] for item in json.loads(result.attrs["mfaspca_layout"])["variables"]]


def test_published_centring_matches_the_authors_package(poland):
    result = poland.mfaspca.fit(
        polish_weights(poland, "shared_boundary"), basis="pace", center="published", permutations=0
    )
    expected = POLAND["published_shared_boundary"]
    assert [len(item["eigenvalues"]) for item in details(result)] == expected[
        "components_per_variable"
    ]
    assert_allclose(result.eigenvalue, expected["eigenvalues"], rtol=0.005)
    assert_allclose(result.eigenvalue, result.variance * result.moran, rtol=1e-8)


def test_centred_pace_matches_mfpca(poland):
    result = poland.mfaspca.fit(
        polish_weights(poland, "shared_boundary"), basis="pace", permutations=0
    )
    for index, (ours, theirs) in enumerate(zip(details(result), POLAND["pace"], strict=True)):
        if index not in (4, 10):  # R's two penalties keep another number of components there
            assert_allclose(ours["eigenvalues"], theirs["eigenvalues"], rtol=0.003)
            assert ours["noise_variance"] == pytest.approx(theirs["noise_variance"], abs=0.002)
    positive, negative = result.mfaspca.test(9999, rng=0).pvalue_omnibus.values
    assert negative < 0.05 < positive  # the reverse of the published conclusion
    assert_allclose(result.coefficients.mean("region"), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("rho", "spec"), [(0.7, xm.weights.Radial(radius=120)), (-0.7, "shared_boundary")]
)
def test_simulation_gives_the_published_permutation_table(france, rho, spec):
    data = xm.simulate.multivariate(france, rho=rho, weights=spec, on="code", rng=0)
    for result in (data.mfaspca.fit(spec, rng=0), data.mfaspca.stpca(spec, rng=0)):
        assert list(result.pvalue_omnibus.values) == [0.001, 1.0][:: int(np.sign(rho))]
        signal = rho * result["mode"] > 0
        assert int(((result.pvalue_componentwise_holm <= 0.05) & signal).sum()) == 20
        assert int(((result.pvalue_sequential_holm <= 0.05) & signal).sum()) == 20
        assert not ((result.pvalue_sequential_holm <= 0.05) & ~signal).any()


def test_links_of_france(france):
    data = xr.DataArray(np.zeros(94), {"region": france["code"].to_numpy()}).mfaspca.attach(
        france, on="code"
    )
    assert data.mfaspca.weights("rook").n_edges == 474
    assert data.mfaspca.weights(xm.weights.Radial(radius=120)).n_edges == 602
