import io
import sys

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import bare, field, fit, matrix, on_points, panel, through_file, walks

pytestmark = pytest.mark.filterwarnings("ignore:No region passes")


def drawn(artist):
    artist.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return artist


def texts(artist):
    return {text.get_text() for text in drawn(artist).figure.findobj(Text)}


def curvilinear():
    y, x = np.mgrid[:6, :8]
    places = {
        "lat": (("y", "x"), 40 + y + 0.3 * x),
        "lon": (("y", "x"), (176 + x - 0.3 * y + 180) % 360 - 180),
    }
    return xr.DataArray(walks(6, 8, 9), places, ("y", "x", "time"))


PLACES = {
    "polygons": panel,
    "points": lambda: on_points(np.random.default_rng(0).uniform(0, 50, (20, 2)), 4326),
    "grid": lambda: field().where(lambda data: data["lon"] != 90)[:, ::-1].T,
    "curvilinear": curvilinear,
}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return through_file(fit(panel()), tmp_path_factory.mktemp("plots"))


@pytest.mark.parametrize("name", PLACES)
def test_maps_of_a_reopened_result(name, tmp_path):
    data = PLACES[name]()
    result = through_file(fit(data), tmp_path)
    ax = drawn(result.mfaspca.plot.scores(-1))
    colours = ax.collections[0]
    sizes = abs(result.scores.sel(mode=-1))
    usual = sizes.where(sizes <= 2 * sizes.quantile(0.95, method="lower"))
    assert -colours.norm.vmin == colours.norm.vmax == pytest.approx(float(usual.max()))
    assert (sizes > colours.norm.vmax).mean() < 0.05
    assert ax.get_aspect() != "auto"
    expected = result.scores.sel(mode=-1)
    expected = expected.sortby("lat").transpose("lat", "lon") if name == "grid" else expected
    assert_allclose(np.ma.filled(colours.get_array(), np.nan).ravel(), expected.values.ravel())
    for kind in ("sign", "sign_pair", "squares"):
        assert drawn(result.mfaspca.plot.scores(kind=kind)).get_legend()
    assert isinstance(drawn(result.mfaspca.plot.overview()), plt.Figure)
    assert "Factor 1" in drawn(result.mfaspca.factors(9).mfaspca.plot.scores(factor=1)).get_title()
    local = through_file(data.mfaspca.local_moran(permutations=9), tmp_path)
    assert "false discovery" in drawn(local.mfaspca.plot.moran()).get_title()


def test_sign_pairs_and_squares_encode_the_scores(result):
    first, second = result.scores.sel(mode=[1, 2]).values.T
    ax = result.mfaspca.plot.scores([1, 2], kind="sign_pair")
    assert_array_equal(ax.collections[0].get_array(), 2 * (first < 0) + (second < 0))
    areas = result.mfaspca.plot.scores(kind="squares").collections[1].get_sizes()
    assert_allclose(areas / areas[0], np.sort(abs(first))[::-1] / abs(first).max())


@pytest.mark.parametrize(
    "draw",
    [
        lambda plot, **ax: plot.spectrum(**ax),
        lambda plot, **ax: plot.variance_moran(**ax),
        lambda plot, **ax: plot.moran(**ax),
        lambda plot, **ax: plot.null("sequential", mode=-1, **ax),
        lambda plot, **ax: plot.scores(2, **ax),
        lambda plot, **ax: plot.eigenfunctions([1, 2], variable="a", **ax),
        lambda plot, **ax: plot.eigenfunctions(variable="a", kind="mean", **ax),
        lambda plot, **ax: plot.reconstruction(bare(), variable="b", regions=["r03"], **ax),
    ],
)
def test_one_panel_goes_into_the_given_axes(result, draw):
    _, ax = plt.subplots()
    settings = dict(plt.rcParams)
    assert drawn(draw(result.mfaspca.plot, ax=ax)) is ax
    assert ax.has_data()
    assert ax.get_xlabel()
    assert len(plt.get_fignums()) == 1
    assert dict(plt.rcParams) == settings


