"""Tables of each layout and file type, through `read_table` and the command line."""

import gzip
from pathlib import Path

import libpysal
import pandas as pd
import xarray as xr

import xr_mfaspca as xm
from tests.released.inputs import bare, case, command, squares, stations

EXAMPLES = Path(libpysal.__file__).parent / "examples"


def _long():
    return bare().round(3).rename(region="code", t="year").to_series().rename("value").reset_index()


def _columns():
    table = _long().pivot(index=["code", "year"], columns="variable", values="value")
    return table.rename_axis(columns=None).reset_index()


def _wide():
    return (
        _columns().pivot(index="code", columns="year", values="a").rename(columns=str).reset_index()
    )


def _joined_names():
    table = _columns().pivot(index="code", columns="year")
    return table.set_axis([f"{name}_{year}" for name, year in table.columns], axis=1).reset_index()


def _dated(pattern):
    table = _columns()
    dates = pd.to_datetime({"year": 2001, "month": table.pop("year") - 1999, "day": 15})
    return table.assign(date=dates.dt.strftime(pattern))


def _marked(mark):
    table = _columns().astype({"a": object})
    table.loc[table.code == "r04", ["a", "b"]] = None
    return table.to_csv(index=False, na_rep=mark)


def _eurostat():
    table = _wide().set_index("code").map("{} p".format)
    return table.rename("A,PC,{}".format).rename_axis("freq,unit,geo\\TIME_PERIOD").to_csv(sep="\t")


LAYOUTS = {"long": _long, "columns": _columns, "wide": _wide, "joined_names": _joined_names}
TEXTS = {
    **{name: lambda make=make: make().to_csv(index=False) for name, make in LAYOUTS.items()},
    "semicolons": lambda: _columns().to_csv(index=False, sep=";", decimal=",", float_format="%.2f"),
    "tabs": lambda: _columns().to_csv(index=False, sep="\t"),
    "bars": lambda: _columns().to_csv(index=False, sep="|"),
    "windows_lines": lambda: _columns().to_csv(index=False, lineterminator="\r\n"),
    "title_and_notes": lambda: f"Rates\n\n{_wide().to_csv(index=False)}\nSource: a survey\n",
    "thousands": lambda: (
        _columns().assign(a=lambda table: (1e4 * table.a).map("{:,.1f}".format)).to_csv(index=False)
    ),
    "shuffled": lambda: _columns().sample(frac=1, random_state=0).to_csv(index=False),
    "with_names": lambda: (
        _columns().assign(name=lambda table: "The " + table.code).to_csv(index=False)
    ),
    "with_a_constant": lambda: (
        _columns()
        .assign(area=lambda table: table.code.str[1:].astype(int) * 1.5)
        .to_csv(index=False)
    ),
    "iso_dates": lambda: _dated("%Y-%m-%d").to_csv(index=False),
    "slashed_dates": lambda: _dated("%d/%m/%Y").to_csv(index=False),
    "marked_NA": lambda: _marked("NA"),
    "marked_dots": lambda: _marked(".."),
    "eurostat": _eurostat,
}


@case(text=TEXTS)
def text(text):
    Path("table.csv").write_text(text(), newline="")
    return xm.read_table("table.csv", squares(), "code")


@case(text=TEXTS)
def command_line(text):
    Path("table.csv").write_text(text(), newline="")
    squares().to_file("map.gpkg")
    flags = "--basis fpca --permutations 0 --rng 0"
    command(f"fit table.csv --geometry map.gpkg --on code {flags} -o out.nc")
    return xr.load_dataset("out.nc")


@case(make=LAYOUTS)
def frame(make):
    return {"with_map": xm.read_table(make(), squares(), "code"), "alone": xm.read_table(make())}


@case(
    file={
        "xlsx": ("t.xlsx", lambda table, path: table.to_excel(path, index=False)),
        "parquet": ("t.parquet", lambda table, path: table.to_parquet(path)),
        "zip": ("t.csv.zip", lambda table, path: table.to_csv(path, index=False)),
        "gzip": (
            "t.csv.gz",
            lambda table, path: Path(path).write_bytes(
                gzip.compress(table.to_csv(index=False).encode())
            ),
        ),
        "utf16": ("t.csv", lambda table, path: table.to_csv(path, index=False, encoding="utf-16")),
        "bom": ("t.csv", lambda table, path: table.to_csv(path, index=False, encoding="utf-8-sig")),
    },
    make={"columns": _columns, "wide": _wide},
)
def file(file, make):
    path, write = file
    write(make(), path)
    return xm.read_table(path, squares(), "code")


@case(
    options={
        "roles": {"region": "code", "t": "year", "variable": "variable"},
        "where": {"where": {"variable": "a"}},
        "variables": {"variables": ["b"]},
        "unmatched": {"geometry": squares()[:25], "unmatched": "drop"},
        "crs": {"geometry": squares(None), "crs": 3857},
    }
)
def option(options):
    return xm.read_table(_long(), **{"geometry": squares(), "on": "code"} | options)


@case()
def declared_formats():
    table = _dated("%m/%d/%y").rename(columns={"a": "płaca"})
    table.to_csv("t.csv", index=False, sep=";", decimal=",", encoding="cp1250")
    return xm.read_table("t.csv", encoding="cp1250", decimal=",", date_format="%m/%d/%y")


@case()
def sheet():
    with pd.ExcelWriter("t.xlsx") as book:
        _wide().to_excel(book, sheet_name="first", index=False)
        _columns().to_excel(book, sheet_name="second", index=False)
    return xm.read_table("t.xlsx", sheet="second")


@case(header=["fips", "id", "GEOID", "county"])
def numbers_as_keys(header):
    numbers = dict(zip(squares().code, range(1001, 1061, 2), strict=True))
    shapes = squares().assign(GEOID=[f"{number:05}" for number in numbers.values()])
    table = _columns().assign(code=lambda table: table.code.map(numbers))
    return xm.read_table(table.rename(columns={"code": header}), shapes, "GEOID")


@case()
def positions():
    return xm.read_table(stations().to_dataframe().reset_index())


@case()
def map_with_data():
    return xm.read_table(EXAMPLES / "mexico" / "mexicojoin.shp", variables="PCGDP")


@case()
def incomes():
    folder = EXAMPLES / "us_income"
    return xm.read_table(folder / "usjoin.csv", folder / "us48.shp", "STATE_NAME", crs=4326)
