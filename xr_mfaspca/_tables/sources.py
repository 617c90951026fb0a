"""Opens the first argument of `read_table`: files, sheets, members of archives or DataFrames.

A `Source` has one or more `Container`s (files or frames). Each has one or more parts, and a part
holds one table. Every file is read once.
"""

from __future__ import annotations

import bz2
import copy
import csv
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from xr_mfaspca._errors import InputError, InputTypeError, listing
from xr_mfaspca._tables import formats
from xr_mfaspca._tables.cell_grid import Grid, cut_table, fill_block_labels, name_columns
from xr_mfaspca._tables.formats import (
    FRAME_SUFFIXES,
    RegularText,
    existing_path,
    explain_read_errors,
    read_frame,
    table_from_frame,
)
from xr_mfaspca._tables.options import PER_FILE, Log, TableOptions
from xr_mfaspca._tables.rows import concatenate_tables
from xr_mfaspca._tables.table import Table, check_bytes, read_compressed

_PACKED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_TEXT = (".csv", ".tsv", ".txt", ".tab")


class FramePart:
    """A table that is already a DataFrame."""

    def __init__(self, name: str, frame: pd.DataFrame) -> None:
        self.name, self.frame = name, frame

    def table(self, options: TableOptions, log: Log) -> Table:
        return name_columns(table_from_frame(self.frame, self.name), self.name, options.names, log)


class SheetPart:
    """A sheet of a workbook, which is read when it is first needed."""

    def __init__(self, name: str, read: Callable[[], Grid]) -> None:
        self.name, self._read = name, cache(read)

    def preview(self, options: TableOptions) -> Grid:
        with explain_read_errors(self.name):
            return self._read()

    def table(self, options: TableOptions, log: Log) -> Table:
        return cut_table(self.preview(options), self.name, options, log)


class TextPart:
    """A text file, which is decoded and split once for each encoding and separator."""

    def __init__(self, name: str, read: Callable[[], bytes]) -> None:
        self.name, self._read = name, cache(read)
        self.text = cache(lambda encoding: formats.decode_text(self.raw, name, encoding))
        self._regular = cache(
            lambda encoding, sep: RegularText.from_text(self.text(encoding), sep, name)
        )
        self._grid = cache(lambda encoding, sep: formats.split_text(self.text(encoding), sep, name))

    @property
    def raw(self) -> bytes:
        with explain_read_errors(self.name):
            return self._read()

    @contextmanager
    def parsing(self) -> Iterator[None]:
        try:
            yield
        except (csv.Error, pd.errors.ParserError) as error:
            raise InputError(
                f"{self.name} is not valid CSV ({error}). Check for an unclosed quote."
            ) from None

    def preview(self, options: TableOptions) -> Grid:
        """Return the cells, or for a large and regular file those of its first and last lines."""
        with self.parsing():
            regular = self._regular(options.encoding, options.sep)
            return regular.sample if regular else self._grid(options.encoding, options.sep)

    def table(self, options: TableOptions, log: Log) -> Table:
        with self.parsing():
            regular = self._regular(options.encoding, options.sep)
            is_simple = options.header == (0,) and not options.skipfooter and options.decimal != ","
            labels = (*(options.region or ()), *(options.variable or ()), *options.where)
            as_text = {str(name).casefold() for name in (*labels, options.on, "region")}
            if regular and is_simple and (table := regular.table(as_text)):
                return fill_block_labels(name_columns(table, self.name, options.names, log), log)
            return cut_table(self._grid(options.encoding, options.sep), self.name, options, log)


Part = FramePart | SheetPart | TextPart


def _read_zip_member(path: Path, name: str) -> bytes:
    with zipfile.ZipFile(path) as archive:
        check_bytes(archive.getinfo(name).file_size, name)
        return archive.read(name)


def _is_workbook(path: Path) -> bool:
    """Go by the first bytes too, since text may be called .xls, and a workbook .csv."""
    with path.open("rb") as file:
        start = file.read(2000)
    if re.match(rb"(?s)PK.{28}(\[Content_Types|docProps/|_rels/|xl/)", start):  # a part of .xlsx
        return True
    is_binary = re.match(rb"PK|\xd0\xcf|\t[\x00\x02\x04\x08]", start)  # zip, OLE or old Excel
    is_text = not is_binary and b"\t" in start and b"<" not in start[:9]
    suffix = path.suffix.lower()
    return suffix in formats.WORKBOOK_SUFFIXES and not (suffix == ".xls" and is_text)


