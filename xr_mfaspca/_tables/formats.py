"""Reads each format of table: text, workbooks, maps, Arrow, Stata, SAS and DataFrames."""

from __future__ import annotations

import csv
import io
import lzma
import os
import re
import struct
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
from numpy.typing import NDArray

from xr_mfaspca._errors import InputError, MfaspcaError, listing, require, warn
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._tables.cell_grid import UNNAMED, Grid
from xr_mfaspca._tables.table import (
    Column,
    Table,
    cell_number,
    cell_text,
    check_bytes,
    check_cells,
    is_mostly_padding,
)

_MAPS = ".shp .gpkg .geojson .json .fgb .gml .kml .sqlite .gdb .dbf .mif"
_ARROW = {
    **dict.fromkeys((".parquet", ".geoparquet", ".pq"), "parquet"),
    **dict.fromkeys((".feather", ".arrow"), "feather"),
}
_STATISTICAL: dict[str, Any] = {
    ".dta": pd.read_stata,
    **dict.fromkeys((".sas7bdat", ".xpt"), partial(pd.read_sas, encoding="latin-1")),
}
FEATURE_IDS = "feature_ids"  # the attribute of a map that names the column of its file's own ids
FRAME_SUFFIXES = {*_MAPS.split(), *_ARROW, *_STATISTICAL}

MIN_FAST_PATH_BYTES = 500_000
_SAMPLE_LINES = 300  # lines from each end
_GAPS = ["", "NA", "NaN", "nan", "..", ":"]
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
NO_VALUE = "#FORMULA"  # stands for a formula that was saved without its value
_XLSX_MERGED_CELLS = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_XLSX_FORMULA_WITHOUT_VALUE = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_Cells = dict[tuple[int, int], object]  # by row and column, both from 1


def existing_path(given: str | os.PathLike[str]) -> Path:
    path = Path(given).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    return path


@contextmanager
def explain_read_errors(path: Path | str) -> Iterator[None]:
    """Turn the errors that libraries raise for a damaged file into one InputError."""
    try:
        yield
    except MfaspcaError:
        raise
    except (
        OSError,
        EOFError,
        KeyError,
        RuntimeError,
        ValueError,
        lzma.LZMAError,
        zipfile.BadZipFile,
        zlib.error,
        SyntaxError,  # of XML
        struct.error,
    ) as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"Cannot read {path}: {reason.rstrip('.')}. Check that it is whole."
        ) from None


def _with_feature_ids(path: Path, layer: str | int) -> pd.DataFrame:
    """Read a GeoPackage with its primary key, mostly `fid`, which GDAL keeps out of the columns."""
    frame = gpd.read_file(path, layer=layer, engine="pyogrio", fid_as_index=True)
    name = pyogrio.read_info(path, layer=layer)["fid_column"]
    if name and name not in frame.columns:
        frame[name] = frame.index
        frame.attrs[FEATURE_IDS] = name
    return frame.reset_index(drop=True)


def read_frame(path: Path, layer: str | None, *, feature_ids: bool = False) -> pd.DataFrame:
    """Read a map, or an Arrow, Stata or SAS file. `feature_ids` adds a GeoPackage's own ids."""
    if reader := _STATISTICAL.get(path.suffix.lower()):
        check_bytes(path.stat().st_size, path.name)
        return reader(path)
    if kind := _ARROW.get(path.suffix.lower()):
        require("pyarrow", "parquet", f"Reading {kind.capitalize()}")
        if kind == "parquet" and path.is_file():
            size = require("pyarrow.parquet", "parquet", "Reading Parquet").read_metadata(path)
            check_cells(size.num_rows, size.num_columns, path.name)
        try:
            return getattr(gpd, f"read_{kind}")(path)
        except ValueError:  # it has no geometry
            return getattr(pd, f"read_{kind}")(path)
    if layer is None and len(layers := list(gpd.list_layers(path)["name"])) > 1:
        warn(
            f"{path.name} has the layers {listing(layers)}, and the first was read. Choose with "
            "layer=."
        )
    if feature_ids and path.suffix.lower() in (".gpkg", ".sqlite"):
        return _with_feature_ids(path, 0 if layer is None else layer)
    return gpd.read_file(path, layer=0 if layer is None else layer)


def read_geometry(given: object, layer: str | None, crs: object) -> Any:
    """Return a GeoDataFrame. Anything that is not a path is left for `attach` to check."""
    if isinstance(given, str | os.PathLike):
        with explain_read_errors(path := existing_path(given)):
            given = read_frame(path, layer, feature_ids=True)
    return with_crs(given, crs)


