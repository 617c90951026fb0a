"""Adds one layer to a GeoPackage, which may hold much else and be open in a GIS."""

from __future__ import annotations

import itertools
import re
import sqlite3
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from geopandas import GeoDataFrame

from xr_mfaspca._errors import InputError, warn
from xr_mfaspca._writer import scratch_folder

_PATIENCE = 5  # seconds to wait for another program's lock


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path.resolve(), timeout=_PATIENCE)) as database:
            yield database
    except sqlite3.Error as error:
        raise InputError(
            f"Cannot add a layer to {path}: {error}. Close it in other programs, or choose "
            "another path."
        ) from None


def _tables(database: sqlite3.Connection) -> set[str]:
    """Return the names in use, in lower case, since SQLite ignores case."""
    return {name.lower() for (name,) in database.execute("SELECT name FROM sqlite_master")}


def _layers(database: sqlite3.Connection) -> set[str]:
    query = "SELECT table_name FROM gpkg_contents"
    return {name for (name,) in database.execute(query)} if _tables(database) else set()


def check(path: Path) -> None:
    """Fail if the existing file at `path` cannot take a layer."""
    with _opened(path) as database:
        tables = _tables(database)
    if tables and "gpkg_contents" not in tables:
        raise InputError(f"{path} is a database, but not a GeoPackage. Choose another path.")


def _description(columns: Iterable[str]) -> str:
    """Mark a layer as a result. The columns show whether a user has added to it since."""
    return f"A result of xr-mfaspca: {', '.join(columns)}"


def _is_result(database: sqlite3.Connection, layer: str, table: GeoDataFrame) -> bool:
    """Whether an earlier run wrote this layer, so that it may be replaced."""
    found = database.execute(
        "SELECT description FROM gpkg_contents WHERE table_name = ?", (layer,)
    ).fetchone()
    if found is None:
        return False
    rows = database.execute("SELECT name FROM pragma_table_info(?)", (layer,))
    columns = [name for (name,) in rows if name not in ("fid", "geom")]
    if found[0]:
        return bool(found[0] == _description(columns))
    # Earlier versions left no mark. Their layer has the same columns, but for the number of modes.
    old, new = (
        {re.sub(r"-?\d+$", "", str(name)) for name in names}
        for names in (columns, table.columns.drop(table.geometry.name))
    )
    return old == new


def _layer_name(database: sqlite3.Connection, path: Path, table: GeoDataFrame) -> str:
    """Name the layer after the file, unless that name is reserved or holds the user's data."""
    wanted = "".join(letter if letter.isprintable() else "_" for letter in path.stem)
    if not re.match(r"(?!gpkg|sqlite_|rtree_)\w", wanted, re.IGNORECASE):
        wanted = f"result_{wanted}"
    taken = _tables(database)
    candidates = itertools.chain([wanted], (f"{wanted}_{count}" for count in itertools.count(2)))
    layer = next(
        name
        for name in candidates
        if name.lower() not in taken or _is_result(database, name, table)
    )
    if layer != wanted:
        warn(
            f"The layer {wanted!r} of {path} holds other data, and was kept. The result is in "
            f"the layer {layer!r}."
        )
    return layer


def _stop_if_locked(status: int, remaining: int, total: int) -> None:
    """Python would try a locked database again for ever."""
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise sqlite3.OperationalError("database is locked")


def add_layer(table: GeoDataFrame, path: Path) -> None:
    """Write the layer into a copy of the file, then copy that back in one transaction.

    SQLite does the copying. Unlike a rename, it follows the locks and the journal files of other
    programs that have the file open.
    """
    existed = path.exists()
    # pyogrio reads "!" in a path as the end of an archive's name.
    beside = None if "!" in str(path.resolve().parent) else path.resolve().parent
    try:
        if existed:
            check(path)
        with scratch_folder(beside) as folder, _opened(path) as database:
            draft = folder / "draft.gpkg"
            version = database.execute("PRAGMA data_version").fetchone()
            layer = _layer_name(database, path, table)
            if _tables(database):
                with closing(sqlite3.connect(draft)) as copy:
                    database.backup(copy, progress=_stop_if_locked)
            description = _description(map(str, table.columns.drop(table.geometry.name)))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                table.to_file(draft, layer=layer, driver="GPKG", DESCRIPTION=description)
            with closing(sqlite3.connect(draft)) as copy:
                # The writer starts a new file if it cannot read the old one.
                if _layers(database) - _layers(copy):
                    raise sqlite3.DatabaseError("its other layers could not be kept")
                if database.execute("PRAGMA data_version").fetchone() != version:
                    raise sqlite3.OperationalError("another program has just changed it")
                copy.backup(database, progress=_stop_if_locked)
    finally:
        if not existed and path.exists() and not path.stat().st_size:
            path.resolve().unlink()
