"""Chooses the key of the join: which column of the table matches which column of the map.

Names that match are evidence enough. Numbers may match a map's codes by chance, as ranks and counts
do, so they need a second clue. The join itself is in `_regions/join.py`.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from xr_mfaspca._conventions.labels import label_text, normalise, plain_words, words_in
from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._regions import join
from xr_mfaspca._tables.formats import FEATURE_IDS
from xr_mfaspca._tables.options import Log, TableOptions, format_arguments
from xr_mfaspca._tables.table import Column

ABSENT, REPEATED = -1, -2  # in place of a row of the map
_CODE_NAMES = re.compile(
    r"code|codigo|codice|fips|geoid|ibge|insee|istat|teryt|schluessel|kennziffer|region"
    r"|\b(id|cod|cd|kod|kode|key|nr|no|num|ags|iso|geo|lau|nuts|zip|zcta|fp|gid|uid|cve|ine|bfs)\b|id$|fp\b"
)
_COUNT_NAMES = re.compile(
    r"rank|\b(rang|count|total|order|position|row|rows|index|idx|unnamed|n|line|seq|serial)\b"
)
# Longer brackets may say which region is meant, as in "Congo (Kinshasa)".
_FOOTNOTE = re.compile(r"(?<=[^\W\d]{3})( ?(\d[/)]?|[(\[]\w{1,2}[)\]]),?)+$")
_LETTERS = str.maketrans({"&": " and ", "'": "", "’": "", "ø": "o", "ł": "l", "đ": "d", "ı": "i"})
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa", "æ": "ae"})
_DIGITS = re.compile(r"[0-9]{1,30}")
_ARTICLES = re.compile(r"^((of|de|del|la|di|do|da|du|des) )+")
_GENERIC_ID_NAMES = {"id", "fid", "gid", "oid", "objectid", "no", "nr", "num", "number"}

# Shares of the regions that two joins place differently: up to the first they agree, and above
# the second they contradict each other.
_AGREES, _CONTRADICTS = 0.05, 0.5
# The strength of the evidence for a join. With _WEAK, there is merely nothing against the join.
_NONE, _WEAK, _HINT, _STRONG = range(4)


def _simplify(label: str) -> str:
    """Drop case, accents, punctuation and "the", and write "St" as "saint"."""
    words = plain_words(label.casefold().translate(_LETTERS)).split()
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


def _loose_forms(labels: Sequence[str], in_table: bool) -> list[list[object]]:
    """Return the labels in ever looser forms. A label of the table may hold a code and a name."""
    loose = list(map(_simplify, labels))
    bare = _without_common_words(loose)
    forms = [loose, bare, [_simplify(label.casefold().translate(_UMLAUTS)) for label in labels]]
    if in_table:
        forms.append([_simplify(_FOOTNOTE.sub("", label)) for label in labels])
        split = [re.fullmatch(r"(\d+) (\D.*)|\d{7}us(\d+)", label) for label in loose]
        if sum(map(bool, split)) > len(labels) / 2:
            forms += [[found[at] or "" if found else "" for found in split] for at in (2, 1, 3)]
    # A space between digits stays, since 1-12 and 11-2 differ.
    tight = (tuple(re.sub(r" (?=\D)|(?<=\D) ", "", label) for label in form) for form in forms)
    return [list(map(normalise, form)) for form in dict.fromkeys(tight)]


def _rows_by_label(labels: Iterable[object]) -> dict[object, int]:
    found: dict[object, int] = {}
    for row, label in enumerate(labels):
        found[label] = REPEATED if label in found else row
    found.pop("", None)
    return found


class KeyLabels:
    """The different labels of a table's column, or the labels of a map's rows."""

    def __init__(self, texts: Sequence[str], in_table: bool) -> None:
        self.texts, self.in_table = texts, in_table
        self.relaxed = [int(text) if _DIGITS.fullmatch(text) else normalise(text) for text in texts]
        self.numbers = [label for label in self.relaxed if isinstance(label, int)]
        self.numeric = len(self.numbers) > sum(map(bool, texts)) / 2

    @cached_property
    def lookup(self) -> dict[object, int]:
        return _rows_by_label(self.relaxed)

    @cached_property
    def forms(self) -> list[list[object]]:
        return _loose_forms(self.texts, self.in_table)

    @cached_property
    def loose_lookups(self) -> list[dict[object, int]]:
        return [self.lookup] if self.numeric else list(map(_rows_by_label, self.forms))


def _may_match_loosely(table_labels: KeyLabels, map_labels: KeyLabels, exact: Ints) -> bool:
    """Looser forms are slow, so among many labels a sample must first show that some fit."""
    if len(table_labels.texts) <= 300 or (exact != ABSENT).mean() > 0.3:
        return True
    sample = KeyLabels(table_labels.texts[:: len(table_labels.texts) // 50], in_table=True)
    lookups = map_labels.loose_lookups
    return any(label in lookup for form in sample.forms for label in form for lookup in lookups)


def match_to_map(table_labels: KeyLabels, map_labels: KeyLabels) -> tuple[Ints, Ints]:
    """Return the map's row for each label twice: as the reader matches, and with looser forms."""
    exact = np.array(
        [map_labels.lookup.get(label, ABSENT) for label in table_labels.relaxed], np.intp
    )
    rows = exact.copy()
    is_settled = (exact != ABSENT).all() or table_labels.numeric
    if is_settled or not _may_match_loosely(table_labels, map_labels, exact):
        return exact, rows
    for form in table_labels.forms:
        for lookup in map_labels.loose_lookups:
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
        self._labels: dict[str, KeyLabels] = {}
        # The labels of a table's column are kept too, since they are compared with every key.
        self.column_labels = cache(lambda column: KeyLabels(column.texts, in_table=True))

    def labels(self, on: Any) -> KeyLabels:
        """Return the labels of the map's rows under the key `on`."""
        if repr(on) not in self._labels:
            keys = join.keys_of(self.gdf, on)
            texts = ["" if pd.isna(key) is True else label_text(key) for key in keys]
            self._labels[repr(on)] = KeyLabels(texts, in_table=False)
        return self._labels[repr(on)]

    @cached_property
    def index(self) -> Any:
        """The value of `on` that stands for the map's index."""
        name = self.gdf.index.name
        return [] if name is None or name in getattr(self.gdf, "columns", ()) else name

    @cached_property
    def names(self) -> list[Any]:
        """The index, and then the columns of text or whole numbers."""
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
class JoinCandidate:
    """A possible join of the table's `columns`, combined into `region`, to the map's `on`."""

    columns: list[Column]
    region: Column
    on: Any
    table_labels: KeyLabels
    map_labels: KeyLabels
    rows: Ints  # of the map, for each of the region's labels

    @property
    def n_matched(self) -> int:
        """The number of the table's labels that the map has, once or several times."""
        return int((self.rows != ABSENT).sum())

    @property
    def n_placed(self) -> int:
        """The number of the table's labels that the map has exactly once."""
        return int((self.rows >= 0).sum())

    @property
    def is_plausible(self) -> bool:
        """Whether more than half of the labels on the smaller side match."""
        could_be_counts = not (self.has_distinctive_codes or self.named_as_code or self.same_name)
        if could_be_counts and 10 * self.n_matched < self.rows.size:
            return False
        return 2 * self.n_matched > min(len(self.map_labels.texts), self.rows.size)

    @property
    def is_complete(self) -> bool:
        """Whether all of the table's labels are in the map, or all of the map's in the table."""
        n_labels = sum(map(bool, self.table_labels.texts))
        return (
            self.n_matched == n_labels
            or self.n_placed == len(self.map_labels.texts) >= 0.7 * n_labels
        )

    @property
    def same_name(self) -> bool:
        return self.on != [] and plain_words(self.region.name) == plain_words(str(self.on))

    @property
    def on_row_numbers(self) -> bool:
        small = max(self.map_labels.numbers, default=0) < 10 * len(self.map_labels.texts) + 100
        return self.on == [] and self.map_labels.numeric and small

    @property
    def on_codes(self) -> bool:
        return bool(_CODE_NAMES.search(" ".join(words_in(str(self.on)))))

    def _name_matches(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.search(" ".join(words_in(self.region.name))))

    @property
    def named_as_count(self) -> bool:
        return self._name_matches(_COUNT_NAMES)

    @property
    def named_as_code(self) -> bool:
        return self._name_matches(_CODE_NAMES) and not self.named_as_count

    @property
    def has_distinctive_codes(self) -> bool:
        """Whether the match is unlikely to be chance.

        That holds for text, for codes with leading zeros, for large numbers, and for columns that
        have the same specific name.
        """
        if not self.table_labels.numeric:
            return True
        if self.named_as_count or self.on_row_numbers:
            return False
        padded = all(
            any(re.match(r"0\d", text) for text in side.texts)
            for side in (self.table_labels, self.map_labels)
        )
        padded = padded and (
            self.n_matched >= 0.8 * self.rows.size or self.n_placed == len(self.map_labels.texts)
        )
        large = np.median(self.table_labels.numbers) > max(1000, 3 * self.rows.size)
        distinctive = bool(large) and self.n_matched >= 0.8 * min(
            self.rows.size, len(self.map_labels.texts)
        )
        return (
            padded
            or distinctive
            or (self.same_name and plain_words(str(self.on)) not in _GENERIC_ID_NAMES)
        )

    def disagreement(self, other: JoinCandidate) -> float | None:
        """Return the share of regions that `other` puts elsewhere, or None if too few compare."""
        first = self.region.first_rows(self.region.codes)
        other_rows = other.rows[other.region.codes[first]]
        both = (self.rows >= 0) & (other_rows >= 0)
        if both.sum() < max(1, min(self.n_placed, other.n_placed) / 3):
            return None
        return float((self.rows != other_rows)[both].mean())