def with_crs(shapes: Any, crs: object) -> Any:
    if not crs or not hasattr(shapes, "set_crs"):
        return shapes
    try:
        return shapes.set_crs(crs, allow_override=True)
    except RuntimeError:
        raise InputError(f"Unknown CRS {crs!r}. Give crs= a code such as EPSG:4326.") from None


def decode_text(raw: bytes, name: str, encoding: str) -> str:
    """Decode a file's bytes, and normalise its line ends and its Unicode form."""
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError:
        raise InputError(f"{name} is not {encoding} text. Give its encoding=.") from None
    if "\0" in text:
        raise InputError(
            f"{name} has NUL bytes, so it is not CSV text. If it is a spreadsheet, a map or an "
            "archive, give it its usual ending, such as .xlsx, .gpkg or .zip. Read any other "
            "format with pandas, and pass the DataFrame."
        )
    if "\r" in text and text.count("\r") != text.count("\r\n"):
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\x1a", "")
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))


def csv_rows(text: str, separator: str) -> Iterator[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m) +(?=\r?$)", "", text.replace("\t", " "))
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)


def split_text(text: str, separator: str, name: str) -> Grid:
    """Split text into cells.

    pandas is quick, but pads short rows without saying so. The csv module therefore counts the
    cells of each row first.
    """
    reader = csv_rows(text, separator)
    widths = np.fromiter(map(len, reader), np.intp)
    width = int(widths.max(initial=0))
    if is_mostly_padding(widths.size, width, int(widths.sum())):
        raise InputError(
            f"Row {widths.argmax() + 1:,} of {name} has {width:,} cells, where most rows have "
            f"{int(np.median(widths))}. Correct or delete that line, or give the right sep=."
        )
    check_cells(widths.size, width, name)
    one_line_each = reader.line_num == widths.size  # type: ignore[attr-defined]
    if width and one_line_each and widths.size > 1000 and separator != " ":
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
        if len(frame) == widths.size:
            return Grid(frame.to_numpy(), widths, np.arange(1, widths.size + 1), separator)
    cells = np.full((widths.size, width), "", object)
    lines = []
    reader = csv_rows(text, separator)
    for index, row in enumerate(reader):
        cells[index, : len(row)] = row
        lines.append(reader.line_num)  # type: ignore[attr-defined]
    return Grid(cells, widths, np.array(lines, np.intp), separator)


def _line_ends(content: bytes, separator: str) -> Ints | None:
    """Return where each line ends, if all have the same number of cells."""
    codes = np.frombuffer(content, np.uint8)
    marks = np.flatnonzero((codes == ord(separator)) | (codes == ord("\n")))
    if b'"' in content:
        quoted = np.searchsorted(np.flatnonzero(codes == ord('"')), marks) % 2 == 1
        if (codes[marks[quoted]] == ord("\n")).any():
            return None
        marks = marks[~quoted]
    ends = np.flatnonzero(codes[marks] == ord("\n"))
    regular = ends.size > 2 * _SAMPLE_LINES and (np.diff(ends) == ends[0] + 1).all()
    return marks[ends] if regular else None


def _holds_numbers(cells: NDArray[np.object_], separator: str) -> bool:
    """Whether pandas can parse these cells: they are plain, and are not codes or months."""
    different = set(cells) - set(_GAPS)
    dotted = [cell for cell in different if "." in cell]
    return (
        bool(different)
        and all(map(_PLAIN_NUMBER.fullmatch, different))
        and not all(re.fullmatch(r"[12]\d{3}\.[01]\d", cell) for cell in different)  # months
        and (separator == "," or not dotted or any(cell[-4:-3] != "." for cell in dotted))
    )


