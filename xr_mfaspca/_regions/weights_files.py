"""GeoDa's weights files: GAL, GWT and KWT.

The header is the number of regions alone, or "0 n layer key", where key is the map's column of ids
and a layer with spaces is in quotes. A GAL then gives each id with its number of neighbours, and
those neighbours. A GWT or KWT has a line per link: two ids and a number. libpysal's readers skip
the key, and cannot tell an island from a file that is cut short.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from geopandas import GeoDataFrame
from scipy.sparse import diags_array
from scipy.stats import spearmanr

from xr_mfaspca._conventions.labels import find_labels, label_text, normalise
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse, spread_out
from xr_mfaspca._math.weights import geometry
from xr_mfaspca._math.weights.geometry import Frame
from xr_mfaspca._math.weights.matrices import from_links
from xr_mfaspca._regions.join import keys_of

SUFFIXES = (".gal", ".gwt", ".kwt")
VALUES = ("links", "weights")
_CHOICE = "--weights-values (values= in Python)"


class _Links(NamedTuple):
    """The content of a file. `focal` and `neighbor` are positions in `ids`."""

    size: int
    key: str
    ids: list[str]
    focal: Ints
    neighbor: Ints
    values: Floats


def _damage_error(path: Path, sign: str) -> InputError:
    return InputError(f"{path.name} is cut short or damaged: {sign}. Save it again.")


def _parse_gal(
    path: Path, words: list[str], count: int
) -> tuple[list[str], list[tuple[str, str, str]]]:
    """Return the ids, and each link as (from, to, value)."""
    ids, links, at = [], [], 0
    while at < len(words):
        has_size = at + 1 < len(words) and words[at + 1].isdecimal()
        size = int(words[at + 1]) if has_size else 0
        if not has_size or at + 2 + size > len(words):
            raise _damage_error(path, f"the neighbours of {quote(words[at])} are incomplete")
        ids.append(words[at])
        links += [(words[at], other, "1") for other in words[at + 2 : at + 2 + size]]
        at += 2 + size
    if len(set(ids)) != count or len(ids) != count:
        raise _damage_error(
            path, f"it has {len(set(ids)):,} regions, and its header says {count:,}"
        )
    return ids, links


def _parse_gwt(path: Path, lines: list[str]) -> tuple[list[str], list[tuple[str, str, str]]]:
    """Return the ids, and each link as (from, to, value)."""
    links = []
    for number, words in enumerate(map(str.split, lines), 2):
        if len(words) not in (0, 3):
            raise _damage_error(path, f"line {number} is not two ids and a number")
        if words:
            links.append((words[0], words[1], words[2]))
    pairs = {link[:2] for link in links}
    one_way = {second for first, second in pairs if (second, first) not in pairs}
    if links and one_way == {links[-1][0]} and len(pairs) > 20:
        raise _damage_error(
            path, f"all links go both ways but some to the last region, {quote(links[-1][0])}"
        )
    return list(dict.fromkeys(link[0] for link in links)), links


def _parse_file(path: Path) -> _Links:
    raw = path.read_bytes()
    is_utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = raw.decode("utf-16") if is_utf16 else label_text(raw).lstrip("\ufeff")
    first, *lines = text.strip().splitlines() or [""]
    header = first.split()
    count = header[min(1, len(header) - 1)] if header else ""
    if not count.isdecimal() or not header[0].isdecimal() or len(header) == 3:
        raise InputError(
            f"{path.name} does not start with a count of regions, or '0 n layer key'. Add that "
            "line."
        )
    gal = path.suffix.lower() == ".gal"
    ids, links = (
        _parse_gal(path, " ".join(lines).split(), int(count)) if gal else _parse_gwt(path, lines)
    )
    number = {label: index for index, label in enumerate(ids)}
    if unlisted := sorted({link[1] for link in links} - set(ids)):
        raise _damage_error(
            path, f"the neighbours {listing(unlisted, most=4)} have no lines of their own"
        )
    if len(ids) > int(count):
        raise _damage_error(path, f"it has {len(ids):,} regions, and its header says {count}")
    try:
        values = np.array([float(link[2]) for link in links])
    except ValueError as error:
        raise _damage_error(path, str(error)) from None
    focal, neighbor = (np.array([number[link[side]] for link in links], np.intp) for side in (0, 1))
    key = header[-1].strip('"') if len(header) > 3 and header[-1].lower() != "unknown" else ""
    return _Links(int(count), key, ids, focal, neighbor, values)


def _row_numbers(links: _Links) -> Ints | None:
    """Return the ids as row numbers from 0, if they count the regions from 0 or from 1."""
    if not all(label.isdecimal() and len(label) < 10 for label in links.ids):
        return None
    numbers = np.array(list(map(int, links.ids)), np.intp)
    if 0 not in numbers:
        numbers -= 1
    return numbers if (numbers < links.size).all() else None


def _check_match(path: Path, links: _Links, rows: Ints, n_labels: int) -> None:
    """Check numeric ids that matched the labels, although the header names another key or none."""
    numbers, n_found = _row_numbers(links), int((rows >= 0).sum())
    if links.key:
        # The file may cover more regions than the labels, or fewer. A partial overlap is chance.
        n_islands = links.size - len(links.ids)
        if n_found < min(len(rows), max(1, n_labels - n_islands)):
            raise InputError(
                f"The ids in {path.name} come from a map's column {quote(links.key)}, and are "
                "not the regions' labels. Give a geometry with that column."
            )
        if numbers is not None:
            warn(
                f"The ids in {path.name} are taken as the regions' labels, but they come from a "
                f"column {quote(links.key)} that may only number a map's rows. Give a geometry "
                "with that column. If they are the labels, put the name of the region column in "
                "its place on the file's first line."
            )
    elif numbers is not None and n_labels == links.size and n_found == len(rows):
        readings_differ = (rows != numbers).any()
        if readings_differ:
            warn(
                f"{path.name} names no key column. Its ids are taken as the regions' labels, but "
                "could be row numbers, which would link other regions. Name their column on the "
                "file's first line, as in '0 n layer key'."
            )


def _match_ids(
    path: Path,
    links: _Links,
    labels: Sequence[Hashable],
    label_names: Sequence[Hashable],
    columns: Mapping[Hashable, Any],
    *,
    on_map: bool,
) -> Ints:
    """Find each of the file's ids among the regions, through the column that the header names."""
    key = normalise(links.key) if links.key else None
    named = [name for name in columns if normalise(name) == key]
    keys = list(columns[named[0]]) if named else labels
    rows = find_labels(links.ids, keys, what="region", where="the map" if on_map else "the data")
    declared = named or key in [normalise(name) for name in label_names]
    if declared or not all(map(str.isdecimal, links.ids)):
        return rows
    numbers = _row_numbers(links)
    if not links.key and (rows < 0).any() and on_map and len(labels) == links.size:
        # Without the first or the last row, it is unknown whether they count from 0 or from 1.
        if numbers is not None and (numbers.max() == links.size - 1 or "0" in links.ids):
            warn(
                f"{path.name} names no key column, and its ids are not the regions' labels, so "
                "they are taken as the map's row numbers. If they are a column, name it on the "
                "first line."
            )
            return numbers
    else:
        _check_match(path, links, rows, len(labels))
    return rows