def _open_parts(path: Path, layer: str | None) -> dict[str, Part]:
    """Return a workbook's sheets or an archive's files by name. Any other file has one part, ""."""
    suffix, name = path.suffix.lower(), path.name
    if suffix == ".zip" and path.is_file():
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if not any(member.lower().endswith((".shp", ".gpkg")) for member in members):
            tables = [member for member in members if member.lower().endswith(_TEXT)]
            return {item: TextPart(name, partial(_read_zip_member, path, item)) for item in tables}
    if suffix in FRAME_SUFFIXES or suffix == ".zip" or path.is_dir():
        return {"": FramePart(name, read_frame(path, layer))}
    if suffix in _PACKED:
        return {"": TextPart(name, partial(read_compressed, partial(_PACKED[suffix], path), name))}
    check_bytes(path.stat().st_size, name)
    if _is_workbook(path):
        sheets = formats.sheet_readers(path.read_bytes(), suffix, name)
        return {sheet: SheetPart(name, read) for sheet, read in sheets.items()}
    return {"": TextPart(name, path.read_bytes)}


class Container:
    """One file or frame."""

    def __init__(self, given: object, layer: str | None) -> None:
        self.parts: dict[str, Part]
        if isinstance(given, pd.DataFrame):
            self.name, self.parts = "the table", {"": FramePart("the table", given)}
        elif isinstance(given, str | os.PathLike):
            with explain_read_errors(path := existing_path(given)):
                self.name, self.parts = path.name, _open_parts(path, layer)
        else:
            raise InputTypeError(
                "Expected a path, a DataFrame, a GeoDataFrame or a list of these, not this "
                f"{type(given).__name__}."
            )

    def sheet(self, wanted: object) -> str:
        """Return the name of the part that `wanted` names or numbers."""
        sheets = list(self.parts)
        if isinstance(wanted, int) and 0 <= wanted < len(sheets):
            return sheets[wanted]
        found = [name for name in sheets if str(wanted) in (name, Path(name).name)]
        if len(found) != 1:
            raise InputError(
                f"{self.name} holds {listing(sheets, most=20) or 'no table'}. Name one with sheet=."
            )
        return found[0]


def _source_labels(given: list[Any]) -> list[str]:
    """Label files by their names, or else by their folders, and frames by their number."""
    if not any(isinstance(item, pd.DataFrame) for item in given):
        paths = [Path(str(item)) for item in given]
        stems = [Path(path.stem).stem if path.suffix in _PACKED else path.stem for path in paths]
        for labels in (stems, [path.parent.name for path in paths]):
            if len(set(labels)) == len(labels):
                return labels
    return [f"table {chr(97 + at % 26) * (1 + at // 26)}" for at in range(len(given))]


class Source:
    """The first argument of `read_table`."""

    def __init__(self, given: Any, layer: str | None) -> None:
        if isinstance(given, list | tuple):
            given = dict(zip(_source_labels(list(given)), given, strict=True))
        given = given if isinstance(given, Mapping) else {"": given}
        if not given:
            raise InputError("The list of sources is empty. Check the pattern that made it.")
        self.containers = {str(label): Container(item, layer) for label, item in given.items()}
        self._tables: dict[str, Table] = {}

    def only(self, label: str) -> Source:
        """Return one of several sources, without opening it again."""
        one = copy.copy(self)
        one.containers, one._tables = {label: self.containers[label]}, {}
        return one

    def parts(self, sheet: Any) -> dict[str, Part]:
        """Return the parts that `sheet` names, by their labels."""
        found = {}
        for label, container in self.containers.items():
            wanted = sheet.get(label) if isinstance(sheet, Mapping) else sheet
            if "" in container.parts:
                found[label] = container.parts[""]
            elif not isinstance(wanted, list | tuple):
                found[label] = container.parts[container.sheet(wanted)]
            else:
                for name in map(container.sheet, wanted):
                    part = container.parts[name]
                    title = Path(name).stem if isinstance(part, TextPart) else name
                    found[f"{label} {title}".strip()] = part
        if not found:
            raise InputError("sheet= is an empty list. Name a sheet, or pass sheet='all'.")
        return found

    def table(self, options: TableOptions, log: Log) -> Table:
        """Return all the parts that the options name, as one table."""
        key = repr([getattr(options, name) for name in (*PER_FILE, "sheet", "names")])
        if key not in self._tables:
            tables = {
                label: part.table(options.for_source(label), log)
                for label, part in self.parts(options.sheet).items()
            }
            first, *others = tables.values()
            self._tables[key] = concatenate_tables(tables) if others else first
        return self._tables[key]
