"""Every kind of result, label and `t` goes through every format, and keeps its units."""

import itertools
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import through_file
from xr_mfaspca._cli import messages, outputs
from xr_mfaspca._cli.inputs import open_dataset
from xr_mfaspca._conventions.units import product
from xr_mfaspca._results.kinds import KINDS, kind_named

pytestmark = pytest.mark.filterwarnings(
    "ignore::xr_mfaspca.MfaspcaWarning",
    "ignore:Unable to decode time axis",  # xarray opens late dates with cftime
    "error:.*Zarr V3 specification",
)
N_REGIONS, N_POINTS = 64, 12
QUICK = {"permutations": 19, "rng": 0}
STEPS, NUMBERS = np.arange(N_POINTS), np.arange(N_REGIONS)
INCOME = np.random.default_rng(1).normal(size=N_REGIONS)

# A new kind of result needs a line here.
ANALYSES = {
    "fit": lambda on: on.fit(**QUICK).mfaspca.uncertainty(n_blocks=4),
    "rotate": lambda on: on.fit(permutations=0).mfaspca.rotate(2),
    "eofs": lambda on: on.eofs(3),
    "rotated_eofs": lambda on: on.eofs(3).mfaspca.rotate(2),
    "factors": lambda on: on.fit(permutations=0).mfaspca.factors(**QUICK),
    "zones": lambda on: on.fit(permutations=0).mfaspca.zones(3),
    "moran": lambda on: on.moran(**QUICK),
    "local_moran": lambda on: on.local_moran(**QUICK),
    "hotspots": lambda on: on.hotspots(permutations=499, rng=0),
    "correlogram": lambda on: on.correlogram(2, **QUICK),
    "compare": lambda on: on.compare(["knn", None], **QUICK),
    "regress": lambda on: on.regress(
        on._obj.tas[0].copy(data=INCOME[:N_POINTS]).drop_attrs(deep=False), max_lag=1, **QUICK
    ),
    "lags": lambda on: on.lags(),
    "couple": lambda on: on.couple(on._obj.isel(station=slice(20)), **QUICK)[0],
    "explain": lambda on: on.explain(["income"], **QUICK),
}
LABELS = {
    "text": [f"Łódź, {number:02}" for number in NUMBERS],
    "digits": [f"{number:05}" for number in NUMBERS],
    "bytes": np.array([b"ST%02d" % number for number in NUMBERS]),
    "integers": NUMBERS + 2**40,
    "floats": NUMBERS + 360610001.5,
}
TIMES = {
    "integers": STEPS + 2000,
    "floats": STEPS / 4,
    "dates": pd.date_range("2001", periods=N_POINTS, freq="MS"),
    "late dates": (np.datetime64("2258") + STEPS).astype("M8[s]"),
    "360 days": xr.date_range("2001", periods=N_POINTS, calendar="360_day", use_cftime=True),
    "durations": pd.to_timedelta(6 * STEPS, "h"),
    "text": [f"{2000 + step // 4}Q{step % 4 + 1}" for step in STEPS],
    "bytes": np.array([b"2001-%02d" % (step + 1) for step in STEPS]),
}


def stations(labels=NUMBERS, t=STEPS):
    """Noise on a lattice, with a hot spot in one corner during the second half."""
    rng, (y, x) = np.random.default_rng(0), np.divmod(NUMBERS, 8)
    values = rng.normal(size=(N_REGIONS, N_POINTS)) + np.outer(x / 2, STEPS < 3)
    values += np.outer(6 * ((x < 3) & (y < 3)), STEPS >= 6)
    coords = {"station": labels, "time": t, "lon": ("station", x), "lat": ("station", y)}
    coords["income"] = ("station", INCOME, {"units": "EUR"})
    return xr.Dataset({"tas": (("station", "time"), values, {"units": "K"})}, coords)


def cases():
    """Pair each kind with each `t`, while the labels take turns, so that all pairs occur."""
    for (row, kind), (column, t) in itertools.product(enumerate(KINDS), enumerate(TIMES)):
        yield kind, list(LABELS)[(row + column) % len(LABELS)], t


def as_text(values):
    """Spell out values, so that the types which files give back for them compare equal."""

    def spelled(value):
        if pd.isna(value):
            return ""
        if isinstance(value, float):
            return f"{value:.12g}"
        text = value.decode() if isinstance(value, bytes) else str(value)
        return text.removesuffix(" 00:00:00")

    return [spelled(value) for value in pd.Series(np.ravel(values)).astype(object)]


def assert_same_result(found, result):
    assert set(found.variables) == set(result.variables)
    for name, variable in result.variables.items():
        assert found[name].attrs.get("units") == variable.attrs.get("units"), name
        assert as_text(found[name].values) == as_text(variable.values), name


def assert_same_table(found, result):
    kind = kind_named(result.attrs["mfaspca_result"])
    table = result.mfaspca.to_geodataframe() if kind.regional else result.mfaspca.summary()
    table = pd.DataFrame(table).drop(columns="geometry", errors="ignore").reset_index()
    if kind.regional:  # an export may put the strongest regions first
        found = found.iloc[pd.Index(as_text(found.station)).get_indexer(as_text(table.station))]
    for name, column in table.items():
        if column.dtype.kind in "iuf":
            assert_allclose(found[name].astype(float), column, rtol=1e-12, err_msg=name)
        else:
            assert as_text(found[name]) == as_text(column), name


