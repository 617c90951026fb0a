"""Reads a table and joins it to the map. It follows the options, and guesses nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr
from geopandas import GeoDataFrame, GeoSeries

from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._regions import join
from xr_mfaspca._regions.names import NAME, names_in, with_names
from xr_mfaspca._regions.unmatched import Mismatch
from xr_mfaspca._tables import rows
from xr_mfaspca._tables.formats import with_crs
from xr_mfaspca._tables.options import Log, TableOptions, format_arguments
from xr_mfaspca._tables.pivot import (
    Roles,
    assign_roles,
    drop_empty_variables,
    pivot,
    position_columns,
)
from xr_mfaspca._tables.sources import Source
from xr_mfaspca._tables.table import Column, Table
from xr_mfaspca._tables.time_columns import unit_in_labels


class LabelledTable(NamedTuple):
    """A table whose rows have their regions."""

    table: Table
    region: Column
    used: list[Column]  # the table's columns that the regions' labels came from


class JoinedTable(NamedTuple):
    """The rows of a table whose regions are in the map."""

    kept: LabelledTable
    labels: Any  # of all the table's regions
    mismatch: Mismatch | None = None  # if the map lacks some of them


def columns_across(table: Table, options: TableOptions) -> list[Column]:
    """Return the columns that have no other role."""
    roles = ("region", "t", "date", "variable")
    taken = [item for role in roles for item in table.require_columns(getattr(options, role), role)]
    taken += [*table.require_columns(options.where, "where"), *table.find_columns(table.origin)]
    places = position_columns(table, options).values()
    return table.without([*taken, *table.excluded_columns(options.exclude), *places])


class Reader:
    """Reads in steps: `rows`, `with_regions`, `join_to_map`, `roles` and `curves`.

    Each step calls the one before. The first three keep their last result, so that detection can
    call them often at no cost.
    """

    def __init__(self, source: Source, gdf: GeoDataFrame | None, log: Log) -> None:
        self.source, self.gdf, self.log = source, gdf, log
        self._last: dict[str, tuple[object, Any, object]] = {}

    def _cached(self, step: Any, previous: object, options: TableOptions, *uses: str) -> Any:
        """Return `step(previous, options)`, computed again only if its inputs have changed.

        `uses` names the options that the step depends on.
        """
        key = (id(previous), repr([getattr(options, name) or None for name in uses]))
        name = step.__name__
        if name not in self._last or self._last[name][0] != key:
            # Keeping the input alive ensures that no other object is given its id.
            self._last[name] = (key, step(previous, options), previous)
        return self._last[name][1]

    def rows(self, options: TableOptions) -> Table:
        """Return the rows that `where` selects."""
        return self._cached(self._rows, self.source.table(options, self.log), options, "where")

    def _rows(self, table: Table, options: TableOptions) -> Table:
        return rows.select_rows(table, options.where)

    def with_regions(self, options: TableOptions) -> LabelledTable:
        """Label each row with its region. A table with a column per region is made long first."""
        uses = ["region", "rename"]
        if options.layout == "regions_across":
            uses += ["t", "date", "variable", "exclude"]
        return self._cached(self._with_regions, self.rows(options), options, *uses)

    def _with_regions(self, table: Table, options: TableOptions) -> LabelledTable:
        if options.layout == "regions_across":
            keys = [] if self.gdf is None else list(join.keys_of(self.gdf, options.on))
            if not (across := columns_across(table, options)):
                raise InputError("No column is left to be a region. Pass another layout=.")
            table = rows.melt_regions(table, across, [*keys, *(options.rename or ())])
            used = [table.columns[0]]
        else:
            used = table.require_columns(options.region, "region")
        if used:
            region = rows.combine_labels(used)
        else:
            region = Column("region", np.arange(table.lines.size), table.lines)
        region = region.as_text() if table.from_text else region
        return LabelledTable(table, rows.rename_regions(region, options.rename), used)

    def join_to_map(self, options: TableOptions) -> JoinedTable:
        return self._cached(self._join_to_map, self.with_regions(options), options, "on")

    def _join_to_map(self, found: LabelledTable, options: TableOptions) -> JoinedTable:
        """Drop the rows that the map lacks before they are read, since they may fit no pattern."""
        table, region, used = found
        if self.gdf is None:
            return JoinedTable(found, region.labels)
        named = rows.with_blanks_named(table, region)
        labels = rows.check_labels(named)
        map_rows = join.rows_of(self.gdf, options.on, labels)
        self.log.mismatch = None
        if (map_rows >= 0).all():
            return JoinedTable(found, labels)
        first = named.first_rows(named.codes)
        names = names_in({item.name: item.cells[first] for item in table.columns if item.is_text})
        mismatch = join.find_mismatch(self.gdf, options.on, labels, map_rows, names)
        self.log.mismatch = mismatch
        if not mismatch.n_joined:
            raise InputError(
                f"{mismatch.describe_with_pairs()} Name the columns that hold the same labels with "
                "region= and on=, or translate them with rename=."
                f"{join.suggest_other_key(self.gdf, options.on, labels)}"
            )
        kept = (map_rows >= 0)[named.codes]
        table = table.take(kept)
        used = table.require_columns([column.name for column in used], "region")
        return JoinedTable(LabelledTable(table, region.take(kept), used), labels, mismatch)

    def roles(self, options: TableOptions) -> tuple[Table, Roles]:
        """Return the joined table, and the role of each of its columns."""
        table, region, used = self.join_to_map(options).kept
        if options.layout == "regions_across":  # the excluded columns were not made into regions
            ours = set(self.rows(options).names)
            rest = [
                item.name for item in table.columns[1:] if item.name in ours or item.blank.all()
            ]
            options = replace(options, exclude=tuple(rest))
        elif options.layout == "wide" and options.date:  # a row per year and a column per month
            across = columns_across(table, options)
            labels = [item.name for item in across]
            if not (unit := unit_in_labels(labels)):
                raise InputError(
                    f"With date=, a wide table's headers are months, quarters, weeks or times of "
                    f"day, not {listing(labels)}. Pass layout='long', or exclude= the others."
                )
            rest = [item.name for item in table.without(across)]
            region = region.take(np.tile(np.arange(table.lines.size), len(across)))
            table = rows.melt(table, across, unit, labels, [""] * len(labels))
            used = table.require_columns([item.name for item in used], "region")
            options = replace(options, date=(*options.date, table.names[0]), exclude=tuple(rest))
        return table, assign_roles(table, region, used, options)

    def curves(
        self, options: TableOptions, crs: object, check: Callable[..., None] | None = None
    ) -> xr.DataArray:
        """Return the curves as (region, variable, t). `check` gets them and the columns' roles."""
        table, roles = self.roles(options)
        data = pivot(table, roles, options, self.log)
        if check:
            check(data, roles)
        data = drop_empty_variables(data, table, roles, options, self.log)
        name_column = options.name_column
        if name_column is None and NAME in data[data.dims[1]].values:
            name_column = []  # a variable has the name that the coordinate would get
        if self.gdf is not None:
            data = join.attach(data, self.gdf, options.on, data.dims[0], name_column=name_column)
            return data.assign_attrs(self._join_attrs(options))
        if table.shapes is None:
            _warn_of_null_positions(
                data, [item.name for item in self.join_to_map(options).kept.used], self.log
            )
            return with_names(data, str(data.dims[0]), name_column)
        shapes = with_crs(_shapes_by_region(table, roles.region, data), crs)
        return join.attach(data, shapes, [], data.dims[0], name_column=name_column)

    def _join_attrs(self, options: TableOptions) -> dict[str, Any]:
        """Describe the join, for the attributes of the result."""
        kept, labels, mismatch = self.join_to_map(options)
        lacking = [str(label) for label, _ in mismatch.absent] if mismatch else []
        table_side = f"column {listing(item.name for item in kept.used)}"
        table_side = "headers" if options.layout == "regions_across" else table_side
        on = options.on if isinstance(options.on, list) else [options.on]
        description = (
            f"the table's {table_side} to the map's {f'column {listing(on)}' if on else 'index'}: "
            f"{len(labels) - len(lacking):,} of the table's {len(labels):,} regions, and of the "
            f"map's {len(self.gdf):,}"  # type: ignore[arg-type]
        )
        return {"join": description} | ({"unmatched": lacking} if lacking else {})


