"""Each layout, header and kind of cell: detected, and declared."""

import gzip
import json
import warnings
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.tables.panels import MAP, NAMES, VALUES, WIDE, YEARS, assert_values, follow, long, read

QUARTERS = pd.date_range("2001", periods=8, freq="QS")
TWO_YEARS = np.repeat([2001, 2002], 4)


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="table.csv"):
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    return saved


def warns(words):
    return pytest.warns(xm.MfaspcaWarning, match=words)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"yr": TWO_YEARS, "qtr": [1, 2, 3, 4] * 2}, QUARTERS),
        ({"Monat": ["Januar", "April", "Juli", "Oktober"] * 2, "Jahr": TWO_YEARS}, QUARTERS),
        ({"year": TWO_YEARS, "period": ["M01", "M04", "M07", "M10"] * 2}, QUARTERS),
        ({"year": TWO_YEARS, "when": QUARTERS.strftime("%Y-%m-%d")}, QUARTERS),
        (
            {"year": [2021] * 8, "month": [1] * 4 + [2] * 4, "day": [28, 29, 30, 31, 1, 2, 3, 4]},
            pd.date_range("2021-01-28", periods=8),
        ),
        (
            {"year": TWO_YEARS + 20 - 2, "week": [49, 50, 51, 52, 1, 2, 3, 4]},
            pd.date_range("2019-12-02", periods=8, freq="7D"),
        ),
        (
            {"date": ["2020-05-01"] * 4 + ["2020-05-02"] * 4, "hour": [0, 6, 12, 18] * 2},
            pd.date_range("2020-05-01", periods=8, freq="6h"),
        ),
        ({"month": [1] * 4 + [2] * 4, "day": [28, 29, 30, 31, 1, 2, 3, 4]}, range(28, 36)),
        (
            {"year": [2021] * 8, "month": [1] * 4 + [2] * 4, "date": [28, 29, 30, 31, 1, 2, 3, 4]},
            pd.date_range("2021-01-28", periods=8),
        ),
        (
            {
                "mes": [
                    f"2001/{name}"
                    for name in ["Jan", "Fev", "Mar", "Abr", "Mai", "Jun", "Jul", "Ago"]
                ]
            },
            [f"2001/{name}" for name in ["Jan", "Fev", "Mar", "Abr", "Mai", "Jun", "Jul", "Ago"]],
        ),
        ({"fiscal year": ["2001/02"] * 4 + ["2002/03"] * 4, "quarter": [1, 2, 3, 4] * 2}, QUARTERS),
        ({"period": QUARTERS.strftime("%Y.%m")}, QUARTERS),
        (
            {"Periodo": [f"1 de enero de {year}" for year in YEARS]},
            pd.date_range("2001", periods=8, freq="YS"),
        ),
        ({"Perioden": [f"{year}JJ00" for year in YEARS]}, YEARS),
        (
            {
                "day": [
                    "2021-01-28",
                    "2021-01-29",
                    "2021-01-30",
                    "31.01.2021",
                    *(f"0{day}.02.2021" for day in range(1, 5)),
                ]
            },
            pd.date_range("2021-01-28", periods=8),
        ),
        ({"hour": range(8)}, range(8)),
        ({"anything": YEARS}, YEARS),
        (
            {"time": [f"{hour}:30" for hour in range(6, 14)]},
            [f"{hour}:30" for hour in range(6, 14)],
        ),
        ({"years": [f"{y - 4}-{y}" for y in YEARS]}, [f"{y - 4}-{y}" for y in YEARS]),
    ],
)
def test_the_columns_of_t(columns, expected):
    found = read(long(**columns).sample(frac=1, random_state=0)).sel(name=NAMES)
    assert_values(found)
    assert list(found.get_index(found["rate"].dims[1])) == list(expected)


def test_date_can_be_declared_or_declined():
    table = long(a=TWO_YEARS, b=[1, 2, 3, 4] * 2)
    assert list(read(table, date=["a", "b"]).get_index("date")) == list(QUARTERS)
    table = long(year=TWO_YEARS, quarter=[1, 2, 3, 4] * 2)
    assert_array_equal(read(table, t="year")["3"], VALUES[:, [2, 6]])
    assert read(table, t=("year", "quarter"))["rate"].shape == (6, 2, 4)