def test_curves_show_the_results_numbers(result):
    plot = result.mfaspca.plot
    assert_allclose([bar.get_height() for bar in plot.spectrum().patches], result.eigenvalue)
    lines = [ax.lines[0].get_ydata() for ax in plot.eigenfunctions(-1).axes]
    assert_allclose(lines, result.eigenfunctions.sel(mode=-1))
    dots, line = plot.reconstruction(
        bare()[::-1], modes=[1, 2], variable="b", regions=["r03"]
    ).lines
    assert_allclose(dots.get_ydata(), bare()[3, 1])
    assert_allclose(line.get_ydata(), result.mfaspca.reconstruct([1, 2])[3, 1])
    with pytest.raises(ValueError, match="one panel.*variable="):
        plot.eigenfunctions(ax=plt.gca())


def test_null_repeats_the_recorded_permutations(result):
    ax = result.mfaspca.plot.null("sequential", mode=2)
    kept = result.mfaspca.test(49, rng=0, keep_null=True).null_sequential.sel(mode=2)
    assert sum(bar.get_height() for bar in ax.patches) == 49
    assert ax.patches[0].get_x() == pytest.approx(float(kept.min()))
    assert ax.lines[0].get_xdata()[0] == pytest.approx(
        float(result.eigenvalue[result["mode"] >= 2].sum())
    )


@pytest.mark.parametrize(
    "options", [{}, {"alternative": "less"}, {"permutations": 9}, {"permutations": 0}]
)
def test_moran_curves(options, tmp_path):
    result = through_file(panel().mfaspca.moran(**options), tmp_path)
    ax = drawn(result.mfaspca.plot.moran())
    assert_allclose(ax.lines[0].get_ydata(), result.moran)
    assert bool(ax.collections) == ("pvalue" in result)
    assert_allclose(
        result.mfaspca.plot.moran(("a", "b")).lines[0].get_ydata(), result.bivariate[0, 1]
    )
    assert {"a", "b"} <= texts(result.mfaspca.plot.moran("own"))


def test_labels_stay_text_and_dates_are_dates():
    data = panel(variables=["$/cap_{$", "_hidden"]).assign_coords(
        t=xr.date_range("1999-02-30", periods=12, freq="360D", calendar="360_day")
    )
    result = fit(data.assign_coords(units=("variable", ["$ or $", "K"])), scale=True)
    assert {r"\$/cap_{\$", "_hidden"} <= texts(result.mfaspca.plot.overview())
    assert "_hidden" in texts(data.mfaspca.moran(permutations=0).mfaspca.plot.moran("own"))
    ax = drawn(result.mfaspca.plot.eigenfunctions(variable="_hidden", kind="mean"))
    assert ax.get_ylabel() == "_hidden (K)"
    assert matplotlib.dates.num2date(ax.lines[0].get_xydata()[-1, 0]).strftime("%Y-%m") == "2010-02"


def test_other_layouts():
    surface = xr.DataArray(walks(20, 5, 6), dims=("region", "age", "year"))
    mixed = fit(xr.Dataset({"deaths": surface, "income": surface[:, 0]}), matrix(panel()))
    assert len(drawn(mixed.mfaspca.plot.overview()).axes) >= 5
    assert drawn(mixed.mfaspca.plot.reconstruction()).axes
    moran = surface.mfaspca.moran(matrix(panel()), t=("age", "year"), permutations=39)
    assert isinstance(drawn(moran.mfaspca.plot.moran()).collections[0], QuadMesh)
    assert "of the differences" in " ".join(
        texts(panel().mfaspca.fpca(permutations=0).mfaspca.plot.overview())
    )
    with pytest.raises(ValueError, match="no geometry to draw"):
        mixed.mfaspca.plot.scores()


def test_without_matplotlib_the_error_names_the_extra(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for name in [name for name in sys.modules if name.startswith("xr_mfaspca._plots")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ImportError, match=r"xr-mfaspca\[plot\]"):
        result.mfaspca.plot.overview()