@pytest.mark.parametrize(("kind", "labels", "t"), list(cases()))
def test_every_kind_of_result_label_and_t_survives_every_format(
    kind, labels, t, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    result = ANALYSES[kind](stations(LABELS[labels], TIMES[t]).mfaspca)
    assert result.attrs["mfaspca_result"] == kind
    assert result.attrs["Conventions"].startswith("CF-")
    if kind == "hotspots":
        assert 0 < result["spot"].any("time").sum() < N_REGIONS
    if "bytes" in (labels, t):
        assert "b'" not in repr(result.mfaspca) + messages.format_result(
            result, [], whole=True, ranks=False
        )
    result.to_netcdf("saved.nc")
    assert_same_result(xr.load_dataset("saved.nc"), result)
    with open_dataset(Path("saved.nc")) as saved:  # as the command's `summary` does
        saved.load()
    # Pages and Zarr stores are slow, so each kind and each `t` gets them only some of the time.
    turn = (list(KINDS).index(kind) - list(TIMES).index(t)) % len(TIMES)
    suffixes = [".csv", *{0: [".html"], 1: [".zarr", ".nc"]}.get(turn, [])]
    suffixes += [".gpkg"] * kind_named(kind).regional
    for path in (Path(f"out{suffix}") for suffix in suffixes):
        outputs.save(saved, path, Path("saved.nc"))
        outputs.check_outputs(path, None, [Path("saved.nc")], kind)  # a second run may replace it
    assert_same_table(pd.read_csv("out.csv", dtype=str).pipe(numbers_in, result), result)
    if ".gpkg" in suffixes:
        assert_same_table(gpd.read_file("out.gpkg"), result)
    if ".zarr" in suffixes:
        assert_same_result(xr.load_dataset("out.zarr", engine="zarr"), result)
        assert_same_result(xr.load_dataset("out.nc"), result)
    if ".html" in suffixes:
        page = Path("out.html").read_text(encoding="utf-8")
        assert "b'ST" not in page
        assert "-9223372036854775808" not in page


def numbers_in(table, result):
    """Read the stations as numbers where they were numbers."""
    is_float = "station" in table and result["station"].dtype.kind == "f"
    return table.astype({"station": float}) if is_float else table


@pytest.mark.parametrize("kind", KINDS)
def test_units_say_how_each_variable_changes_with_those_of_the_input(kind):
    factors = {"K": 4, "year": 16, "EUR": 0.5}
    data = stations(t=("time", STEPS, {"units": "year"}))
    other = data.assign(tas=data.tas * factors["K"]).assign_coords(
        time=data.time * factors["year"], income=data.income * factors["EUR"]
    )
    first, second = (ANALYSES[kind](each.mfaspca) for each in (data, other))
    square_roots = ("scores", "coefficients", "eigenfunctions", "scale")  # which CF cannot express
    for name, array in first.data_vars.items():
        if array.dtype.kind == "f" and not any(word in name for word in square_roots):
            words = array.attrs.get("units", "").split()
            words = [word for word in words if word not in ("degree", "1")]  # these never change
            powers = {word.rstrip("-12"): int(word.lstrip("KyearEUR") or 1) for word in words}
            factor = np.prod([factors[unit] ** power for unit, power in powers.items()])
            assert_allclose(second[name], array * factor, rtol=1e-5, atol=1e-8, err_msg=name)


def test_variables_keep_units_that_differ():
    data = stations().assign(rain=lambda data: (data.tas**2).assign_attrs(units="mm"))
    shared = data.mfaspca.fit(scale=True, permutations=0)
    assert "units" not in shared.mean_function.attrs
    assert shared.variable_units.values.tolist() == ["K", "mm"]
    apart = data.assign(rain=data.rain.rename(time="day")).mfaspca.fit(scale=True, permutations=0)
    assert apart.mean_function_rain.attrs["units"] == "mm"
    assert "units" not in apart.eigenvalue.attrs


def test_products_of_units():
    assert product([("kg m-2", 2), ("days", 1)]) == "(kg m-2)2 day"
    assert product([("m/s", 1), ("", 0)]) == "m/s"
    assert product([("K", 2), ("", 1)]) == ""


@pytest.mark.filterwarnings("error:.*bounds")
@pytest.mark.parametrize("t", ["floats", "dates", "360 days"])
def test_results_keep_the_time_bounds(t, tmp_path):
    edges = np.asarray(TIMES[t])
    ends = np.stack([edges[:-1], edges[1:]], axis=1)
    data = stations().isel(time=slice(1, None)).assign(time_bnds=(("time", "bnds"), ends))
    centres = ends[:, 0] + (ends[:, 1] - ends[:, 0]) / 2
    data = data.assign_coords(time=("time", centres, {"bounds": "time_bnds"}))
    fit = through_file(data.isel(time=slice(None, None, -1)).mfaspca.fit(permutations=0), tmp_path)
    on = fit.mfaspca
    for result in (fit, on.select(), on.test(19), on.rotate(2), on.zones(2), data.mfaspca.moran()):
        reopened = through_file(result, tmp_path)
        assert_array_equal(reopened.time, centres)
        assert_array_equal(reopened[reopened.time.attrs["bounds"]], ends)
    assert "bounds" not in on.reconstruct().time.attrs
