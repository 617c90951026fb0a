"""Tables laid out as their publishers ship them. The small ones are made up."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.helpers import example, squares, warning_texts

CODES = ["AT", "BE", "NA"]
VALUES = np.array([[1.5, 2.5, 3.5], [4.25, np.nan, 6], [7, 8, 9.5]])
WORLD_BANK = """\ufeff"Data Source","World Development Indicators",

"Last Updated Date","2024-06-28",

"Country Name","Country Code","Indicator Name","Indicator Code","2019","2020","2021",
"Austria","AT","Life expectancy (years)","SP.X","1.5","2.5","3.5",
"Belgium, Kingdom of","BE","Life expectancy (years)","SP.X","4.25","","6",
"Namibia","NA","Life expectancy (years)","SP.X","7","8","9.5",
"World","WLD","Life expectancy (years)","SP.X","5","5","5",
"""
DATABANK = """Country Name,Country Code,Series Name,Series Code,2019 [YR2019],2020 [YR2020],\
2021 [YR2021]
Austria,AT,GDP,NY.X,1.5,2.5,3.5
Belgium,BE,GDP,NY.X,4.25,..,6
Namibia,NA,GDP,NY.X,7,8,9.5
,,,,,,
Data from database: World Development Indicators,,,,,,
Last Updated: 06/28/2024,,,,,,
"""
EUROSTAT = """freq,unit,sex,geo\\TIME_PERIOD\t2021 \t2020 \t2019\x20
A,PC,T,AT\t3.5 p\t2.5 \t1.5 u
A,PC,T,BE\t6 \t: bu\t4.25\x20
A,PC,T,NA\t9.5 \t8 e\t7\x20
A,PC,F,AT\t1 \t2 \t3\x20
A,PC,F,BE\t: \t2 \t4\x20
A,PC,F,NA\t5 \t2 \t3\x20
"""


def long(header, row):
    cells = [
        {"code": code, "year": 2019 + j, "value": "" if np.isnan(value) else value}
        for code, curve in zip(CODES, VALUES, strict=True)
        for j, value in enumerate(curve)
    ]
    return "\n".join([header, *(row.format(**each) for each in cells)]) + "\n"


SDMX = long(
    "DATAFLOW,LAST UPDATE,freq,unit,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG",
    "ESTAT:X(1.0),12/03/24 23:00:00,A,PC,Y15-74,{code},{year},{value},",
)
OWID = long("Entity,Code,Year,Life expectancy", "Land {code},{code},{year},{value}")
OWID += "Africa,,2019,3\nEurope,,2019,4\nWorld,OWID_WRL,2019,5\n"


@pytest.fixture
def read(tmp_path):
    def read(text, name="table.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return xm.read_table(tmp_path / name, squares(1, 3).assign(code=CODES), "code", **options)

    return read


def assert_values(dataset):
    (data,) = dataset.data_vars.values()
    assert_array_equal(data, VALUES)
    assert data[data.dims[0]].values.tolist() == CODES


def test_the_world_bank(read):
    with pytest.raises(ValueError, match=r"(?s)WLD.*unmatched=.drop"):
        read(WORLD_BANK, unmatched="raise")
    with pytest.warns(xm.MfaspcaWarning, match="WLD") as caught:
        found = read(WORLD_BANK)
    assert_values(found)
    assert (len(warning_texts(caught)), found.attrs["unmatched"]) == (1, ["WLD"])
    assert list(found.data_vars) == ["Life expectancy (years)"]


def test_notes_under_a_table_are_left_out(read):
    with pytest.warns(xm.MfaspcaWarning, match="Data from database"):
        assert_values(read(DATABANK))


def test_eurostats_tsv(read):
    with pytest.warns(xm.MfaspcaWarning, match="flag") as caught:
        assert_values(read(EUROSTAT, "table.tsv", where={"sex": "T"}))
    assert len(warning_texts(caught)) == 1
    with pytest.warns(xm.MfaspcaWarning, match="flag"):
        both = read(EUROSTAT, "table.tsv")
    assert_values(both[["T"]])
    assert_array_equal(both["F"][0], [3, 2, 1])


def test_sdmx(read):
    assert_values(read(SDMX))


def test_our_world_in_data(read):
    found = read(OWID, unmatched="drop")
    assert_values(found)
    assert len(found.attrs["unmatched"]) == 3


def test_the_error_lists_the_maps_regions_without_data(read):
    with pytest.raises(ValueError, match=r"(?s)'B'.*'BE'"):
        read(SDMX.replace(",BE,", ",B,"))


def test_johns_hopkins(tmp_path):
    (tmp_path / "cases.csv").write_text(
        "Province/State,Country/Region,Lat,Long,1/30/20,1/31/20,2/1/20\n"
        ",Albania,41.2,20.2,0,1,3\n"
        "Ontario,Canada,51.3,-85.3,2,2,5\n"
        "Quebec,Canada,52.9,-73.5,0,0,1\n"
        ',"Korea, South",35.9,127.8,4,11,12\n'
    )
    found = xm.read_table(tmp_path / "cases.csv")
    assert_array_equal(found["value"], [[0, 1, 3], [2, 2, 5], [0, 0, 1], [4, 11, 12]])
    assert found.region[1] == "Canada, Ontario"
    assert found.mfaspca.weights(xm.weights.KNN(k=1)).neighbors["Canada, Ontario"] == (
        "Canada, Quebec",
    )


DECADES = [f"pcgdp{year}" for year in range(1940, 2001, 10)]


def test_libpysals_mexico_table():
    with pytest.warns(xm.MfaspcaWarning, match="hanson03"):
        found = xm.read_table(example("mexico.csv"))
    assert_array_equal(found["pcgdp"], pd.read_csv(example("mexico.csv"))[DECADES])
    assert found.t.values.tolist() == list(range(1940, 2001, 10))
    assert "hanson03" in found.attrs["left_out"]


@pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")
def test_a_map_with_the_data_in_its_columns():
    found = xm.read_table(example("mexicojoin.shp"), variables="PCGDP")
    shapes = gpd.read_file(example("mexicojoin.shp"))
    assert_array_equal(found["PCGDP"], shapes[[name.upper() for name in DECADES]])
    assert list(found.geometry.values) == list(shapes.geometry)


@pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")
def test_the_bureau_of_economic_analysis():
    path = example("spi_download.csv")
    expected = pd.read_csv(path, na_values="(NA)").rename(columns=str.strip).dropna(subset="2008")
    (found,) = xm.read_table(path).data_vars.values()
    assert_array_equal(found, expected.filter(regex=r"^\d{4}$").astype(float))