def test_a_row_per_year_and_a_column_per_quarter():
    table = long(year=TWO_YEARS, part=["Q1", "Q2", "Q3", "Q4"] * 2)
    table = table.pivot(index=["name", "year"], columns="part", values="rate")
    with warns("annual"):
        found = read(table.assign(annual=table.sum(axis=1)))
    assert_values(found)
    assert list(found.get_index("date")) == list(QUARTERS)


def test_years_or_ages_is_a_question():
    found = follow("t='year', or t='age'", long(year=TWO_YEARS, age=[0, 1, 2, 3] * 2))
    assert_array_equal(found["1"], VALUES[:, [1, 5]])


@pytest.mark.parametrize("total", [999, "Total", "All ages", ""])
def test_a_total_is_not_a_point(total):
    table = long(age=[*range(7), total])
    with warns(f"{total}.*as totals"):
        assert_values(read(table), VALUES[:, :7])


def test_overlapping_groups_are_a_question():
    ages = ["0-4", "5-9", "0-9", "10-14", "15-19", "20-24", "15+", "25+"]
    assert_values(follow("'0-9', '15\\+'", long(age=ages)), VALUES[:, [0, 1, 3, 4, 5, 7]])
    assert_values(follow("exclude=", WIDE.set_axis(ages, axis=1)), VALUES[:, [0, 1, 3, 4, 5, 7]])


def test_a_name_is_not_taken_for_a_month_of_another_language():
    assert_values(read(WIDE.add_prefix("gen_"))[["gen"]])


def test_a_region_with_two_rows_for_a_point_can_be_left_out():
    table = pd.concat([long(), long()[-8:].assign(rate=1)])
    assert_array_equal(follow("duplicates.*'not Oak'", table)["rate"], VALUES[:5])
    with warns("1 repeated row"):
        assert_values(read(pd.concat([long(), long()[-1:]])))


def test_regions_as_columns(saved):
    table = WIDE.T.rename_axis("year")
    assert_values(read(saved(table.assign(Total=1.5).to_csv())))
    assert_values(read(saved(table.rename_axis(None).to_csv())))
    assert_array_equal(read(table, None, layout="regions_across")["value"], VALUES)
    joined = pd.concat([table.add_prefix("men_"), 2 * table.add_suffix(": women")], axis=1)
    assert_values(read(joined)[["women"]], 2 * VALUES)
    assert list(read(joined.assign(Total=1.5))) == ["men", "women"]
    both = pd.concat({"men": table, "women": 2 * table}, axis=1)
    for found in (
        read(both),
        read(saved(both.rename_axis(None).to_csv())),
        read(pd.concat({"men": table, "women": 2 * table}, names=["sex"])),
    ):
        assert_values(found[["women"]], 2 * VALUES)


def test_headers_of_two_rows(saved):
    rows = [",".join([name, *map(str, curve)]) for name, curve in zip(NAMES, VALUES, strict=True)]
    found = read(
        saved("\n".join(["A title", "", "State,2001,,,,2002,,,", "," + "Q1,Q2,Q3,Q4," * 2, *rows]))
    )
    assert_values(found)
    assert list(found.get_index("t")) == list(QUARTERS)
    assert json.loads(found.attrs["read_options"])["header"] == [1, 2]
    found = read(
        saved("\n".join([",Men,,,,Women,,,", "State" + ",2001,2002,2003,2004" * 2, *rows]))
    )
    assert_values(found[["Women"]], VALUES[:, 4:])
    with warns("Standard error"):
        found = read(
            saved("\n".join(["State,2001,,2002,,2003,,2004,", ",Mean,Standard error" * 4, *rows]))
        )
    assert_values(found, VALUES[:, ::2])


def test_rows_of_units_and_of_totals(saved):
    first, rest = long().to_csv(index=False).split("\n", 1)
    for unit in ("per 1000", "(kg)", "%", "-"):
        assert_values(read(saved(f"{first}\n,,{unit}\n{rest}")))
    first, rest = WIDE.to_csv().split("\n", 1)
    assert_values(read(saved(f"{first}\n,Persons,,,,,,,\n{rest}")))
    assert_values(read(saved(WIDE.to_csv() + "Total" + ",1.5" * 8)))


