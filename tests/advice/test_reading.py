"""Follows the remedy that each message about reading names.

A case spoils clean data, checks the message, and follows it. The analysis must then run without a
warning, give the clean data's Moran's I, find a planted pattern, and find none in noise,
at the 1% level since there are many cases.
"""

import warnings
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xr_mfaspca as xm
from tests.helpers import squares

MAP = squares(6, 6, crs=3857)
CODES = MAP["code"].tolist()
X, Y = np.arange(36) % 6, np.arange(36) // 6
ROOK = pd.DataFrame(1.0 * (abs(X - X[:, None]) + abs(Y - Y[:, None]) == 1), CODES, CODES)
LINKS = ROOK.stack().rename_axis(["from", "to"]).rename("weight").loc[lambda w: w > 0].reset_index()
ONE_WAY = LINKS[LINKS["from"] < LINKS["to"]]
HEIGHT = pd.Series(np.random.default_rng(1).standard_normal(36), CODES, name="height")
NOISE = np.random.default_rng(0).standard_normal((36, 8))


@cache
def curves(strength):
    values = 10 + NOISE + strength * np.outer(X - 2.5, np.linspace(0.5, 1, 8))
    data = xr.DataArray(values, {"region": CODES, "t": np.arange(8)}, name="v")
    return data.mfaspca.attach(MAP, on="code")


def moran(data, weights=None, **options):
    return data.mfaspca.moran(weights, basis=None, permutations=199, rng=0, **options)


def grid(data):
    coords = {"lat": np.arange(6.0), "lon": np.arange(6.0), "t": data["t"].values}
    return xr.DataArray(data.values.reshape(6, 6, 8), coords, name="v")


def bare(data):
    return data.reset_coords(drop=True)


def attach(data, shapes=MAP, on="code", **options):
    return bare(data).mfaspca.attach(shapes, on, **options)


def quietly(call, *args, **options):
    """For a remedy that still warns, to say what it did."""
    with pytest.warns(xm.MfaspcaWarning):
        return call(*args, **options)


def adjust(data, covariates):
    return data.mfaspca.adjust(covariates)


def with_cell(data, value):
    return data.where((data["region"] != "r07") | (data["t"] != 3), value)


def with_region(data, label):
    return xr.concat([bare(data), bare(data)[:1].assign_coords(region=[label])], "region")


def with_shape(row, shape):
    shapes = MAP.copy()
    shapes.loc[row] = f"r{row:02}", shape
    return shapes.set_crs(3857, allow_override=True)


def with_attrs(data, name, **attrs):
    return data.assign_coords({name: data[name].assign_attrs(attrs)})


def twice(data, dim):
    return data.expand_dims({dim: [1, 2]})


def as_dataset(data, **others):
    return data.to_dataset().assign(others)


def parts(data):
    return xr.Dataset({"real": data.real, "imaginary": data.imag})


def directions(data):
    return ((data - 10) * 20 % 360).assign_attrs(
        standard_name="wind_from_direction", units="degree"
    )


def profiles(data):
    depth = np.arange(8.0) + (X % 2)[:, None]
    return (
        data.rename(t="level").drop_vars("level").assign_coords(pres=(("region", "level"), depth))
    )


class Case(NamedTuple):
    """`spoil` turns clean data into a faulty input, and `follow` mends that input.

    Either may return a result instead of data, where an argument is at fault or is the remedy.
    """

    words: str
    spoil: Any
    follow: Any
    like: Any = lambda data: data  # what gives the right values; None if the remedy changes them


ISLAND = with_shape(0, shapely.box(-3, 0, -2, 1))
NESTED = with_shape(36, shapely.box(0, 0, 6, 6))
SHUFFLED = MAP.assign(id=np.random.default_rng(0).permutation(36))