def _own_labels(links: _Links) -> list[Hashable]:
    """Return the file's ids, and those of islands that a count of the rows leaves out."""
    numbers = _row_numbers(links)
    if numbers is None or len(set(numbers)) < len(numbers):
        return list(links.ids)
    start = int(links.ids[0]) - numbers[0] if links.ids else 1
    return [*links.ids, *map(str, np.setdiff1d(np.arange(links.size), numbers) + start)]


def _are_distances(links: _Links, kept: Bools, rows: Ints, places: GeoDataFrame | None) -> bool:
    """Whether the file's values grow with the distance between the regions, as weights do not."""
    some = np.flatnonzero(kept & (rows[links.focal] >= 0) & (rows[links.neighbor] >= 0))
    if places is None or some.size < 4:
        return False
    some, frame = some[spread_out(some.size, 5000)], Frame(places.crs)
    points = geometry.centroids(np.array(places.geometry.values, object), frame)
    lengths = frame.between(points[rows[links.focal[some]]], points[rows[links.neighbor[some]]])
    varied = np.ptp(lengths) > 0 and np.ptp(links.values[some]) > 0
    return bool(varied and spearmanr(lengths, links.values[some]).statistic > 0.6)


def _link_weights(
    path: Path, links: _Links, rows: Ints, places: GeoDataFrame | None, wanted: str | None
) -> Floats:
    """Return the file's values, or ones if `wanted` is "links" or the values are distances."""
    others = links.focal != links.neighbor  # kernels have a diagonal, and libpysal's islands too
    given = links.values[others]
    if wanted is None and path.suffix.lower() == ".gwt" and given.size and np.ptp(given) > 0:
        wanted = "links" if _are_distances(links, others, rows, places) else None
        if wanted is None:
            warn(
                f"The third column of {path.name} is used as weights. GeoDa writes distances "
                f"there, which would make far regions outweigh near ones. Give {_CHOICE} as links "
                "or weights."
            )
    if wanted != "links" and not (np.isfinite(given) & (given >= 0)).all():
        raise InputError(
            f"{path.name} has negative or missing weights. Correct them, or give {_CHOICE} as "
            "links."
        )
    return np.ones(others.size) if wanted == "links" else links.values


def read_weights_file(
    path: Path,
    gdf: GeoDataFrame | None,
    on: Hashable | None,
    values: str | None,
    labels: Sequence[Hashable] = (),
    dims: Sequence[Hashable] = (),
    places: GeoDataFrame | None = None,
    coords: Mapping[Hashable, Any] | None = None,
    *,
    diagonal: bool = False,
) -> tuple[Sparse, list[Hashable]]:
    """Return the links and their regions.

    Without a map, the data lend their `labels` along `dims`, `places`, and other `coords`.
    """
    links = _parse_file(path)
    labels, columns = list(labels), dict(coords or {})
    if gdf is not None:
        labels, columns = list(keys_of(gdf, on)), dict(gdf.items())
    if labels:
        label_names = [name for name in (on, *dims) if name is not None]
        rows = _match_ids(path, links, labels, label_names, columns, on_map=gdf is not None)
    else:
        labels, rows = _own_labels(links), np.arange(len(links.ids))
    unseen = np.setdiff1d(np.arange(len(labels)), rows)
    found = [labels[row] if row >= 0 else label for row, label in zip(rows, links.ids, strict=True)]
    if unseen.size <= links.size - len(found):  # an island has no line in a GWT, but is counted
        found += [labels[row] for row in unseen]
    weights = _link_weights(path, links, rows, places if gdf is None else gdf, values)
    matrix = from_links(links.focal, links.neighbor, weights, len(found))
    if diagonal:
        own = (links.focal == links.neighbor) & (links.values > 0)
        matrix = matrix + diags_array(np.bincount(links.focal[own], weights[own], len(found)) * 1.0)
    return matrix, found
