import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import xr_mfaspca as xm
from tests.helpers import fit, matrix, on_points, on_shapes, panel, squares
from xr_mfaspca.weights import KNN, DoublePower, Exponential, Power, Queen, Radial, Rook

GEOD = pyproj.Geod(ellps="WGS84")
NINE = [
    "knn",
    "knn_symmetric",
    "radial",
    "power",
    "exponential",
    "double_power",
    "rook",
    "shared_boundary",
    "distance_boundary",
]


@pytest.fixture(scope="module")
def cells():
    points = shapely.multipoints(np.random.default_rng(0).uniform(1000, 2000, (25, 2)))
    return shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(points)), shapely.box(1000, 1000, 2000, 2000)
    )


@pytest.mark.parametrize("name", NINE)
def test_the_nine_definitions_from_shapes_and_from_tables(cells, name):
    centres = shapely.get_coordinates(shapely.centroid(cells))
    d, off = cdist(centres, centres), ~np.eye(25, dtype=bool)
    length = shapely.length(shapely.intersection(cells[:, None].copy(), cells)) * off
    m, r, far = d[off].mean(), d[off].mean() + d[off].std(ddof=1), np.where(off, d, np.inf)
    knn = far <= np.sort(far)[:, [3]]
    expected = {
        "knn": knn,
        "knn_symmetric": knn | knn.T,
        "radial": far <= r,
        "power": far**-2,
        "exponential": np.exp(-2 * far / m),
        "double_power": (1 - (np.minimum(far, r) / r) ** 3) ** 3,
        "rook": length > 0,
        "shared_boundary": length / length.sum(axis=1, keepdims=True),
        "distance_boundary": length / far / (length / far).sum(axis=1, keepdims=True),
    }[name]
    assert_allclose(matrix(on_shapes(cells), name), expected, rtol=1e-9)
    shuffled = pd.DataFrame(np.where(off, length, np.nan)).iloc[::-1, np.roll(range(25), 3)]
    graph = xm.weights.from_tables(name, distance=pd.DataFrame(d), boundary=shuffled)
    assert_allclose(graph.sparse.toarray(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("spec", "formula"),
    [
        (KNN(k=2), lambda d: d <= np.sort(d)[:, [1]]),
        (Radial(radius=300), lambda d: d <= 300),
        (Power(alpha=0.5, cutoff=400), lambda d: (d <= 400) / np.sqrt(d)),
        (Exponential(alpha=3, cutoff=400, scale=900), lambda d: (d <= 400) * np.exp(-d / 300)),
        (DoublePower(k=2, radius=400), lambda d: (1 - (d / 400) ** 2).clip(0) ** 2),
    ],
)
def test_the_parameters_of_each_definition(spec, formula):
    xy = np.random.default_rng(0).uniform(1000, 2000, (25, 2))
    distances = cdist(xy, xy) + np.diag(np.full(25, np.inf))
    assert_allclose(matrix(on_points(xy), spec), formula(distances))


def test_from_tables_names_what_is_missing_or_wrong():
    table = pd.DataFrame(1.0, list("abc"), list("abc"))
    with pytest.raises(ValueError, match="boundary="):
        xm.weights.from_tables("rook", distance=table)
    table.loc["b", "c"] = np.nan
    with pytest.raises(ValueError, match="NaN.*'b'"):
        xm.weights.from_tables("knn", distance=table)


def test_queen_matches_libpysal():
    states = xm.datasets.us_states()
    theirs = libpysal.graph.Graph.build_contiguity(
        states.mfaspca.fit(scale=True, permutations=0).mfaspca.to_geodataframe(), rook=False
    )
    assert_array_equal(matrix(states, "queen"), theirs.sparse.toarray())


def test_distances_are_geodesic():
    data = on_points([(0, 80), (3, 80), (0, 81)], 4326)
    assert data.mfaspca.weights(KNN(k=1)).neighbors["r00"] == ("r01",)
    assert 1 / matrix(data, Power(alpha=1))[0, 1] == pytest.approx(GEOD.inv(0, 80, 3, 80)[2] / 1000)


def test_neighbour_searches_agree_with_brute_force_over_the_globe():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 360, 80), rng.uniform(-89, 89, 80)
    d = GEOD.inv(*np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat))[2] / 1000 + np.diag(
        [np.inf] * 80
    )
    data = on_points(np.column_stack([lon, lat]), 4326)
    assert_array_equal(matrix(data, KNN(k=30)), d <= np.sort(d)[:, [29]])
    assert_array_equal(matrix(data, Radial(radius=9000)), d <= 9000)
    assert_allclose(
        matrix(data, Exponential(cutoff=5000, scale=100)), np.exp(-d / 50) * (d <= 5000)
    )


