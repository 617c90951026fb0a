"""Invariances, and the promise that any input gives a finite result or one of our own errors."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, bare, fit, squares

pytestmark = pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")
BASES = st.sampled_from(["fpca", "pace", "bspline", "fourier", None])
WEIGHTS = st.sampled_from(
    ["rook", "queen", "knn", "radial", "power", "exponential", "double_power", "distance_boundary"]
)


@st.composite
def problems(draw):
    height, width = draw(st.integers(2, 5)), draw(st.integers(3, 5))
    variables, seed = "abc"[: draw(st.integers(1, 3))], draw(st.integers(0, 2**16))
    data = (100 * bare(height * width, variables, draw(st.integers(5, 14)), seed)).round()
    steps = draw(arrays.arrays(int, data.sizes["t"], elements=st.integers(1, 4)))
    data = data.assign_coords(t=steps.cumsum()).mfaspca.attach(squares(height, width), on="code")
    options = {"weights": draw(WEIGHTS), "basis": draw(BASES), "scale": draw(st.booleans())}
    if options["basis"] and draw(st.booleans()):
        data[draw(st.integers(0, 5)), 0, draw(st.integers(0, 4))] = np.nan
    return data, options


@given(problems(), st.data())
def test_order_of_regions_variables_points_and_dimensions(problem, source):
    data, options = problem
    orders = {dim: source.draw(st.permutations(range(size))) for dim, size in data.sizes.items()}
    shuffled = data.isel(orders).transpose(*source.draw(st.permutations(data.dims)))
    assert_same_fit(fit(shuffled, **options).sortby("region"), fit(data, **options))
    first, second = (
        item.mfaspca.local_moran(permutations=19, rng=0, **options) for item in (shuffled, data)
    )
    xr.testing.assert_allclose(first.sortby(["region", "variable"]), second)


@given(problems(), st.integers(-12, 12), st.floats(-1e3, 1e3))
def test_units(problem, exponent, offset):
    data, options = problem
    unit = 10.0**exponent
    factor = 1 if options["scale"] else 1 / unit
    assert_same_fit(
        fit((data + offset) * unit, **options), fit(data, **options), rtol=1e-6, factor=factor
    )


@given(problems(), st.sampled_from(["float32", "int32"]))
def test_dtype(problem, dtype):
    data, options = problem
    data = data.fillna(0) if dtype == "int32" else data
    assert_same_fit(fit(data.astype(dtype), **options), fit(data, **options))


@given(problems(), st.tuples(*[st.integers(2, 9)] * 3), st.integers(1, 60))
def test_chunking(problem, sizes, chunks):
    data, options = problem
    lazy = data.chunk(dict(zip(data.dims, sizes, strict=True)))
    assert_same_fit(fit(lazy, chunks=chunks, **options), fit(data, **options))


@st.composite
def anything(draw):
    height, width, count, points = (
        draw(st.integers(*limits)) for limits in [(1, 3), (2, 4), (1, 2), (2, 7)]
    )
    shape = (height * width, count, points)
    elements = draw(
        st.sampled_from(
            [
                st.floats(),
                st.floats(-1e6, 1e6),
                st.sampled_from([0.0, 1.0]),
                st.sampled_from([0.0, 1.0, 2.0, np.nan]),
                st.floats(-9, 9) | st.just(np.nan),
            ]
        )
    )
    values = draw(
        arrays.arrays(
            float, shape, elements=elements, fill=draw(st.sampled_from([st.nothing(), None]))
        )
    )
    t = draw(
        arrays.arrays(
            float, points, elements=st.floats(-1e4, 1e4) | st.integers(0, 30), unique=True
        )
    )
    return xr.DataArray(values, {"t": t}, ("region", "variable", "t")).mfaspca.attach(
        squares(height, width)
    )


@settings(max_examples=250)
@given(
    anything(),
    st.sampled_from(["fit", "fpca", "moran", "local_moran"]),
    WEIGHTS,
    BASES,
    st.booleans(),
)
def test_any_input_gives_a_finite_result_or_our_own_error(data, method, weights, basis, scale):
    try:
        result = getattr(data.mfaspca, method)(
            weights, basis=basis, scale=scale, permutations=19, rng=0
        )
        factors = result.mfaspca.factors(9, rng=0) if method == "fit" else result
    except xm.MfaspcaError:
        return
    used = result.isel(region=data.notnull().any(["variable", "t"]).values, missing_dims="ignore")
    if method == "local_moran" and data.isnull().any():
        # A region that was never observed together with a neighbour has no local value.
        used = used.isel(region=used["local_curve"].notnull().any("t").values)
        assert used.sizes["region"]
    for name in (
        "eigenvalue",
        "pve",
        "variance",
        "scores",
        "pvalue_omnibus",
        "pvalue_moran",
        "trace",
        "pvalue_trace",
        "local_moran",
        "retained",
    ):
        assert name not in used or np.isfinite(used[name]).all()
    assert not any(
        np.isinf(array).any()
        for name, array in factors.items()
        if "envelope" not in name and name != "quadrant"
    )
