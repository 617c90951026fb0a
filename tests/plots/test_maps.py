"""Projections, insets, outlines and cartopy axes, and the maps of local Moran's I."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import ROOT, field, fit, gradient, lattice, on_points, on_shapes, panel, walks
from tests.plots.test_plots import curvilinear, drawn, texts
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.maps.basemap import Basemap
from xr_mfaspca._results.reader import ResultReader

pytestmark = pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")


def boxes(west, south, columns, rows, step=5):
    y, x = np.divmod(np.arange(columns * rows), columns)
    x, y = west + step * x, south + step * y
    return shapely.box(x, y, x + step, y + step)


def projected(lonlat, crs):
    transformer = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    return np.column_stack(transformer.transform(*np.transpose(lonlat)))


def polygons(ax):
    return [shapely.MultiPolygon(map(shapely.Polygon, path.to_polygons())) for path in paths(ax)]


def paths(ax):
    return ax.collections[0].get_paths()


def value_at(ax, xy):
    """The value that the map shows at a point."""
    holds = [path.contains_point(xy) for path in paths(ax)]
    return np.ravel(ax.collections[0].get_array())[holds].item()


@pytest.mark.parametrize("crs", ["EPSG:3035", "+proj=robin +lon_0=-170", "+proj=ortho +lon_0=70"])
def test_each_kind_of_region_is_drawn_where_pyproj_puts_it(crs):
    spot = projected([(18, 41)], crs)[0]
    areas = fit(on_shapes(boxes(-40, 30, 12, 3), 4326))
    assert value_at(areas.mfaspca.plot.scores(projection=crs), spot) == areas.scores[35, 0]

    grid = fit(field(lat=range(-80, 81, 20), lon=range(0, 360, 20))[:, ::-1])
    expected = grid.scores.sel(lat=40, lon=20, mode=1)
    assert value_at(grid.mfaspca.plot.scores(projection=crs), spot) == expected

    lonlat = np.random.default_rng(0).uniform(10, 50, (20, 2))
    ax = drawn(fit(on_points(lonlat, 4326)).mfaspca.plot.scores(projection=crs))
    assert_allclose(ax.collections[0].get_offsets(), projected(lonlat, crs), atol=1e-3)


def test_a_curvilinear_grid_across_the_antimeridian_is_projected():
    result, crs = fit(curvilinear()), "+proj=laea +lon_0=180 +lat_0=40"
    cell = result.isel(y=2, x=5).sel(mode=1)
    spot = projected([(float(cell["lon"]), float(cell["lat"]))], crs)[0]
    assert value_at(result.mfaspca.plot.scores(projection=crs), spot) == cell.scores


@pytest.mark.parametrize(
    "extent", [(-125, 25, 12, 5), (-180, -85, 6, 2, 60), (150, -60, 10, 9), (-180, 30, 12, 2, 30)]
)
def test_auto_keeps_areas_in_proportion(extent):
    shapes = boxes(*extent)
    ax = fit(on_shapes(shapes, 4326)).mfaspca.plot.scores(projection="auto")
    south, north = np.radians(shapely.bounds(shapes)[:, [1, 3]].T)
    ratios = shapely.area(polygons(ax)) / (np.sin(north) - np.sin(south))
    assert_allclose(ratios, ratios.mean(), rtol=0.015)  # the Earth is not quite a sphere


def test_a_region_on_the_maps_edge_is_drawn_at_both_sides():
    result = fit(on_shapes(boxes(0, 0, 4, 3), 4326))
    shapes = polygons(result.mfaspca.plot.scores(projection="+proj=cea +lon_0=-172"))
    assert [len(shape.geoms) for shape in shapes[:4]] == [1, 2, 1, 1]
    assert_allclose(shapely.area(shapes[:4]), shapes[0].area, rtol=1e-5)


def test_far_regions_go_in_insets_and_keep_their_outline():
    alaska = shapely.MultiPolygon([shapely.box(-165, 58, -141, 70), shapely.box(172, 52, 175, 53)])
    shapes = [*boxes(-125, 25, 11, 5), alaska, shapely.box(-160, 19, -155, 22)]
    town = gpd.GeoSeries(shapely.points([(-150, 62)]), crs=4326).to_crs(3857)
    result = fit(on_shapes(shapes, 4326))
    ax = drawn(result.mfaspca.plot.overview(outline=town)).axes[0]
    *main, north, islands = polygons(ax)
    main = shapely.union_all(main)
    assert main.bounds[2] - main.bounds[0] > 0.95 * np.ptp(ax.get_xlim())
    assert not shapely.intersects([north, islands, north], [main, main, islands]).any()
    assert shapely.contains_xy(north, *ax.lines[0].get_data()).any()
    assert np.ptp(result.mfaspca.plot.scores().get_xlim()) < 150  # degrees, with the Aleutians


@pytest.mark.parametrize("projection", [None, "auto", "EPSG:3832"])
def test_an_outline_follows_the_map_and_leaves_its_extent_alone(projection):
    result = fit(field(lat=range(0, 60, 10), lon=range(150, 260, 10)))
    outline = gpd.GeoSeries([shapely.box(-132, 18, -128, 22), shapely.box(0, 0, 5, 5)], crs=4326)
    ax = result.mfaspca.plot.scores(projection=projection, outline=outline.to_crs(3857))
    ring = next(each for each in ax.collections if isinstance(each, LineCollection))
    middle = ring.get_segments()[0].mean(axis=0)
    assert value_at(ax, middle) == result.scores.sel(lat=20, lon=230, mode=1)
    assert ax.get_xlim() == result.mfaspca.plot.scores(projection=projection).get_xlim()


@pytest.mark.parametrize("name", ["Robinson", "PlateCarree", "Orthographic"])
def test_a_cartopy_axis_brings_its_projection(name):
    ccrs = pytest.importorskip("cartopy.crs")
    crs = getattr(ccrs, name)(central_longitude=180)
    spot = crs.transform_point(-138, 41, ccrs.PlateCarree())
    grid = fit(field(lat=range(-80, 81, 20), lon=range(0, 360, 20)))
    areas = fit(on_shapes(boxes(-150, 30, 4, 3), 4326))
    for result, expected in (
        (grid, grid.scores.sel(lat=40, lon=220, mode=1)),
        (areas, areas.scores[10, 0]),
    ):
        ax = plt.figure().add_subplot(projection=crs)
        assert drawn(result.mfaspca.plot.scores(ax=ax)) is ax
        assert value_at(ax, spot) == expected
        assert_allclose(
            ax.collections[0].get_transform().transform(spot), ax.transData.transform(spot)
        )
    with pytest.raises(xm.MfaspcaError, match="its own projection"):
        grid.mfaspca.plot.scores(ax=ax, projection="auto")


def test_bad_map_arguments_name_their_remedy():
    plot = fit(panel()).mfaspca.plot
    for options, words in [
        ({"projection": "EPSG:5070"}, "no CRS"),
        ({"projection": "albers please"}, "not the CRS of a map"),
        ({"outline": "coast.shp"}, "read_file"),
        ({"outline": gpd.GeoSeries(boxes(50, 50, 1, 1), crs=4326)}, "lies outside"),
        ({"mode": 1, "modes": 2}, "only one"),
    ]:
        with pytest.raises(xm.MfaspcaError, match=words):
            plot.scores(**options)
    assert plot.scores(modes=2).get_title() == plot.scores(2).get_title()


@pytest.mark.parametrize("t", [np.arange(12) ** 2, pd.date_range("2000", periods=12, freq="YS")])
def test_local_morans_i_averages_to_morans_i_in_any_unit_of_t(t):
    data = gradient().assign_coords(t=t)
    local = data.mfaspca.local_moran(permutations=0, basis=None)
    mapped = local.mfaspca.plot.moran().collections[0].get_array()
    moran = data.mfaspca.moran(permutations=0, basis=None)
    assert mapped.mean() == pytest.approx(float(moran.trace_mean))
    assert "relative" in " ".join(texts(local.isel(t=[3, 4]).mfaspca.plot.moran()))


def test_an_old_result_without_quadrants_is_blamed_on_its_age():
    old = xr.load_dataset(ROOT / "tests" / "formats" / "1" / "local_moran.nc")
    with pytest.raises(xm.MfaspcaError, match="format 1.*again"):
        old.mfaspca.plot.clusters()
    assert drawn(old.mfaspca.plot.overview()).axes


def test_a_smooth_field_shows_strength_and_a_checkerboard_is_not_called_smooth():
    y, x = np.indices((8, 10))
    noise = 0.01 * walks(8, 10, 6)
    halves = lattice(noise + np.where(x < 5, -1, 1)[..., None]).mfaspca.local_moran("queen")
    ax = halves.mfaspca.plot.clusters()
    assert "smooth" in ax.get_title()
    assert "smooth" in halves.mfaspca.plot.moran().get_title()
    assert_allclose(ax.collections[0].get_array()[3, [1, 8]], [-1, 1], atol=0.2)
    stripes = lattice(noise + (-1.0) ** (x + y)[..., None]).mfaspca.local_moran("rook")
    stripes["pvalue_fdr"] = 0 * stripes["pvalue_fdr"]
    assert "smooth" not in stripes.mfaspca.plot.clusters().get_title()


def test_the_overview_gives_each_long_eigenfunction_a_panel_beside_a_large_map():
    y, x = np.indices((6, 10))
    patterns = np.stack([np.cos(x / 3), np.cos(y / 2), np.cos(x / 1.5)], axis=-1)
    values = patterns @ np.random.default_rng(0).standard_normal((3, 300))
    result = fit(lattice(values), basis=None).drop_vars("n_patterns")
    figure = drawn(result.mfaspca.plot.overview())
    for mode, area, curve in zip((1, 2), figure.axes[::2], figure.axes[1::2], strict=False):
        assert area.get_position().width > 0.35
        (line,) = [line for line in curve.lines if len(line.get_ydata()) == 300]
        assert_allclose(line.get_ydata(), result.eigenfunctions.sel(mode=mode).squeeze())


@pytest.mark.parametrize("cut", [{"lat": 2}, {"lon": 3}])
def test_a_section_along_one_line_has_room_on_the_page(cut):
    data = field(lat=np.linspace(-20, 20, 9), lon=range(0, 80, 10)).isel(cut)
    ax = fit(data).mfaspca.plot.scores(1)
    ax.figure.canvas.draw()
    assert min(ax.get_window_extent().size) > 30


def test_a_heat_map_of_one_row_is_as_high_as_any_row():
    ax = plt.subplots()[1]
    canvas.heat_map(ax, np.arange(4), np.array([0]), np.array([[1.0, -1, 2, 0]]), "Gi*")
    assert ax.get_ylim() == (-0.5, 0.5)


@pytest.mark.parametrize("lon", [range(0, 360, 10), range(-180, 180, 10), range(100, 300, 10)])
@pytest.mark.parametrize("projection", [None, "auto"])
def test_the_default_coast_lines_up_with_the_cells(lon, projection):
    result = fit(field(lat=range(-60, 70, 10), lon=lon), permutations=0)
    basemap = Basemap.of(ResultReader.of(result).regions, projection)
    coast = shapely.MultiLineString([line for line in basemap.outline_lines if len(line) > 1])

    def distance(longitude, latitude):
        (at,) = np.flatnonzero(
            (np.round(basemap.lonlat) % 360 == [longitude, latitude % 360]).all(1)
        )
        return coast.distance(shapely.Point(basemap.centres[at])) / np.ptp(basemap.bounds[:, 0])

    assert distance(150, -20) < 0.007  # off Queensland
    assert distance(280, 0) < 0.003  # Ecuador
    assert distance(230, -30) > 0.03  # the open Pacific
    assert max(np.abs(np.diff(line[:, 0])).max() for line in basemap.outline_lines) < 0.1 * np.ptp(
        basemap.bounds[:, 0]
    )


def test_the_coast_can_be_turned_off_and_needs_a_crs():
    regions = ResultReader.of(fit(field(), permutations=0)).regions
    assert not Basemap.of(regions, outline=False).outline_lines
    with pytest.raises(ValueError, match="no CRS"):
        fit(panel()).mfaspca.plot.scores(1, outline="coast")
