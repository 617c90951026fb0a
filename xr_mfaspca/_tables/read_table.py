"""From a table and a map to curves with geometry: behind `read_table` and the command line.

Detection fills in the options that were not given, and the strict reader follows them.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import xarray as xr
from geopandas import GeoDataFrame

from xr_mfaspca._conventions import notes
from xr_mfaspca._errors import InputError, each_warning_once, note, notes_so_far, quote, warn
from xr_mfaspca._regions import join
from xr_mfaspca._tables.detection import detected
from xr_mfaspca._tables.detection.checks import check_variables
from xr_mfaspca._tables.options import Log, TableOptions, bullets
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.sources import Source


@each_warning_once()
def read_curves(
    source: object, gdf: GeoDataFrame | None, crs: object, options: TableOptions
) -> xr.DataArray:
    """Return the curves as (region, variable, t), under the table's own names for those.

    `options.layer` is the map's if there is one, and otherwise the source's.
    """
    log = Log()
    options = replace(options, on=join.as_key(gdf, options.on))
    if gdf is not None:
        join.keys_of(gdf, options.on)
    reader = Reader(Source(source, options.layer if gdf is None else None), gdf, log)
    try:
        given, options = options, detected(reader, options)
        data = reader.curves(options, crs, partial(check_variables, given=given, log=log))
    except InputError as fault:
        raise log.as_error(fault) from None
    if log.questions:
        raise log.as_error()
    if log.warnings:
        warn(bullets("In reading the table:", list(log.warnings)), is_note=False)
    for text in filter(log.notes.get, log.notes):
        note(text)
    remarks = {"read_notes": list(log.notes)} if log.notes else {}
    data = data.assign_attrs(read_options=options.as_json(crs), **remarks)
    return notes.carry(data, data.dims[:1], notes_so_far())


def as_dataset(panel: xr.DataArray) -> xr.Dataset:
    """Give each variable a data variable of its own."""
    dim = panel.dims[1]
    bare = panel.drop_vars([name for name in panel.coords if dim in panel[name].dims])
    has_units = "units" in panel.coords and dim in panel["units"].dims
    arrays = {}
    for index, label in enumerate(panel[dim].values):
        if label in bare.coords:
            raise InputError(f"A variable and a column are both called {quote(label)}. Rename one.")
        units = panel["units"].values[index] if has_units else ""
        part = bare.variable.isel({dim: index})
        arrays[label] = xr.Variable(part.dims, part.values, {"units": units} if units else {})
    return xr.Dataset(arrays, bare.coords, panel.attrs)
