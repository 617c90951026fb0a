import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, fit, panel, squares
from xr_mfaspca._cli.main import main

REGIONS = ["01", "NA", "Łódź"]
CLEAN = """code,year,income,rate
01,2001,1234.5,-0.25
01,2002,1300,0.5
NA,2001,987.25,
NA,2002,1000.75,1e-3
Łódź,2001,2000,0.125
Łódź,2002,2100.5,2
"""
VALUES = [
    [[1234.5, 1300], [-0.25, 0.5]],
    [[987.25, 1000.75], [np.nan, 0.001]],
    [[2000, 2100.5], [0.125, 2]],
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", with_map=True, **options):
        (tmp_path / "table.csv").write_bytes(text.encode(saved_as))
        shapes = squares(1, 3).assign(code=REGIONS) if with_map else None
        data = xm.read_table(tmp_path / "table.csv", shapes, **{"on": "code"} | options)
        return data.to_dataarray().transpose(next(iter(data.values())).dims[0], ...)

    return read


def assert_clean(data):
    assert_array_equal(data, VALUES)
    assert [list(data[dim].values) for dim in data.dims] == [
        REGIONS,
        ["income", "rate"],
        [2001, 2002],
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", " , "), "utf-16-le"),
        (EUROPEAN, "utf-8"),
        (
            "sep=;\n" + EUROPEAN.replace("1234,5", "1.234,5").replace("2100,5", "2\u00a0100,5"),
            "utf-8",
        ),
        (
            CLEAN.replace("1234.5", '"1,234.5"')
            .replace("-0.25", "−0.25")
            .replace("25,\n", "25,n/a\n"),
            "utf-8",
        ),
        (
            "Income, and rates, by region, 2001-2002\n\n" + CLEAN.replace("\nNA", "\n,,,\n\nNA"),
            "utf-8",
        ),
        ("Table 1;;;\n" + EUROPEAN.replace("\n", ";;\n"), "utf-8"),
    ],
)
def test_tables_as_people_save_them(read, text, encoding):
    assert_clean(read(text, encoding))


def test_a_windows_code_page_is_told_by_the_geometrys_labels(read):
    with pytest.warns(xm.MfaspcaWarning, match="read as cp1250"):
        assert_clean(read(EUROPEAN, "cp1250"))
    assert_clean(read(EUROPEAN, "cp1250", encoding="cp1250", with_map=False))


def test_what_is_not_data_is_left_out_by_name(read):
    lines = CLEAN.splitlines()
    extras = [",id,fips,name", *(f",{row},{row // 2 * 7},place {row // 2}" for row in range(6))]
    found = read("\n".join(line + extra for line, extra in zip(lines, extras, strict=True)))
    assert_clean(found)
    assert found.attrs["left_out"] == ["id", "fips"]
    with pytest.warns(xm.MfaspcaWarning, match="note below the table.*line 9"):
        assert_clean(read(CLEAN + "\nSource: the statistical office\n"))


def test_long_tables_and_tables_with_a_column_per_year(read):
    series = read(CLEAN).rename(variable="indicator").to_series()
    assert_clean(read(series.dropna().to_csv()))
    assert_clean(read(series.reset_index().rename(columns={"code": "place"}).to_csv()))
    assert_clean(read(series.unstack().to_csv()))


def test_dates_are_read_only_when_they_have_one_reading(read):
    dated = CLEAN.replace("2001", "01/02/2001")
    assert read(dated.replace("2002", "13/02/2001"))["year"].dt.month.values.tolist() == [2, 2]
    with pytest.raises(
        ValueError, match="'01/02/2001' on line 2.*day or the month first.*date_format="
    ):
        read(dated.replace("2002", "01/03/2001"))
    assert read(dated.replace("2002", "01/03/2001"), date_format="%m/%d/%Y")[
        "year"
    ].dt.day.values.tolist() == [2, 3]


def test_an_ambiguous_decimal_mark_is_not_guessed(read):
    text = "code;t;x\n01;1;1.234\n01;2;2.500\n"
    with pytest.raises(ValueError, match="'1.234' on line 2.*decimal="):
        read(text)
    assert_array_equal(read(text, decimal=","), [[[1234, 2500]]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("1300", "1300 kg"), "'1300 kg' on line 3, column 'income'"),
        (CLEAN.replace("1300", '"1300,5"'), "mixes decimal marks"),
        (CLEAN.replace("1300", "1300,5"), "Line 3.*5 cells"),
        (CLEAN[:-3], "Line 7.*3 cells"),
        (CLEAN + "01,2001,1,1\n", "Lines 2 and 8 are duplicates"),
        (CLEAN.replace("NA,2002", "na,2002"), "differ only in case"),
        (CLEAN.replace("year", "when").replace(",200", ","), "with t="),
        ("code,year,income\n", "no rows"),
        ("", "no table"),
        ("PK\x03\x04\0\0" + CLEAN, "spreadsheet"),
    ],
)
def test_faults_are_named_with_their_line(read, text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


def test_the_command_line_gives_the_clean_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = panel().reset_coords(drop=True).to_series().unstack("variable")
    table.to_csv("table.csv", sep=";", decimal=",")
    squares(crs=4326).to_file("map.shp")
    assert (
        main(
            [
                "fit",
                "table.csv",
                "--geometry",
                "map.shp",
                "--on",
                "code",
                "-o",
                "fit.nc",
                "--rng",
                "0",
                "--permutations",
                "49",
            ]
        )
        == 0
    )
    assert_same_fit(xr.load_dataset("fit.nc"), fit(panel()))

    table["Longitude"], table["Latitude"] = np.repeat(
        np.random.default_rng(0).uniform(0, 50, (2, 20)), 12, axis=1
    )
    table.to_csv("points.csv")
    assert main(["fit", "points.csv", "-o", "fit.nc", "--permutations", "0"]) == 0
    assert_array_equal(xr.load_dataset("fit.nc")["lat"], table["Latitude"][::12])
