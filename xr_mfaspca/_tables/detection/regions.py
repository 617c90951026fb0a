"""Detects the column of regions, and the map's column to join it to."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from xr_mfaspca._conventions import labels
from xr_mfaspca._conventions.labels import is_total
from xr_mfaspca._conventions.times import T_NAMES, unit_in_name
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._regions import join
from xr_mfaspca._tables import cells, rows
from xr_mfaspca._tables.detection.join_key import (
    REPEATED,
    Fit,
    Jury,
    Labels,
    MapKeys,
    fits_of,
    matched,
)
from xr_mfaspca._tables.options import Log, TableOptions, as_names, spelled
from xr_mfaspca._tables.pivot import places_in
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.rows import region_rows
from xr_mfaspca._tables.table import Column, Table, combined

_USUAL = [
    *["geo", "ref_area"],
    "country code",
    *[
        "code",
        "iso3",
        "iso_code",
        "iso_a3",
        "nuts_id",
        "combined_key",
        "geoid",
        "geofips",
        "fips",
        "entity",
        "country",
    ],
    *["state", "county", "province", "name", "areaname", "geoname", "location", "station", "id"],
]


def _candidates(table: Table, options: TableOptions) -> list[Column]:
    given = (options.t, options.date, options.variable, options.exclude)
    taken = table.called(*T_NAMES, *(name for each in given for name in each or ()))
    free = table.without([*taken, *places_in(table, options).values()])
    return [column for column in free if not re.match(r"[\d<]", column.name)]


def _could_be_labels(column: Column, map_size: int) -> bool:
    fractions = any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", str(cell)) for cell in column.cells[:20])
    return (
        not fractions
        and column.cells.dtype.kind != "M"
        and column.labels.size <= 50 * map_size + 5000
    )


def _finest(columns: Sequence[Column]) -> Column | None:
    """Return the column that the others merely group or rename, as states do counties."""
    best = max(columns, key=lambda column: column.labels.size, default=None)
    return None if best is None or any(item.varies_within(best.codes) for item in columns) else best


def _by_name(table: Table, options: TableOptions) -> list[Column]:
    """Find the regions without a map's help."""
    on = as_names(options.on)
    if on and len(named := table.called(*on)) == len(on):
        return named
    if named := table.called("region")[:1]:
        return named
    free = [item for item in _candidates(table, options) if item.name != table.origin]
    words = [item for item in free if item.is_text and not cells.looks_numeric(item)]
    words = [item for item in words if item.labels.size > 1]
    words = [
        item for item in words if not (unit_in_name(item.name) and re.search(r"\d", item.texts[0]))
    ]
    known = [item for item in table.called(*_USUAL) if item in free and not item.blank.any()]
    known = [item for item in known if item.name.lower() != "id" or not words]
    if best := _finest(known or words):
        return [best]
    if places := list(places_in(table, options).values()):  # as JHU's provinces and countries
        parts = [item for item in words if not item.varies_within(combined(places))]
        parts = sorted(parts or words, key=lambda item: item.blank.mean())
        if parts and not any(place.varies_within(combined(parts)) for place in places):
            return parts
    if table.shapes is not None and not (words or table.called(*T_NAMES)):
        return []
    offered = [item.name for item in free if not item.blank.all()]
    raise InputError(
        "Cannot tell which column holds the regions. "
        + (
            f"Name one of {listing(offered, most=20)} with region=, or"
            if offered
            else "Add one, or"
        )
        + " if each region has a column of its own, pass layout='regions_across'."
    )


def _across(table: Table, keys: MapKeys, offered: list[Any], labels: Any) -> Fit | None:
    """Return the best fit of the headers above numbers."""
    columns = [item for item in table.columns if cells.looks_numeric(item) or cells.is_empty(item)]
    if len(columns) < 3:
        return None
    fits = []
    for on in offered:
        rows_of_header = region_rows(columns, keys.labels(on).lookup)
        titles = [Column("", np.array(row, object), np.arange(len(row))) for row in rows_of_header]
        fits += [fit for fit in fits_of(titles, keys, [on], labels) if fit.placed >= 2]
    years = [
        fit for fit in fits if fit.ours.numeric and all(1800 < n < 2200 for n in fit.ours.numbers)
    ]
    fits = [fit for fit in fits if fit not in years and not fit.on_row_numbers]
    fits = [fit for fit in fits if fit.speaks_for_itself or (len(offered) == 1 and fit.is_complete)]
    return max(fits, key=lambda fit: fit.placed, default=None)


