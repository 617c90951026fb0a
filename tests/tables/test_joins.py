"""Which columns join a table to its map."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.helpers import squares
from tests.tables.panels import MAP, NAMES, VALUES, WIDE, YEARS, assert_values, follow, long, read


def options_of(found):
    return json.loads(found.attrs["read_options"])


@pytest.mark.parametrize("seed", range(60))
def test_decoys_never_give_a_wrong_join(seed):
    """The table and the map may or may not share names or codes. The decoys fit the map always."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(12) + rng.integers(2)
    shapes = squares(3, 4)[["geometry"]].assign(id=codes, title=[f"{c}ton" for c in "abcdefghijkl"])
    truth = rng.permutation(12)
    table = pd.DataFrame({"row": truth})
    keys = {"place": shapes.title.values, rng.choice(["fips", "id", "area_code"]): codes}
    shared = [name for name in keys if rng.random() < 0.7]
    table = table.assign(**{name: keys[name][truth] for name in shared})
    decoys = ["SizeRank", "rank", "count", "index", "n", "Unnamed: 0", "position"]
    if "place" in shared:  # a name that could be a code's is ruled out only by the names
        decoys += ["RegionID", "no", "x"]
    for name in rng.choice(decoys, 3, replace=False):
        table[name] = rng.permutation(12) + rng.integers(2)
    if seed % 2:
        table = table.merge(pd.DataFrame({"year": YEARS}), how="cross")
        table["cases"] = rng.integers(0, 13, len(table))
        table["value"] = table.row + (table.year - 2000) / 10
    else:
        table = table.assign(**{str(year): table.row + (year - 2000) / 10 for year in YEARS})
    table = table.drop(columns="row").sample(frac=1, random_state=seed)
    table = table[rng.permutation(table.columns)]
    on = [None, "id", "title"][seed % 3]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.MfaspcaWarning)
        try:
            found = xm.read_table(table, shapes, on, unmatched=rng.choice(["raise", "drop"]))
        except xm.MfaspcaError:
            assert on == "id" or "place" not in shared
            assert on != "id" or not set(shared) - {"place"}
            return
    rows = found["value"].values[:, 0].astype(int)
    assert rows.size == 12
    assert list(found.geometry.values) == list(shapes.geometry.values[rows])


def test_the_maps_column_is_found():
    found = read(WIDE.reset_index().assign(SizeRank=[3, 0, 5, 1, 2, 4]))
    assert_values(found)
    assert (options_of(found)["on"], options_of(found)["region"]) == ("name", "name")
    assert "6 of the table's 6 regions" in found.attrs["join"]
    assert found.SizeRank.values.tolist() == [3, 0, 5, 1, 2, 4]


def test_names_contradict_codes_that_fit_by_chance():
    shapes, table = MAP.assign(id=range(1, 7)), WIDE.reset_index().assign(RegionID=range(6, 0, -1))
    assert_values(follow("region='name', on='name'", table, shapes, "id"))
    with pytest.warns(xm.MfaspcaWarning, match="100% of the regions another shape"):
        read(table.rename(columns={"RegionID": "id"}), shapes, "id")


def test_numbers_alone_are_confirmed_by_the_user():
    shapes, table = MAP.assign(id=range(1, 7)), WIDE.set_axis(pd.Index(range(1, 7), name="kreis"))
    with pytest.raises(ValueError, match="Only numbers.*Only if you know.*region='kreis', on='id'"):
        read(table, shapes)
    assert_values(read(table, shapes, "id", region="kreis"))
    with pytest.warns(xm.MfaspcaWarning, match="numbers alone.*region='kreis', on='id'"):
        assert_values(read(table, shapes, "id"))
    assert_values(read(table.set_axis(pd.Index(range(6), name="region"))))


@pytest.mark.parametrize("unmatched", ["raise", "drop"])
@pytest.mark.parametrize("ids", [range(1, 7), range(3, 9)])
def test_ids_are_not_the_row_numbers_of_a_map_without_their_names(ids, unmatched):
    table, shapes = WIDE.reset_index().assign(id=ids), squares(1, 7)
    with pytest.raises(ValueError, match="no names in common") as caught:
        xm.read_table(table, shapes, unmatched=unmatched)
    assert "first choice" not in str(caught.value)


