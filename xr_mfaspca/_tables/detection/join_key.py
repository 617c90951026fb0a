"""Chooses the columns on which a table is joined to a map."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from xr_mfaspca._conventions.labels import label_text, plain, relaxed, words_in
from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._regions import join
from xr_mfaspca._tables.formats import FEATURE_IDS
from xr_mfaspca._tables.options import Log, TableOptions, spelled
from xr_mfaspca._tables.table import Column

# Measures how well a table's columns fit a map's, and what else speaks for or against a join.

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
    return [list(map(relaxed, form)) for form in dict.fromkeys(tight)]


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
        self.relaxed = [int(text) if _DIGITS.fullmatch(text) else relaxed(text) for text in texts]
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
            keys = join.keys_of(self.gdf, on)
            texts = ["" if pd.isna(key) is True else label_text(key) for key in keys]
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
        found = (key for on in self.names for key in join.keys_of(some, on).tolist())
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


# Judges joins. Numbers fit a map's codes by chance, so they need a second witness.

_AGREES, _CONTRADICTS = 0.05, 0.5  # shares of the regions that two joins place differently


def _described(fit: Fit) -> str:
    theirs = "row numbers" if fit.on_row_numbers else "index" if fit.on == [] else quote(fit.on)
    return f"{quote(fit.region.name)} to the map's {theirs}"


def _choice(fit: Fit) -> dict[str, object]:
    columns = [column.name for column in fit.columns]
    return {"region": columns if len(columns) > 1 else columns[0], "on": fit.on}


def _is_balanced(fit: Fit) -> bool:
    """Whether each label has about as many rows, as regions do and counts do not."""
    sizes = np.bincount(fit.region.codes)
    return bool(sizes.max() <= 1.25 * np.median(sizes))


@dataclass
class Jury:
    everything: Callable[[], list[Fit]]  # all plausible joins, on any column of the map
    index: object  # the value of `on` that stands for the map's index
    options: TableOptions
    log: Log

    def _by_names(self, fit: Fit) -> tuple[Fit, float] | None:
        """Return the best join on text that can check one on numbers, and how far they differ."""
        words = [item for item in self.everything() if not item.ours.numeric]
        found = [(item, fit.disagreement(item)) for item in words]
        known = [(item, share) for item, share in found if share is not None]
        return max(known, key=lambda pair: (pair[0].placed, -pair[1]), default=None)

    def _strength(self, fit: Fit) -> int:
        """Return 3 with a witness, 2 with a hint, 1 with nothing against it, and otherwise 0."""
        if not fit.ours.numeric:
            return 3
        on_given = self.options.on is not None
        if (check := self._by_names(fit)) and check[1] > _CONTRADICTS:
            return 0
        if fit.speaks_for_itself or (check and check[1] < 0.2):
            return 3
        if fit.named_as_count and not self.options.region:
            return int(on_given and fit.same_name)
        if on_given and fit.same_name:
            return 3
        if not fit.is_complete:
            return 0
        if self.options.region:
            return 2
        whole_map = fit.placed == len(fit.theirs.texts)
        if fit.on_row_numbers:  # any small ids are among them
            if fit.region.name.lower() == "region":
                return 1 + whole_map
            serial = sorted(fit.ours.numbers) == list(range(1, fit.placed + 1))  # not from 0
            return int(_is_balanced(fit) and not serial)
        if fit.named_as_code:
            return 1 + (fit.placed >= 0.8 * len(fit.theirs.texts))
        return int(_is_balanced(fit))

    def best(self, fits: list[Fit]) -> Fit | None:
        """Return the join with the best witnesses, and of these the one that fits the most."""
        on_given = self.options.on is not None

        def merit(fit: Fit) -> tuple[object, ...]:
            named = fit.same_name or fit.region.name.lower() == "region"
            by_index = fit.on == self.index
            fitting = fit.shared if on_given else max(fit.placed, fit.shared - 1)
            return self._strength(fit), named and on_given, fitting, fit.placed, by_index, named

        return max((fit for fit in fits if self._strength(fit)), key=merit, default=None)

    def _ask(self, cause: str, *choices: Fit) -> Fit:
        each = ", or ".join(spelled(**_choice(fit)) for fit in choices)
        self.log.ask(f"{cause} Pass {each}.", **_choice(choices[0]))
        return choices[0]

    def _doubted(self, fit: Fit) -> None:
        if fit.ours.numeric and (check := self._by_names(fit)) and check[1] > _AGREES:
            self.log.warn(
                f"Joined {_described(fit)}, but joining {_described(check[0])} gives "
                f"{check[1]:.0%} of the regions another shape. If the names are right, pass "
                f"{spelled(**_choice(check[0]))}."
            )

    def _without_fit(self, fits: list[Fit]) -> Fit | None:
        """No join that the options allow has a witness."""
        options = self.options
        unconstrained = replace(self, options=TableOptions())
        other = unconstrained.best(self.everything())
        other = other if other and unconstrained._strength(other) == 3 else None
        if options.region and options.on is not None and (fits or not other):
            return None
        nearest = max(
            fits, key=lambda fit: (fit.same_name, fit.named_as_code, fit.placed), default=None
        )
        if other:
            cause = "The columns that were named do not hold the same labels."
            if nearest:
                cause = f"Joining {_described(nearest)} has nothing but numbers to go by."
            return self._ask(
                f"{cause} Joining {_described(other)} fits {other.placed:,} regions.", other
            )
        if nearest:  # never a first choice: nothing says that it is right
            options_to_pass = spelled(**_choice(nearest))
            advice = f"Only if you know that these are the same codes, pass {options_to_pass}."
            if nearest.on_row_numbers and (first := min(nearest.ours.numbers)) > 0:
                advice = f"Its rows are numbered from 0, but the table's labels start at {first}."
            raise InputError(
                "The table and the map have no names in common. Only numbers would join "
                f"{_described(nearest)}, for {nearest.placed:,} of {nearest.rows.size:,} labels, "
                "and a rank or a count would fit as well. Use a map that has the table's labels. "
                f"{advice}"
            )
        return None

    def verdict(self, best: Fit | None, fits: list[Fit]) -> Fit | None:
        """Return the join to use, after asking or warning where it is in doubt."""
        on_given = self.options.on is not None
        if on_given and fits and (self.options.region or (best is None and fits[0].same_name)):
            self._doubted(fits[0])
            return fits[0]
        if best is None:
            return self._without_fit(fits)
        strength = self._strength(best)
        rivals = [
            fit
            for fit in fits
            if fit is not best and self._strength(fit) == strength and fit.placed >= best.placed
            if (best.disagreement(fit) or 0) > _AGREES
        ]
        named = on_given and (best.same_name or best.region.name.lower() == "region")
        if best.on_row_numbers and (keyed := [fit for fit in rivals if fit.on_codes]):
            return self._without_fit(keyed)
        if rivals and not named and not best.on_row_numbers:
            cause = (
                f"Joining {_described(best)} and joining {_described(rivals[0])} fit equally well."
            )
            return self._ask(cause, best, rivals[0])
        if strength < 3 and not (on_given or best.on == self.index):
            return self._without_fit([best])
        if strength == 1 or (strength == 2 and rivals):
            other = f" For {_described(rivals[0])}, pass on={rivals[0].on!r}." if rivals else ""
            self.log.warn(
                f"Joined {_described(best)} by their numbers alone, and a rank or a count would "
                "fit as well. If both hold the same codes, confirm with "
                f"{spelled(**_choice(best))}.{other}"
            )
        self._doubted(best)
        return best
