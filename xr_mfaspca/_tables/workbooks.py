"""A workbook's sheets as grids. The formats are left to openpyxl, xlrd and pandas."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from xr_mfaspca._errors import InputError, require
from xr_mfaspca._tables import limits
from xr_mfaspca._tables.columns import cell_number, cell_text
from xr_mfaspca._tables.grid import Grid

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
NO_VALUE = "#FORMULA"  # stands for a formula that was saved without its value
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_Cells = dict[tuple[int, int], object]  # by row and column, both from 1


def _filled(rows: Iterable[Sequence[object]]) -> _Cells:
    return {
        (line, at): cell
        for line, row in enumerate(rows, 1)
        for at, cell in enumerate(row, 1)
        if cell is not None and cell != ""
    }


def _grid(cells: _Cells, name: str) -> Grid:
    """Leave out the empty rows and columns, so that a stray cell far away costs nothing."""
    places = np.array(list(cells), np.intp).reshape(-1, 2)
    lines, rows = np.unique(places[:, 0], return_inverse=True)
    used, columns = np.unique(places[:, 1], return_inverse=True)
    if limits.is_mostly_padding(lines.size, used.size, len(cells)):
        raise InputError(
            f"{name} has {len(cells):,} cells scattered over {lines.size:,} rows and {used.size:,} "
            "columns. Delete the cells outside the table."
        )
    texts = np.full((lines.size, used.size), "", object)
    typed = np.full(texts.shape, np.nan)
    texts[rows, columns] = list(map(cell_text, cells.values()))
    typed[rows, columns] = list(map(cell_number, cells.values()))
    return Grid(texts, np.full(lines.size, used.size), lines, None, typed)


def _merged(cells: _Cells, spans: Iterable[tuple[int, int, int]]) -> _Cells:
    """Repeat a merged cell from its top to its bottom row. Across, only headers spread."""
    lines = np.unique([line for line, _ in cells])
    for top, bottom, left in spans:
        if (top, left) in cells:
            for line in lines[slice(*np.searchsorted(lines, [top, bottom], "right"))].tolist():
                cells[line, left] = cells[top, left]
    return cells


def _xlsx_sheet(sheet: Any, raw: bytes, name: str) -> Grid:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    sheet.reset_dimensions()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions
        cells = _filled(sheet.iter_rows(values_only=True))
    # openpyxl's streaming mode reports neither merged cells nor formulas beside their values.
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        xml = archive.read(sheet._worksheet_path)
    for place in _UNCOMPUTED.findall(xml):
        cells[coordinate_to_tuple(place.decode())] = NO_VALUE
    spans = (range_boundaries(span.decode()) for span in _MERGED.findall(xml))
    return _grid(_merged(cells, [(top, bottom, left) for left, top, _, bottom in spans]), name)


def _xls_sheet(sheet: Any, name: str) -> Grid:
    """pandas would drop the merged cells and the names of errors."""
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    cells = _filled(list(map(value, row)) for row in sheet.get_rows())
    spans = [(top + 1, bottom, left + 1) for top, bottom, left, _ in sheet.merged_cells]
    return _grid(_merged(cells, spans), name)


def _ods_sheet(book: pd.ExcelFile, sheet: str, name: str) -> Grid:
    frame = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    return _grid(_filled(frame.where(frame.notna(), "#ERROR").to_numpy()), name)  # NaN: an error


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
            limits.check_cells(height, width, name)
            rows = height = width = 0


def sheets_of(raw: bytes, suffix: str, name: str) -> dict[str, Callable[[], Grid]]:
    """Return a function for each sheet that reads it."""
    if suffix == ".xls" and not raw.startswith(b"PK"):
        xlrd = require("xlrd", "excel", "Reading .xls files")
        try:
            book = xlrd.open_workbook(
                file_contents=raw, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
            )
        except (xlrd.XLRDError, xlrd.compdoc.CompDocError, IndexError) as error:
            raise ValueError(error) from None
        return {sheet.name: partial(_xls_sheet, sheet, name) for sheet in book.sheets()}
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        limits.check_bytes(sum(item.file_size for item in archive.infolist()), name)
        if "content.xml" in archive.namelist():
            require("odf", "excel", "Reading .ods files")
            _check_ods(archive, name)
            book = pd.ExcelFile(io.BytesIO(raw), engine="odf")
            return {sheet: partial(_ods_sheet, book, sheet, name) for sheet in book.sheet_names}
    openpyxl = require("openpyxl", "excel", "Reading Excel")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    return {sheet.title: partial(_xlsx_sheet, sheet, raw, name) for sheet in book.worksheets}
