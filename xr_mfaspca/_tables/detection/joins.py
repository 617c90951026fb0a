"""Measures how well a table's columns fit a map's, and what else speaks for or against a join."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from xr_mfaspca._conventions import names
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._regions import attachment
from xr_mfaspca._tables.columns import Column
from xr_mfaspca._tables.files import FEATURE_IDS
from xr_mfaspca._tables.words import plain, words_in

ABSENT, REPEATED = -1, -2  # in place of a row of the map
_CODE = re.compile(
    r"code|codigo|codice|fips|geoid|ibge|insee|istat|teryt|schluessel|kennziffer|region"
    r"|\b(id|cod|cd|kod|kode|key|nr|no|num|ags|iso|geo|lau|nuts|zip|zcta|fp|gid|uid|cve|ine|bfs)\b|id$|fp\b"
)
_COUNT = re.compile(
    r"rank|\b(rang|count|total|order|position|row|rows|index|idx|unnamed|n|line|seq|serial)\b"
)
# Longer brackets may say which region is meant, as in "Congo (Kinshasa)".
_FOOTNOTE = re.compile(r"(?<=[^\W\d]{3})( ?(\d[/)]?|[(\[]\w{1,2}[)\]]),?)+$")
_LETTERS = str.maketrans({"&": " and ", "'": "", "’": "", "ø": "o", "ł": "l", "đ": "d", "ı": "i"})
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa", "æ": "ae"})
_DIGITS = re.compile(r"[0-9]{1,30}")
_ARTICLES = re.compile(r"^((of|de|del|la|di|do|da|du|des) )+")
_GENERIC = {"id", "fid", "gid", "oid", "objectid", "no", "nr", "num", "number"}


def _loose(label: str) -> str:
    words = plain(label.casefold().translate(_LETTERS)).split()
    return " ".join("saint" if word == "st" else word for word in words if word != "the")


def _common_ends(labels: Sequence[str]) -> set[str]:
    """Return words such as "county" that start or end most labels."""
    ends = Counter(
        word for label in labels if " " in label for word in {label.split()[0], label.split()[-1]}
    )
    return {word for word, count in ends.items() if count >= max(3, 0.5 * len(labels))}


def _without_common_words(labels: Sequence[str]) -> list[str]:
    """Drop the kind of region, as in "Lee County" or "Región de Atacama"."""
    ends = _common_ends(labels)
    kept = (" ".join(word for word in label.split() if word not in ends) for label in labels)
    return [_ARTICLES.sub("", label) for label in kept]


def _forms(labels: Sequence[str], ours: bool) -> list[list[object]]:
    """Return the labels in looser and looser forms. The table's may join a code and a name."""
    loose = list(map(_loose, labels))
    bare = _without_common_words(loose)
    forms = [loose, bare, [_loose(label.casefold().translate(_UMLAUTS)) for label in labels]]
    if ours:
        forms.append([_loose(_FOOTNOTE.sub("", label)) for label in labels])
        split = [re.fullmatch(r"(\d+) (\D.*)|\d{7}us(\d+)", label) for label in loose]
        if sum(map(bool, split)) > len(labels) / 2:
            forms += [[found[at] or "" if found else "" for found in split] for at in (2, 1, 3)]
    # A space between digits stays, since 1-12 and 11-2 differ.
    tight = (tuple(re.sub(r" (?=\D)|(?<=\D) ", "", label) for label in form) for form in forms)
    return [list(map(names.relaxed, form)) for form in dict.fromkeys(tight)]


def _lookup(labels: Iterable[object]) -> dict[object, int]:
    found: dict[object, int] = {}
    for row, label in enumerate(labels):
        found[label] = REPEATED if label in found else row
    found.pop("", None)
    return found


class Labels:
    """The different labels of a table's column, or the labels of a map's rows."""

    def __init__(self, texts: Sequence[str], ours: bool) -> None:
        self.texts, self.ours = texts, ours
        self.relaxed = [
            int(text) if _DIGITS.fullmatch(text) else names.relaxed(text) for text in texts
        ]
        self.numbers = [label for label in self.relaxed if isinstance(label, int)]
        self.numeric = len(self.numbers) > sum(map(bool, texts)) / 2

    @cached_property
    def lookup(self) -> dict[object, int]:
        return _lookup(self.relaxed)

    @cached_property
    def forms(self) -> list[list[object]]:
        return _forms(self.texts, self.ours)

    @cached_property
    def loose_lookups(self) -> list[dict[object, int]]:
        return [self.lookup] if self.numeric else list(map(_lookup, self.forms))


