"""Proposes the options that the user did not give. Nothing here changes a value.

A guess that has a second witness is noted. One that deserves a look is a warning. Where two
readings fit, detection asks, and goes on with the first so that one error holds every question.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from xr_mfaspca._errors import InputError
from xr_mfaspca._tables.detection import file, layout, regions, values
from xr_mfaspca._tables.detection.file import sheet_of
from xr_mfaspca._tables.detection.join_key import MapKeys
from xr_mfaspca._tables.options import Log, OpenQuestions, TableOptions
from xr_mfaspca._tables.pivot import pivoted
from xr_mfaspca._tables.reader import Reader


def _regions_in(
    reader: Reader, keys: MapKeys | None, options: TableOptions, label: str, sheet: str
) -> int:
    """Read one sheet on trial, with the first choice of any question."""
    trial = Reader(reader.source.only(label), reader.gdf, Log())
    try:
        options = _of_sheets(trial, keys, replace(options, sheet=sheet))
        table, roles = trial.roles(options)
        return pivoted(table, roles, options, trial.log).shape[0]
    except OpenQuestions:  # a few rows are at fault
        return trial.joined(options).kept.region.labels.size
    except InputError:
        return 0


def detected(reader: Reader, options: TableOptions) -> TableOptions:
    keys = None if reader.gdf is None else MapKeys(reader.gdf)
    if not isinstance(options.sheet, dict):
        sheets = {
            label: sheet_of(
                container,
                options.sheet,
                partial(_regions_in, reader, keys, options, label),
                reader.log,
            )
            for label, container in reader.source.containers.items()
        }
        options = replace(options, sheet=file.one_or_each(sheets))
    return _of_sheets(reader, keys, options)


def _of_sheets(reader: Reader, keys: MapKeys | None, options: TableOptions) -> TableOptions:
    options = file.with_file_options(reader, keys, options)
    options = regions.with_regions(reader, keys, options)
    if options.layout == "regions_across":  # its regions are the columns that have no other role
        options = layout.with_roles_beside_regions(reader, keys, options)
        options = regions.with_labels_matched(reader, keys, options)
    else:
        options = regions.with_labels_matched(reader, keys, options)
        options = values.with_variables(reader, options, layout.with_axis(reader, options))
    options = values.with_cell_options(reader, options)
    rename = options.rename or (None if keys is None else {})
    return replace(
        options, absent=options.absent or "gap", na_values=options.na_values or (), rename=rename
    )