# Here `follow` gets the faulty data.
FAULTY_DATA = [
    Case(
        "real and imaginary parts as two variables",
        lambda d: d * (1 + 2j),
        parts,
    ),
    Case(".astype(float)", lambda d: d.astype(str), lambda d: d.astype(float)),
    Case(
        ".dt.total_seconds()",
        lambda d: d.copy(data=(d.values * 86400e9).astype("m8[ns]")),
        lambda d: d.dt.total_seconds(),
    ),
    Case(
        "division by 0, make them gaps",
        lambda d: with_cell(d, np.inf),
        lambda d: d.where(np.isfinite(d)),
        lambda d: with_cell(d, np.nan),
    ),
    Case(
        ".where(abs(data) < 1e19)",
        lambda d: with_cell(d, 1e20),
        lambda d: d.where(abs(d) < 1e19),
        lambda d: with_cell(d, np.nan),
    ),
    Case("power of ten", lambda d: d * 1e150, lambda d: d / 1e151),
    Case(
        "Correct or delete that attribute",
        lambda d: d.assign_attrs(valid_range="wide"),
        lambda d: d.drop_attrs(deep=False),
    ),
    Case(
        "outside its declared valid range",
        lambda d: d.assign_attrs(valid_range=[0.0, 10.0]),
        lambda d: d.drop_attrs(deep=False),
    ),
    Case(
        ".where(data != 0)",
        lambda d: with_cell(d, 0).assign_attrs(nodata=0),
        lambda d: d.where(d != 0),
        lambda d: with_cell(d, np.nan),
    ),
    Case(
        "holds directions",
        directions,
        lambda d: xr.Dataset({"sin": np.sin(np.deg2rad(d)), "cos": np.cos(np.deg2rad(d))}),
        None,
    ),
    Case("Leave it out", lambda d: as_dataset(d, w=d * np.nan), lambda d: d.drop_vars("w")),
    Case(
        "drop or mask those regions",
        lambda d: as_dataset(d, w=d.where(d["region"] != "r00")),
        lambda d: d.where(d["region"] != "r00"),
        lambda d: d[1:],
    ),
    Case(
        "rename or regrid",
        lambda d: as_dataset(d, w=bare(d).rename(region="place")),
        lambda d: as_dataset(d["v"], w=d["w"].reset_coords(drop=True).rename(place="region")),
    ),
    Case(
        "Pick one data variable", lambda d: as_dataset(d, w=twice(d, "variable")), lambda d: d["v"]
    ),
    Case(
        "Pick one value with .sel()",
        lambda d: as_dataset(twice(d, "ensemble"), w=twice(d, "ensemble")),
        lambda d: d.sel(ensemble=1),
    ),
    Case(
        "second axis of the curves",
        lambda d: as_dataset(twice(d, "kind"), w=twice(d, "kind")),
        lambda d: d.mean("kind"),
    ),
    Case(
        "reduce any other dimension",
        lambda d: twice(twice(d, "a"), "b"),
        lambda d: moran(d.mean("a"), t="t", variable="b"),
    ),
    Case("several 'expver'", lambda d: twice(d, "expver").to_dataset(), lambda d: d.sel(expver=1)),
    Case(
        "Rename 0 with .rename()",
        lambda d: xr.DataArray(d.values, d[:, 0].drop_vars("t").coords, ("region", 0)),
        lambda d: d.rename({0: "t"}),
    ),
    Case(".drop_duplicates('t')", lambda d: d[:, [0, *range(8)]], lambda d: d.drop_duplicates("t")),
    Case(".groupby('t').mean()", lambda d: d[:, [0, *range(8)]], lambda d: d.groupby("t").mean()),
    Case(
        "Drop those points",
        lambda d: d[:, [0, *range(8)]].assign_coords(t=[np.nan, *range(8)]),
        lambda d: d.isel(t=d["t"].notnull()),
    ),
    Case(
        "or number them",
        lambda d: d.assign_coords(t=np.zeros(8)),
        lambda d: d.assign_coords(t=range(8)),
    ),
    Case(
        "a curve cannot run along them",
        lambda d: d.assign_coords(t=list("qwertzui")),
        lambda d: d.assign_coords(t=range(8)),
    ),
    Case(
        "give their positions",
        lambda d: d.assign_coords(t=pd.CategoricalIndex([*"qwertzui"], [*"qwertzui"], True)),
        lambda d: d.assign_coords(t=range(8)),
    ),
    Case(
        "pd.to_datetime(values, format='%Y%m')",
        lambda d: d.assign_coords(t=[200001, 200002, 200003, 200004, *range(200101, 200105)]),
        lambda d: moran(d[:, :4].assign_coords(t=pd.to_datetime(d["t"].values, format="%Y%m")[:4])),
        lambda d: d[:, :4].assign_coords(t=pd.date_range("2000", periods=4, freq="MS")),
    ),
    Case("Pass t='pres'", profiles, lambda d: moran(d, t="level")),
    Case(
        "drop, rename or aggregate the repeats",
        lambda d: d[[0, *range(36)]],
        lambda d: d.drop_duplicates("region"),
    ),
    Case(
        "Drop all but one",
        lambda d: d.rename(geometry="a").assign_coords(b=("region", d["geometry"].values)),
        lambda d: d.drop_vars("b"),
    ),
    Case(
        "Name it with region=",
        lambda d: twice(bare(d).rename(region="place"), "kind"),
        lambda d: moran(d, ROOK, region="place"),
    ),
    Case(
        "repeat others",
        lambda d: grid(d).isel(lon=[*range(6), 5]),
        lambda d: d.drop_duplicates("lon"),
        grid,
    ),
    Case(
        "Correct its units attribute",
        lambda d: with_attrs(grid(d), "lat", units="K"),
        lambda d: with_attrs(d, "lat", units="degrees_north"),
        grid,
    ),
    Case(
        "latitudes run from -90 to 90",
        lambda d: bare(d).assign_coords(lon=("region", X), lat=("region", [95, *Y[1:]])),
        lambda d: d[1:],
        None,
    ),
]