def _compound(fit: Fit, others: list[Fit], keys: MapKeys) -> Fit | None:
    """Add the column that tells apart a map's repeated labels, as states do counties."""
    found = []
    for other in others:
        if other.region is not fit.region and other.on not in (fit.on, []):
            pair = sorted([other, fit], key=lambda item: item.rows.size)
            columns, on = [item.region for item in pair], [item.on for item in pair]
            region = rows.joined(columns)
            try:
                placed = join.rows_of(keys.gdf, on, region.texts)
            except InputError:  # the pair is repeated too
                continue
            found.append(
                Fit(columns, region, on, Labels(region.texts, True), keys.labels(on), placed)
            )
    return max(
        (item for item in found if item.is_plausible), key=lambda item: item.placed, default=None
    )


def _for_each_of(
    on: list[Any], table: Table, free: list[Column], keys: MapKeys, labels: Any
) -> list[Column]:
    """Return the table's column for each of several columns of the map."""
    found = []
    for name in on:
        if not (named := table.called(name)):
            known = keys.labels(name).lookup
            fitting = [item for item in free if not labels(item).numeric and item not in found]
            shares = [
                np.mean([label in known for label in labels(item).relaxed]) for item in fitting
            ]
            if max(shares, default=0) <= 0.5:
                raise InputError(
                    f"Cannot tell which column of the table matches the map's {quote(name)}. Give "
                    f"region= one of {listing(table.names, most=20)} for each column of on=."
                )
            named = [fitting[int(np.argmax(shares))]]
        found.append(named[0])
    return found


def _joined_by(options: TableOptions, columns: list[Column], on: Any) -> TableOptions:
    return replace(options, region=tuple(column.name for column in columns), on=on)


def _with_join(table: Table, keys: MapKeys, options: TableOptions, log: Log) -> TableOptions:
    labels = cache(lambda column: Labels(column.texts, ours=True))
    free = [item for item in _candidates(table, options) if _could_be_labels(item, len(keys.gdf))]
    given, on = table.named(options.region, "region"), options.on
    offered = keys.names if on is None else [on]
    if options.layout == "regions_across":
        across = _across(table, keys, offered, labels)
        return replace(options, on=across.on if across else offered[0])
    if join.is_compound(on):
        return _joined_by(options, given or _for_each_of(on, table, free, keys, labels), on)
    if len(given) > 1 and on is None:
        parts = [fits_of([column], keys, keys.names[1:], labels) for column in given]
        if all(parts) and not fits_of([rows.joined(given)], keys, offered, labels):
            return replace(options, on=[max(each, key=lambda fit: fit.shared).on for each in parts])
    everything = cache(lambda: fits_of(free, keys, keys.names, labels))
    if given:
        fits = fits_of([rows.joined(given)], keys, offered, labels)
        fits = [replace(fit, columns=given) for fit in fits]
    else:
        named = (
            (table.called(*as_names(on)) or table.called("region"))[:1] if on is not None else []
        )
        fits = fits_of(named, keys, offered, labels)
        if not fits or fits[0].ours.numeric:
            fits += (
                everything()
                if on is None
                else fits_of([c for c in free if c not in named], keys, offered, labels)
            )
    jury = Jury(everything, keys.index, options, log)
    best = jury.best(fits)
    if not (given or options.layout) and (
        best is None or 2 * best.placed < len(keys.gdf) or best.ours.numeric
    ):
        across = _across(table, keys, offered, labels)
        if across and (best is None or across.placed > best.placed):
            return replace(options, layout="regions_across", on=across.on)
    if best and (best.rows == REPEATED).any() and (pair := _compound(best, everything(), keys)):
        if on is not None:
            choice = {"on": pair.on} | ({"region": [c.name for c in pair.columns]} if given else {})
            log.ask(
                f"The map's column {quote(on)} has some labels more than once. Pass "
                f"{spelled(**choice)}, which tells them apart.",
                **choice,
            )
        return _joined_by(options, pair.columns, pair.on)
    if on is None and (best is None or best.on_row_numbers):
        columns = [best.region] if best else [rows.joined(given)] if given else free
        by_ids = fits_of(columns, keys, keys.feature_ids, labels)
        if best is None:
            fits = by_ids + fits
        elif by_ids and by_ids[0].placed >= best.placed:
            log.warn(
                f"Joined {quote(best.region.name)} to the map's row numbers, which start at 0. If "
                f"it holds the GeoPackage's ids, pass {spelled(on=by_ids[0].on)}."
            )
    if best := jury.verdict(best, fits):
        return _joined_by(options, best.columns, best.on)
    if on is not None and not given and (across := _across(table, keys, keys.names, labels)):
        log.ask(
            f"The headers are labels of another column of the map. Pass on={across.on!r}.",
            on=across.on,
        )
        return replace(options, layout="regions_across", on=across.on)
    if not given and (partial := fits_of(free, keys, offered, labels, partly=True)):
        best = max(partial, key=lambda fit: fit.placed)
        return _joined_by(options, best.columns, best.on)
    if on is None and not given:
        raise InputError(
            f"No column of the table ({listing([item.name for item in free], most=12)}) holds the "
            f"labels of a column of the map ({listing(keys.names[1:], most=12)}). Name the two "
            "with region= and on=, and translate the table's labels with rename=."
        )
    return _joined_by(options, given or _by_name(table, options), keys.index if on is None else on)