@pytest.mark.parametrize("crs", [3857, 32618, 2263])  # the last is in US feet
def test_weights_do_not_depend_on_the_projection(crs):
    geographic = squares(crs=4326).scale(0.05, 0.05, origin=(0, 0)).translate(-74, 40.6)
    for name in ("power", "shared_boundary"):
        projected = matrix(on_shapes(geographic.to_crs(crs).values, crs), name)
        assert_allclose(projected, matrix(on_shapes(geographic.values, 4326), name), rtol=1e-3)


def test_boundary_lengths_are_geodesic():
    shares = matrix(
        on_shapes(
            [shapely.box(0, 70, 1, 71), shapely.box(1, 70, 2, 71), shapely.box(0, 71, 1, 72)], 4326
        ),
        "shared_boundary",
    )
    assert shares[0, 2] / shares[0, 1] == pytest.approx(
        GEOD.inv(0, 71, 1, 71)[2] / GEOD.inv(1, 70, 1, 71)[2]
    )


@pytest.mark.parametrize(
    "middle",
    [
        shapely.MultiPolygon([shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1)]),
        shapely.box(179, 0, 181, 1),
        shapely.Polygon([(179, 0), (-179, 0), (-179, 1), (179, 1)]),
    ],
)
def test_a_region_across_the_antimeridian(middle):
    data = on_shapes([shapely.box(177, 0, 179, 1), middle, shapely.box(-179, 0, -177, 1)], 4326)
    assert_allclose(1 / matrix(data, Power(alpha=1))[1, [0, 2]], 222.6, rtol=1e-3)
    assert_array_equal(matrix(data, "rook"), [[0, 1, 0], [1, 0, 1], [0, 1, 0]])


def test_regions_meet_across_the_antimeridian_but_not_at_the_pole():
    shapes = [
        shapely.box(179, 0, 180, 2),
        shapely.box(-180, 0, -179, 1),
        shapely.box(-180, 2, -179, 3),
    ]
    assert_array_equal(matrix(on_shapes(shapes, 4326), "rook")[0], [0, 1, 0])
    assert_array_equal(matrix(on_shapes(shapes, 4326), "queen")[0], [0, 1, 1])
    cap = [shapely.box(west, 80, west + 90, 90) for west in range(-180, 180, 90)]
    assert_array_equal(matrix(on_shapes(cap, 4326), "rook")[0], [0, 1, 0, 1])


def test_no_crs_is_planar_with_a_warning_only_for_distances_that_look_like_degrees():
    with pytest.warns(xm.MfaspcaWarning, match="look like degrees"):
        assert matrix(on_points([(0, 0), (3, 4), (9, 9)]), Power(alpha=1))[0, 1] == 0.2
    assert matrix(on_points([(0, 0), (300, 400), (9, 9)]), Power(alpha=1))[0, 1] == 0.002
    assert matrix(panel(), "rook").sum() == 62


def test_a_wrong_crs_is_an_error():
    with pytest.raises(ValueError, match="not on the Earth.*set_crs"):
        matrix(on_points([(5e5, 6e6), (6e5, 6e6), (7e5, 6e6)], 4326), "knn")


