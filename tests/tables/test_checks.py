"""The checks on the structure of what was read, and the round on unmatched regions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.helpers import squares
from tests.tables.panels import MAP, NAMES, VALUES, WIDE, YEARS, assert_values, follow, long, read
from xr_mfaspca._cli.main import main

RATE = VALUES.ravel()
MONTHS = [f"{year}-0{month}" for year in (2001, 2002) for month in range(1, 5)]


def warning_of(source, shapes=MAP, **options):
    with pytest.warns(xm.MfaspcaWarning) as caught:
        found = xm.read_table(source, shapes, **options)
    assert len(caught) == 1
    return found, str(caught[0].message)


def test_months_in_the_headers_are_not_variables():
    table = WIDE.set_axis([f"{month[:4]}. {month[5:]} 월" for month in MONTHS], axis=1)
    assert "date_format='%Y. %m 월'" in warning_of(table)[1]
    found = read(table, date_format="%Y. %m 월")
    assert_values(found)
    assert list(found.get_index("t")) == list(pd.to_datetime(MONTHS))


def test_a_numbered_key_may_be_a_part_of_the_date():
    table = long(year=np.repeat([2001, 2002], 4), part=[1, 2, 3, 4] * 2)
    assert "date=['year', 'part']" in warning_of(table)[1]
    assert_values(read(table, date=["year", "part"]))
    assert len(read(table, variable="part")) == 4


def test_twelve_numbered_columns_may_be_months():
    months = {f"{month}월": np.roll(RATE, month) for month in range(1, 13)}
    table = long().drop(columns="rate").assign(**months)
    assert "M1 to M12 with names=" in warning_of(table)[1]
    found = read(table, names=["name", "year", *(f"M{month}" for month in range(1, 13))])
    assert found.sizes["date"] == 96


def test_the_limits_of_an_interval_are_named():
    table = long().assign(bas=RATE - 1, haut=RATE + 1.5)
    assert "exclude=['bas', 'haut']" in warning_of(table)[1]
    assert_values(read(table, exclude=["bas", "haut"]))
    assert len(read(table, variables=["rate", "bas", "haut"])) == 3
    wide = pd.concat({"bas": WIDE - 1, "taux": WIDE, "haut": WIDE + 1}, axis=1)
    assert "variables=['taux']" in warning_of(wide)[1]
    assert_values(read(wide, variables=["taux"]))


def test_counts_and_their_parts_are_not_limits():
    assert len(read(long().assign(positive=RATE / 10, tests=2 * RATE))) == 3
    rng = np.random.default_rng(1)
    assert len(read(long().assign(cold=-rng.uniform(0, 9, 48), far=rng.uniform(99, 110, 48)))) == 3
    sexes = [long().assign(sex=sex, rate=RATE + at) for at, sex in enumerate("MTF")]
    assert len(read(pd.concat(sexes))) == 3


def test_empty_variables_are_left_out():
    table = pd.concat([long().assign(kind="a", extra=RATE**2), long().assign(kind="b")])
    found = read(table)
    assert list(found) == ["rate_a", "rate_b", "extra_a"]
    assert "'extra_b'" in found.attrs["read_notes"][0]


def test_a_variable_that_is_the_same_in_all_regions_is_named():
    table = long().assign(minguo=lambda table: table.year - 1911)
    assert "'minguo' do not differ" in (text := warning_of(table)[1])
    assert "variables=['rate']" in text
    assert_values(read(table, variables=["rate"]))


def test_identical_headers_show_the_first_rows(tmp_path):
    (path := tmp_path / "t.csv").write_text("name" + ",Stichtag" * 8 + "\n" + WIDE.to_csv())
    with pytest.raises(ValueError, match="(?s)Most headers.*header=.*\n  1: 'name', '2001'"):
        xm.read_table(path, MAP, header=0)
    assert_values(read(path, header=1))


def test_a_word_above_dates_belongs_to_the_header(tmp_path):
    table = WIDE.set_axis([f"31.12.{year}" for year in YEARS], axis=1).rename_axis(None)
    (tmp_path / "t.csv").write_text(";Stichtag" * 8 + "\n" + table.to_csv(sep=";"))
    assert_values(read(tmp_path / "t.csv"))


def test_the_first_rows_are_shown_when_t_is_not_found(tmp_path):
    (path := tmp_path / "t.csv").write_text("region,a,b,c,d,e,f,g,h\n" + WIDE.to_csv())
    with pytest.raises(ValueError, match="(?s)argument of the curves.*header=.*\n  1: 'name'"):
        xm.read_table(path, MAP, header=0)
    assert_values(read(path, header=1))


@pytest.mark.parametrize("suffix", [".xlsx", ".csv"])
def test_a_header_of_two_rows_from_pandas(suffix, tmp_path):
    table, path = pd.concat({"Men": WIDE, "Women": WIDE + 1}, axis=1), tmp_path / f"t{suffix}"
    (table.to_excel if suffix == ".xlsx" else table.to_csv)(path)
    found = read(path)
    assert_values(found[["Women"]], VALUES + 1)
    assert list(found["name"]) == NAMES


def with_regions(*names):
    return pd.concat([WIDE, *(WIDE[:1].rename({"Ash": name}) for name in names)])


def test_extra_regions_are_left_out_if_the_map_is_full():
    found, text = warning_of(table := with_regions("World"))
    assert_values(found)
    assert "'World'" in text
    assert found.attrs["unmatched"] == ["World"]
    assert_values(read(table, unmatched="drop"))
    assert_values(follow("World", table, unmatched="raise"))
    with pytest.raises(ValueError, match="without data: 'Oak'"):
        read(table.drop("Oak"))


@pytest.mark.filterwarnings("default::xr_mfaspca.MfaspcaWarning")
def test_the_command_leaves_out_extra_regions_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with_regions("World").to_csv("t.csv")
    MAP.set_crs(3857, allow_override=True).to_file("map.gpkg")
    assert main(["describe", "t.csv", "--geometry", "map.gpkg"]) == 0
    assert main(["describe", "t.csv", "--geometry", "map.gpkg", "--unmatched", "raise"]) != 0


def test_likely_pairs_come_first():
    ours = ["Russian Federation", "Congo, Dem. Rep.", "Congo, Rep.", "D.C.", "Fir", "Oak"]
    theirs = ["Russia", "Dem. Rep. Congo", "Congo", "District of Columbia", "Fir", "Oak"]
    table = with_regions("Niger").rename(dict(zip(NAMES, ours, strict=True)))
    shapes = squares(1, 7)[["geometry"]].assign(name=[*theirs, "Nigeria"])
    with pytest.raises(ValueError, match="^If these are the same regions, pass rename=") as caught:
        xm.read_table(table, shapes)
    assert caught.value.likely_pairs == dict(zip(ours[:4], theirs[:4], strict=True))
    found = read(table, shapes, rename=caught.value.likely_pairs, unmatched="drop")
    assert_array_equal(found["value"], VALUES)
    assert "rename={'Russian" in warning_of(table, shapes, unmatched="drop")[1]


def test_codes_are_shown_and_paired_by_their_names():
    extra = [f"Land {letter * 3}" for letter in "abcdefghijklmnopqrstuvwxyz"[:21]]
    table = with_regions(*extra).reset_index().assign(code=[f"X{at}" for at in range(27)])
    shapes = MAP.assign(code=["X0", "X1", "X2", "X3", "X4", "-99"])
    with pytest.raises(ValueError, match=r"rename={'X5': '-99'}.*'Oak' \('X5'\).*2 more") as caught:
        xm.read_table(table, shapes, "code")
    assert (len(caught.value.unmatched), caught.value.without_data) == (22, ["-99"])


def test_regions_that_share_a_placeholder_are_joined_by_name():
    table = with_regions("Peak", "Vale").reset_index(names="land").assign(code=[*"ABCDEFGH"])
    shapes = squares(1, 8).assign(title=table.land.replace("Ash", "Esche"), code=[*"ABCDEF??"])
    with pytest.raises(ValueError, match="^The map has 'Peak', 'Vale'.*region= and on="):
        xm.read_table(table, shapes, "code")
    assert read(table, shapes, "title", region="land", rename={"Ash": "Esche"}).sizes["land"] == 8


def test_row_numbers_are_no_variable_after_rows_were_left_out():
    table = pd.concat([long()[:8], long()[:8].assign(name="World"), long()[8:]])
    assert_values(read(table.assign(OBJECTID=range(1, 57)), unmatched="drop"))


def test_counts_are_not_offered_as_the_maps_row_numbers():
    table = pd.concat([long(), long().assign(year=lambda table: table.year + 8)])
    with pytest.raises(ValueError, match="No column of the table"):
        xm.read_table(table.assign(name="x" + table.name, deaths=range(96)), MAP)


def test_fractions_below_a_run_of_zeros_are_not_codes(tmp_path):
    table = long().assign(name=np.repeat(range(11, 17), 8)).rename(columns={"name": "fips"})
    table["change"] = ["0"] * 20 + [f".{number}" for number in range(11, 39)]
    table.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(ValueError, match="region='fips', on='code'"):
        xm.read_table(tmp_path / "t.csv", MAP.assign(code=range(11, 17)))


def test_a_workbook_may_be_called_csv(tmp_path):
    WIDE.to_excel(tmp_path / "t.xlsx")
    assert_values(read((tmp_path / "t.xlsx").rename(tmp_path / "t.csv")))


def test_namesakes_at_another_level_are_not_joined():
    towns = with_regions(*(f"{letter}by" for letter in "KLMNPQRSTU")).drop(NAMES[2:])
    with pytest.raises(ValueError, match="Only 2 of the table's 12.*another level") as caught:
        xm.read_table(towns, MAP)
    assert "drop" not in str(caught.value)
    with pytest.warns(xm.MfaspcaWarning, match="another level"):
        xm.read_table(towns, MAP, unmatched="drop")
    assert read(towns, squares(3, 4).assign(name=towns.index)).sizes["name"] == 12
