"""Small data sets, and comparisons, that many tests share."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xr_mfaspca as xm
from xr_mfaspca._regions.join import attach

ROOT = Path(__file__).parents[1]
PVALUES = ["pvalue_omnibus", "pvalue_componentwise", "pvalue_sequential_holm", "pvalue_moran"]


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def squares(height=4, width=5, crs=None):
    y, x = np.divmod(np.arange(height * width), width)
    codes = [f"r{index:02}" for index in range(x.size)]
    return gpd.GeoDataFrame({"code": codes}, geometry=shapely.box(x, y, x + 1, y + 1), crs=crs)


def walks(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).cumsum(axis=-1)


def bare(count=20, variables=("a", "b"), points=12, seed=0):
    coords = {
        "region": [f"r{index:02}" for index in range(count)],
        "variable": list(variables),
        "t": np.arange(2000, 2000 + points),
    }
    return xr.DataArray(walks(count, len(variables), points, seed=seed), coords, name="values")


def panel(height=4, width=5, **options):
    """Random walks on a lattice of squares."""
    return bare(height * width, **options).mfaspca.attach(squares(height, width), on="code")


def on_shapes(shapes, crs=None):
    data = bare(len(shapes))
    # The accessor's method would warn of islands, which many of these maps have on purpose.
    return attach(data, gpd.GeoSeries(shapes, data["region"].values, crs=crs), None, None)


def on_points(xy, crs=None):
    return on_shapes(shapely.points(np.array(xy, float)), crs)


def field(lat=(-40, -20, 0, 20, 40, 60), lon=range(0, 360, 45), points=10, seed=0):
    values = walks(len(lat), len(lon), points, seed=seed)
    coords = {"lat": np.array(lat, float), "lon": np.array(lon, float), "time": np.arange(points)}
    return xr.DataArray(values, coords, name="tas").transpose("time", ...)


def matrix(data, spec=None, **options):
    """Return the weights as a dense array, in the data's order."""
    return data.mfaspca.weights(spec, **options).sparse.toarray()


def fit(data, *args, **options):
    return data.mfaspca.fit(*args, **{"permutations": 49, "rng": 0} | options)


def warning_texts(caught):
    """Leave out unclosed files: the garbage collector reports them during any later test."""
    return [str(each.message) for each in caught if each.category is not ResourceWarning]


def trapezoid(t):
    return np.trapezoid(np.eye(len(t)), np.asarray(t, float))


def assert_same_fit(first, second, rtol=1e-8, factor=1.0):
    """Compare two fits whose regions are in one order. `factor` scales the first's scores."""
    np.testing.assert_array_equal(first["mode"], second["mode"])
    top = float(abs(second.eigenvalue).max())
    np.testing.assert_allclose(
        first.eigenvalue * factor**2, second.eigenvalue, rtol=0, atol=rtol * top
    )
    ours, theirs = first.scores.values * factor, second.scores.values
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=100 * rtol * np.nanmax(np.abs(theirs)))
    for name in PVALUES:
        np.testing.assert_array_equal(first[name], second[name])


def through_file(dataset, folder):
    path = folder / f"saved{len(list(folder.iterdir()))}.nc"
    dataset.to_netcdf(path)
    return xr.load_dataset(path)


def example(name):
    """The path of a file that libpysal ships."""
    import libpysal

    return next((Path(libpysal.__file__).parent / "examples").glob(f"*/{name}"))


def incomes():
    """Income per head in 48 US states, 1929 to 2009."""
    return xm.read_table(
        pd.read_csv(example("usjoin.csv")).drop(columns="STATE_FIPS"),
        example("us48.shp"),
        on="STATE_NAME",
        crs=4326,
    )["value"]


def eofs_field(file="sst_ndjfm_anom.nc", name="sst"):
    from eofs.examples import example_data_path

    return xr.load_dataset(example_data_path(file))[name]


def correlation(first, second):
    """The absolute correlation, over the values that both have."""
    first, second = np.ravel(first), np.ravel(second)
    both = ~np.isnan(first + second)
    return abs(np.corrcoef(first[both], second[both])[0, 1])


def lattice(values):
    """Values by (y, x, t) as a planar grid."""
    coords = {
        name: np.arange(size) for name, size in zip(("y", "x", "t"), values.shape, strict=True)
    }
    return xr.DataArray(values, coords, name="values")


def gradient(side=8, points=12, noise=0.3, seed=0):
    """Squares with one pattern from west to east, and a weaker one from south to north."""
    y, x = np.divmod(np.arange(side**2), side)
    t = np.linspace(0, 1, points)
    values = np.outer(x, 1 - t) + 0.5 * np.outer(y, np.sin(6 * t))
    values += noise * np.random.default_rng(seed).standard_normal(values.shape)
    shapes = squares(side, side)
    data = xr.DataArray(values, {"region": shapes.code.tolist(), "t": t}, name="values")
    return data.mfaspca.attach(shapes, on="code")


def said(result):
    """The printed findings, on one line."""
    return " ".join(repr(result.mfaspca).split())