def with_regions(reader: Reader, keys: MapKeys | None, options: TableOptions) -> TableOptions:
    """Propose `region` and `on`, or the layout in which each region has a column."""
    table = reader.rows(options)
    if keys is not None:
        return _with_join(table, keys, options, reader.log)
    if (
        options.layout == "regions_across"
        or options.region
        or (options.region == () and table.shapes is not None)
    ):
        return replace(options, on=None)
    return _joined_by(options, _by_name(table, options), None)


def _without_totals(reader: Reader, options: TableOptions, lacking: list[str]) -> TableOptions:
    totals = [label for label in lacking if is_total(label)]
    if not totals or options.unmatched == "drop":
        return options
    if options.layout == "regions_across":
        options = options.adding("exclude", totals)
    elif len(options.region or ()) == 1:
        options = options.adding(
            "where", {(options.region or ())[0]: list(map(rows.negated, totals))}
        )
    else:
        return options
    reader.log.note(f"Left out {listing(totals)}, a total that the map lacks.")
    return options


def with_labels_matched(
    reader: Reader, keys: MapKeys | None, options: TableOptions
) -> TableOptions:
    """Propose `rename` for other spellings of the map's labels, and ask about the rest."""
    log = reader.log
    second = rows.second_spellings(reader.labelled(options).region)
    if keys and not any(
        labels.relaxed(label) in keys.labels(options.on).lookup for label in second
    ):
        options = (
            options.adding("rename", second) if second else options
        )  # the map lacks them anyway
    elif second:
        example = next(iter(second.items()))
        log.ask(
            f"The regions {listing(example)} differ only in case or spacing. If they are one, pass "
            f"{spelled(rename=second)}.",
            rename=second,
        )
        options = options.adding("rename", second)
    if keys is None:
        return options
    region, theirs = reader.labelled(options).region, keys.labels(options.on)
    exact, loose = matched(Labels(region.texts, ours=True), theirs)
    rename = {region.texts[at]: theirs.texts[loose[at]] for at in np.flatnonzero(exact != loose)}
    twice = np.flatnonzero(pd.Index(exact).duplicated(keep=False) & (exact >= 0))  # as 01 and 1
    rename |= {
        region.texts[at]: theirs.texts[exact[at]]
        for at in twice
        if region.texts[at] != theirs.texts[exact[at]]
    }
    if rename and options.rename != {}:
        old, new = next(iter(rename.items()))
        log.note(
            f"Gave {len(rename):,} region(s) the map's spelling, as {quote(new)} for {quote(old)}."
        )
        options = options.adding("rename", rename)
    lacking = [label for label, row in zip(region.texts, loose, strict=True) if row < 0]
    options = _without_totals(reader, options, lacking)
    if options.unmatched == "raise" and reader.unmatched(options):
        log.ask(reader.refusal_of_unmatched(options), unmatched="drop")
        options = replace(options, unmatched="drop")
    return options