# Here `follow` gets the clean data, and makes the call again as the message says.
FAULTY_CALLS = [
    Case(
        'leave them out with unmatched="drop"',
        lambda d: attach(with_region(d, "total")),
        lambda d: quietly(attach, with_region(d, "total"), unmatched="drop"),
    ),
    Case(
        "pass on='code', which has them all",
        lambda d: attach(d, MAP.assign(other=MAP["code"] + "x"), "other"),
        lambda d: attach(d, MAP.assign(other=MAP["code"] + "x"), "code"),
    ),
    Case("Did you mean 'code'", lambda d: attach(d, on="cod"), attach),
    Case(
        "pass on='id'",
        lambda d: attach(d.assign_coords(region=SHUFFLED["id"].values), SHUFFLED, None),
        lambda d: attach(d.assign_coords(region=SHUFFLED["id"].values), SHUFFLED, "id"),
    ),
    Case(
        "dissolve the map by 'code'",
        lambda d: attach(d, MAP.iloc[[0, *range(36)]]),
        lambda d: attach(d, MAP.iloc[[0, *range(36)]].dissolve("code")),
    ),
    Case(
        "only the smaller or only the larger",
        lambda d: attach(with_region(d, "r36"), NESTED),
        lambda d: quietly(attach, with_region(d, "r36"), NESTED[:36], unmatched="drop"),
    ),
    Case(
        ".assign_coords(region=[...])",
        lambda d: attach(d.drop_vars("region")),
        lambda d: attach(d.drop_vars("region").assign_coords(region=CODES)),
    ),
    Case(
        ".stack(region=('lat', 'lon'))",
        lambda d: attach(grid(d), region=("lat", "lon")),
        lambda d: attach(
            grid(d).stack(region=("lat", "lon")),
            MAP.assign(lat=Y * 1.0, lon=X * 1.0).set_index(["lat", "lon"]),
            None,
        ),
    ),
    Case(
        "or drop them from the data",
        lambda d: attach(d, with_shape(0, None)),
        lambda d: attach(d[1:], with_shape(0, None)),
        lambda d: d[1:],
    ),
    Case(
        "ds.mfaspca.decode()[name]",
        lambda d: d.mfaspca.encode()["v"],
        lambda d: d.mfaspca.encode().mfaspca.decode()["v"],
    ),
    Case(
        "islands='nearest' or 'drop'",
        lambda d: attach(d, ISLAND),
        lambda d: moran(quietly(attach, d, ISLAND), islands="drop"),
        lambda d: d[1:],
    ),
    Case(
        "islands='nearest' to link each",
        lambda d: moran(d, ROOK.mul(X + Y > 0).mul(X + Y > 0, axis=0)),
        lambda d: moran(d, ROOK.mul(X + Y > 0).mul(X + Y > 0, axis=0), islands="nearest"),
        None,
    ),
    Case(
        "xm.weights.Rook(tolerance=...)",
        lambda d: attach(d, MAP.set_geometry(MAP.buffer(-0.01))),
        lambda d: moran(
            attach(d, MAP.set_geometry(MAP.buffer(-0.01))), xm.weights.Rook(tolerance=0.03 / 1000)
        ),
    ),
    Case("Set the diagonal to 0", lambda d: moran(d, ROOK + np.eye(36)), lambda d: moran(d, ROOK)),
    Case(
        "as their absolute values",
        lambda d: moran(d, ROOK.values * 1j),
        lambda d: moran(d, abs(ROOK.values * 1j)),
    ),
    Case(
        "use 0 for no link",
        lambda d: moran(d, ROOK.where(ROOK > 0)),
        lambda d: moran(d, ROOK.where(ROOK > 0).fillna(0)),
    ),
    Case(
        "or a labelled one",
        lambda d: moran(d[1:], ROOK.values),
        lambda d: moran(d[1:], ROOK),
        lambda d: d[1:],
    ),
    Case(
        "call them 'from', 'to' and 'weight'",
        lambda d: moran(
            d,
            LINKS.set_axis(
                [
                    "a",
                    "b",
                    "c",
                ],
                axis=1,
            ).assign(e=1, f=2),
        ),
        lambda d: moran(d, LINKS),
    ),
    Case(
        "so leave it out",
        lambda d: moran(d, LINKS.rename(columns={"weight": "km"}).assign(km=np.arange(1, 121))),
        lambda d: moran(d, LINKS.drop(columns="weight")),
    ),
    Case(
        "Keep one row for each link",
        lambda d: moran(d, pd.concat([LINKS, LINKS[:1].assign(weight=2)])),
        lambda d: moran(d, pd.concat([LINKS, LINKS[:1]]).drop_duplicates()),
    ),
    Case(
        "from and to exchanged",
        lambda d: moran(d, ONE_WAY),
        lambda d: moran(
            d, pd.concat([ONE_WAY, ONE_WAY.rename(columns={"from": "to", "to": "from"})])
        ),
    ),
    Case(
        "link it to itself with weight 0",
        lambda d: moran(d, LINKS.replace("r00", "x")),
        lambda d: moran(
            d,
            pd.concat(
                [LINKS.replace("r00", "x"), pd.DataFrame([["r00", "r00", 0]], None, [*LINKS])]
            ),
            islands="drop",
        ),
        lambda d: d[1:],
    ),
    Case(
        "must be numbers labelled by region",
        lambda d: moran(d, region_weights=[1] * 36),
        lambda d: moran(d, region_weights=dict.fromkeys(CODES, 1)),
    ),
    Case(
        "Give one number per region",
        lambda d: moran(d, region_weights=xr.ones_like(d)),
        lambda d: moran(d, region_weights=xr.ones_like(d).mean("t")),
    ),
    Case(
        "Give the areas as numbers",
        lambda d: moran(bare(d), ROOK, region_weights="area"),
        lambda d: moran(bare(d), ROOK, region_weights=MAP.area.set_axis(CODES)),
    ),
    Case(
        "pd.Series(values, index=data['region'].values)",
        lambda d: adjust(d, {"height": HEIGHT.values}),
        lambda d: adjust(d, {"height": pd.Series(HEIGHT.values, index=d["region"].values)}),
        lambda d: adjust(d, HEIGHT),
    ),
    Case(
        "Did you mean 'height'",
        lambda d: adjust(attach(d, MAP.assign(height=HEIGHT.values)), "hight"),
        lambda d: adjust(attach(d, MAP.assign(height=HEIGHT.values)), "height"),
        lambda d: adjust(d, HEIGHT),
    ),
    Case(
        "name them in a dict",
        lambda d: adjust(d, [HEIGHT, HEIGHT**2]),
        lambda d: adjust(d, {"first": HEIGHT, "second": HEIGHT**2}),
        None,
    ),
    Case(
        "res.mfaspca.reconstruct()",
        lambda d: d.mfaspca.fit(basis=None, permutations=0),
        lambda d: d.mfaspca.fit(basis=None, permutations=0).mfaspca.reconstruct(),
    ),
]


