"""From a table and a map to curves with geometry: behind `read_table` and the command line."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import shapely
import xarray as xr
from geopandas import GeoDataFrame, GeoSeries

from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._regions import attachment
from xr_mfaspca._tables import numbers, roles, sources
from xr_mfaspca._tables.columns import Column, Table, cell_text
from xr_mfaspca._tables.options import TableOptions, option
from xr_mfaspca._tables.pivoting import checked_labels, pivoted


def _matching_rows(table: Table, options: TableOptions) -> Table:
    for name, wanted in options.where.items():
        column = table.column(name, "where")
        labels = list(map(cell_text, column.labels))
        kept = np.zeros(len(labels), bool)
        for value in wanted:
            same = [label == value for label in labels]
            same = (
                same
                if any(same)
                else [names.relaxed(label) == names.relaxed(value) for label in labels]
            )
            if not any(same):
                raise InputError(
                    f"No row has {quote(value)} in column {quote(column.name)}. Give "
                    f"{option('where')} one of {listing(labels, most=20)}."
                )
            kept |= same
        if not wanted:
            raise InputError(
                f"{option('where')} gives no value for {quote(name)}. Give at least one."
            )
        table = table.take(kept[column.codes])
    return table


def _with_blanks_named(table: Table, region: Column) -> Column:
    """Give rows without a code, such as aggregates, a label by which they can be reported."""
    blank = region.blank
    words = [item for item in table.columns if item.is_text and not numbers.looks_numeric(item)]
    words = [item for item in words if not item.blank[blank].any()]
    title = max(words, key=lambda item: item.labels.size, default=None)
    cells = np.array(list(map(cell_text, region.labels)), object)[region.codes]
    known = (
        [f"line {line}" for line in region.lines[blank]] if title is None else title.cells[blank]
    )
    cells[blank] = [f"{label.strip()} (no {region.name})" for label in known]
    return Column(region.name, cells, region.lines)


def _without_unmatched(
    table: Table, region: Column, gdf: GeoDataFrame, options: TableOptions
) -> tuple[Table, list[str]]:
    """Drop the rows that the map lacks before roles are found, since they may fit no pattern."""
    region = _with_blanks_named(table, region) if region.blank.any() else region
    checked_labels(region)
    lacking = attachment.rows_in(gdf, options.on, region.labels, options.unmatched) < 0
    return table.take(~lacking[region.codes]) if lacking.any() else table, list(
        map(cell_text, region.labels[lacking])
    )


def _own_map(table: Table, region: Column, data: xr.DataArray) -> GeoSeries:
    shapes, first = np.array(table.shapes.values, object), region.firsts(region.codes)
    others = shapes[first][region.codes]
    same = shapely.equals_identical(shapes, others) | shapely.is_missing(shapes)
    if not same.all():
        raise InputError(
            f"The region(s) {listing(region.labels[np.unique(region.codes[~same])])} have several "
            f"shapes. Merge them with gdf.dissolve, or name another column with {option('region')}."
        )
    return GeoSeries(shapes[first], data.get_index(data.dims[0]), crs=table.shapes.crs)


def _only(data: xr.DataArray, wanted: tuple[str, ...]) -> xr.DataArray:
    labels = list(data[data.dims[1]].values)
    remedy = f"Give {option('variables')} some of {listing(labels, most=20)}."
    return data[:, names.match(wanted, labels, what="variable", where="the table", remedy=remedy)]


def read_curves(
    source: object, gdf: GeoDataFrame | None, crs: object, options: TableOptions
) -> xr.DataArray:
    """Return the curves as (region, variable, t), under the table's own names for those."""
    labels = [] if gdf is None else list(attachment.keys_of(gdf, options.on))
    given = (*options.region, *options.variable, *options.t, *options.where, names.text(options.on))
    known = {"region", "variable", *roles.T_NAMES, *(name.casefold() for name in given)}
    table = _matching_rows(
        sources.read_source(source, options, known, list(map(names.text, labels))), options
    )
    region, used = roles.region_column(table, options, labels)
    unmatched: list[str] = []
    if gdf is not None:
        table, unmatched = _without_unmatched(table, region, gdf, options)
    if unmatched:
        region, used = roles.region_column(
            table, replace(options, region=tuple(item.name for item in used)), labels
        )
    data = pivoted(table, roles.assign(table, region, used, options), options)
    data = _only(data, options.variables) if options.variables else data
    if gdf is not None:
        data = attachment.attach(data, gdf, options.on, data.dims[0])
    elif table.shapes is not None:
        data = attachment.attach(
            data, sources.with_crs(_own_map(table, region, data), crs), None, data.dims[0]
        )
    return data.assign_attrs(unmatched=unmatched) if unmatched else data


def as_dataset(panel: xr.DataArray) -> xr.Dataset:
    """Give each variable a data variable of its own."""
    dim = panel.dims[1]
    bare = panel.drop_vars([name for name in panel.coords if dim in panel[name].dims])
    arrays = {}
    for index, label in enumerate(panel[dim].values):
        if label in bare.coords:
            raise InputError(f"A variable and a column are both called {quote(label)}. Rename one.")
        units = (
            panel["units"].values[index]
            if "units" in panel.coords and dim in panel["units"].dims
            else ""
        )
        part = bare.variable.isel({dim: index})
        arrays[label] = xr.Variable(part.dims, part.values, {"units": units} if units else {})
    return xr.Dataset(arrays, bare.coords, panel.attrs)
