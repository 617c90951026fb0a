"""One panel in many layouts, spellings and formats."""

import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import event, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.helpers import bare, squares, warning_texts

SHAPES = squares(2, 3).assign(code=["01", "02", "NA", "Łódź", "a, b", "=x"])
PANEL = (bare(6, ("gdp", "pop"), 5) * 1000).round(2).assign_coords(region=list(SHAPES.code))
PANEL[1, 0, 2] = np.nan
LONG = PANEL.to_dataset("variable").to_dataframe().reset_index()


def assert_panel(found):
    region, t = found["gdp"].dims
    found = found.sel({region: list(SHAPES.code)})
    assert sorted(found.data_vars) == ["gdp", "pop"]
    assert_array_equal(found[["gdp", "pop"]].to_dataarray().transpose(region, ..., t), PANEL)
    assert list(found.geometry.values) == list(SHAPES.geometry)


def laid_out(layout, year):
    panel = PANEL.assign_coords(t=[year.format(y, y % 100 + 1) for y in PANEL.t.values])
    series = panel.rename(region="code", t="year", variable="series").to_series().rename("value")
    if layout == "joined":
        table = series.unstack(["series", "year"])
        return table.set_axis([f"{name}_{y}" for name, y in table.columns], axis=1).reset_index()
    return (series if layout == "long" else series.unstack(layout)).reset_index()


@settings(max_examples=60)
@given(
    st.sampled_from(["long", "series", "year", "joined"]),
    st.sampled_from(["{}", "{}/{:02}", "FY{}", "{}*", "{}-01-01"]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["", "NA", "..", ":", "n/a", "#N/A"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1250"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["", "Table 1. Output by region\n\n"]),
    st.sampled_from(["", "\nSource: made up\nNote: in euros, at constant prices\n"]),
    st.integers(0, 10**6),
)
def test_any_layout_gives_the_panel_or_a_refusal(
    tmp_path_factory, layout, year, marks, gap, encoding, newline, title, notes, seed
):
    table = laid_out(layout, year).sample(frac=1, random_state=seed)
    table = table.sample(frac=1, axis=1, random_state=seed) if seed % 2 else table
    body = table.to_csv(sep=marks[0], decimal=marks[1], na_rep=gap, index=False)
    path = tmp_path_factory.mktemp("layout") / "table.csv"
    path.write_bytes((title + body + notes).replace("\n", newline).encode(encoding))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.MfaspcaWarning)
        try:
            found = xm.read_table(path, SHAPES, "code")
        except xm.MfaspcaError:
            event("refused")
            assert layout == "joined", "only a name joined to an odd label may be refused"
            assert year != "{}"
            return
    assert_panel(found.rename({name: name.removesuffix("_FY") for name in found}))


@pytest.mark.parametrize("suffix", [".csv.gz", ".csv.bz2", ".zip", ".xlsx", ".parquet", ".gpkg"])
def test_formats(suffix, tmp_path):
    path, table = tmp_path / f"table{suffix}", LONG.rename(columns={"region": "code"})
    if suffix == ".gpkg":
        SHAPES.set_crs(3857).merge(table).to_file(path)
        assert_panel(xm.read_table(path))
        return
    if suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("Metadata_Country.csv", "code,note\n01,none\n")
            archive.writestr("API_X.csv", table.to_csv(index=False))
    elif suffix == ".xlsx":
        table = table.replace("=x", "'=x")
        table.to_excel(path, index=False)
    else:
        (table.to_parquet if suffix == ".parquet" else table.to_csv)(path, index=False)
    shapes = SHAPES.assign(code=table.code.unique())
    found = xm.read_table(path, shapes, "code")
    assert_panel(found.assign_coords(code=list(SHAPES.code)))


def test_frames_are_read_and_left_as_they_were():
    for table in (LONG, LONG.set_index(["region", "t"]), LONG.astype(object)):
        before = table.copy()
        assert_panel(xm.read_table(table, SHAPES, "code"))
        pd.testing.assert_frame_equal(table, before)
    assert_panel(xm.read_table(SHAPES.merge(LONG.rename(columns={"region": "code"}))))


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [(".xlsx", "openpyxl", "excel"), (".parquet", "pyarrow", "parquet")],
)
def test_a_missing_extra_is_named(suffix, module, extra, tmp_path, monkeypatch):
    path = tmp_path / f"table{suffix}"
    (LONG.to_excel if extra == "excel" else LONG.to_parquet)(path, index=False)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        xm.read_table(path)


def test_headers_that_do_not_parse_are_reported():
    table = PANEL[:, 0].to_pandas().assign(average=1.5 * np.arange(6))
    with pytest.warns(xm.MfaspcaWarning, match="average"):
        found = xm.read_table(table)
    assert_array_equal(found["value"], PANEL[:, 0])
    assert "average" in found.attrs["left_out"]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("odd", ["", "NA", "1e3", "n/a"])
def test_the_short_cut_for_large_tables_changes_nothing(separator, odd, tmp_path, monkeypatch):
    data = bare(100, points=30).round(4).assign_coords(region=[f"{i:03}" for i in range(100)])
    table = data.to_dataset("variable").to_dataframe().astype(object)
    table.iloc[1500, 0] = odd
    table.to_csv(tmp_path / "table.csv", sep=separator)
    found = []
    for least in (1, 10**9):
        monkeypatch.setattr("xr_mfaspca._tables.formats.MIN_FAST_PATH_BYTES", least)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found.append((xm.read_table(tmp_path / "table.csv"), warning_texts(caught)))
    xr.testing.assert_identical(found[0][0], found[1][0])
    assert found[0][1] == found[1][1]
    assert_array_equal(found[0][0]["b"], data[:, 1])
