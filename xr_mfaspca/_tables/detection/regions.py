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
    JoinCandidate,
    JoinChooser,
    KeyLabels,
    MapKeys,
    find_candidates,
    match_to_map,
)
from xr_mfaspca._tables.options import Log, TableOptions, as_names, format_arguments
from xr_mfaspca._tables.pivot import position_columns
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.rows import split_header_rows
from xr_mfaspca._tables.table import Column, Table, combination_codes

_USUAL_REGION_NAMES = (  # the likeliest first
    *("geo", "ref_area", "country code", "code", "iso3", "iso_code", "iso_a3", "nuts_id"),
    *("combined_key", "geoid", "geofips", "fips", "entity", "country", "state", "county"),
    *("province", "name", "areaname", "geoname", "location", "station", "id"),
)


def _possible_region_columns(table: Table, options: TableOptions) -> list[Column]:
    given = (options.t, options.date, options.variable, options.exclude)
    taken = table.find_columns(*T_NAMES, *(name for each in given for name in each or ()))
    free = table.without([*taken, *position_columns(table, options).values()])
    return [column for column in free if not re.match(r"[\d<]", column.name)]


def _could_be_labels(column: Column, map_size: int) -> bool:
    """Whether a column has no fractions or dates, and not far more labels than the map."""
    sample = [*column.cells[:20], *column.cells[:: 1 + column.cells.size // 40]]
    fractions = [bool(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*(e-\d+)?", str(cell))) for cell in sample]
    if any(fractions[:20]) or sum(fractions) > 3:
        return False
    return column.cells.dtype.kind != "M" and column.labels.size <= 50 * map_size + 5000


def _finest_column(columns: Sequence[Column]) -> Column | None:
    """Return the column that the others merely group or rename, as states do counties."""
    best = max(columns, key=lambda column: column.labels.size, default=None)
    return None if best is None or any(item.varies_within(best.codes) for item in columns) else best


def _find_regions_without_map(table: Table, options: TableOptions, log: Log) -> list[Column]:
    """Find the columns of regions by their names, or else by their text or their positions."""
    on = as_names(options.on)
    if on and len(named := table.find_columns(*on)) == len(on):
        return named
    if named := table.find_columns("region")[:1]:
        return named
    free = [item for item in _possible_region_columns(table, options) if item.name != table.origin]
    text_columns = [
        item
        for item in free
        if item.is_text and not cells.looks_numeric(item) and item.labels.size > 1
        if not (unit_in_name(item.name) and re.search(r"\d", item.texts[0]))
    ]
    usual = table.find_columns(*_USUAL_REGION_NAMES)
    known = [item for item in usual if item in free and not item.blank.any()]
    known = [item for item in known if item.name.lower() != "id" or not text_columns]
    if best := _finest_column(known or text_columns):
        return [best]
    if places := list(position_columns(table, options).values()):  # as JHU's two columns
        parts = [item for item in text_columns if not item.varies_within(combination_codes(places))]
        parts = sorted(parts or text_columns, key=lambda item: item.blank.mean())
        if parts and not any(place.varies_within(combination_codes(parts)) for place in places):
            return parts
    if table.shapes is not None and not (text_columns or table.find_columns(*T_NAMES)):
        return []
    offered = [item.name for item in free if not item.blank.all()]
    remedy = f"Name one of {listing(offered, most=20)} with region=" if offered else "Add one"
    raise InputError(
        f"Cannot tell which column holds the regions. {remedy}, or if each region has a column of "
        f"its own, pass layout='regions_across'.{log.first_rows}"
    )


def _match_headers_to_map(table: Table, keys: MapKeys, offered: list[Any]) -> JoinCandidate | None:
    """Return the best join of the headers to the map, for a table with a column per region."""
    columns = [item for item in table.columns if cells.looks_numeric(item) or cells.is_empty(item)]
    if len(columns) < 3:
        return None
    candidates = []
    for on in offered:
        rows_of_header = split_header_rows(columns, keys.labels(on).lookup)
        titles = [Column("", np.array(row, object), np.arange(len(row))) for row in rows_of_header]
        for item in find_candidates(titles, keys, [on]):
            headers = item.table_labels
            are_years = headers.numeric and all(1800 < n < 2200 for n in headers.numbers)
            is_sure = item.has_distinctive_codes or (len(offered) == 1 and item.is_complete)
            if item.n_placed >= 2 and is_sure and not (are_years or item.on_row_numbers):
                candidates.append(item)
    return max(candidates, key=lambda candidate: candidate.n_placed, default=None)


def _add_second_key(
    candidate: JoinCandidate, others: list[JoinCandidate], keys: MapKeys
) -> JoinCandidate | None:
    """Add the column that tells apart a map's repeated labels, as states do counties."""
    found = []
    for other in others:
        if other.region is not candidate.region and other.on not in (candidate.on, []):
            pair = sorted([other, candidate], key=lambda item: item.rows.size)
            columns, on = [item.region for item in pair], [item.on for item in pair]
            region = rows.combine_labels(columns)
            try:
                placed = join.rows_of(keys.gdf, on, region.texts)
            except InputError:  # the pair is repeated too
                continue
            ours = KeyLabels(region.texts, in_table=True)
            found.append(JoinCandidate(columns, region, on, ours, keys.labels(on), placed))
    return max(
        (item for item in found if item.is_plausible), key=lambda item: item.n_placed, default=None
    )


def _columns_for_compound_key(
    on: list[Any], table: Table, free: list[Column], keys: MapKeys
) -> list[Column]:
    """Return the table's column for each of several columns of the map."""
    found = []
    for name in on:
        if not (named := table.find_columns(name)):
            known = keys.labels(name).lookup
            fitting = [
                item for item in free if not keys.column_labels(item).numeric and item not in found
            ]
            shares = [
                np.mean([label in known for label in keys.column_labels(item).relaxed])
                for item in fitting
            ]
            if max(shares, default=0) <= 0.5:
                raise InputError(
                    f"Cannot tell which column of the table matches the map's {quote(name)}. Give "
                    f"region= one of {listing(table.names, most=20)} for each column of on=."
                )
            named = [fitting[int(np.argmax(shares))]]
        found.append(named[0])
    return found


def _with_key(options: TableOptions, columns: list[Column], on: Any) -> TableOptions:
    return replace(options, region=tuple(column.name for column in columns), on=on)


def _detect_join(table: Table, keys: MapKeys, options: TableOptions, log: Log) -> TableOptions:
    """Propose `region` and `on`, from the labels that the table shares with the map."""
    free = _possible_region_columns(table, options)
    free = [item for item in free if _could_be_labels(item, len(keys.gdf))]
    given, on = table.require_columns(options.region, "region"), options.on
    offered = keys.names if on is None else [on]
    if options.layout == "regions_across":
        across = _match_headers_to_map(table, keys, offered)
        return replace(options, on=across.on if across else offered[0])
    if join.is_compound(on):
        return _with_key(options, given or _columns_for_compound_key(on, table, free, keys), on)
    if len(given) > 1 and on is None:
        parts = [find_candidates([column], keys, keys.names[1:]) for column in given]
        if all(parts) and not find_candidates([rows.combine_labels(given)], keys, offered):
            best_parts = [max(each, key=lambda part: part.n_matched) for each in parts]
            return replace(options, on=[part.on for part in best_parts])
    # Find the possible joins that the user's options allow, and take the best.
    all_candidates = cache(lambda: find_candidates(free, keys, keys.names))
    if given:
        candidates = find_candidates([rows.combine_labels(given)], keys, offered)
        candidates = [replace(candidate, columns=given) for candidate in candidates]
    else:
        named = []
        if on is not None:
            named = (table.find_columns(*as_names(on)) or table.find_columns("region"))[:1]
        candidates = find_candidates(named, keys, offered)
        if on is None:
            candidates += all_candidates()
        elif not candidates or candidates[0].table_labels.numeric:
            others = [column for column in free if column not in named]
            candidates += find_candidates(others, keys, offered)
    chooser = JoinChooser(all_candidates, keys.index, options, log)
    best = chooser.best(candidates)
    # If that join is poor, the regions may be in the headers instead.
    is_poor = best is None or 2 * best.n_placed < len(keys.gdf) or best.table_labels.numeric
    if is_poor and not (given or options.layout):
        across = _match_headers_to_map(table, keys, offered)
        if across and (best is None or across.n_placed > best.n_placed):
            return replace(options, layout="regions_across", on=across.on)
    # Labels that the map has twice need a second column.
    has_repeats = best is not None and (best.rows == REPEATED).any()
    if best and has_repeats and (pair := _add_second_key(best, all_candidates(), keys)):
        if on is not None:
            choice = {"on": pair.on} | ({"region": [c.name for c in pair.columns]} if given else {})
            log.ask(
                f"The map's column {quote(on)} has some labels more than once. Pass "
                f"{format_arguments(**choice)}, which tells them apart.",
                **choice,
            )
        return _with_key(options, pair.columns, pair.on)
    # The numbers may be a GeoPackage's own ids, which are offered but never guessed.
    if on is None and (best is None or best.on_row_numbers):
        columns = free
        if best:
            columns = [best.region]
        elif given:
            columns = [rows.combine_labels(given)]
        by_ids = find_candidates(columns, keys, keys.feature_ids)
        if best is None:
            candidates = by_ids + candidates
        elif by_ids and by_ids[0].n_placed >= best.n_placed:
            log.warn(
                f"Joined {quote(best.region.name)} to the map's row numbers, which start at 0. If "
                f"it holds the GeoPackage's ids, pass {format_arguments(on=by_ids[0].on)}."
            )
    if best := chooser.choose_join(best, candidates):
        return _with_key(options, best.columns, best.on)
    # No join is good: try the headers with any key, and then a partial match.
    if on is not None and not given and (across := _match_headers_to_map(table, keys, keys.names)):
        log.ask(
            f"The headers are labels of another column of the map. Pass on={across.on!r}.",
            on=across.on,
        )
        return replace(options, layout="regions_across", on=across.on)
    if not given and (partial := find_candidates(free, keys, offered, partly=True)):
        best = max(partial, key=lambda candidate: candidate.n_placed)
        return _with_key(options, best.columns, best.on)
    if on is None and not given:
        raise InputError(
            f"No column of the table ({listing([item.name for item in free], most=12)}) holds the "
            f"labels of a column of the map ({listing(keys.names[1:], most=12)}). Name the two "
            "with region= and on=, and translate the table's labels with rename=."
            f"{log.first_rows}"
        )
    columns = given or _find_regions_without_map(table, options, log)
    return _with_key(options, columns, keys.index if on is None else on)


def detect_regions(reader: Reader, keys: MapKeys | None, options: TableOptions) -> TableOptions:
    """Propose `region` and `on`, or the layout in which each region has a column."""
    table = reader.rows(options)
    if keys is not None:
        return _detect_join(table, keys, options, reader.log)
    by_shapes = options.region == () and table.shapes is not None
    if options.layout == "regions_across" or options.region or by_shapes:
        return replace(options, on=None)
    return _with_key(options, _find_regions_without_map(table, options, reader.log), None)


def _detect_unmatched(reader: Reader, options: TableOptions) -> TableOptions:
    """Decide about the regions that the map lacks: leave them out, ask, or doubt the map."""
    log, (_, labels, mismatch) = reader.log, reader.join_to_map(options)
    if mismatch is None:
        return replace(options, unmatched=options.unmatched or "raise")
    left_out = f"Left out {mismatch.describe_absent()}"
    other_key = join.suggest_other_key(reader.gdf, options.on, labels)
    few = f"Only {mismatch.n_joined:,} of the table's {len(labels):,} regions are in the map"
    pairs, rename = mismatch.describe_remedies(), mismatch.likely_pairs
    if mismatch.suggests_other_level:
        text = (
            f"{few}, so the map seems to be at another level, and those may be namesakes, such as "
            "a town and its county. Use a map of the table's regions, or if the map spells them "
            f"otherwise, translate them with rename=.{other_key} {mismatch.describe()}"
        )
        if options.unmatched != "drop":
            raise InputError(text)
        log.warn(text)
    elif options.unmatched == "drop" or all(is_total(str(item)) for item, _ in mismatch.absent):
        advice = "If any should match, pass rename=; attrs['unmatched'] lists all."
        log.note(f"{left_out} {advice}", for_results=options.unmatched == "drop")
        if pairs:
            log.warn(f"{pairs}For now they were left out.")
    elif options.unmatched is None and not mismatch.without_data and mismatch.share_of_data > 0.5:
        log.warn(f'{left_out} Every region of the map has data. To confirm, pass unmatched="drop".')
    else:
        remedy = "Translate any that the map labels otherwise with rename=, and leave out the rest"
        if mismatch.share_of_data < 0.25:
            remedy = (
                f"{few}. If the map is at another level, such as counties named after towns, use "
                "another. If it covers only a part of the table's area, leave out the rest"
            )
        text = f'{pairs}{mismatch.describe()} {remedy} with unmatched="drop".{other_key}'
        log.ask(text, unmatched="drop", **({"rename": rename} if rename else {}))
    return replace(options, unmatched="drop")


def detect_renames(reader: Reader, keys: MapKeys | None, options: TableOptions) -> TableOptions:
    """Propose `rename` for other spellings of the map's labels, and ask about the rest."""
    log = reader.log
    variants = rows.variant_spellings(reader.with_regions(options).region)
    # If the map lacks them in either spelling, there is nothing to ask.
    known = keys.labels(options.on).lookup if keys else None
    if variants and (known is None or any(labels.normalise(item) in known for item in variants)):
        log.ask(
            f"The regions {listing(next(iter(variants.items())))} differ only in case or spacing. "
            f"If they are one, pass {format_arguments(rename=variants)}.",
            rename=variants,
        )
    options = options.with_more("rename", variants) if variants else options
    if keys is None:
        return _detect_unmatched(reader, options)
    region, map_labels = reader.with_regions(options).region, keys.labels(options.on)
    exact, loose = match_to_map(KeyLabels(region.texts, in_table=True), map_labels)
    rename = {
        region.texts[at]: map_labels.texts[loose[at]] for at in np.flatnonzero(exact != loose)
    }
    twice = np.flatnonzero(pd.Index(exact).duplicated(keep=False) & (exact >= 0))  # as 01 and 1
    rename |= {
        region.texts[at]: map_labels.texts[exact[at]]
        for at in twice
        if region.texts[at] != map_labels.texts[exact[at]]
    }
    if rename and options.rename != {}:
        old, new = next(iter(rename.items()))
        log.note(
            f"Gave {len(rename):,} region(s) the map's spelling, as {quote(new)} for {quote(old)}."
        )
        options = options.with_more("rename", rename)
    return _detect_unmatched(reader, options)
