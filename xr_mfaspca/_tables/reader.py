"""The strict reader: it follows a complete set of options, and guesses nothing."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr
from geopandas import GeoDataFrame, GeoSeries

from xr_mfaspca._conventions.labels import near_pairs
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._regions import join
from xr_mfaspca._tables import rows
from xr_mfaspca._tables.formats import with_crs
from xr_mfaspca._tables.options import Log, TableOptions, spelled
from xr_mfaspca._tables.pivot import Roles, pivoted, places_in, roles_of
from xr_mfaspca._tables.sources import Source
from xr_mfaspca._tables.table import Column, Table
from xr_mfaspca._tables.time_columns import spelled_unit


class Labelled(NamedTuple):
    """A table whose rows have their regions."""

    table: Table
    region: Column
    used: list[Column]  # the table's columns that the regions' labels came from


class Joined(NamedTuple):
    """The rows that the map has."""

    kept: Labelled
    labels: Any  # of all the table's regions
    map_rows: Ints  # for each of these; -1 if the map lacks it


def columns_across(table: Table, options: TableOptions) -> list[Column]:
    """Return the columns that have no other role."""
    roles = ("region", "t", "date", "variable")
    taken = [item for role in roles for item in table.named(getattr(options, role), role)]
    taken += [*table.named(options.where, "where"), *table.called(table.origin)]
    return table.without(
        [*taken, *table.excluded(options.exclude), *places_in(table, options).values()]
    )


class Reader:
    """Each step remembers its last result, so that detection can look at it at no cost."""

    def __init__(self, source: Source, gdf: GeoDataFrame | None, log: Log) -> None:
        self.source, self.gdf, self.log = source, gdf, log
        self._last: dict[str, tuple[object, Any]] = {}

    def _remembered(self, step: Any, before: object, options: TableOptions, *uses: str) -> Any:
        key = (id(before), repr([getattr(options, name) or None for name in uses]))
        if self._last.get(step.__name__, [None])[0] != key:
            self._last[step.__name__] = key, (step(before, options), before)
        return self._last[step.__name__][1][0]

    def rows(self, options: TableOptions) -> Table:
        return self._remembered(self._rows, self.source.table(options, self.log), options, "where")

    def _rows(self, table: Table, options: TableOptions) -> Table:
        return rows.matching_rows(table, options.where)

    def labelled(self, options: TableOptions) -> Labelled:
        across = ("t", "date", "variable", "exclude") * (options.layout == "regions_across")
        return self._remembered(
            self._labelled, self.rows(options), options, "region", "rename", *across
        )

    def _labelled(self, table: Table, options: TableOptions) -> Labelled:
        if options.layout == "regions_across":
            keys = [] if self.gdf is None else list(join.keys_of(self.gdf, options.on))
            if not (across := columns_across(table, options)):
                raise InputError("No column is left to be a region. Pass another layout=.")
            table = rows.regions_melted(table, across, [*keys, *(options.rename or ())])
            used = [table.columns[0]]
        else:
            used = table.named(options.region, "region")
        region = (
            rows.joined(used)
            if used
            else Column("region", np.arange(table.lines.size), table.lines)
        )
        region = region.as_text() if table.from_text else region
        return Labelled(table, rows.renamed(region, options.rename), used)

    def joined(self, options: TableOptions) -> Joined:
        return self._remembered(self._joined, self.labelled(options), options, "on")

    def _joined(self, found: Labelled, options: TableOptions) -> Joined:
        """Drop the rows that the map lacks before they are read, since they may fit no pattern."""
        table, region, used = found
        if self.gdf is None:
            return Joined(found, region.labels, np.arange(region.labels.size))
        named = rows.with_blanks_named(table, region)
        map_rows = join.rows_of(self.gdf, options.on, labels := rows.checked_labels(named))
        if (map_rows < 0).all():
            raise InputError(
                f"{join.mismatch(self.gdf, options.on, labels, map_rows)} Name the columns "
                "that hold the same labels with region= and on=, or translate them with rename=."
                f"{join.better_key(self.gdf, options.on, labels)}"
            )
        if (map_rows < 0).any():
            table = table.take(kept := (map_rows >= 0)[named.codes])
            found = Labelled(
                table, region.take(kept), table.named([c.name for c in used], "region")
            )
        return Joined(found, labels, map_rows)

    def roles(self, options: TableOptions) -> tuple[Table, Roles]:
        table, region, used = self.joined(options).kept
        if options.layout == "regions_across":  # exclude= has done its work
            ours = set(self.rows(options).names)
            rest = [
                item.name for item in table.columns[1:] if item.name in ours or item.blank.all()
            ]
            options = replace(options, exclude=tuple(rest))
        elif (
            options.layout == "wide" and options.date
        ):  # such as a row per year, a column per month
            across = columns_across(table, options)
            labels = [item.name for item in across]
            if not (unit := spelled_unit(labels)):
                raise InputError(
                    f"With date=, a wide table's headers are months, quarters, weeks or times of "
                    f"day, not {listing(labels)}. Pass layout='long', or exclude= the others."
                )
            rest = [item.name for item in table.without(across)]
            region = region.take(np.tile(np.arange(table.lines.size), len(across)))
            table = rows.melted(table, across, unit, labels, [""] * len(labels))
            used = table.named([item.name for item in used], "region")
            options = replace(options, date=(*options.date, table.names[0]), exclude=tuple(rest))
        return table, roles_of(table, region, used, options)

    def unmatched(self, options: TableOptions) -> str:
        """Describe the regions that the map lacks, if there are any."""
        _, labels, map_rows = self.joined(options)
        if (map_rows >= 0).all():
            return ""
        return join.mismatch(self.gdf, options.on, labels, map_rows)

    def refusal_of_unmatched(self, options: TableOptions) -> str:
        _, labels, map_rows = self.joined(options)
        unused = join.keys_of(self.gdf, options.on).delete(map_rows[map_rows >= 0])
        near = near_pairs(list(labels[map_rows < 0]), unused)
        rename = {str(old): str(new) for old, new in near.items()} or {"table label": "map label"}
        return (
            f"{self.unmatched(options)} Give any that the map has under another label with "
            f"{spelled(rename=rename)}{', if these are the same' * bool(near)}. Leave out the rest "
            f'with unmatched="drop".{join.better_key(self.gdf, options.on, labels)}'
        )

    def curves(self, options: TableOptions, crs: object) -> xr.DataArray:
        """Return the curves as (region, variable, t), under the table's own names for those."""
        if lacking := self.unmatched(options):
            if options.unmatched == "raise":
                raise InputError(self.refusal_of_unmatched(options))
            self.log.warn(
                f"Left out {lacking} If any should match, pass rename=; attrs['unmatched'] lists "
                "all."
            )
        table, roles = self.roles(options)
        data = pivoted(table, roles, options, self.log)
        if self.gdf is not None:
            data = join.attach(data, self.gdf, options.on, data.dims[0])
            return data.assign_attrs(self._join_attrs(options))
        if table.shapes is None:
            _warn_of_null_positions(
                data, [item.name for item in self.joined(options).kept.used], self.log
            )
            return data
        shapes = with_crs(_own_map(table, roles.region, data), crs)
        return join.attach(data, shapes, [], data.dims[0])

    def _join_attrs(self, options: TableOptions) -> dict[str, Any]:
        kept, labels, map_rows = self.joined(options)
        ours = f"column {listing(item.name for item in kept.used)}"
        ours = "headers" if options.layout == "regions_across" else ours
        on = options.on if isinstance(options.on, list) else [options.on]
        join = (
            f"the table's {ours} to the map's {f'column {listing(on)}' if on else 'index'}: "
            f"{(map_rows >= 0).sum():,} of the table's {map_rows.size:,} regions, and of the map's "
            f"{len(self.gdf):,}"  # type: ignore[arg-type]
        )
        lacking = list(map(str, labels[map_rows < 0]))
        return {"join": join} | ({"unmatched": lacking} if lacking else {})


def _warn_of_null_positions(data: xr.DataArray, columns: list[str], log: Log) -> None:
    """Tables put regions without a place at 0°, 0°. That shows where no other region is near."""
    if "lon" not in data.coords or "lat" not in data.coords:
        return
    distance = np.hypot(data["lon"].values, data["lat"].values)
    if (null := distance == 0).any() and (distance[~null] > 5).all() and not null.all():
        labels = list(map(str, data[data.dims[0]].values[null]))
        where = {columns[0]: list(map(rows.negated, labels))}
        remedy = (
            f" with {spelled(where=where)}"
            if len(columns) == 1 and len(labels) <= 12
            else " with where="
        )
        log.warn(
            f"{len(labels):,} region(s) lie at longitude 0 and latitude 0, far from the others: "
            f"{listing(labels)}. If that stands for an unknown place, leave them out{remedy}."
        )


def _own_map(table: Table, region: Column, data: xr.DataArray) -> GeoSeries:
    shapes, first = np.array(table.shapes.values, object), region.firsts(region.codes)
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