def as_result(found):
    return found if found.attrs.get("mfaspca_result") == "moran" else moran(found)


def first_message(call):
    with warnings.catch_warnings():
        warnings.simplefilter("error", xm.MfaspcaWarning)
        with pytest.raises((xm.MfaspcaError, xm.MfaspcaWarning)) as caught:
            as_result(call())
    return str(caught.value)


@pytest.mark.parametrize("case", FAULTY_DATA + FAULTY_CALLS, ids=lambda case: case.words)
def test_the_remedy_keeps_a_pattern_and_invents_none(case):
    assert case.words in first_message(lambda: case.spoil(curves(1)))
    for strength in (1, 0):
        clean = curves(strength)
        result = as_result(case.follow(case.spoil(clean) if case in FAULTY_DATA else clean))
        assert bool(result["pvalue_trace"] <= 0.01) == bool(strength)
        if case.like is not None:
            right = moran(case.like(clean))["trace_mean"]
            np.testing.assert_allclose(result["trace_mean"], right, rtol=1e-6)


def test_the_remedy_for_logarithms_of_zero_counts_does_not_map_the_population():
    expected = np.where(X < 3, 0.5, 20)[:, None] * np.ones(8)  # the small regions lie together

    def rates(risk):
        return curves(0).copy(data=np.random.default_rng(0).poisson(risk * expected) / expected)

    with np.errstate(divide="ignore"):
        logs = np.log(rates(1))
    assert "without the logarithm, and pass null='signs'" in first_message(lambda: logs)
    assert moran(rates(1), null="signs")["pvalue_trace"] > 0.05
    assert moran(rates(np.where(Y < 3, 3, 1)[:, None]), null="signs")["pvalue_trace"] <= 0.05
    with warnings.catch_warnings():  # gaps in the place of the zeros do make a false pattern
        warnings.simplefilter("ignore", xm.MfaspcaWarning)
        assert moran(logs.where(np.isfinite(logs)))["pvalue_trace"] <= 0.05