@dataclass(frozen=True)
class RegularText:
    """Text whose lines all have the same number of cells."""

    content: bytes
    n_lines: int
    sample: Grid  # the first and the last lines

    @classmethod
    def from_text(cls, whole: str, separator: str, name: str) -> RegularText | None:
        """Return None if the text is small, or if its lines differ in their number of cells."""
        if len(whole) < MIN_FAST_PATH_BYTES or separator == " ":
            return None
        content = (whole if whole.endswith("\n") else whole + "\n").encode()
        if (ends := _line_ends(content, separator)) is None:
            return None
        both_ends = content[: ends[_SAMPLE_LINES]] + content[ends[-_SAMPLE_LINES] :]
        sample = split_text(both_ends.decode(), separator, name)
        check_cells(ends.size, sample.cells.shape[1], name)
        return cls(content, ends.size, sample)

    def table(self, as_text: Collection[str]) -> Table | None:
        """Return the table, or None if it needs the slow path. Columns in `as_text` stay text."""
        sample, separator = self.sample, str(self.sample.separator)
        header, lines = sample.row(0), np.arange(2, self.n_lines + 1)
        if not all(header[1:]):
            return None
        dtypes: dict[int, type] = dict.fromkeys(range(len(header)), object)
        for at, name in list(enumerate(header))[1:]:
            cells = sample.cells[1:, at]
            if name.casefold() not in as_text and _holds_numbers(cells, separator):
                del dtypes[at]
        numeric = [at for at in range(len(header)) if at not in dtypes]
        try:
            frame = pd.read_csv(
                io.BytesIO(self.content),
                sep=separator,
                header=0,
                names=range(len(header)),
                dtype=dtypes,
                na_values=dict.fromkeys(numeric, _GAPS),
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
            )
        except (OverflowError, ValueError):
            return None
        if len(frame) != lines.size or any(frame[at].dtype.kind not in "if" for at in numeric):
            return None
        whole = [at for at in numeric if "." not in "".join(sample.cells[1:, at])]
        if separator != "," and any((frame[at].dropna() % 1).any() for at in whole):
            return None  # a point that the sample lacks may be one of thousands
        columns = [Column(name, frame[at].to_numpy(), lines) for at, name in enumerate(header)]
        if {"", header[0]} & set(columns[0].labels):  # an empty line, or the header again
            return None
        return Table(tuple(columns), separator, from_text=True)


def _nonempty_cells(rows: Iterable[Sequence[object]]) -> _Cells:
    return {
        (line, at): cell
        for line, row in enumerate(rows, 1)
        for at, cell in enumerate(row, 1)
        if cell is not None and cell != ""
    }


def _grid_from_cells(cells: _Cells, name: str) -> Grid:
    """Leave out the empty rows and columns, so that a stray cell far away costs nothing."""
    places = np.array(list(cells), np.intp).reshape(-1, 2)
    lines, rows = np.unique(places[:, 0], return_inverse=True)
    used, columns = np.unique(places[:, 1], return_inverse=True)
    if is_mostly_padding(lines.size, used.size, len(cells)):
        raise InputError(
            f"{name} has {len(cells):,} cells scattered over {lines.size:,} rows and {used.size:,} "
            "columns. Delete the cells outside the table."
        )
    texts = np.full((lines.size, used.size), "", object)
    typed = np.full(texts.shape, np.nan)
    texts[rows, columns] = list(map(cell_text, cells.values()))
    typed[rows, columns] = list(map(cell_number, cells.values()))
    return Grid(texts, np.full(lines.size, used.size), lines, None, typed)


def _fill_merged_cells(cells: _Cells, spans: Iterable[tuple[int, int, int]]) -> _Cells:
    """Repeat each merged cell from its top row to its bottom row, in its leftmost column."""
    lines = np.unique([line for line, _ in cells])
    for top, bottom, left in spans:
        if (top, left) in cells:
            for line in lines[slice(*np.searchsorted(lines, [top, bottom], "right"))].tolist():
                cells[line, left] = cells[top, left]
    return cells


def _read_xlsx_sheet(sheet: Any, raw: bytes, name: str) -> Grid:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    sheet.reset_dimensions()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions
        cells = _nonempty_cells(sheet.iter_rows(values_only=True))
    # openpyxl's streaming mode reports neither merged cells nor formulas beside their values.
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        xml = archive.read(sheet._worksheet_path)
    for place in _XLSX_FORMULA_WITHOUT_VALUE.findall(xml):
        cells[coordinate_to_tuple(place.decode())] = NO_VALUE
    spans = (range_boundaries(span.decode()) for span in _XLSX_MERGED_CELLS.findall(xml))
    return _grid_from_cells(
        _fill_merged_cells(cells, [(top, bottom, left) for left, top, _, bottom in spans]), name
    )


def _read_xls_sheet(sheet: Any, name: str) -> Grid:
    """Read a sheet with xlrd, since pandas would drop merged cells and the names of errors."""
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    cells = _nonempty_cells(list(map(value, row)) for row in sheet.get_rows())
    spans = [(top + 1, bottom, left + 1) for top, bottom, left, _ in sheet.merged_cells]
    return _grid_from_cells(_fill_merged_cells(cells, spans), name)