def find_candidates(
    columns: Iterable[Column], keys: MapKeys, offered: Iterable[Any], *, partly: bool = False
) -> list[JoinCandidate]:
    """Return the plausible joins of one of `columns` to one of the map's `offered` keys.

    With `partly`, a few names in common are enough.
    """
    found = []
    for on, column in product(offered, columns):
        ours, theirs = keys.column_labels(column), keys.labels(on)
        if theirs.numbers or not ours.numeric:
            item = JoinCandidate([column], column, on, ours, theirs, match_to_map(ours, theirs)[1])
            if item.is_plausible or (partly and item.n_placed >= 2 and not ours.numeric):
                found.append(item)
    return found


def _describe(candidate: JoinCandidate) -> str:
    if candidate.on_row_numbers:
        map_side = "row numbers"
    else:
        map_side = "index" if candidate.on == [] else quote(candidate.on)
    return f"{quote(candidate.region.name)} to the map's {map_side}"


def _as_options(candidate: JoinCandidate) -> dict[str, object]:
    columns = [column.name for column in candidate.columns]
    return {"region": columns if len(columns) > 1 else columns[0], "on": candidate.on}


def _is_balanced(candidate: JoinCandidate) -> bool:
    """Whether each label has about as many rows, as regions do and counts do not."""
    sizes = np.bincount(candidate.region.codes)
    return bool(sizes.max() <= 1.25 * np.median(sizes))