def test_subtitles_become_a_column(saved):
    blocks = (f"{year},\n" + WIDE[year].to_csv(header=False) for year in YEARS)
    assert_values(read(saved("name,rate\n" + "".join(blocks))))


def test_a_code_that_one_region_changed_is_no_curve():
    found = read(long().assign(ccode=[529, *np.repeat(range(530, 536), 8)[1:]]))
    assert_values(found)
    assert found.attrs["left_out"] == ["ccode"]


def test_a_series_code_is_not_a_key():
    table = pd.concat([long().assign(sex="F"), long().assign(sex="M", rate=VALUES.ravel() / 2)])
    table.insert(0, "vector", table.name + table.sex)
    assert_values(read(table)[["F"]])


def test_a_region_is_not_taken_for_a_word_for_year():
    assert_values(
        read(WIDE.rename({"Elm": "AR"}).T.reset_index(names="date"), MAP.replace("Elm", "AR"))
    )


def test_no_header(saved):
    path = saved(long(year=TWO_YEARS, quarter=[1, 2, 3, 4] * 2).to_csv(index=False, header=False))
    with warns("no header row.*'year', 'quarter', 'value'"):
        assert_values(read(path))
    assert_values(read(path, header=None, names=["place", "year", "qtr", "rate"])[["rate"]])


def test_header_and_skipfooter_count_as_in_pandas(saved):
    path = saved("x,y,z\n\n,,\n" + long().to_csv(index=False) + "Oak,2009,1\n\nOak,2010,1\n")
    options = {"header": 2, "skipfooter": 3}
    assert len(pd.read_csv(path, engine="python", **options)) == 48
    assert_values(read(path, **options))


def test_a_second_table_below_is_a_question(saved):
    path = saved(f"Nominal\n{WIDE.to_csv()}\nReal\n{(2 * WIDE).to_csv()}")
    assert_values(follow("under 'Real'.*header=9", path))
    assert_values(read(path, header=9), 2 * VALUES)


def test_one_error_holds_every_question(saved):
    table = pd.concat([long(), long()[:8].assign(name="World")]).astype({"rate": object})
    table.iloc[3, 2] = "<5"
    found = follow(
        r"(?s)2 questions.*World.*not missing at random",
        saved(table.to_csv(index=False)),
        unmatched="raise",
    )
    assert np.flatnonzero(found["rate"].isnull()).tolist() == [3]


@pytest.mark.parametrize("separator", ["  ", ":"])
def test_other_separators(saved, separator):
    path = saved(long().to_csv(index=False).replace(",", separator))
    assert_values(read(path, sep=":" if separator == ":" else None))


def test_marks_are_gaps_however_many(saved):
    table, marks = long().astype({"rate": object}), ["Suppressed", "(X)", "[x]", "*", "#REF!"]
    table.loc[:39, "rate"] = marks * 8
    with warns("40 marked cell.*8 × 'Suppressed'"):
        found = read(saved(table.to_csv(index=False)))
    assert_values(found, np.where(np.arange(6)[:, None] < 5, np.nan, VALUES))
    found = read(long().replace(VALUES[0, 1], -99), na_values=-99)
    assert np.flatnonzero(found["rate"].isnull()).tolist() == [1]


@pytest.mark.parametrize("form", ["{:.2f}%", "${:,.2f}", "{:.2f} €"])
def test_a_sign_that_all_cells_have(form):
    table = long().assign(rate=lambda table: table.rate.map(form.format))
    assert_values(read(table))
    table.loc[3, "rate"] = "0.5"
    with pytest.raises(ValueError, match="not a plain number"):
        read(table)


def test_signs_and_scales():
    table = long().astype({"rate": object})
    table.loc[:2, "rate"] = ["1.5-", "2.5k", "３.５"]
    assert read(table)["rate"].values[0, :3].tolist() == [-1.5, 2500, 3.5]
    table.loc[0, "rate"] = "(1.5)"
    with pytest.raises(ValueError, match="negative numbers in brackets") as caught:
        read(table)
    assert "na_values" not in str(caught.value)
    assert "exclude=" in str(caught.value)
    assert list(read(table.assign(other=VALUES.ravel()), exclude="rate")) == ["other"]