def test_t_junctions_are_neighbours_and_corners_are_not():
    shapes = [shapely.box(0, 0, 3, 1), shapely.box(1, 1, 2, 2), shapely.box(3, 1, 4, 2)]
    for angle in (0, 17):
        data = on_shapes([shapely.affinity.rotate(shape, angle, origin=(0, 0)) for shape in shapes])
        assert_array_equal(matrix(data, "rook")[0], [0, 1, 0])
        assert_array_equal(matrix(data, "queen")[0], [0, 1, 1])


def test_tiny_overlaps_link_sides_but_not_corners():
    swollen = on_shapes(squares().buffer(1e-9, join_style="mitre").values)
    for name in ("rook", "queen", "shared_boundary"):
        assert_allclose(matrix(swollen, name), matrix(panel(), name), atol=1e-6)


@pytest.mark.parametrize(("crs", "tolerance"), [(None, 1e-8), (4326, 1e-6), (3857, 1e-11)])
def test_tiny_gaps_are_bridged_by_tolerance(crs, tolerance):
    shrunk = on_shapes(squares().buffer(-5e-10, join_style="mitre").values, crs)
    assert_array_equal(matrix(shrunk, Rook(tolerance=tolerance)), matrix(panel(), "rook"))
    assert_array_equal(matrix(shrunk, Queen(tolerance=tolerance)), matrix(panel(), "queen"))
    with pytest.raises(ValueError, match="no links.*tolerance"):
        matrix(shrunk, "rook")


def test_tolerance_is_in_km():
    shapes = [shapely.box(x, 60, x + 1, 61) for x in (0, 1.02, 2.08)]  # gaps of 1.1 and 3.3 km
    assert_array_equal(matrix(on_shapes(shapes, 4326), Rook(tolerance=1.5))[1], [1, 0, 0])


def test_an_enclave_is_a_neighbour_with_or_without_its_hole():
    city, county, other = shapely.box(1, 1, 2, 2), shapely.box(0, 0, 3, 3), shapely.box(3, 0, 4, 3)
    for outer in (county, county - city):
        assert_array_equal(matrix(on_shapes([city, outer, other]), "rook")[0], [0, 1, 0])


def test_invalid_polish_polygons_are_repaired_and_described(poland):
    shapes = poland["geometry"].to_series()
    data = poland.mfaspca.attach(gpd.GeoSeries(shapes, crs=4326))
    assert "Repaired 10 invalid" in str(data.mfaspca.describe())
    result = fit(data, "distance_boundary", permutations=0)
    assert_array_equal(result.mfaspca.weights().sparse.toarray() > 0, poland.boundary > 0)
    shares = matrix(poland, "shared_boundary")
    table = (poland.boundary / poland.boundary.sum("neighbor")).values
    assert np.corrcoef(shares[table > 0], table[table > 0])[0, 1] > 0.97


def test_all_tied_points_are_linked():
    y, x = np.divmod(np.arange(25), 5)
    grid = on_points(np.column_stack([x, y]) * 0.1 + 1000)
    assert_array_equal(matrix(grid, KNN(k=1)), matrix(panel(5, 5), "rook"))
    assert_array_equal(matrix(grid, Radial(radius=0.1)), matrix(panel(5, 5), "rook"))


def test_coincident_points():
    data = on_points([(500, 0)] * 4 + [(501, 0)])
    assert_array_equal(matrix(data, KNN(k=1)).sum(axis=1), [3, 3, 3, 3, 4])
    assert matrix(data, DoublePower(radius=2))[0, 1] == 1
    with pytest.raises(ValueError, match="'r00', 'r01' are at distance zero"):
        matrix(data, "power")


def test_weights_that_do_not_suit_the_geometry():
    points = on_points([(500, 0), (501, 0), (503, 0)])
    assert matrix(points).sum() == 6
    with pytest.raises(ValueError, match="need polygons.*'knn'"):
        matrix(points, "rook")
    with pytest.raises(ValueError, match="k=2 at most"):
        matrix(points, KNN(k=4))
    with pytest.raises(ValueError, match="need a grid"):
        matrix(points, "lattice")
