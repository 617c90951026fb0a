"""Each remedy that an analysis names must keep a real pattern, and must not invent one."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_mfaspca as xm
from tests.helpers import correlation, lattice
from xr_mfaspca._errors import collected_warnings, listing
from xr_mfaspca._preparation import pointwise

SIDE, POINTS = 12, 36
GRID = lattice(np.zeros((SIDE, SIDE, POINTS)))
Y, X, T = GRID.y, GRID.x, GRID.t
PATCH = (Y >= 8) & (X >= 8)  # where the pattern is planted
CORNER = (Y < 4) & (X < 4)  # where the data are spoiled
CELL = (Y == 1) & (X == 1)
PEOPLE = xr.where(CORNER, 100, 2_000).where((Y % 5 != 3) | (X % 5 != 4), 200_000)
DEGREES = {"y": "lat", "x": "lon"}
MONTHS = pd.date_range("2000", periods=POINTS, freq="MS")
RELIEF = xr.DataArray(np.random.default_rng(9).standard_normal((SIDE, SIDE)), PATCH.coords)


def noise(seed):
    return GRID.copy(data=np.random.default_rng(seed).standard_normal(GRID.shape))


def sample(seed, strength):
    """Noise, and in the patch a lasting excess that rises and falls, and has one sharp peak."""
    return noise(seed) + strength * PATCH * (1 + np.sin(0.75 * T) + 2 * (T == 20))


def unchanged(data):
    return data


@dataclass
class Advice:
    words: str  # of the message, with the remedy
    spoil: Callable = unchanged  # makes the data that get the message
    given: dict = field(default_factory=dict)  # the arguments that get the message
    follow: Callable = unchanged  # the remedy, if it changes the data
    advised: dict = field(default_factory=dict)  # the remedy, if it changes the arguments
    call: str = "fit"


def variables(**arrays):
    return xr.Dataset({name: array.broadcast_like(GRID) for name, array in arrays.items()})


def monthly(data):
    return data.assign_coords(t=MONTHS)


def with_daily_cycle(data):
    times = pd.date_range("2001", periods=4 * 366, freq="12h")
    values = np.repeat(data.values, 41, axis=-1)[..., : times.size]
    data = lattice(values).assign_coords(t=times)
    return data + X * data.t.dt.hour / 12


def in_units(data):
    return variables(
        rate=data.assign_attrs(units="%"),
        pay=(8 * noise(7)).assign_attrs(units="EUR"),
        rent=(8 * noise(8)).assign_attrs(units="EUR"),
    )


def with_total(data):
    return variables(men=data, women=noise(7), both=(data + noise(7)).round(2))


def noisy_corner(data):
    return data * xr.where(CORNER, 4, 1)


def rates(data):
    """Counts of cases divided by the population. The pattern doubles the risk."""
    rng = np.random.default_rng(abs(int(1e6 * data[0, 0, 0])))
    risk = 0.01 * (1 + PATCH * (data.where(PATCH).mean() > 0.5))
    return GRID.copy(data=rng.poisson(GRID + risk * PEOPLE)) / PEOPLE


def with_equal_noise(rate):
    return (rate * PEOPLE).round().mfaspca.excess(PEOPLE)


def corner_starts_at(first):
    return lambda data: data.where(~CORNER | (first <= T))


def smooth_corner_starts_early(data):
    return data.rolling(t=15).mean().dropna("t").pipe(lambda d: d.where(CORNER | (d.t > 30)))


def south_starts_late(data):
    """A trend that all regions share, and records that start late in half of the map."""
    return (data + T / 4).where((Y >= 6) | (T >= 25))


def at_own_times(data):
    return data.where((T + X + 2 * Y) % 6 == 0)


def base(first, last):
    return {"anomalies": xm.Anomalies("mean", base=(first, last))}


# fmt: off
SIGNS, SCALE, MEAN = {"null": "signs"}, {"scale": True}, {"anomalies": "mean"}
ADVICE = {
    # Values and variables
    "missing-value code": Advice(r"\.where\(data != -9999\)",
        lambda d: d.where(~CORNER | (T != 3), -9999), follow=lambda d: d.where(d != -9999)),
    "outlier, masked": Advice("decides the result.*mask it",
        lambda d: d + 543 * (CELL & (T == 3)), follow=lambda d: d.where(d < 100)),
    "outlier, logarithms": Advice("decides the result.*logarithms",
        lambda d: np.exp(d + 7 * CELL), follow=np.log),
    "outlier, dropped": Advice("decides the result.*drop the region",
        lambda d: d + 99 * CELL, follow=lambda d: d.where(~CELL)),
    "dominant variable": Advice("others hardly count.*scale=True",
        lambda d: variables(a=d, b=100 * noise(7)), advised=SCALE),
    "mixed units": Advice(r"different units \('%', 'EUR'\).*scale=True", in_units, advised=SCALE),
    "total, left out": Advice("'both' is the sum of 'men', 'women'.*Leave out",
        with_total, follow=lambda d: d.drop_vars("both")),
    "parts, left out": Advice("the total or its parts", with_total, SCALE, lambda d: d[["both"]]),
    "id column": Advice("'fips' never change.*drop_vars",
        lambda d: variables(a=d, fips=Y * SIDE + X), SCALE, lambda d: d.drop_vars("fips")),
    "wide gap in t": Advice("beside wide gaps.*assign_coords",
        lambda d: d.assign_coords(t=[*range(POINTS - 1), 500]),
        follow=lambda d: d.assign_coords(t=range(POINTS))),
    "equal point": Advice("All regions are equal.*leave them out", lambda d: d.where(T > 0, 100),
        follow=lambda d: d.sel(t=slice(1, None)), call="moran"),
    # Gaps and smoothing
    "short records, dropped": Advice("is filled in.*drop those regions",
        corner_starts_at(32), follow=lambda d: d.where(~CORNER)),
    "short records, shared period": Advice("is filled in.*a period that they cover",
        corner_starts_at(30), follow=lambda d: d.dropna("t")),
    "pattern of long records": Advice("short records.*period that all regions cover",
        smooth_corner_starts_early, follow=lambda d: d.dropna("t")),
    "unequal records, shared period": Advice("unequal length.*period that all regions cover",
        south_starts_late, {"weights": "queen", "basis": None} | MEAN, lambda d: d.dropna("t")),
    "unequal records, dropped": Advice("unequal length.*leave out the regions",
        south_starts_late, {"weights": "queen", "basis": None} | MEAN, lambda d: d.where(Y >= 6)),
    "own times, resampled": Advice("smoothed curves.*onto shared points",
        at_own_times, follow=lambda d: d.coarsen(t=6).mean(), call="moran"),
    "own times, more links": Advice("smoothed curves.*more links",
        at_own_times, advised={"weights": xm.weights.KNN(k=24)}, call="moran"),
    "own times, smoothed": Advice("smoothed curves.*basis='fpca'",
        at_own_times, advised={"basis": "fpca"}, call="moran"),
    "rough pattern, default basis": Advice("regions share.*basis='auto'",
        lambda d: d * (-1) ** T, {"basis": xm.basis.BSpline(n_basis=5)}, advised={"basis": "auto"}),
    "rough pattern, no basis": Advice("regions share.*basis=None",
        lambda d: d * (-1) ** T, {"basis": xm.basis.BSpline(n_basis=5)}, advised={"basis": None}),
    "too many splines": Advice("Use n_basis=36 at most",
        given={"basis": xm.basis.BSpline(n_basis=50)},
        advised={"basis": xm.basis.BSpline(n_basis=36)}),
    # Anomalies
    "daily cycle, removed": Advice(r"daily cycle.*\('seasonal', 'diurnal'\)", with_daily_cycle,
        {"anomalies": "seasonal"}, advised={"anomalies": ("seasonal", "diurnal")}),
    "daily cycle, averaged": Advice("daily cycle.*daily means", with_daily_cycle,
        {"anomalies": "seasonal"}, lambda d: d.coarsen(t=2).mean()),
    "one year": Advice("more than a year.*anomalies='mean'",
        lambda d: monthly(d)[..., :12], {"anomalies": "seasonal"}, advised=MEAN),
    "no hours": Advice("several points a day.*'seasonal'",
        monthly, {"anomalies": "diurnal"}, advised={"anomalies": "seasonal"}),
    "base beyond the data": Advice("well beyond.*a period within the data",
        given=base(-50, 20), advised=base(0, 20)),
    "base without values": Advice("no values in the base period.*that they cover",
        corner_starts_at(12), base(0, 11), advised=base(12, 35)),
    "base with few values": Advice("uncertain mean.*base period that they cover",
        corner_starts_at(12), base(0, 12), advised=base(12, 35)),
    # Unequal noise
    "noisy corner, modes": Advice("Unequal variances.*null='signs'", noisy_corner, advised=SIGNS),
    "noisy corner, Moran's I": Advice("Unequal variances.*null='signs'",
        noisy_corner, advised=SIGNS, call="moran"),
    "population weights, modes": Advice("region_weights.*null='signs'",
        rates, {"region_weights": PEOPLE}, advised=SIGNS),
    "population weights, spots": Advice(r"Leave region_weights out.*excess\(population\)",
        rates, {"region_weights": PEOPLE}, with_equal_noise, {"region_weights": None}, "hotspots"),
    "noisy spots, rates": Advice(r"noisier.*excess\(population\)",
        rates, follow=with_equal_noise, call="hotspots"),
    "noisy spots, own spread": Advice(re.escape("(data - data.mean(['y', 'x'])) / data.std('t')"),
        noisy_corner, follow=lambda d: (d - d.mean(["y", "x"])) / d.std("t"), call="hotspots"),
    "noisy spots, anomalies": Advice("noisier.*standardize=True", noisy_corner, MEAN,
        advised={"anomalies": xm.Anomalies("mean", standardize=True)}, call="hotspots"),
    # Covariates, which `analyse` removes first
    "collinear covariates": Advice("collinear.*Leave one out", lambda d: d + 9 * RELIEF,
        {"covariates": {"m": RELIEF, "km": RELIEF / 1000}}, advised={"covariates": {"m": RELIEF}}),
    "missing covariate": Advice("is missing or infinite.*mask them", lambda d: d + 9 * RELIEF,
        {"covariates": {"m": RELIEF.where(~CELL)}}, lambda d: d.where(~CELL)),
    "gaps in a covariate": Advice("are left out.*make those values gaps", lambda d: d + noise(7),
        {"covariates": {"c": noise(7).where(noise(8) < 2)}}, lambda d: d.where(noise(8) < 2)),
    "too many levels": Advice("too many for 144 regions.*pd.to_numeric", lambda d: d + 9 * RELIEF,
        {"covariates": {"m": RELIEF.astype(str)}}, advised={"covariates": {"m": RELIEF}}),
    # Spatial weights
    "too many neighbours": Advice("too many for 144 regions. Use k=143 at most",
        given={"weights": xm.weights.KNN(k=200)}, advised={"weights": xm.weights.KNN(k=8)}),
    "boundaries of cells": Advice("need polygons.*weights='lattice'",
        given={"weights": "shared_boundary"}, advised={"weights": "lattice"}),
    "repeated meridian": Advice("repeat others.*drop the repeats",
        lambda d: d.pad(x=(0, 1), mode="wrap").assign_coords(x=range(0, 361, 30)).rename(DEGREES),
        follow=lambda d: d.isel(lon=slice(-1))),
    # Tests
    "Gaussian null": Advice("may be off.*null='permutation'",
        given={"null": "gaussian"}, advised={"null": "permutation"}),
    "too few permutations": Advice("too few permutations.*permutations='auto'",
        given={"permutations": 49}, advised={"permutations": "auto"}, call="local_moran"),
    "spots of two variables": Advice("one variable.*Select one",
        lambda d: variables(a=d, b=noise(7)), follow=lambda d: d["a"], call="hotspots"),
}
# fmt: on


def analyse(data, call, options):
    """Return the result, or None if the data were refused, and all that was said."""
    draws = {"fit": 99, "moran": 199, "hotspots": 1999}.get(call)
    options = {"permutations": draws, "rng": 0} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if covariates := options.pop("covariates", None):
                data = data.mfaspca.adjust(covariates)
            result = getattr(data.mfaspca, call)(**options)
        except xm.MfaspcaError as error:
            return None, str(error)
    return result, "\n".join(str(each.message) for each in caught)


def finding(result):
    """Return whether the result reports a pattern, and whether that is the planted one."""
    if "pvalue_omnibus" in result:
        found = result.pvalue_omnibus.min() <= 0.01
        return found, found and correlation(result.scores.sel(mode=1), PATCH) > 0.6
    if "pvalue_trace" in result:
        found = result.pvalue_trace <= 0.01
        return found, found and result.trace > 0
    marked = result.pvalue_fdr <= 0.05
    # A large city in the patch stands out so much that only the regions around it are marked.
    return marked.sum() > 1, marked.where(PATCH).mean() > 1 / 3 and not (marked & CORNER).any()


@pytest.mark.parametrize("advice", ADVICE.values(), ids=ADVICE)
def test_a_remedy_keeps_a_pattern_and_invents_none(advice):
    signal = advice.spoil(sample(0, strength=1.5))
    noises = [advice.spoil(sample(seed, strength=0)) for seed in (1, 2, 3)]
    messages = (analyse(data, advice.call, advice.given)[1] for data in (signal, *noises))
    assert any(re.search(advice.words, message) for message in messages)

    def follow(data):
        result, said = analyse(advice.follow(data), advice.call, advice.given | advice.advised)
        assert result is not None, said
        assert not re.search(advice.words, said)
        return finding(result)

    assert follow(signal)[1]
    assert sum(follow(data)[0] for data in noises) <= 1  # one may be chance


@pytest.mark.parametrize("strength", [0, 1.5])
def test_data_too_large_to_hold_get_their_own_morans_i_without_a_basis(strength, monkeypatch):
    data = sample(0, strength).where(noise(7) < 1)
    expected = data.mfaspca.moran(permutations=0).moran
    monkeypatch.setattr(pointwise, "MAX_UNSMOOTHED_VALUES", 100)
    assert re.search("too large to hold.*basis=None", analyse(data, "moran", {})[1])
    xr.testing.assert_allclose(data.mfaspca.moran(basis=None, permutations=0).moran, expected)


@pytest.mark.parametrize("effect", [0, 1])
def test_a_gradient_that_is_removed_first_leaves_the_effect_of_another_covariate(effect):
    data, north = noise(1) + Y + effect * RELIEF, {"north": Y + 0 * X}
    with pytest.warns(xm.MfaspcaWarning, match="one smooth gradient.*adjust"):
        data.mfaspca.explain(north | {"relief": RELIEF}, rng=0)
    result = data.mfaspca.adjust(north).mfaspca.explain({"relief": RELIEF}, rng=0)
    assert (result.pvalue.item() <= 0.05) == bool(effect)
    assert abs(result.effect.mean() - effect) < 0.1


def test_a_new_test_drops_the_note_on_population_weights():
    with pytest.warns(xm.MfaspcaWarning, match="region_weights"):
        result = rates(noise(1)).mfaspca.fit(region_weights=PEOPLE, rng=0)
    assert "region_weights" in result.attrs["notes"]
    assert "region_weights" not in result.mfaspca.test(null="signs").attrs.get("notes", "")


def test_new_regions_that_are_adjusted_with_the_fitted_ones_keep_their_pattern():
    data, old = sample(0, 1.5) + 9 * RELIEF, X % 2 == 0
    adjusted = data.mfaspca.adjust({"relief": RELIEF})
    result = data.isel(x=old).mfaspca.adjust({"relief": RELIEF}).mfaspca.fit(permutations=0)
    with pytest.warns(xm.MfaspcaWarning, match="scored as they are.*together"):
        result.mfaspca.transform(data.isel(x=~old))
    scores = result.mfaspca.transform(adjusted.isel(x=~old)).sel(mode=1)
    assert correlation(scores, PATCH.isel(x=~old)) > 0.9
    assert correlation(scores, RELIEF.isel(x=~old)) < 0.3


def test_another_period_is_selected_or_fitted_and_never_interpolated():
    data = sample(0, 1.5)
    result = data[..., :24].mfaspca.fit(permutations=0)
    with pytest.raises(ValueError, match=r"not fitted.*\.sel\(\).*fit that period") as caught:
        result.mfaspca.transform(data)
    assert "interp" not in str(caught.value)
    xr.testing.assert_allclose(result.mfaspca.transform(data.sel(t=result.t)), result.scores)


@pytest.mark.parametrize("call", ["fit", "hotspots"])
def test_cell_areas_get_no_warning_even_if_the_poles_vary_most(call):
    data = noise(1).rename(DEGREES)
    data = data.assign_coords(lat=np.linspace(-82.5, 82.5, SIDE), lon=30 * X.values)
    data = data / np.cos(np.radians(data.lat))
    assert "region_weights" not in analyse(data, call, {"region_weights": "area"})[1]


def test_equal_units_and_a_minor_total_get_no_warning():
    with collected_warnings() as said:
        in_units(noise(1))[["pay", "rent"]].mfaspca.fit(permutations=0)
        xm.datasets.us_states().mfaspca.fit(scale=True, permutations=0)  # P_CAP is 1 of 8
    assert not said


def test_a_mistaken_call_gets_a_short_error_that_names_the_intent():
    data = sample(0, 1.5)
    result = data.mfaspca.fit(permutations=0)
    for scores in (result.scores, result.scores.sel(mode=1).values.ravel()):
        with pytest.raises(ValueError, match="^Expected mode numbers.{,150}$"):
            result.mfaspca.reconstruct(scores)
    for other in (data, result):
        with pytest.raises(TypeError, match="several spatial weights"):
            data.mfaspca.compare(other)
    assert len(listing(["long" * 1000, list(range(1000))])) < 210