def _worth_a_look(ours: Labels, theirs: Labels, exact: Ints) -> bool:
    """Looser forms are slow, so among many labels a sample must first show that some fit."""
    if len(ours.texts) <= 300 or (exact != ABSENT).mean() > 0.3:
        return True
    sample = Labels(ours.texts[:: len(ours.texts) // 50], ours=True)
    lookups = theirs.loose_lookups
    return any(label in lookup for form in sample.forms for label in form for lookup in lookups)


def matched(ours: Labels, theirs: Labels) -> tuple[Ints, Ints]:
    """Return the map's row for each label: as the reader matches, and also by looser forms."""
    exact = np.array([theirs.lookup.get(label, ABSENT) for label in ours.relaxed], np.intp)
    rows = exact.copy()
    if (exact != ABSENT).all() or ours.numeric or not _worth_a_look(ours, theirs, exact):
        return exact, rows
    for form in ours.forms:
        for lookup in theirs.loose_lookups:
            pending, taken = np.flatnonzero(rows == ABSENT).tolist(), set(rows.tolist())
            found = [lookup.get(form[at], ABSENT) for at in pending]
            claims = Counter(found)
            for at, row in zip(pending, found, strict=True):
                if row >= 0 and row not in taken and claims[row] == 1:
                    rows[at] = row
    return exact, rows


class MapKeys:
    """The columns of a map that could be its key. [] stands for an index without a name."""

    def __init__(self, gdf: GeoDataFrame) -> None:
        self.gdf = gdf
        # Any small numbers fit a GeoPackage's fid, so it is offered as a key, but never guessed.
        self.feature_ids = [gdf.attrs[FEATURE_IDS]] if FEATURE_IDS in gdf.attrs else []
        self._labels: dict[str, Labels] = {}

    def labels(self, on: Any) -> Labels:
        if repr(on) not in self._labels:
            keys = attachment.keys_of(self.gdf, on)
            texts = ["" if pd.isna(key) is True else names.text(key) for key in keys]
            self._labels[repr(on)] = Labels(texts, ours=False)
        return self._labels[repr(on)]

    @cached_property
    def index(self) -> Any:
        name = self.gdf.index.name
        return [] if name is None or name in getattr(self.gdf, "columns", ()) else name

    @cached_property
    def names(self) -> list[Any]:
        columns = self.gdf.items() if self.gdf.ndim == 2 else ()
        return [self.index] + [
            name
            for name, column in columns
            if name not in self.feature_ids
            if column.dtype.name != "geometry" and column.dtype.kind in "OiufUT"
            if column.dtype.kind != "f" or not (column.dropna() % 1).any()
        ]

    @cached_property
    def words(self) -> set[str]:
        """Some of the map's labels that are text."""
        some = self.gdf.iloc[:5000]
        found = (key for on in self.names for key in attachment.keys_of(some, on).tolist())
        return {key for key in found if isinstance(key, str) and key and not key.isdigit()}


@dataclass(frozen=True, eq=False)
class Fit:
    """A way to join: the table's `columns`, as one `region`, to the map's `on`."""

    columns: list[Column]
    region: Column
    on: Any
    ours: Labels
    theirs: Labels
    rows: Ints  # of the map, for each of the region's labels

    @property
    def shared(self) -> int:
        return int((self.rows != ABSENT).sum())

    @property
    def placed(self) -> int:
        return int((self.rows >= 0).sum())

    @property
    def is_plausible(self) -> bool:
        return 2 * self.shared > min(len(self.theirs.texts), self.rows.size)

    @property
    def is_complete(self) -> bool:
        """Whether all of the table's labels are in the map, or all of the map's in the table."""
        ours = sum(map(bool, self.ours.texts))
        return self.shared == ours or (self.placed == len(self.theirs.texts) >= 0.7 * ours)

    @property
    def same_name(self) -> bool:
        return self.on != [] and plain(self.region.name) == plain(str(self.on))

    @property
    def on_row_numbers(self) -> bool:
        small = max(self.theirs.numbers, default=0) < 10 * len(self.theirs.texts) + 100
        return self.on == [] and self.theirs.numeric and small

    @property
    def on_codes(self) -> bool:
        return bool(_CODE.search(" ".join(words_in(str(self.on)))))

    def _says(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.search(" ".join(words_in(self.region.name))))

    @property
    def named_as_count(self) -> bool:
        return self._says(_COUNT)

    @property
    def named_as_code(self) -> bool:
        return self._says(_CODE) and not self.named_as_count

    @property
    def speaks_for_itself(self) -> bool:
        """Whether names, types or labels agree in a way that ranks and counts do not."""
        if not self.ours.numeric:
            return True
        if self.named_as_count or self.on_row_numbers:
            return False
        padded = all(
            any(re.match(r"0\d", text) for text in side.texts) for side in (self.ours, self.theirs)
        )
        padded = padded and (
            self.shared >= 0.8 * self.rows.size or self.placed == len(self.theirs.texts)
        )
        large = np.median(self.ours.numbers) > max(1000, 3 * self.rows.size)
        distinctive = bool(large) and self.shared >= 0.8 * min(
            self.rows.size, len(self.theirs.texts)
        )
        return padded or distinctive or (self.same_name and plain(str(self.on)) not in _GENERIC)

    def disagreement(self, other: Fit) -> float | None:
        """Return the share of regions that `other` puts elsewhere, or None if it places too few."""
        first = self.region.firsts(self.region.codes)
        theirs = other.rows[other.region.codes[first]]
        both = (self.rows >= 0) & (theirs >= 0)
        if both.sum() < max(1, min(self.placed, other.placed) / 3):
            return None
        return float((self.rows != theirs)[both].mean())


def fits_of(
    columns: Iterable[Column],
    keys: MapKeys,
    offered: Iterable[Any],
    labels: Callable[[Column], Labels],
    *,
    partly: bool = False,
) -> list[Fit]:
    """Return the plausible joins of one of `columns` to one of the map's `offered` keys.

    With `partly`, a few names in common are enough.
    """
    found = []
    for on in offered:
        for column in columns:
            ours, theirs = labels(column), keys.labels(on)
            if ours.numeric <= bool(theirs.numbers):
                found.append(Fit([column], column, on, ours, theirs, matched(ours, theirs)[1]))
    return [
        fit
        for fit in found
        if fit.is_plausible or (partly and fit.placed >= 2 and not fit.ours.numeric)
    ]
