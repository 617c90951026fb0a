"""Every option of the calls that fit, test and use modes, against dense formulas."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, eigh
from scipy.spatial.distance import cdist

import xr_mfaspca as xm
from tests.helpers import bare, trapezoid
from xr_mfaspca._math.permutation import nulls
from xr_mfaspca.basis import FPCA, BSpline, Fourier

pytestmark = pytest.mark.filterwarnings("ignore:(Unequal variances|.*have no neighbours)")

N, DRAWS, SEED, ISLAND = 24, 39, 7, 5
RNG = np.random.default_rng(0)
T = np.arange(7) ** 1.3
Q = trapezoid(T)
XY = 1000 * RNG.random((N, 2))
RAW = RNG.uniform(0.5, 2, (N, N)) * sum(np.eye(N, k=k) for k in (1, 2, -1, -3))
MAINLAND = np.outer(np.arange(N) != ISLAND, np.arange(N) != ISLAND)
POPULATION = xr.DataArray(RNG.uniform(0.2, 3, N), {"region": bare(N).region})
LAT, LON = np.array([15.0, 35, 55, 75]), np.arange(0.0, 360, 60)
AREAS = np.cos(np.radians(LAT)).repeat(6)
RING = np.roll(np.eye(6), 1, axis=0)
LATTICE = np.kron(np.eye(4), RING) + np.kron(np.eye(4, k=1), np.eye(6))
SETTINGS = {"permutations": DRAWS, "rng": SEED}
CASES = {
    "default": {},
    "no smoothing, scaled": {"basis": None, "scale": True},
    "splines": {"basis": BSpline(n_basis=4, penalty=3.0)},
    "by variable": {"basis": {"a": Fourier(n_basis=3, period=15), "b": FPCA(n_basis=2, pve=0.5)}},
    "trend": {"anomalies": "trend"},
    "standardized": {"anomalies": xm.Anomalies("mean", base=(0, 7), standardize=True)},
    "region weights": {"region_weights": POPULATION},
    "together": {
        "region_weights": POPULATION,
        "basis": BSpline(n_basis=4, penalty=3.0),
        "scale": True,
        "anomalies": "mean",
        "islands": "drop",
    },
    "published": {"center": "published", "scale": True},
    "island kept": {"islands": "warn"},
    "island linked": {"islands": "nearest"},
    "grid": {},
    "grid by area": {"region_weights": "area"},
}
EACH_CASE = pytest.mark.parametrize("case", CASES)
EACH_METHOD = pytest.mark.parametrize("method", ["fit", "stpca", "fpca"])


def sample(case, seed=0):
    data = bare(N, points=T.size, seed=seed).assign_coords(t=T)
    data = (data + 0.5 * data.roll(region=1) + 1) * [[1], [3]]
    if case.startswith("grid"):
        coords = {"lat": LAT, "lon": LON, "variable": ["a", "b"], "t": T}
        return xr.DataArray(data.values.reshape(4, 6, 2, -1), coords, name="values")
    return data.assign_coords(x=("region", XY[:, 0]), y=("region", XY[:, 1]))


def waves(count, period):
    angles = 2 * np.pi * T / period
    pairs = [f(k * angles) for k in range(1, count // 2 + 1) for f in (np.cos, np.sin)]
    return np.column_stack([np.full(T.size, 0.5**0.5), *pairs]) * np.sqrt(2 / period)


def smoother(basis, centred):
    """Return S, with smooth curve = S @ curve. Four splines are the cubics, and two the lines."""
    if not isinstance(basis, BSpline | Fourier | FPCA):
        return np.eye(T.size)  # so few points are not smoothed by default
    size, penalty = basis.n_basis, 0
    design = waves(size, basis.period) if isinstance(basis, Fourier) else np.vander(T, size)
    if isinstance(basis, BSpline):
        end = T[-1]
        penalty = basis.penalty * np.pad([[12 * end**3, 6 * end**2], [6 * end**2, 4 * end]], (0, 2))
    hat = design @ np.linalg.solve(design.T * Q @ design + penalty, design.T * Q)
    if isinstance(basis, FPCA):
        first = np.linalg.svd(centred @ hat.T * np.sqrt(Q))[2][0] / np.sqrt(Q)
        return np.outer(first, first * Q)
    return hat


def anomalies(values, wanted):
    if wanted is None:
        return values
    if wanted in ("mean", "trend"):
        terms = np.vander(T, 1 + (wanted == "trend"))
        return values - values @ terms @ np.linalg.pinv(terms)
    base = values[..., T <= 7]
    return (values - base.mean(axis=2, keepdims=True)) / base.std(axis=2, keepdims=True)


def signed(values):
    positive = np.sum(values > 0)
    return np.r_[1 : positive + 1, positive - len(values) : 0]


class Dense:
    """The formulas of docs/method.md. A curve is a row that holds both variables."""

    def __init__(self, case, method="fit", raw=RAW):
        self.options, self.method, grid = dict(CASES[case]), method, case.startswith("grid")
        option, self.data = self.options.get, sample(case)
        self.given = None if grid else raw * MAINLAND if option("islands") else raw
        raw = LATTICE + LATTICE.T if grid else self.given.copy()
        self.kept = (np.arange(N) != ISLAND) | (option("islands") != "drop")
        if option("islands") == "nearest":
            nearest = np.argsort(cdist(XY, XY)[ISLAND])[1]
            raw[ISLAND, nearest] = raw[nearest, ISLAND] = np.median(raw[raw > 0])
        weighted, n = "region_weights" in self.options, self.kept.sum()
        r = (AREAS if grid else POPULATION.values if weighted else np.ones(N))[self.kept]
        self.in_variances, self.in_mean = r / r.sum(), r / r.sum() if weighted else np.ones(n) / n
        self.links = raw[self.kept][:, self.kept] * np.sqrt(np.outer(r, r))
        self.w = (self.links + self.links.T) / (2 * self.links.sum())

        x = anomalies(self.data.values.reshape(N, 2, -1), option("anomalies"))[self.kept]
        shares = self.w.sum(axis=0) / n if option("center") else self.in_mean
        self.mean, plain = np.tensordot(shares, x, 1), x - x.mean(axis=0)
        self.scale = np.sqrt(x.var(axis=0) @ Q) if option("scale") else np.ones(2)
        if method == "stpca":
            self.options.pop("basis", None)
            self.options["n_basis"] = 3
            design = waves(3, T[-1] * T.size / (T.size - 1))
            to, back = [np.linalg.pinv(design).T] * 2, [design.T] * 2
        else:
            basis = option("basis")
            bases = basis.values() if isinstance(basis, dict) else [basis] * 2
            to = [smoother(each, plain[:, v]).T * np.sqrt(Q) for v, each in enumerate(bases)]
            back = [np.diag(Q**-0.5)] * 2
        self.to, self.back = block_diag(*to) / self.scale.repeat(T.size)[:, None], block_diag(*back)
        self.rows = self.coefficients(self.data)[self.kept]
        self.retained = self.curves(self.rows).var(axis=0) @ Q / (x.var(axis=0) @ Q)
        self.squares = ((x - self.mean) ** 2 @ Q / self.scale**2).sum(axis=1)

        form = np.diag(self.in_mean) if method == "fpca" else self.w
        self.values, self.vectors = self.decomposed(self.rows.T @ form @ self.rows)
        self.labels, self.scores = signed(self.values), self.rows @ self.vectors
        self.moran = np.diag(self.scores.T @ self.w @ self.scores) / self.variances(self.scores)

    def coefficients(self, data):
        x = anomalies(data.values.reshape(N, 2, -1), self.options.get("anomalies"))
        return (x - self.mean).reshape(N, -1) @ self.to

    def functions(self, rows):
        return (rows @ self.back).reshape(len(rows), 2, -1)

    def curves(self, rows):
        return self.mean + self.functions(rows) * self.scale[:, None]

    def signs(self, rows):
        return np.sign([max(each.ravel(), key=abs) for each in self.functions(rows)])

    def decomposed(self, form):
        values, vectors = np.linalg.eigh(form)
        real = np.flatnonzero(abs(values) > 1e-11 * abs(values).max())[::-1]
        return values[real], vectors[:, real] * self.signs(vectors[:, real].T)

    def variances(self, scores):
        return self.in_variances @ scores**2

    def forms(self, columns, null):
        """Return XᵀWX for each draw X from the null."""
        n, gain = len(columns), 1
        if null == "signs":
            flipped = next(nulls.draw_flips(SEED, n, 0, DRAWS, DRAWS)) >= n
            draws = np.where(flipped[..., None], -columns, columns)
            gain = 1 / (1 - self.in_mean @ self.in_mean)
        else:
            draws = columns[next(nulls.draw_permutations(SEED, n, 0, DRAWS, DRAWS))]
        if "center" not in self.options:
            draws = draws - (self.in_mean @ draws)[:, None]
        return gain * draws.transpose(0, 2, 1) @ self.w @ draws

    def check(self, found, expected):
        """Compare an array by region. A region that was dropped must be NaN."""
        values = found.values.reshape(N, *np.shape(expected)[1:])
        assert_allclose(values[self.kept], expected, atol=1e-7)
        assert np.isnan(values[~self.kept]).all()


@cache
def fitted(case, method="fit"):
    dense = Dense(case, method)
    return dense, getattr(dense.data.mfaspca, method)(dense.given, **dense.options, **SETTINGS)


def pvalue(draws, observed):
    return (1 + np.sum(draws >= observed - 1e-10, axis=0)) / (DRAWS + 1)


def holm(pvalues):
    steps = np.sort(pvalues) * np.arange(len(pvalues), 0, -1)
    return [min(1, steps[np.sort(pvalues) <= p].max()) for p in pvalues]


def eigenvalue_tests(dense, null, max_rank):
    """Return the p-values and the draws, under the names that a result gives them."""
    moran = np.einsum("bii->bi", dense.forms(dense.scores, null))
    observed = dense.moran * dense.variances(dense.scores)
    tails = np.minimum(pvalue(moran, observed), pvalue(-moran, -observed))
    found = {"pvalue_moran": np.minimum(1, 2 * tails)}
    found["null_moran"] = moran / dense.variances(dense.scores)
    if dense.method == "fpca":
        return found
    spectra, count = np.linalg.eigvalsh(dense.forms(dense.rows, null)), dense.labels.size
    found |= {"pvalue_omnibus": np.empty(2), "null_omnibus": np.empty((DRAWS, 2))}
    for side, sign in enumerate((1, -1)):
        at = np.flatnonzero(sign * dense.labels > 0)[::sign]
        own, drawn = abs(dense.values[at]), np.sort(sign * spectra)[:, ::-1].clip(0)
        found["null_omnibus"][:, side] = drawn.sum(axis=1)
        found["pvalue_omnibus"][side] = pvalue(drawn.sum(axis=1), own.sum())
        at = at[:max_rank]
        for name, width in ("componentwise", 1), ("sequential", 99):
            picks = [slice(rank, rank + width) for rank in range(at.size)]
            draws = np.array([drawn[:, pick].sum(axis=1) for pick in picks]).reshape(-1, DRAWS).T
            p = pvalue(draws, np.array([own[pick].sum() for pick in picks]))
            for key, values in ("null_{}", draws), ("pvalue_{}", p), ("pvalue_{}_holm", holm(p)):
                blank = np.full((*np.shape(values)[:-1], count), np.nan)
                found.setdefault(key.format(name), blank)[..., at] = values
    return found


def factor_tests(dense, null, count):
    """Return the factors' scores, Moran's I, labels and p-values."""
    plain = dense.rows - dense.rows.mean(axis=0)
    leading = plain @ np.linalg.svd(plain)[2][:count].T
    centred = leading - dense.in_mean @ leading
    values, vectors = eigh(centred.T @ dense.w @ centred, np.cov(leading.T, ddof=0))
    values, scores = values[::-1], centred @ vectors[:, ::-1]
    forms, labels, pvalues = dense.forms(scores, null), signed(values), np.empty(count)
    for sign in (1, -1):
        rest, worst = list(range(count))[::sign], 0
        while rest and sign * labels[at := rest[0]] > 0:
            extremes = np.linalg.eigvalsh(sign * forms[:, rest][:, :, rest]).max(axis=1)
            pvalues[at] = worst = max(worst, pvalue(extremes, abs(values[at])))
            rest = rest[1:]
    return scores, values / dense.variances(scores), labels, pvalues


def counts(labels, pvalues, alpha):
    return [np.sum((sign * labels > 0) & (pvalues <= alpha)) for sign in (1, -1)]


@EACH_CASE
@EACH_METHOD
def test_modes(case, method):
    dense, result = fitted(case, method)
    values, labels, classical = dense.values, dense.labels, method == "fpca"
    assert_array_equal(result["mode"], labels)
    sizes, same_sign = abs(values), np.sign(labels) == np.sign(labels)[:, None]
    variance = values if classical else dense.variances(dense.scores)
    whole = (dense.in_mean if classical else dense.in_variances) @ dense.squares
    expected = {
        "eigenvalue": values,
        "eigenvalue_total": [sizes[labels > 0].sum(), sizes[labels < 0].sum()],
        "pve": sizes / (same_sign @ sizes),
        "cpve": (same_sign & (sizes >= sizes[:, None])) @ sizes / (same_sign @ sizes),
        "pve_absolute": sizes / sizes.sum(),
        "variance": variance,
        "variance_share": variance / max(whole, variance.sum()),
        "moran": dense.moran,
        "retained": np.minimum(1, dense.retained),
        "scale": dense.scale,
        "mean_function": dense.mean,
        "eigenfunctions": dense.functions(dense.vectors.T),
    }
    for name, array in expected.items():
        assert_allclose(result[name], array, atol=1e-7, err_msg=name)
    dense.check(result.scores, dense.scores)
    totals = np.maximum(dense.links.sum(axis=1, keepdims=True), 1e-300)
    dense.check(result.lagged_scores, dense.links @ dense.scores / totals)


@EACH_CASE
@EACH_METHOD
def test_tests(case, method):
    dense, result = fitted(case, method)
    for name, expected in eigenvalue_tests(dense, "permutation", 20).items():
        if name.startswith("pvalue"):
            assert_allclose(result[name], expected, err_msg=name)
    if method != "fpca":
        assert_array_equal(
            result.n_patterns, counts(*factor_tests(dense, "permutation", 4)[2:], 0.05)
        )
    null = "permutation" if case == "published" else "signs"
    again = result.mfaspca.test(
        null=null, max_rank=2, keep_null=True, compute=case != "together", chunks=25, **SETTINGS
    )
    for name, expected in eigenvalue_tests(dense, null, 2).items():
        assert_allclose(again[name], expected, atol=1e-9, err_msg=name)


@EACH_METHOD
def test_a_fit_takes_the_null_and_the_limits(method):
    dense = Dense("region weights", method)
    limits = {"n_modes": 2} if method == "fpca" else {"n_modes": (3, 1), "max_rank": 2}
    call = getattr(dense.data.chunk(region=7, t=4).mfaspca, method)
    result = call(RAW, null="signs", chunks=7, **limits, **dense.options, **SETTINGS)
    kept = np.isin(dense.labels, [1, 2] if method == "fpca" else [1, 2, 3, -1])
    assert_allclose(result.eigenvalue, dense.values[kept])
    assert_allclose(result.pve_absolute, abs(dense.values[kept]) / abs(dense.values).sum())
    for name, expected in eigenvalue_tests(dense, "signs", 2).items():
        if name.startswith("pvalue"):
            assert_allclose(result[name], expected if "omnibus" in name else expected[kept])
    if method != "fpca":
        assert_array_equal(result.n_patterns, counts(*factor_tests(dense, "signs", 4)[2:], 0.05))


@EACH_CASE
@pytest.mark.parametrize(("null", "count"), [("permutation", None), ("signs", 3)])
def test_factors(case, null, count):
    dense, result = fitted(case)
    if (case, null) == ("published", "signs"):
        with pytest.raises(ValueError, match="needs centred curves"):
            result.mfaspca.factors(null=null)
        return
    found = result.mfaspca.factors(null=null, n_components=count, alpha=0.4, **SETTINGS)
    scores, moran, labels, pvalues = factor_tests(dense, null, count or len(dense.rows) // 5)
    slopes = np.linalg.lstsq(np.c_[scores, np.ones(len(scores))], dense.rows)[0][:-1]
    signs = dense.signs(slopes)
    assert_array_equal(found["factor"], labels)
    assert_allclose(found.moran, moran)
    assert_allclose(found.pvalue, pvalues)
    assert_array_equal(found.n_significant, counts(labels, pvalues, 0.4))
    dense.check(found.scores, scores * signs)
    assert_allclose(found.patterns, dense.functions(slopes * signs[:, None]), atol=1e-7)
    both = np.corrcoef((scores * signs).T, dense.scores.T)
    assert_allclose(found.correlation, both[: labels.size, labels.size :], atol=1e-7)


@EACH_CASE
@EACH_METHOD
def test_transform_and_reconstruct(case, method):
    dense, result = fitted(case, method)
    new = sample(case, seed=1)
    scores = result.mfaspca.transform(new).values.reshape(N, -1)
    assert_allclose(scores, dense.coefficients(new) @ dense.vectors, atol=1e-7)
    dense.check(result.mfaspca.reconstruct(), dense.curves(dense.rows))
    chosen = dense.vectors[:, [0, -1]]
    some = result.mfaspca.reconstruct(dense.labels[[-1, 0]], compute=case != "together")
    dense.check(some, dense.curves(dense.rows @ chosen @ chosen.T))


@pytest.mark.parametrize("case", [case for case in CASES if "island" not in case])
def test_smooth(case, monkeypatch):
    options = {key: item for key, item in CASES[case].items() if key not in ("center", "islands")}
    options.pop("scale", None)
    monkeypatch.setitem(CASES, case, options)
    dense = Dense(case)
    found = dense.data.mfaspca.smooth(compute=case != "together", **options)
    dense.check(found, dense.curves(dense.rows))


@EACH_CASE
def test_compare(case):
    other = np.abs(np.subtract.outer(np.arange(N), np.arange(N))) == 2
    both = Dense(case), Dense(case, raw=other * 1.0)
    null = "signs" if "region_weights" in CASES[case] else "permutation"
    table = both[0].data.mfaspca.compare(
        [dense.given for dense in both], n_modes=(1, 1), null=null, **CASES[case], **SETTINGS
    )
    for at, dense in enumerate(both):
        row, values = table.isel(weights=at), dense.values
        assert_allclose(row.eigenvalue, values[[0, -1]])
        assert_allclose(row.pve, values[[0, -1]] / [values.clip(0).sum(), values[values < 0].sum()])
        assert_allclose(row.moran, dense.moran[[0, -1]])
        assert_allclose(row.pvalue_omnibus, eigenvalue_tests(dense, null, 1)["pvalue_omnibus"])
        assert_array_equal(row.n_patterns, counts(*factor_tests(dense, null, 4)[2:], 0.05))
        pairs = [np.corrcoef(dense.scores[:, k], both[0].scores[:, k])[0, 1] for k in (0, -1)]
        assert_allclose(row.agreement, np.abs(pairs))


@EACH_CASE
def test_a_result_returns_the_weights_that_it_used(case):
    dense, result = fitted(case)
    found = result.mfaspca.weights().sparse.toarray()
    assert_allclose(found / found.sum(), dense.links / dense.links.sum())


def test_compare_takes_areas_only_from_the_weights_that_carry_them():
    dense, plain = Dense("grid"), xm.weights.Lattice(area=False)
    table = dense.data.mfaspca.compare([plain, None], n_modes=2, permutations=0)
    assert_allclose(table.moran[1], dense.moran[:2])
    assert_allclose(table.moran[0], dense.data.mfaspca.fit(plain, permutations=0).moran[:2])


def test_new_gaps_are_filled_like_the_same_variables_fitted_curves():
    data, new = sample("default"), sample("default", seed=1)
    new = new.where(np.random.default_rng(0).random(new.shape) > 0.2)
    fits = [each.mfaspca.fit(RAW, basis=None, permutations=0) for each in (data, data[:, ::-1])]
    assert_allclose(*(each.mfaspca.transform(new) for each in fits), atol=1e-7)


def test_lazy_input_has_the_same_weighted_mean():
    dense = Dense("together")
    options = dense.options | {"anomalies": None, "islands": "warn"}
    result = dense.data.chunk(region=7).mfaspca.fit(RAW, permutations=0, **options)
    assert_allclose(result.mean_function, dense.data.weighted(POPULATION).mean("region"))
