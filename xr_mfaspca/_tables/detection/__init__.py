"""Proposes the options that the user did not give. Nothing here changes a value.

A guess with two independent clues is recorded as a note, and a weaker one as a warning. If two
readings fit, detection records a question and goes on with the first, so that one error holds every
question.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from xr_mfaspca._errors import InputError
from xr_mfaspca._tables.detection import file, layout, regions, values
from xr_mfaspca._tables.detection.file import detect_sheet
from xr_mfaspca._tables.detection.join_key import MapKeys
from xr_mfaspca._tables.options import Log, OpenQuestions, TableOptions
from xr_mfaspca._tables.pivot import pivot
from xr_mfaspca._tables.reader import Reader


def _regions_in(
    reader: Reader, keys: MapKeys | None, options: TableOptions, label: str, sheet: str
) -> int:
    """Read one sheet on trial, and return its number of regions, or 0 if it cannot be read."""
    trial = Reader(reader.source.only(label), reader.gdf, Log())
    try:
        options = _of_sheets(trial, keys, replace(options, sheet=sheet))
        table, roles = trial.roles(options)
        return pivot(table, roles, options, trial.log).shape[0]
    except OpenQuestions:  # a few rows are at fault
        return trial.join_to_map(options).kept.region.labels.size
    except InputError:
        return 0


def detected(reader: Reader, options: TableOptions) -> TableOptions:
    """Return `options` with every open option filled in."""
    keys = None if reader.gdf is None else MapKeys(reader.gdf)
    if not isinstance(options.sheet, dict):
        sheets = {
            label: detect_sheet(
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
    """Detect all the options but `sheet`, each from those before it."""
    options = file.detect_file_options(reader, keys, options)
    options = regions.detect_regions(reader, keys, options)
    if options.layout == "regions_across":  # its regions are the columns that have no other role
        options = layout.detect_roles_beside_regions(reader, keys, options)
        options = regions.detect_renames(reader, keys, options)
    else:
        options = regions.detect_renames(reader, keys, options)
        options = values.detect_variables(reader, options, layout.detect_t(reader, options))
    options = values.detect_cell_options(reader, options)
    rename = options.rename or (None if keys is None else {})
    return replace(
        options, absent=options.absent or "gap", na_values=options.na_values or (), rename=rename
    )