def test_leading_zeros_do_not_vouch_for_a_partial_fit():
    table = WIDE.set_axis(pd.Index(["01", "02", "04", "05", "08", "09"], name="state code"))
    with pytest.raises(ValueError, match="Only numbers"):
        xm.read_table(
            table, MAP.assign(istat=["01", "02", "03", "04", "05", "06"]), unmatched="drop"
        )


@pytest.mark.parametrize("more", [0, 3])
def test_row_numbers_are_joined_with_a_warning(more):
    shapes = pd.concat([MAP, MAP[:more].translate(9).to_frame("geometry")], ignore_index=True)
    with pytest.warns(xm.MfaspcaWarning, match="row numbers by their numbers alone"):
        assert_values(read(WIDE.set_axis(pd.Index(range(6), name="id")), shapes))


def test_origins_and_destinations_are_not_told_apart():
    table = WIDE.rename_axis("origin").reset_index().assign(destination=NAMES[::-1])
    assert_values(follow("equally well", table))


@pytest.mark.parametrize("on", [["state", "county"], None, "county"])
def test_a_key_of_two_columns(on):
    shapes = MAP.assign(state=[*"NNNSSS"], county=["Lee", "Clay", "Pike"] * 2)
    table = long().merge(shapes[["name", "state", "county"]]).drop(columns="name")
    found = (
        follow("more than once", table, shapes, on) if on == "county" else read(table, shapes, on)
    )
    assert_values(found)
    assert found.region.values[3] == "S, Lee"


def test_attach_takes_a_key_of_two_columns():
    shapes = MAP.assign(state=["01"] * 3 + ["02"] * 3, county=["001", "003", "005"] * 2)
    parts = {"state": ("place", [2, 1]), "county": ("place", [3, 5])}
    data = xr.DataArray(np.ones((2, 3)), parts, ("place", "t"))
    for each in (data, data.set_index(place=list(parts))):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xm.MfaspcaWarning)  # of islands
            found = each.mfaspca.attach(shapes, on=["state", "county"])
        assert list(found.geometry.values) == list(shapes.geometry[[4, 2]])


def test_other_spellings_are_renamed_and_recorded():
    shapes = MAP.assign(name=["Łódź", "Thüringen", "A and B", "St. Ives", "Fir", "Oak"])
    table = WIDE.set_axis(pd.Index(["Lodz", "Thueringen", "A & B", "Saint Ives", ".Fir", "Oak 2/"]))
    found = read(table, shapes)
    assert_values(found)
    assert options_of(found)["rename"]["Lodz"] == "Łódź"
    with pytest.raises(ValueError, match="No column|missing from"):
        read(table, shapes, "name", rename={})


def test_a_qualified_name_is_not_its_bare_one():
    table = WIDE.rename(index={"Oak": "Oak (former)"})
    with pytest.raises(ValueError, match=r"Oak \(former\).*rename="):
        read(table)
    assert_values(read(table, rename={"Oak (former)": "Oak"}))


def test_rename_joins_a_region_that_changed_its_name():
    table = long()
    table.loc[:3, "name"] = "Old Ash"
    assert_values(read(table, rename={"Old Ash": "Ash"}))
    with pytest.raises(ValueError, match="one region of 'Ash', 'Oak'.*Add their values up"):
        read(long(), rename={"Oak": "Ash"})


def test_a_code_that_is_spelled_two_ways_is_one_code():
    codes = [
        f"{code:02}" if at % 8 < 4 else str(code)
        for at, code in enumerate(np.repeat(range(1, 7), 8))
    ]
    shapes, table = MAP.assign(fips=["01", "02", "03", "04", "05", "06"]), long().assign(fips=codes)
    assert_values(read(table, shapes, "name"))
    assert_values(read(table, shapes, "fips"))


def test_codes_have_no_near_matches():
    shapes = MAP.assign(name=["RWA", "Birch", "Cedar", "Elm", "Fir", "Oak"])
    with pytest.raises(ValueError, match="^If these are the same regions") as caught:
        read(WIDE.rename(index={"Ash": "FRA", "Birch": "Birchh"}), shapes)
    assert "rename={'Birchh': 'Birch'}" in str(caught.value)


def test_regions_beside_their_parents_are_named():
    parent = MAP.iloc[:3].dissolve().assign(name="North")
    table = pd.concat([WIDE, WIDE.iloc[:1].rename(index={"Ash": "North"})])
    with pytest.warns(xm.MfaspcaWarning, match="contain others: 'North'"):
        found = xm.read_table(table, pd.concat([MAP, parent]), "name")
    assert_array_equal(found["value"][:6], VALUES)