@dataclass
class JoinChooser:
    """Weighs the evidence for each possible join, and asks the user when it is too weak."""

    all_candidates: Callable[[], list[JoinCandidate]]  # on any column of the map
    index: object  # the value of `on` that stands for the map's index
    options: TableOptions
    log: Log

    def _check_by_names(self, candidate: JoinCandidate) -> tuple[JoinCandidate, float] | None:
        """Return the best join on text that can check one on numbers, and how far they differ."""
        on_text = [item for item in self.all_candidates() if not item.table_labels.numeric]
        found = [(item, candidate.disagreement(item)) for item in on_text]
        known = [(item, share) for item, share in found if share is not None]
        return max(known, key=lambda pair: (pair[0].n_placed, -pair[1]), default=None)

    def _evidence(self, candidate: JoinCandidate) -> int:
        """Rate the evidence that a join is right."""
        if not candidate.table_labels.numeric:
            return _STRONG
        on_given = self.options.on is not None
        if (check := self._check_by_names(candidate)) and check[1] > _CONTRADICTS:
            return _NONE
        if candidate.has_distinctive_codes or (check and check[1] < 0.2):
            return _STRONG
        if candidate.named_as_count and not self.options.region:
            return _WEAK if on_given and candidate.same_name else _NONE
        if on_given and candidate.same_name:
            return _STRONG
        if not candidate.is_complete:
            return _NONE
        if self.options.region:
            return _HINT
        if candidate.on_row_numbers:  # any small ids are among them
            if candidate.region.name.lower() == "region":
                return _HINT if candidate.n_placed == len(candidate.map_labels.texts) else _WEAK
            counts_from_one = sorted(candidate.table_labels.numbers) == list(
                range(1, candidate.n_placed + 1)
            )
            return _WEAK if _is_balanced(candidate) and not counts_from_one else _NONE
        if candidate.named_as_code:
            return _HINT if candidate.n_placed >= 0.8 * len(candidate.map_labels.texts) else _WEAK
        return _WEAK if _is_balanced(candidate) else _NONE

    def best(self, candidates: list[JoinCandidate]) -> JoinCandidate | None:
        """Return the join with the strongest evidence, and of equals the one that matches most."""
        on_given = self.options.on is not None

        def merit(candidate: JoinCandidate) -> tuple[object, ...]:
            named = candidate.same_name or candidate.region.name.lower() == "region"
            by_index = candidate.on == self.index
            placed, matched = candidate.n_placed, candidate.n_matched
            fitting = matched if on_given else max(placed, matched - 1)
            return self._evidence(candidate), named and on_given, fitting, placed, by_index, named

        return max(filter(self._evidence, candidates), key=merit, default=None)

    def _ask(self, cause: str, *choices: JoinCandidate) -> JoinCandidate:
        each = ", or ".join(format_arguments(**_as_options(candidate)) for candidate in choices)
        self.log.ask(f"{cause} Pass {each}.", **_as_options(choices[0]))
        return choices[0]

    def _warn_if_names_disagree(self, candidate: JoinCandidate) -> None:
        """Warn if a join on numbers puts regions elsewhere than a join on their names does."""
        check = self._check_by_names(candidate) if candidate.table_labels.numeric else None
        if check and check[1] > _AGREES:
            self.log.warn(
                f"Joined {_describe(candidate)}, but joining {_describe(check[0])} gives "
                f"{check[1]:.0%} of the regions another shape. If the names are right, pass "
                f"{format_arguments(**_as_options(check[0]))}."
            )

    def _handle_weak_evidence(self, candidates: list[JoinCandidate]) -> JoinCandidate | None:
        """Handle joins with too little evidence: propose a better one, refuse, or return None."""
        options = self.options
        unconstrained = replace(self, options=TableOptions())
        other = unconstrained.best(self.all_candidates())
        other = other if other and unconstrained._evidence(other) == _STRONG else None
        if options.region and options.on is not None and (candidates or not other):
            return None
        nearest = max(
            candidates, key=lambda c: (c.same_name, c.named_as_code, c.n_placed), default=None
        )
        if other:
            cause = "The columns that were named do not hold the same labels."
            if nearest:
                cause = f"Joining {_describe(nearest)} has nothing but numbers to go by."
            return self._ask(
                f"{cause} Joining {_describe(other)} fits {other.n_placed:,} regions.", other
            )
        if nearest:  # never a first choice: nothing says that it is right
            options_to_pass = format_arguments(**_as_options(nearest))
            advice = f"Only if you know that these are the same codes, pass {options_to_pass}."
            if nearest.on_row_numbers and (first := min(nearest.table_labels.numbers)) > 0:
                advice = f"Its rows are numbered from 0, but the table's labels start at {first}."
            raise InputError(
                "The table and the map have no names in common. Only numbers would join "
                f"{_describe(nearest)}, for {nearest.n_placed:,} of {nearest.rows.size:,} labels, "
                "and a rank or a count would fit as well. Use a map that has the table's labels. "
                f"{advice}"
            )
        return None

    def choose_join(
        self, best: JoinCandidate | None, candidates: list[JoinCandidate]
    ) -> JoinCandidate | None:
        """Return the join to use, after asking or warning where it is in doubt."""
        on_given = self.options.on is not None
        has_same_name = best is None and bool(candidates) and candidates[0].same_name
        if on_given and candidates and (self.options.region or has_same_name):
            self._warn_if_names_disagree(candidates[0])
            return candidates[0]
        if best is None:
            return self._handle_weak_evidence(candidates)
        strength = self._evidence(best)
        rivals = [
            candidate
            for candidate in candidates
            if candidate is not best
            and self._evidence(candidate) == strength
            and candidate.n_placed >= best.n_placed
            if (best.disagreement(candidate) or 0) > _AGREES
        ]
        named = on_given and (best.same_name or best.region.name.lower() == "region")
        if best.on_row_numbers and (
            keyed := [candidate for candidate in rivals if candidate.on_codes]
        ):
            return self._handle_weak_evidence(keyed)
        if rivals and not named and not best.on_row_numbers:
            cause = (
                f"Joining {_describe(best)} and joining {_describe(rivals[0])} fit equally well."
            )
            return self._ask(cause, best, rivals[0])
        if strength < _STRONG and not (on_given or best.on == self.index):
            return self._handle_weak_evidence([best])
        if strength == _WEAK or (strength == _HINT and rivals):
            other = f" For {_describe(rivals[0])}, pass on={rivals[0].on!r}." if rivals else ""
            self.log.warn(
                f"Joined {_describe(best)} by their numbers alone, and a rank or a count would "
                "fit as well. If both hold the same codes, confirm with "
                f"{format_arguments(**_as_options(best))}.{other}"
            )
        self._warn_if_names_disagree(best)
        return best
