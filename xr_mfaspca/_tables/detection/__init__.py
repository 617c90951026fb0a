"""Proposes the options that the user did not give. Nothing here changes a value.

A guess that has a second witness is noted. One that deserves a look is a warning. Where two
readings fit, detection asks, and goes on with the first so that one error holds every question.
"""

from __future__ import annotations

from dataclasses import replace

from xr_mfaspca._tables.detection import cells, files, layouts, regions, variables
from xr_mfaspca._tables.detection.joins import MapKeys
from xr_mfaspca._tables.options import TableOptions
from xr_mfaspca._tables.reader import Reader


def detected(reader: Reader, options: TableOptions) -> TableOptions:
    keys = None if reader.gdf is None else MapKeys(reader.gdf)
    options = files.with_file_options(reader, keys, options)
    options = regions.with_regions(reader, keys, options)
    if options.layout == "regions_across":  # its regions are the columns that have no other role
        options = layouts.with_roles_beside_regions(reader, keys, options)
        options = regions.with_labels_matched(reader, keys, options)
    else:
        options = regions.with_labels_matched(reader, keys, options)
        options = variables.with_variables(reader, options, layouts.with_axis(reader, options))
    options = cells.with_cell_options(reader, options)
    rename = options.rename or (None if keys is None else {})
    return replace(
        options, absent=options.absent or "gap", na_values=options.na_values or (), rename=rename
    )
