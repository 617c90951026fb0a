"""Every option of `moran`, `local_moran` and `correlogram`, against dense formulas."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.sparse.csgraph import shortest_path

import xr_mfaspca as xm
from tests.helpers import bare, trapezoid
from xr_mfaspca._math.jackknife import block_labels
from xr_mfaspca._math.permutation import nulls
from xr_mfaspca._math.weights.matrices import canonical

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(No region passes|Unequal variances|is filled in)"
)

N, DRAWS, SEED = 30, 39, 7
RNG = np.random.default_rng(0)
RAW = RNG.uniform(0.5, 2, (N, N)) * sum(np.eye(N, k=k) for k in (1, 2, -1, -3))
POPULATION = xr.DataArray(RNG.uniform(0.2, 3, N), {"region": bare(N).region})
ORDERS = next(nulls.draw_permutations(SEED, N, 0, DRAWS, DRAWS))
SIGNS = np.where(next(nulls.draw_flips(SEED, N, 0, DRAWS, DRAWS)) < N, 1, -1)
SETTINGS = {"permutations": DRAWS, "rng": SEED}
CASES = pytest.mark.parametrize(
    ("gaps", "weighted", "variables"),
    [(0, 0, "ab"), (0, 1, "a"), (0.3, 0, "a"), (0.3, 0, "ab"), (0.3, 1, "ab")],
)


def sample(gaps, variables="ab"):
    data = bare(N, variables, points=6).assign_coords(t=np.arange(6) ** 1.5)
    data = data + 0.5 * data.roll(region=1)
    chance = np.random.default_rng(1).random(data.shape)
    return data.where(chance[..., [0, 1, 2, 1, 4, 0]] >= gaps)  # some points share their gaps


class Dense:
    """The formulas of docs/method.md, on values as regions by variables by points."""

    def __init__(self, data, weighted, raw=RAW, kept=slice(None)):
        self.r = ((POPULATION / POPULATION.mean()).values if weighted else np.ones(N))[kept]
        links = raw[kept][:, kept] * np.sqrt(np.outer(self.r, self.r))
        self.w = self.r[:, None] * links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)
        self.q, self.x = trapezoid(data["t"]), data.values[kept]
        self.z, self.m = self.centred(self.x)
        self.squares = self.over(self.z**2) / self.over(self.m) * self.r.sum()
        self.share = self.linked(self.m) / self.w.sum()
        self.curve, self.bivariate = self.scaled(self.linked(self.z) / self.share)
        self.options = {"region_weights": POPULATION if weighted else None}

    def over(self, values):
        return np.tensordot(self.r, values, 1)

    def linked(self, values):
        return np.einsum("iat,ijbt->abt", values, self.w[..., None, None] * values)

    def centred(self, x):
        m = np.isfinite(x) * 1.0
        return np.nan_to_num(x - self.over(np.nan_to_num(x)) / self.over(m)), m

    def scaled(self, cross):
        norms = np.sqrt(self.squares[:, None] * self.squares)
        return np.trace(cross) / self.squares.sum(axis=0), cross / norms

    def draws(self, null):
        """Return the curves, bivariate curves and traces of the draws."""
        x, counts = np.where(self.m, self.z, np.nan), self.m.sum(axis=0)
        pairs = counts[:, None] * counts - np.einsum("iat,ibt->abt", self.m, self.m)
        mean = -self.w.sum() * self.over(self.z[:, :, None] * self.z[:, None]) / pairs
        centre, found = self.scaled(mean)[0], []
        for order, signs in zip(ORDERS, SIGNS, strict=True):
            z, m = self.centred(x * signs[:, None, None] if null == "signs" else x[order])
            if null == "signs":
                z /= np.sqrt(1 - np.tensordot(self.r**2, m, 1) / self.over(m) ** 2)
            share = self.linked(m) / self.w.sum()
            cross = mean + (self.linked(z) / share - mean) * np.sqrt(share / self.share)
            curve, bivariate = self.scaled(cross)
            ratio = np.average(np.diagonal(share / self.share).T, 0, self.squares)
            trace = (centre + (curve - centre) / np.sqrt(np.minimum(ratio, 1))) @ self.q
            found.append((curve, bivariate, trace))
        return map(np.array, zip(*found, strict=True))


def pvalue(draws, observed, alternative):
    upper, lower = (
        (1 + np.sum(sign * (draws - observed) >= -1e-12, axis=0))
        / (1 + np.isfinite(draws).sum(axis=0))
        for sign in (1, -1)
    )
    both = np.minimum(1, 2 * np.minimum(upper, lower))
    return {"greater": upper, "less": lower, "two-sided": both}[alternative]


@CASES
@pytest.mark.parametrize("null", ["permutation", "signs"])
def test_moran(gaps, weighted, variables, null):
    data = sample(gaps, variables)
    dense = Dense(data, weighted)
    curves, bivariate, traces = dense.draws(null)
    for tail in ("greater", "less"):
        found = data.mfaspca.moran(RAW, null=null, alternative=tail, **dense.options, **SETTINGS)
        assert_allclose(found.pvalue, pvalue(curves, dense.curve, tail))
        assert_allclose(found.pvalue_bivariate, pvalue(bivariate, dense.bivariate, tail))
        assert_allclose(found.pvalue_trace, pvalue(traces, dense.curve @ dense.q, tail))
    assert_allclose(found.moran, dense.curve)
    assert_allclose(found.bivariate, dense.bivariate)
    assert_allclose(found.trace, dense.curve @ dense.q)
    assert_allclose(found.trace_mean, np.average(dense.curve, weights=dense.q))


@CASES
def test_interval(gaps, weighted, variables):
    data = sample(gaps, variables)
    dense = Dense(data, weighted)
    labels = block_labels(canonical(RAW * np.sqrt(np.outer(dense.r, dense.r))), None)
    refits = np.array([Dense(data, weighted, kept=labels != k).curve for k in range(6)])
    reach = stats.t.ppf(0.9, 5) * np.sqrt(5 * refits.var(axis=0))
    found = data.mfaspca.moran(RAW, level=0.8, permutations=0, **dense.options)
    assert_allclose(found.moran_lower, np.maximum(dense.curve - reach, -1))
    assert_allclose(found.moran_upper, np.minimum(dense.curve + reach, 1))


@CASES
def test_local_moran(gaps, weighted, variables):
    data = sample(gaps, variables)
    dense = Dense(data, weighted)
    z, m, w, total = dense.z, dense.m, dense.w, dense.squares.sum(axis=0)
    terms = z * np.tensordot(w, z, 1) / np.diagonal(dense.share).T
    paired = (m * np.tensordot(w, m, 1)).any(axis=1)
    curve = np.where(paired, terms.sum(axis=1) / total, np.nan)

    products = np.einsum("ivt,jvt,t->ij", z, z, dense.q / total)
    counted = dense.squares * dense.q / total / N
    overlap = np.einsum("ivt,jvt,vt->ij", m, m, counted)
    products += np.einsum("ivt,jvt,vt->ij", m, m, counted / (m.sum(axis=0) - 1))
    draws = np.empty((DRAWS, N))
    for draw, region in np.ndindex(DRAWS, N):
        dealt = np.where(ORDERS[draw] == region, ORDERS[draw, region], ORDERS[draw])
        ratio = w[region] @ overlap[region] / (w[region] @ overlap[region, dealt])
        draws[draw, region] = w[region] @ products[region, dealt] * max(ratio, ratio**0.5)
    for tail in ("greater", "less", "two-sided"):
        found = data.mfaspca.local_moran(RAW, alternative=tail, **dense.options, **SETTINGS)
        assert_allclose(found.pvalue, pvalue(draws, np.sum(w * products, axis=1), tail))
    assert_allclose(found.pvalue_fdr, stats.false_discovery_control(found.pvalue))
    assert_allclose(found.local_curve, curve)
    assert_allclose(found.local_curve.sum("region"), dense.curve)
    assert_allclose(found.local_moran, np.nan_to_num(curve) @ dense.q)


@CASES
@pytest.mark.parametrize(("null", "tail"), [("permutation", "greater"), ("signs", "less")])
def test_correlogram(gaps, weighted, variables, null, tail):
    data, steps = sample(gaps, variables), shortest_path(RAW, unweighted=True)
    lags = [Dense(data, weighted, steps == order) for order in (1, 2, 3)]
    found = data.mfaspca.correlogram(
        3, RAW, null=null, alternative=tail, **lags[0].options, **SETTINGS
    )
    assert_allclose(found.moran, [lag.curve for lag in lags])
    assert_allclose(found.trace_mean, [np.average(lag.curve, weights=lag.q) for lag in lags])
    expected = [pvalue([*lag.draws(null)][2], lag.curve @ lag.q, tail) for lag in lags]
    assert_allclose(found.pvalue_trace, expected)
    assert_array_equal(found.pairs, [np.sum((steps == k) | (k == steps.T)) / 2 for k in (1, 2, 3)])


def test_bands_of_distance():
    x, y = 1000 * np.random.default_rng(2).random((2, N))
    data = sample(0.2).assign_coords(x=("region", x), y=("region", y))
    distances = np.hypot(x - x[:, None], y - y[:, None])
    bands = [(near < distances) & (distances <= far) for near, far in ((0, 400), (400, 700))]
    found = data.mfaspca.correlogram([0, 400, 700], region_weights=POPULATION, permutations=0)
    assert_allclose(found.moran, [Dense(data, True, band).curve for band in bands])


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("option", ["scale", "anomalies", "basis"])
def test_options_that_change_the_curves(option, gaps):
    data = sample(gaps * (option != "anomalies")) * xr.DataArray([1, 3], dims="variable")
    value, changed = {
        "scale": (True, data / np.sqrt(data.var("region").integrate("t"))),
        "anomalies": ("mean", data - data.mean("t")),
        "basis": (basis := xm.basis.BSpline(n_basis=4), data.mfaspca.smooth(basis) + 0 * data),
    }[option]
    expected, settings = Dense(changed, False).curve, {option: value, "permutations": 0}
    assert_allclose(data.mfaspca.moran(RAW, **settings).moran, expected)
    assert_allclose(data.mfaspca.local_moran(RAW, **settings).local_curve.sum("region"), expected)
    assert_allclose(
        data.mfaspca.correlogram(1, RAW > 0, **settings).moran[0],
        Dense(changed, False, RAW > 0).curve,
    )


def test_auto_pvalues_count_the_draws_that_each_region_got():
    data = sample(0)
    dense, found = Dense(data, False), data.mfaspca.local_moran(RAW, permutations="auto", rng=SEED)
    products = np.einsum("ivt,jvt,t->ij", dense.z, dense.z, dense.q / dense.squares.sum(axis=0))
    most = int(found.draws.max())
    samples = next(nulls.draw_samples(SEED, N - 1, 4, 0, most, most))
    for region, (row, count) in enumerate(zip(dense.w, found.draws.values, strict=True)):
        dealt = samples[:count, : np.count_nonzero(row)]
        draws = products[region, np.where(dealt == region, N - 1, dealt)] @ row[row > 0]
        assert_allclose(found.pvalue[region], pvalue(draws, row @ products[region], "two-sided"))


def test_a_pair_at_an_edge_is_in_the_lower_band_only():
    x = 1000.0 * np.arange(N)
    data = sample(0).assign_coords(x=("region", x), y=("region", 0 * x))
    found = data.mfaspca.correlogram([0, 1000, 3000], permutations=0)
    assert_array_equal(found.pairs, [N - 1, (N - 2) + (N - 3)])
