"""`explain`, against dense formulas written from docs/method.md, and on data with known answers."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import xr_mfaspca as xm
from tests.helpers import field, matrix, squares, through_file
from xr_mfaspca._math.weights.matrices import compact_blocks

SHAPES = squares(5, 7)
CODES, N, T = SHAPES.code.tolist(), 35, np.array([0.0, 1, 2, 4, 5, 7])
WIDTHS = np.trapezoid(np.eye(T.size), T)
LEVELS = np.array([[0, 0, 0], [1, 0, -1], [0, 1, -1], [0, 0, 0]])  # from terms to b, c and a


def labelled(values):
    coords = {"region": CODES, "t": T}
    return xr.DataArray(values, dict(itertools.islice(coords.items(), values.ndim)), name="y")


def attached(values):
    return labelled(values).mfaspca.attach(SHAPES, on="code")


LINKS = matrix(attached(np.ones((N, T.size))))


def example(rho=0.5, gaps=0.0):
    """Return curves, covariates of all three kinds, and their columns by region, point and term."""
    rng = np.random.default_rng(3)
    number, curve, group = rng.normal(5, 2, N), rng.normal(size=(N, T.size)), np.arange(N) % 3
    lag = LINKS / LINKS.sum(axis=1, keepdims=True)
    values = np.linalg.solve(np.eye(N) - rho * lag, rng.normal(size=(N, T.size)))
    values += 100 + np.outer(number, T / 10) + 0.5 * curve + 0.5 * (group == 1)[:, None]
    values[rng.random(values.shape) < gaps] = np.nan
    covariates = {
        "number": pd.Series(number, CODES)[::-1],
        "group": pd.Series(np.array(list("abc"))[group], CODES),
        "curve": labelled(curve).T.isel(t=slice(None, None, -1)),
    }
    fixed = np.column_stack([number, group == 1, group == 2])[:, None].repeat(T.size, axis=1)
    return attached(values), covariates, np.dstack([fixed, curve])


def regress(y, x, w):
    x = np.column_stack([np.ones(len(y)), x])
    beta = np.linalg.lstsq(x * np.sqrt(w)[:, None], (y.T * np.sqrt(w)).T, rcond=None)[0]
    return beta[1:], y - x @ beta


def dense(values, columns, w):
    """Follow the method a point at a time, with every flip of the 8 blocks."""
    links = LINKS * np.sqrt(np.outer(w, w))
    blocks = compact_blocks(csr_array(links), 8)
    signs = np.array(list(itertools.product([1, -1], repeat=8)))[:128]
    found, points, sums = {}, [], np.zeros(3)

    def add(name, value):
        found.setdefault(name, []).append(value)

    for y, x, width in zip(values.T, columns.transpose(1, 0, 2), WIDTHS, strict=True):
        seen = ~np.isnan(y)
        y, x, own, near = y[seen], x[seen], w[seen], links[seen][:, seen]
        linked = near.any(axis=1)
        near = near / np.where(linked, near.sum(axis=1), 1)[:, None]
        beta, e = regress(y, x, own)
        pairs = ((e, near @ e), (near @ e, near @ e), (e, e * linked))
        sums += [width * own @ (a * b) for a, b in pairs]
        y, x = y - np.average(y, weights=own), x - np.average(x, axis=0, weights=own)
        add("effect_ols", beta)
        add("total", own @ y**2)
        add("residual", own @ e**2)
        dropped = ([0], [1, 2], [3])
        add("unique", [own @ (regress(y, np.delete(x, j, 1), own)[1] ** 2 - e**2) for j in dropped])
        points.append((y, x, own, near, linked, np.eye(8)[blocks[seen]].T))
    rho = np.clip(sums[0] / sums[1], 0, 1)
    left = (sums[2] - 2 * rho * sums[0] + rho**2 * sums[1]) / sums[2]
    for y, x, own, near, linked, member in points:
        y, x, own = y - rho * near @ y, x - rho * near @ x, own * np.where(linked, 1, left)
        beta = regress(y, x, own)[0]
        refits = np.array([regress(y[out == 0], x[out == 0], own[out == 0])[0] for out in member])
        alone = [regress(x[:, j], np.delete(x, j, 1), own)[1] for j in range(4)]
        add("effect", beta)
        add("error", np.sqrt(7 * np.mean((refits - beta) ** 2, axis=0)))
        add("shifts", (beta - refits).T)
        add("leverages", [member @ (own * each**2) / (own @ each**2) for each in alone])
        scores, shares, kept = [], [], []
        for j, tested in ([0], x[:, :1]), ([1, 2], x @ LEVELS), ([3], x[:, 3:]):
            both = regress(np.column_stack([y, tested]), np.delete(x, j, 1), own)[1]
            scores += list((member @ (both[:, 1:] * (own * both[:, 0])[:, None])).T)
            for each in both[:, 1:].T:  # the mean variance of a flipped total, for white noise
                parts = regress(member.T * each[:, None], np.delete(x, j, 1), own)[1]
                shares.append(member @ (own * each**2) / (own @ each**2))
                kept.append(np.sum(own @ parts**2) / (own @ each**2))
        add("scores", scores)
        add("shares", shares)
        add("kept", kept)
    found = {name: np.array(rows) for name, rows in found.items()}

    def ratios(sums, leverages):
        flipped, leverages = found[sums][:, :, None] * signs, found[leverages][:, :, None]
        total = flipped.sum(axis=3, keepdims=True)
        moved = (flipped - leverages * total) / (1 - leverages)
        return np.abs(total[..., 0]) / np.sqrt(7 * np.mean(moved**2, axis=3))

    critical = np.sort(ratios("shifts", "leverages").max(axis=0)[:, 1:])[:, 115]  # 90% of 128
    sizes = ratios("scores", "shares")
    sizes[..., 0] *= found["kept"]
    largest = [each.max(axis=1) for each in np.split(sizes, [1, 4], axis=1)]
    adjusted = np.array([1 + (z[:, 1:].max(axis=0) >= z[:, :1]).sum(axis=1) for z in largest]) / 128
    return {
        "rho": rho,
        "effect": found["effect"].T,
        "effect_ols": found["effect_ols"].T,
        "effect_lower": (found["effect"] - critical * found["error"]).T,
        "effect_upper": (found["effect"] + critical * found["error"]).T,
        "r_squared": 1 - found["residual"] / found["total"],
        "share": WIDTHS @ found["unique"] / (WIDTHS @ found["total"]),
        "share_total": 1 - WIDTHS @ found["residual"] / (WIDTHS @ found["total"]),
        "pvalue": adjusted.min(axis=1),
        "pvalue_simultaneous": adjusted,
    }


@pytest.mark.parametrize(("gaps", "weighted"), [(0, False), (0.3, False), (0, True), (0.3, True)])
def test_every_number_follows_the_dense_formulas(gaps, weighted):
    data, covariates, columns = example(gaps=gaps)
    w = np.random.default_rng(1).uniform(0.5, 3, N) if weighted else np.ones(N)
    options = {"region_weights": labelled(w)} if weighted else {}
    result = data.mfaspca.explain(covariates, level=0.9, **options)
    assert list(result["term"]) == ["number", "group: b vs a", "group: c vs a", "curve"]
    assert 0 < result.rho < 1
    for name, expected in dense(data.values, columns, w).items():
        assert_allclose(result[name].squeeze(), expected, atol=1e-9, err_msg=name)
    rest = data.mfaspca.adjust(covariates, **options)
    for name, curves in (("moran_before", data), ("moran_after", rest)):
        assert_allclose(result[name], curves.mfaspca.moran(permutations=0, **options).moran)


def test_without_autocorrelation_the_effect_is_that_of_least_squares():
    data, covariates, _ = example(rho=-0.5, gaps=0.2)
    result = data.mfaspca.explain(covariates, permutations=0)
    assert result.rho == 0
    assert "pvalue" not in result
    assert_allclose(result.effect, result.effect_ols)


def test_anomalies_are_taken_of_curves_on_both_sides_and_scale_evens_out_variables():
    data, covariates, _ = example()
    both = xr.Dataset({"y": data, "z": 1000 * np.sin(data), "curve": covariates["curve"]})
    given = ["curve", {"number": covariates["number"]}]
    result = both.mfaspca.explain(given, anomalies="mean", scale=True)
    anomalies = both - both.mean("t")
    spread = np.sqrt(anomalies.var("region").integrate("t"))
    expected = (anomalies / spread.assign(curve=1)).mfaspca.explain(given)
    assert list(result["variable"]) == ["y", "z"]
    for name in ("share", "pvalue", "moran_after", "r_squared"):
        assert_allclose(result[name], expected[name], err_msg=name)
    assert_allclose(result.effect[:, 1], expected.effect[:, 1] * float(spread["z"]))


def test_every_form_of_covariates_gives_the_same_result():
    data, covariates, _ = example()
    frame = pd.DataFrame({key: covariates[key] for key in ("number", "group")})
    dataset, names = frame.rename_axis("region").to_xarray(), ["number", "group"]
    shapes = SHAPES.join(frame, on="code").sample(frac=1, random_state=0)
    long = dataset.broadcast_like(data).reset_coords(drop=True).to_dataframe().reset_index()
    expected = data.mfaspca.explain(frame)
    for curves, given in [
        (data, dataset.rename(region="county")),
        (data, {name: column.to_dict() for name, column in frame.items()}),
        (data, shapes.rename(columns={"code": "region"})),
        (data, long),
        (data.assign_coords(dataset.data_vars), names),
        (dataset.assign(y=data, number=dataset.number + 0 * data), names),
        (1 * data.mfaspca.attach(shapes, on="code").T.isel(region=slice(None, None, -1)), names),
        (data.chunk(region=9, t=4), frame),
    ]:
        result = curves.mfaspca.explain(given).sel(covariate=names, term=expected["term"])
        for name in ("effect", "effect_upper", "pvalue"):
            assert_allclose(result[name], expected[name])


def test_the_reference_level_changes_the_terms_but_not_the_test():
    data, covariates, _ = example()
    group = covariates["group"].rename("group")
    first = data.mfaspca.explain(group)
    second = data.mfaspca.explain(group.astype(pd.CategoricalDtype(list("cxab"))))
    assert list(second["term"]) == ["group: a vs c", "group: b vs c"]
    assert_allclose(second.effect[0], -first.effect[1])
    assert_allclose(second.pvalue_simultaneous, first.pvalue_simultaneous)


def test_points_that_a_covariate_fits_exactly_or_cannot_speak_of_are_left_out_of_the_tests():
    data, covariates, _ = example()
    curve = covariates["curve"].where(covariates["curve"].t != 2, 100)
    result = data.mfaspca.explain({"start": data[:, 0], "curve": curve}).squeeze()
    assert result.r_squared[0] == 1
    assert np.isnan(result.moran_after[0])
    assert list(result.pvalue_simultaneous[1].isnull()) == [1, 0, 1, 0, 0, 0]
    assert list(result.effect[1].isnull()) == [0, 0, 1, 0, 0, 0]


NUMBER = pd.Series(np.sin(np.arange(N) ** 2), CODES)
GROUP = pd.Series(np.array(list("abc"))[np.arange(N) % 3], CODES)


@pytest.mark.parametrize("call", ["explain", "adjust"])
@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"x": NUMBER[2:]}, "'x' is missing or infinite for 2 region.*'r00', 'r01'"),
        ({"x": GROUP.where(GROUP.index != "r07")}, "'x' is missing.*'r07'"),
        (NUMBER.reset_index(drop=True), "matched by label.*0, 1, 2.*against 'r00'"),
        ({"x": NUMBER.to_numpy()}, "'x' has no labels"),
        ({"x": NUMBER, "g": GROUP, "z": 3 - 2 * NUMBER}, "'x', 'z' are collinear"),
        ({"g": GROUP, "a": GROUP == "a"}, "'g', 'a' are collinear"),
        ({"x": 0 * NUMBER}, "'x' is the same in all regions"),
        ({f"x{k}": np.sin(k * NUMBER) for k in range(1, 13)}, "12 term.*too many for 35 regions"),
        ("code", "category with 35 levels.*too many"),
        ("cod", "no coordinate, variable or map column 'cod'. Did you mean 'code'"),
        ("t", "must differ between the regions"),
        ("y", "no variable is left"),
        ([NUMBER, GROUP], "Several covariates are called"),
        ([], "no covariates"),
        (3, "covariates must be"),
    ],
)
def test_faulty_covariates_are_named(call, given, words):
    with pytest.raises(xm.MfaspcaError, match=words):
        getattr(example()[0].mfaspca, call)(given)


def test_a_map_column_is_not_matched_to_regions_that_were_relabelled():
    data = example()[0].mfaspca.attach(SHAPES.assign(x=NUMBER.to_numpy()), on="code")
    with pytest.raises(ValueError, match="map column 'x'"):
        data.assign_coords(region=CODES[::-1]).mfaspca.explain("x")


def test_a_category_within_one_block_has_no_band_and_alone_no_test():
    data, group = example()[0], GROUP.where(GROUP.index != "r00", "d")
    with pytest.warns(xm.MfaspcaWarning, match="'g: d', 'capital' lies within one block"):
        result = data.mfaspca.explain({"g": group, "capital": labelled(np.arange(N) == 20)})
    assert list(result.effect_upper.isnull().all(["variable", "t"])) == [0, 0, 1, 1]
    assert list(result.pvalue.isnull()) == [0, 1]
    assert result.effect.notnull().all()


def test_too_few_regions_for_blocks_still_give_estimates():
    data = example()[0][:14]
    with pytest.raises(ValueError, match=r"need 16 regions.*permutations=0"):
        data.mfaspca.explain(NUMBER)
    assert data.mfaspca.explain(NUMBER, permutations=0).effect.notnull().all()


def test_a_gradient_on_a_grid_is_warned_of_and_reported():
    data = field(np.arange(-40, 50, 10), range(0, 100, 10))
    with pytest.warns(xm.MfaspcaWarning, match="'lat' are close to one smooth gradient"):
        result = data.mfaspca.explain(["lat", {"noise": np.sin(1e3 * data[0])}], rng=0)
    assert "no valid test of lat." in repr(result.mfaspca)


def test_munnells_production_function():
    """Munnell (1990) found elasticities of 0.59 for labour and 0.31 for private capital."""
    logs = np.log(xm.datasets.us_states().sel(variable=["GSP", "EMP", "PC", "P_CAP"]))
    table = logs.mfaspca.explain(["EMP", "PC", "P_CAP"], rng=0).mfaspca.summary()
    assert_allclose(table.mean_effect_ols[:2], [0.59, 0.31], atol=0.01)
    assert (table.pvalue[:2] <= 0.01).all()
    assert table.significant_at["PC"] == "all points"


def test_areas_of_a_smooth_field_are_judged_at_their_borders(data_folder):
    rain = xr.load_dataset(data_folder / "us_rain.nc").mfaspca.decode()["prcp"][:, :24]
    west = np.array([shape.centroid.x < -100 for shape in rain.geometry.values])
    with pytest.warns(xm.MfaspcaWarning, match="'side' are large areas"):
        rain.assign_coords(side=("region", np.where(west, "W", "E"))).mfaspca.explain("side")


def test_a_reopened_result_has_its_summary_and_plots(tmp_path):
    data, covariates, _ = example(gaps=0.1)
    result = data.mfaspca.explain(covariates)
    reopened = through_file(result, tmp_path)
    pd.testing.assert_frame_equal(reopened.mfaspca.summary(), result.mfaspca.summary())
    assert repr(reopened.mfaspca) == repr(result.mfaspca)
    assert len(reopened.mfaspca.plot.overview().axes) == 5
    line = reopened.mfaspca.plot.effects("curve").lines[0]
    assert_allclose(line.get_ydata(), result.effect.sel(term="curve")[0])


def test_a_plain_effect_is_found_among_many_points_of_noise_and_placed_along_t():
    values = np.random.default_rng(0).normal(size=(N, 100))
    values[:, 40:43] += 10 * np.exp(NUMBER.to_numpy())[:, None]
    data = xr.DataArray(values, {"region": CODES, "t": range(100)})
    table = data.mfaspca.explain({"x": np.exp(NUMBER)}, LINKS).mfaspca.summary()
    assert (table.pvalue["x"], table.significant_at["x"]) == (1 / 128, "40 to 42")


def test_longitude_is_a_gradient_on_a_small_map_too(data_folder):
    rates = np.log(xr.load_dataset(data_folder / "europe_mortality.nc"))
    with pytest.warns(xm.MfaspcaWarning, match="'lon' are close to one smooth gradient"):
        rates.mfaspca.explain("lon")
