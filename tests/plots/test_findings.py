"""What the first plots say, and the plots of clusters, zones, lags, comparisons and intervals."""

import esda
import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import field, fit, gradient, incomes, lattice, through_file, walks
from tests.plots.test_plots import drawn, texts


def titles(figure):
    found = [ax.get_title("left")[4:] for ax in drawn(figure).axes]
    return [title for title in found if title.startswith("Mode")]


def test_the_overview_leads_with_the_tests_and_maps_only_what_they_support():
    states = np.log(xm.datasets.us_states().sel(variable=["P_CAP", "PC", "GSP"]))
    states -= np.log(xm.datasets.us_states().sel(variable="EMP", drop=True))
    result = states.mfaspca.fit(scale=True, rng=0)
    figure = result.mfaspca.plot.overview()
    for words in ("48 regions, 1970 to 1986", "similar curves (p = 0.001), in 1 distinct pattern"):
        assert words in figure.get_suptitle()
    assert [title[:6] for title in titles(figure)] == ["Mode 1"]
    assert not any("Holm" in text for text in texts(figure))
    assert any("Holm" in text for text in texts(result.mfaspca.plot.spectrum(test="sequential")))


def test_a_local_mode_is_mapped_where_there_is_one():
    y, x = np.indices((8, 8))
    data = lattice(walks(8, 8, 10) + 5 * (-1.0) ** (x + y)[..., None])
    assert titles(data.mfaspca.fit(rng=0).mfaspca.plot.overview())[-1].startswith("Mode −1")


@pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")
def test_an_outlier_does_not_set_the_colours():
    data = gradient()
    data[20] *= 12
    result = fit(data)
    sizes = np.sort(abs(result.scores.sel(mode=1)))
    assert sizes[-1] > 4 * sizes[-2]
    assert result.mfaspca.plot.scores(1).collections[0].norm.vmax == sizes[-2]


def test_a_thin_domain_is_stretched_and_says_so():
    ax = drawn(fit(field(lat=(-2, 0, 2), lon=range(0, 360, 5))).mfaspca.plot.scores(1))
    assert "stretched" in ax.get_ylabel()
    assert ax.bbox.height > ax.bbox.width / 12


def test_lines_break_at_holes_in_time():
    days = [day for start in (0, 365, 730) for day in range(start, start + 90)]
    result = fit(field(points=270).assign_coords(time=days))
    values = result.mfaspca.plot.eigenfunctions(1).lines[0].get_ydata()
    assert np.sum(np.diff(np.isnan(values) * 1) == 1) == 2


def test_the_cluster_map_has_geodas_colours(tmp_path):
    result = through_file(gradient().mfaspca.local_moran(permutations="auto", rng=0), tmp_path)
    cells = drawn(result.mfaspca.plot.clusters(strength=False)).collections[0]
    colours = np.array([to_hex(colour) for colour in cells.get_facecolor()])
    passed = result.pvalue_fdr.values <= 0.05
    for quadrant, colour in (("HH", "#ff0000"), ("LL", "#0000ff")):
        assert (colours == colour).any()
        assert_array_equal(colours == colour, passed & (result.quadrant.values == quadrant))


def test_the_scatterplots_slope_is_esdas_moran():
    data = incomes()
    ax = data.mfaspca.fit(basis=None, permutations=0).mfaspca.plot.moran_scatter(t=1929)
    expected = esda.Moran(data.sel(t=1929).values, data.mfaspca.weights(), permutations=0).I
    assert {f"slope = {expected:.2f}", "New York"} <= texts(ax)


def test_a_typical_departure_is_in_the_datas_units():
    levels = np.arange(64.0) % 8
    data = gradient().copy(data=np.outer(levels, np.ones(12)) + np.sin(np.arange(12)))
    ax = fit(data.assign_attrs(units="K"), basis=None).mfaspca.plot.scores(1, kind="departure")
    assert_allclose(ax.collections[0].get_array(), levels - levels.mean())
    assert "Typical departure (K)" in texts(ax)


def test_intervals_are_drawn_and_unstable_modes_marked(tmp_path):
    result = through_file(np.log(incomes()).mfaspca.fit(rng=0).mfaspca.uncertainty(), tmp_path)
    assert result.stability.sel(mode=1) > 0.95 > result.stability.sel(mode=3)
    marked = ["unstable" in title for title in titles(result.mfaspca.plot.overview())]
    assert (marked[0], marked[2]) == (False, True)
    edges = result.mfaspca.plot.eigenfunctions(1).collections[0].get_paths()[0].vertices[:, 1]
    assert edges.max() == result.eigenfunctions_upper.sel(mode=1).max()
    moran = incomes().mfaspca.moran(permutations=0, interval=0.95)
    assert "95% pointwise interval" in texts(moran.mfaspca.plot.moran())


def test_zones_lags_and_comparisons_show_their_numbers(tmp_path):
    data = gradient()
    zones = through_file(fit(data).mfaspca.zones(3), tmp_path)
    areas, curves = drawn(zones.mfaspca.plot.zones()).axes[:2]
    assert_array_equal(areas.collections[0].get_array() + 1, zones.label)
    assert_allclose([line.get_ydata() for line in curves.lines[:3]], zones.curves[:, 0])

    lags = through_file(data.mfaspca.correlogram(3, permutations=19), tmp_path)
    assert_allclose(
        drawn(lags.mfaspca.plot.overview()).axes[0].collections[0].get_array(), lags.moran
    )

    table = through_file(data.mfaspca.compare(["rook", "queen"], permutations=19), tmp_path)
    assert {"queen", f"{float(table.moran[1, 0]):.2f}"} <= texts(table.mfaspca.plot.compare())