def _read_ods_sheet(book: pd.ExcelFile, sheet: str, name: str) -> Grid:
    frame = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    cells = frame.where(frame.notna(), "#ERROR").to_numpy()  # NaN stands for an error
    return _grid_from_cells(_nonempty_cells(cells), name)


def _check_ods(archive: zipfile.ZipFile, name: str) -> None:
    """Measure the sheets, since pandas writes out every repeat of a row or a cell."""
    table = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
    rows = height = width = 0
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag == f"{table}table-row":
            rows, at = rows + int(element.get(f"{table}number-rows-repeated", 1)), 0
            for cell in element:
                at += int(cell.get(f"{table}number-columns-repeated", 1))
                if len(cell):
                    height, width = rows, max(width, at)
            element.clear()
        elif element.tag == f"{table}table":
            check_cells(height, width, name)
            rows = height = width = 0


def sheet_readers(raw: bytes, suffix: str, name: str) -> dict[str, Callable[[], Grid]]:
    """Return a function for each sheet that reads it."""
    if suffix == ".xls" and not raw.startswith(b"PK"):
        xlrd = require("xlrd", "excel", "Reading .xls files")
        try:
            book = xlrd.open_workbook(
                file_contents=raw, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
            )
        except (xlrd.XLRDError, xlrd.compdoc.CompDocError, IndexError) as error:
            raise ValueError(error) from None
        return {sheet.name: partial(_read_xls_sheet, sheet, name) for sheet in book.sheets()}
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_bytes(sum(item.file_size for item in archive.infolist()), name)
        if "content.xml" in archive.namelist():
            require("odf", "excel", "Reading .ods files")
            _check_ods(archive, name)
            book = pd.ExcelFile(io.BytesIO(raw), engine="odf")
            return {
                sheet: partial(_read_ods_sheet, book, sheet, name) for sheet in book.sheet_names
            }
    openpyxl = require("openpyxl", "excel", "Reading Excel")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    return {sheet.title: partial(_read_xlsx_sheet, sheet, raw, name) for sheet in book.worksheets}


def _column_from_series(name: object, values: pd.Series) -> Column:
    """Convert a Series. Numbers and dates keep their type, and anything else becomes text."""
    levels = map(cell_text, name if isinstance(name, tuple) else (name,))
    parts = tuple("" if UNNAMED.fullmatch(part) else part.strip() for part in levels)
    typed = None
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        whole = pd.api.types.is_integer_dtype(values) and not values.hasnans
        cells = values.to_numpy(np.int64) if whole else values.to_numpy(float, na_value=np.nan)
    elif pd.api.types.is_datetime64_any_dtype(values):
        cells = pd.to_datetime(values, utc=True).dt.tz_convert(None).to_numpy()
    elif isinstance(values.dtype, pd.PeriodDtype):
        cells = values.dt.to_timestamp().to_numpy()
    else:
        try:
            codes, labels = pd.factorize(values, use_na_sentinel=False)
        except TypeError:  # lists or dicts, as in some maps
            codes, labels = pd.factorize(values.map(str), use_na_sentinel=False)
        cells = np.array(list(map(cell_text, labels)), object)[codes]
        numbers = np.array(list(map(cell_number, labels)))
        typed = None if np.isnan(numbers).all() else numbers[codes]
    lines = np.arange(1, len(values) + 1)
    return Column(
        "_".join(filter(None, parts)), cells, lines, typed, parts if len(parts) > 1 else ()
    )


def table_from_frame(frame: pd.DataFrame, name: str) -> Table:
    """Convert a DataFrame. Its index becomes columns too, unless it only numbers the rows."""
    shapes, active = None, getattr(frame, "active_geometry_name", None)
    if active in frame.columns:
        shapes = frame.geometry.reset_index(drop=True)
        frame = pd.DataFrame(frame.drop(columns=active))
    if not len(frame):
        raise InputError(f"{name} has no rows. Check the selection that led here.")
    levels = [
        (level or "", frame.index.get_level_values(at).to_series())
        for at, level in enumerate(frame.index.names)
        if level not in frame.columns and (level is not None or frame.index.dtype.kind not in "iu")
    ]
    return Table(
        tuple(_column_from_series(*item) for item in (*levels, *frame.items())), shapes=shapes
    )