def test_margins_of_error_and_populations():
    table = long().assign(moe=VALUES.ravel()[::-1], population=np.repeat(np.arange(6) * 100, 8))
    with warns("'moe'.*variables="):
        found = read(table)
    assert_values(found)
    assert found.population.values.tolist() == [0, 100, 200, 300, 400, 500]
    assert list(read(table, variables=["rate", "moe"])) == ["rate", "moe"]
    assert list(read(table, exclude="rate")) == ["moe"]


def test_absent_rows_of_counts():
    counts = np.random.default_rng(0).poisson(1.5, (6, 8))
    table = long().assign(rate=counts.ravel())
    with warns("absent='zero'"):
        read(table[table.rate > 0])
    assert_values(read(table[table.rate > 0], absent="zero"), counts)
    assert_values(read(table[table.rate > 0], absent="gap"), np.where(counts, counts, np.nan))
    assert read(table[5:])["rate"].isnull().sum() == 5  # it has zeros, so there is no doubt


def test_positions_may_differ_in_the_last_digit():
    table = long().assign(lon=np.repeat(np.arange(6.0), 8), lat=50 + np.arange(48) % 2 * 1e-7)
    assert read(table, None).lat.values.tolist() == [50] * 6
    table["lat"] += np.arange(48)
    assert_values(read(table))
    with pytest.raises(ValueError, match="'lat' varies within"):
        read(table, None)


def test_a_position_of_zeros_is_named():
    table = WIDE.assign(lon=[0, 80, 81, 82, 83, 84], lat=[0, 40, 41, 40, 41, 40])
    with warns("latitude 0.*where={'name': \\['not Ash'\\]}"):
        read(table, None)


def test_several_sources(saved, tmp_path):
    paths = [
        saved(WIDE.to_csv(), "gdp.csv"),
        saved("Title\n" + (2 * WIDE).to_csv(sep=";"), "pop.csv"),
    ]
    assert_values(read(paths)[["pop"]], 2 * VALUES)
    assert_values(read([long(), long().rename(columns={"rate": "other"})])[["other"]])
    paths = [saved(WIDE[year].rename("rate").to_csv(), f"rates_{year}.csv") for year in YEARS]
    assert_values(read(paths))
    assert_values(read({year: WIDE[year].rename("rate").reset_index() for year in YEARS}))
    assert_values(read([long()[:20], long()[20:]]))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Made up"]}).to_excel(book, sheet_name="Notes", index=False)
        for year in YEARS[:3]:
            WIDE[year].rename("rate").to_excel(book, sheet_name=str(year))
    assert_values(read(tmp_path / "book.xlsx"), VALUES[:, :3])
    assert_values(read(tmp_path / "book.xlsx", sheet="all"), VALUES[:, :3])


@pytest.mark.parametrize("suffix", [".xlsx", ".ods", ".csv"])
def test_merged_cells(suffix, tmp_path):
    path, table = tmp_path / f"table{suffix}", long()
    if suffix == ".csv":
        table.assign(name=table.name.where(table.year == 2001)).to_csv(path, index=False)
    else:
        table.set_index(["name", "year"]).to_excel(path, engine="odf" if suffix == ".ods" else None)
    assert_values(read(path))