def _warn_of_null_positions(data: xr.DataArray, columns: list[str], log: Log) -> None:
    """Tables put regions without a place at 0°, 0°. That shows where no other region is near."""
    if "lon" not in data.coords or "lat" not in data.coords:
        return
    distance = np.hypot(data["lon"].values, data["lat"].values)
    if (null := distance == 0).any() and (distance[~null] > 5).all() and not null.all():
        labels = list(map(str, data[data.dims[0]].values[null]))
        where = {columns[0]: list(map(rows.negate, labels))}
        can_list = len(columns) == 1 and len(labels) <= 12
        remedy = f" with {format_arguments(where=where)}" if can_list else " with where="
        log.warn(
            f"{len(labels):,} region(s) lie at longitude 0 and latitude 0, far from the others: "
            f"{listing(labels)}. If that stands for an unknown place, leave them out{remedy}."
        )


def _shapes_by_region(table: Table, region: Column, data: xr.DataArray) -> GeoSeries:
    """Return one shape per region, from a table that has a shape in each row."""
    shapes, first = np.array(table.shapes.values, object), region.first_rows(region.codes)
    same = shapely.equals_identical(shapes, shapes[first][region.codes]) | shapely.is_missing(
        shapes
    )
    if not same.all():
        raise InputError(
            f"The region(s) {listing(region.labels[np.unique(region.codes[~same])])} of "
            f"{quote(region.name)} have several shapes. Merge them with gdf.dissolve, or name "
            "another column with region=."
        )
    return GeoSeries(shapes[first], data.get_index(data.dims[0]), crs=table.shapes.crs)