def test_sheets_that_give_no_curves_are_not_offered(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        MAP[["name"]].assign(area=VALUES[:, 0], height=VALUES[:, 1]).to_excel(
            book, sheet_name="Facts", index=False
        )
        WIDE.to_excel(book, sheet_name="Data")
    with warns("Read 'Data'.*'Facts'"):
        assert_values(read(tmp_path / "book.xlsx"))


def test_a_key_may_be_called_status():
    table = pd.concat(
        [long().assign(status="Confirmed"), long().assign(status="Dead", rate=VALUES.ravel() / 2)]
    )
    assert_values(read(table)[["Confirmed"]])


def test_xls(tmp_path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("Data")
    for at, title in enumerate(["name", "year", "rate"]):
        sheet.write(0, at, title)
    for at, (name, year, rate) in enumerate(long().values.tolist(), 1):
        if year == 2001:
            sheet.write_merge(at, at + 7, 0, 0, name)
        sheet.write(at, 1, year)
        sheet.write(at, 2, rate)
    book.save(tmp_path / "table.xls")
    assert_values(read(tmp_path / "table.xls"))


def test_stata_and_decimals(tmp_path):
    long().to_stata(tmp_path / "table.dta", write_index=False)
    assert_values(read(tmp_path / "table.dta"))
    table = long().assign(rate=[Decimal(f"{value:.3f}") for value in VALUES.ravel()])
    table.to_parquet(tmp_path / "table.parquet")
    assert_values(read(tmp_path / "table.parquet", decimal=","))


def workbook(path, **cells):
    book = openpyxl.Workbook()
    for row in [
        ["name", "year", "rate"],
        *long().assign(rate=VALUES.ravel() + 0.001).values.tolist(),
    ]:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path / "table.xlsx")
    return path / "table.xlsx"


def test_a_workbooks_cells_keep_their_types(tmp_path):
    found = read(workbook(tmp_path, C2="1,5"))["rate"].values.ravel()
    np.testing.assert_allclose(found, [1.5, *(VALUES.ravel()[1:] + 0.001)])
    with warns("#DIV/0!"):
        assert read(workbook(tmp_path, C3="#DIV/0!"))["rate"].isnull().sum() == 1
    with pytest.raises(ValueError, match="line 4.*formula without its value"):
        read(workbook(tmp_path, C4="=C3*2"))
    with warns("line 100000"):
        assert read(workbook(tmp_path, XFD100000="x"))["rate"].shape == (6, 8)


def test_limits_are_checked_first(saved, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="Row 1,002 .* 9,001 cells"):
        read(saved("name,year,rate\n" + "a,1,2\n" * 1000 + "," * 9000))
    monkeypatch.setattr("xr_mfaspca._tables.table.MAX_CELLS", 100)
    long().to_parquet(tmp_path / "table.parquet")
    for path in (saved(long().to_csv()), tmp_path / "table.parquet"):
        with pytest.raises(ValueError, match="over the limit of 100 cells|most rows"):
            read(path)
    monkeypatch.setattr("xr_mfaspca._tables.table.MAX_BYTES", 500)
    (tmp_path / "table.csv.gz").write_bytes(gzip.compress(b"a,1,2\n" * 100))
    for path in (tmp_path / "table.csv.gz", workbook(tmp_path)):
        with pytest.raises(ValueError, match="too large: unpacked"):
            read(path)


@pytest.mark.parametrize("seed", range(30))
def test_read_options_repeat_any_reading(seed, saved):
    """`read` checks the repetition; this varies what there is to detect."""
    rng = np.random.default_rng(seed)
    pick = lambda *choices: choices[rng.integers(len(choices))]  # noqa: E731
    table = pick(
        long(),
        long(year=TWO_YEARS, qtr=[1, 2, 3, 4] * 2),
        WIDE.reset_index(),
        WIDE.T.reset_index(names="year"),
    )
    table = table.replace(VALUES[2, 2], pick("NA", "[x]", "Suppressed")).replace(
        "Oak", pick("Oak", ".Oak")
    )
    if "name" in table:
        table = pd.concat([table, table[table.name == "Ash"].assign(name=pick("Total", "World"))])
        table = table.assign(**pick({}, {"rank": table.name.map(len)}, {"unit": "kg"}))
    separator, decimal = pick(",.", ";,", "\t.", "|.")
    text = table.map(
        lambda cell: str(cell).replace(".", decimal) if isinstance(cell, float) else cell
    ).to_csv(sep=separator, index=pick(False, True) and "name" not in table)
    text = pick("", "Rates\n\n") + text + pick("", "\nSource: made up\n")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.MfaspcaWarning)
        found = read(
            saved(text.replace("\n", pick("\n", "\r\n", "\r"))),
            MAP,
            pick(None, "name"),
            unmatched="drop",
        )
    assert_values(found, np.where(VALUES[2, 2] == VALUES, np.nan, VALUES))
